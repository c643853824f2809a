"""Parquet, LAS and NetCDF, and the paths and URLs that lead to them."""

import decimal
import os
import sys
from pathlib import Path

import fsspec
import laspy
import lazrs
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyproj
import pytest
import xarray as xr
import zarr

import dask_hclust as dh
from tests.inputs.reading import GAPPY, PLACES, ROWS, SPHERE, assert_reads, fit, read

TOKEN = {"token": "1234"}


def test_parquet_decimals_and_nullable_booleans():
    frame = PLACES.map(lambda value: decimal.Decimal(f"{value:.4f}"))
    frame.assign(ok=pd.array([True, None, False] * 10, "boolean")).to_parquet("t.parquet")
    assert_reads("t.parquet", np.c_[ROWS, [1, np.nan, 0] * 10])


@pytest.mark.parametrize("kind", [pa.list_(pa.float64()), pa.list_(pa.float64(), 2)], ids=str)
def test_a_column_of_vectors(kind):
    table = pa.table({"text": ["a"] * 30, "vector": pa.array(ROWS.tolist(), kind)})
    pq.write_table(table, "t.parquet", row_group_size=7)
    for data in ("t.parquet", table, table.to_pandas()):
        assert_reads(data, columns="vector")
    with pytest.raises(ValueError, match="row 1 has"):
        read(pd.DataFrame({"vector": [[1, 2], [3]]}))


def test_hive_keys_are_features_only_if_chosen():
    years = np.repeat([1, 2, 10], 10)
    PLACES.assign(year=years).to_parquet("hive", partition_cols=["year"])
    assert_reads("hive")
    assert_reads("hive/year=*", sample_weight="year")
    assert_reads("hive", np.c_[ROWS[:, 0], years], columns=["lat", "year"])


def test_parts_by_every_route(tmp_path):
    os.mkdir("my parts")
    for at, suffix in enumerate(["", ".snappy", ".parq"]):
        PLACES[10 * at : 10 * at + 10].to_parquet(f"my parts/p{at}{suffix}", index=False)
    Path("my parts/_SUCCESS").touch()
    url = f"memory://{tmp_path.name}"
    fsspec.filesystem("memory").put("my parts", url, recursive=True)
    folder = tmp_path / "my parts"
    for place in (folder, "my parts/p*", folder.as_uri(), f"file:{folder}", url, f"{url}/p*"):
        assert_reads(place)
    with pytest.raises(TypeError, match="list of paths"):
        read(["my parts/p0"])
    with pytest.raises(ValueError, match="inside the input"):
        dh.hdbscan("my*", store="my parts/result")
    os.mkdir("my parts/_delta_log")
    Path("my parts/_delta_log/0.json").touch()
    with pytest.raises(ValueError, match="deleted rows"):
        read(folder)


@pytest.mark.slow
def test_a_part_added_on_s3_is_seen(s3_bucket):
    writer = fsspec.filesystem("s3", skip_instance_cache=True)
    for at in (1, 2):
        part = PLACES[10 * at - 10 : 10 * at].to_parquet(index=False)
        writer.pipe(f"{s3_bucket}/growing/{at}", part)
        assert_reads(f"{s3_bucket}/growing/", ROWS[: 10 * at])


@pytest.mark.parametrize("name", ["t.parquet", "t.csv", "t.nc", "t.zarr", "t.zarr/lat"])
@pytest.mark.filterwarnings("ignore:Consolidated")
def test_storage_options(vault, name):
    PLACES.to_parquet("t.parquet")
    PLACES.to_csv("t.csv", index=False)
    PLACES.to_xarray().to_netcdf("t.nc")
    PLACES.to_xarray().to_zarr("t.zarr")
    fsspec.filesystem("vault", **TOKEN).put("./", vault, recursive=True)
    options = {"feature_dim": []} if name.endswith("lat") else {}
    expected = ROWS[:, :1] if options else ROWS
    assert_reads(f"{vault}/{name}", expected, storage_options=TOKEN, **options)
    with pytest.raises(PermissionError):
        read(f"{vault}/{name}")
    with pytest.raises(ValueError, match="is for a URL"):
        read(name, storage_options=TOKEN)


def test_predict_takes_storage_options(vault):
    zarr.create_array(f"{vault}/a", data=ROWS, storage_options=TOKEN)
    result = dh.hdbscan(f"{vault}/a", storage_options=TOKEN)
    for new, fitted in ((ROWS, f"{vault}/a"), (f"{vault}/a", ROWS)):
        predicted = result.hclust.predict(new, fitted=fitted, storage_options=TOKEN)
        np.testing.assert_array_equal(predicted.labels, result.labels)


def write_cloud(name):
    cloud = laspy.create(point_format=6)
    cloud.header.scales, cloud.header.offsets = [1e-4] * 3, [50, 0, 0]
    cloud.x, cloud.y, cloud.z = ROWS[:, 0], ROWS[:, 1], np.arange(30)
    cloud.intensity = np.arange(30) * 2
    cloud.write(name)
    return cloud


@pytest.mark.parametrize("name", ["c.las", "c.laz"])
def test_point_clouds(name, monkeypatch):
    monkeypatch.setattr("dask_hclust.inputs.formats.las.BLOCK_VALUES", 32)
    for cloud in (write_cloud(name), name):
        assert_reads(cloud, np.c_[ROWS, 0:30])
        assert_reads(cloud, np.c_[0:30, 0:60:2], columns=["z", "intensity"])
    os.truncate(name, os.path.getsize(name) - 90)
    with pytest.raises(ValueError, match="not a whole LAS"):
        read(name)


@pytest.mark.parametrize("lengths", [[7, 3, 12, 1, 7], [29, 1]], ids=str)
def test_laz_in_uneven_chunks(lengths, monkeypatch):
    """As in every COPC file."""
    monkeypatch.setattr("dask_hclust.inputs.formats.las.BLOCK_VALUES", 40)
    cloud, layout = write_cloud("c.las"), lazrs.LazVlr.new_for_compression(6, 0, True)
    cloud.update_header()
    cloud.header.vlrs.append(laspy.vlrs.known.LasZipVlr(layout.record_data()))
    cloud.header.are_points_compressed = True
    with open("c.laz", "wb") as file:
        cloud.header.write_to(file)
        compressor = lazrs.LasZipCompressor(file, layout)
        chunks = np.split(cloud.points.array, np.cumsum(lengths)[:-1])
        compressor.compress_chunks([chunk.view(np.uint8) for chunk in chunks])
        compressor.done()
    assert_reads("c.laz", np.c_[ROWS, 0:30])


def test_withheld_points_and_fields_without_data():
    cloud = write_cloud("c.las")
    cloud.add_extra_dim(laspy.ExtraBytesParams("depth", "i2", no_data=[-9]))
    cloud.withheld, cloud.depth = np.arange(30) == 0, np.where(np.arange(30) == 1, -9, 5)
    cloud.write("c.las")
    Path("c.lax").write_bytes(b"LASX")  # an index beside the tile
    with laspy.open("c.las") as reader:
        for data in (".", cloud, cloud.points, reader):
            assert (fit(data).labels == -3).values.tolist() == [True] + [False] * 29
    assert np.isnan(read("c.las", columns=["z", "depth"])).any(axis=1).sum() == 2


def test_the_coordinate_systems_of_tiles():
    os.mkdir("tiles")
    for name, crs in (("tiles/a.las", 32610), ("tiles/b.las", 32611), ("c.las", 4326)):
        (cloud := write_cloud(name)).header.add_crs(pyproj.CRS.from_epsg(crs))
        cloud.write(name)
    with pytest.raises(ValueError, match="different coordinate systems"):
        read("tiles")
    with pytest.raises(ValueError, match="different coordinate systems"):
        dh.hdbscan("tiles/a.las").hclust.predict("tiles/b.las", fitted="tiles/a.las")
    with pytest.raises(ValueError, match="degrees"):
        dh.hdbscan("c.las")


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf(engine):
    cube = xr.Dataset({"v": (("band", "y", "x"), GAPPY.T.reshape(2, 5, 6))})
    cube.coords["time"] = "time", [1.0], {"units": "months since 1960-01-01"}
    packing = {"dtype": "i4", "scale_factor": 1e-4, "_FillValue": -999_999}
    cube.to_netcdf("cube.nc", engine=engine, encoding={"v": packing})
    assert_reads("cube.nc", GAPPY, feature_dim="band")

    unwritten = np.nan_to_num(GAPPY, nan=9.969209968386869e36).astype("f4")
    stations = xr.Dataset({"name": ("n", ["a"] * 30), "xy": (("n", "axis"), unwritten)})
    stations["u"] = "n", ROWS[:, 1], {"units": "degrees_east"}
    stations["v"] = "n", ROWS[:, 0], {"standard_name": "latitude"}
    stations.to_netcdf("stations.nc", engine=engine)
    assert_reads("stations.nc", metric=SPHERE)
    assert_reads("stations.nc", GAPPY.astype("f4"), columns="xy", feature_dim="axis")
    with pytest.raises(ValueError, match="Cannot tell which of the dimensions"):
        read("stations.nc", columns="xy")
    os.truncate("stations.nc", os.path.getsize("stations.nc") - 100)
    with pytest.raises(ValueError, match="not a whole NetCDF"):
        read("stations.nc", metric=SPHERE)


@pytest.mark.slow
def test_netcdf_on_s3(s3_bucket):
    PLACES.to_xarray().to_netcdf("t.nc", engine="h5netcdf")
    fsspec.filesystem("s3").put("t.nc", f"{s3_bucket}/input.nc")
    assert_reads(f"{s3_bucket}/input.nc")


def test_a_netcdf_group():
    PLACES.to_xarray().to_netcdf("t.nc", group="inner", engine="h5netcdf")
    assert_reads("t.nc/inner")
    with pytest.raises(ValueError, match="in a group"):
        read("t.nc")


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("t.parquet", "pyarrow.parquet", "parquet"),
        ("c.las", "laspy", "las"),
        ("c.laz", "lazrs", "las"),
        ("t.nc", "h5netcdf", "netcdf"),
    ],
)
def test_a_missing_extra_is_named(name, module, extra, monkeypatch):
    PLACES.to_parquet("t.parquet")
    PLACES.to_xarray().to_netcdf("t.nc", engine="h5netcdf")
    write_cloud("c.las")
    write_cloud("c.laz")
    monkeypatch.setitem(sys.modules, module, None)
    library = module.partition(".")[0]
    with pytest.raises(ImportError, match=f"pip install {library}`"):
        read(name)
    settings = (Path(__file__).parents[2] / "pyproject.toml").read_text()
    assert f'"{library}>=' in settings.split(f"\n{extra} = [")[1].splitlines()[0]


def test_hive_keys_alone_are_read_without_a_stored_column():
    years = np.repeat([2023, 2024], 15)
    PLACES.assign(year=years, site="north").to_parquet("hive", partition_cols=["year", "site"])
    assert_reads("hive", years[:, None], columns=["year"])
    with pytest.raises(TypeError, match="'site' holds text"):
        fit("hive", columns=["site"])
