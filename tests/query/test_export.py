"""`export` loses nothing of the data, and destroys nothing. Text is in tests/cli/test_table.py."""

import os
from pathlib import Path

import dask.dataframe as dd
import geopandas
import laspy
import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pyproj
import pytest
import xarray as xr
from click.testing import CliRunner
from laspy.vlrs.vlrlist import VLRList
from numpy.testing import assert_array_equal

import dask_hclust as dh
from dask_hclust.cli import main

each = pytest.mark.parametrize
N, XY = 120, ["x", "y"]
FRAME = pd.DataFrame(
    np.random.default_rng(0).normal(np.arange(N)[:, None] % 2 * 20, 1, (N, 2)), columns=XY
)
FRAME = FRAME.assign(name=[f"n{row}" for row in range(N)], day=np.arange(N) // 40)
RESULT = dh.hdbscan(FRAME, columns=XY, min_cluster_size=20)
LABELLED = FRAME.assign(labels=RESULT.labels)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def files(folder="."):
    return {
        str(p.relative_to(folder)): p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()
    }


@each("name", ["a.parquet", "a.csv", "a.tsv.gz"])
@each(
    "convert",
    [pd.DataFrame, lambda f: dd.from_pandas(f, 3), pa.table, polars.from_pandas],
    ids=["pandas", "dask", "arrow", "polars"],
)
def test_tables_in_memory(convert, name):
    RESULT.hclust.export(convert(FRAME), name)
    found = (
        pd.read_parquet(name) if "parquet" in name else pd.read_csv(name, sep=None, engine="python")
    )
    pd.testing.assert_frame_equal(found, LABELLED, check_dtype=False)
    assert os.listdir() == [name]


@each("lazy", [False, True])
def test_an_index_and_other_variables(lazy):
    frame = FRAME.set_index("name").sort_index()
    data = dd.from_pandas(frame, 3) if lazy else frame
    result = dh.hdbscan(data, columns=XY, min_cluster_size=20)
    result.hclust.export(data, "a.csv", {"labels": "cluster", "probabilities": "p"})
    expected = frame.assign(cluster=result.labels, p=result.probabilities)
    pd.testing.assert_frame_equal(
        pd.read_csv("a.csv", index_col="name"), expected, check_dtype=False
    )


def test_shapes_arrays_and_data_without_the_features():
    shapes = geopandas.GeoDataFrame(
        FRAME[["name"]], geometry=geopandas.points_from_xy(FRAME.x, FRAME.y), crs=32632
    )
    dh.hdbscan(shapes, min_cluster_size=20).hclust.export(shapes, "shapes.parquet")
    found = geopandas.read_parquet("shapes.parquet")
    assert found.crs == shapes.crs
    assert found.geometry.equals(shapes.geometry)
    assert_array_equal(found["labels"], RESULT.labels)
    bare = dh.hdbscan(points := FRAME[XY].to_numpy(), min_cluster_size=20).hclust
    bare.export(points, "bare.parquet")
    assert_array_equal(pd.read_parquet("bare.parquet"), LABELLED[[*XY, "labels"]])
    bare.export(FRAME[["name"]], "names.csv", check_order=False)
    assert_array_equal(pd.read_csv("names.csv"), LABELLED[["name", "labels"]])


def test_folders_file_for_file(vault):
    FRAME.to_parquet("hive", partition_cols="day", basename_template="part{i}.parquet")
    result = dh.hdbscan("hive", columns=XY, min_cluster_size=20)
    result.hclust.export("hive", "out")
    assert files("out").keys() == files("hive").keys()
    pd.testing.assert_frame_equal(
        pd.read_parquet("out"),
        pd.read_parquet("hive").assign(labels=RESULT.labels),
        check_like=True,
    )
    os.mkdir("text")
    FRAME[:50].to_csv("text/a.csv.gz", index=False)
    FRAME[50:].to_csv("text/b.txt", index=False, sep=";")
    result.hclust.export("text/*", f"{vault}/out", storage_options=(key := {"token": "1234"}))
    parts = [
        pd.read_csv(f"{vault}/out/{n}", storage_options=key) for n in ("a.csv.gz", "b.txt.csv")
    ]
    pd.testing.assert_frame_equal(pd.concat(parts, ignore_index=True), LABELLED, check_dtype=False)


def tiles(point_format=6):
    os.mkdir("in")
    for name, rows in {"a.laz": FRAME[:50], "b.las": FRAME[50:], "c.laz": FRAME[:0]}.items():
        tile = laspy.LasData(
            laspy.LasHeader(version="1.4" if point_format > 5 else "1.2", point_format=point_format)
        )
        tile.header.add_crs(pyproj.CRS.from_epsg(32632))
        tile.header.file_source_id = len(rows)
        tile.add_extra_dims(
            [
                laspy.ExtraBytesParams("normal", "3f4"),
                laspy.ExtraBytesParams("labels", "i2", no_data=[-9]),
            ]
        )
        tile.xyz = np.c_[rows[XY], rows.day]
        tile.normal, tile.intensity, tile["labels"] = tile.xyz, rows.index.values, rows.day.values
        tile.classification = np.where(rows.index % 5, 5, 2)
        tile.evlrs = VLRList([laspy.VLR("own", 1, "", b"kept")] * (point_format > 5))
        tile.write(f"in/{name}")


@each("point_format", [3, 6])
def test_tiles_keep_every_field_and_their_headers(point_format):
    tiles(point_format)
    result = dh.dbscan("in", eps=3, where="classification != 2")
    with pytest.warns(UserWarning, match="written as 'input_labels'"):
        result.hclust.export("in", "out", ["labels", "is_core"])
    pairs = [
        [laspy.read(f"{folder}/{name}") for folder in ("in", "out")] for name in sorted(files("in"))
    ]
    assert_array_equal(np.concatenate([after["labels"] for _, after in pairs]), result.labels)
    for before, after in pairs:
        for field in before.points.array.dtype.names:
            assert_array_equal(
                after.points.array[field.replace("labels", "input_labels")],
                before.points.array[field],
            )
        for fact in (
            "file_source_id",
            "mins",
            "maxs",
            "scales",
            "version",
            "are_points_compressed",
            "creation_date",
        ):
            assert_array_equal(getattr(after.header, fact), getattr(before.header, fact))
        assert after.header.parse_crs().to_epsg() == 32632
        assert [own.record_data for own in after.evlrs or ()] == [b"kept"] * (point_format > 5)
        assert after.header.vlrs.get("ExtraBytesVlr")[0].extra_bytes_structs[1].no_data == [-9]
    with pytest.warns(UserWarning, match=r"'normal'.*a table lacks them"):
        result.hclust.export("in", "all.parquet", {"labels": "cluster"})
    with pytest.raises(ValueError, match="only be made of one LAS"):
        result.hclust.export("in", "all.laz")
    cloud = laspy.read("in/a.laz")
    dh.dbscan(cloud, eps=3).hclust.export(cloud, "one.las", {"labels": "tree"})
    assert_array_equal(laspy.read("one.las").tree, RESULT.labels[:50])
    assert "tree" not in cloud.point_format.dimension_names


@each("name", ["out.nc", "out.zarr"])
@each("source", [None, "in.nc", "in.zarr"])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_cubes(source, name):
    heat = np.random.default_rng(0).normal(size=(3, 8, 9)).round(2)
    heat[0, 0] = np.nan
    time = xr.date_range("2020", periods=3, calendar="noleap")
    cube = xr.Dataset(
        {"heat": (("time", "y", "x"), heat, {"units": "K"}), "other": ("n", [1.5, 2])},
        {"time": time},
        {"title": "Heat"},
    )
    cube.heat.encoding = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -999}
    if source:
        cube.to_netcdf(source) if source == "in.nc" else cube.to_zarr(source, zarr_format=2)
    result = dh.dbscan(source or cube, where="heat > 0.5", by="time", eps=1, min_samples=1)
    for overwrite in (False, True):
        result.hclust.export(source or cube, name, overwrite=overwrite)
    found = xr.load_dataset(
        name, **{"engine": "zarr", "consolidated": False} if "zarr" in name else {}
    )
    xr.testing.assert_allclose(found, cube.assign(labels=result.labels.variable))
    assert (found.attrs, found.heat.attrs, found.other.attrs) == (cube.attrs, {"units": "K"}, {})
    assert found.heat.encoding["dtype"] == "i2"


@each(
    ("data", "path", "message"),
    [
        ("in/a.csv", "in/a.csv", "over or into the input"),
        ("in", "in", "over or into the input"),
        ("in", "in/out", "over or into the input"),
        ("in", ".", "over or into the input"),
        ("in", "links", "a file of the input"),
        ("*/a.csv", "new/a.csv", "matches the pattern|same file"),
        (FRAME, "in/a.csv", "over or into the input"),
        (FRAME, "folder.zarr", "only be made of a cube"),
        (FRAME, "folder.csv", "is a folder"),
        (FRAME, "out", "must end in"),
        (FRAME, "out.laz", "only be made of one LAS"),
        (FRAME[::-1], "old.csv", "not the input of this result"),
        (FRAME[1:], "old.csv", "not the input of this result"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_nothing_is_destroyed_even_with_overwrite(data, path, message):
    for folder in ("in", "links", "folder.zarr", "folder.csv"):
        os.mkdir(folder)
    FRAME.to_csv("in/a.csv", index=False)
    Path("old.csv").write_text("old")
    os.symlink("../in/a.csv", "links/a.csv")
    asked, before = dh.hdbscan("in", columns=XY).hclust, files()
    with pytest.raises((ValueError, OSError), match=message):
        asked.export(data, path, overwrite=True)
    assert files() == before


def test_a_file_is_replaced_only_if_asked_and_only_whole():
    tiles()
    os.mkdir("out")
    for name in ("out/b.las", "out/notes.txt", "old.csv"):
        Path(name).write_text("old")
    asked, before = dh.dbscan("in", eps=3).hclust, files()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        asked.export("in", "out")
    with pytest.raises(ValueError, match="do not match the labels"):
        asked.export(FRAME[1:], "old.csv", overwrite=True, check_order=False)
    assert files() == before
    asked.export("in", "out", {"labels": "tree"}, overwrite=True)
    assert sorted(os.listdir("out")) == ["a.laz", "b.las", "c.laz", "notes.txt"]


def test_the_labels_of_a_cut_and_never_over_a_saved_result():
    cut = RESULT.hclust.cut(0.5)
    RESULT.assign(labels=cut).hclust.export(FRAME, "a.csv")
    assert_array_equal(pd.read_csv("a.csv").labels, cut)
    cube = FRAME[XY].to_xarray()
    result = dh.hdbscan(cube, store="r.zarr")
    with pytest.raises(FileExistsError, match="holds a saved result"):
        result.hclust.export(cube, "r.zarr", overwrite=True)


def test_a_file_that_was_rewritten_after_the_fit_is_refused():
    FRAME.to_csv("a.csv", index=False)
    asked = dh.hdbscan("a.csv", columns=XY).hclust
    FRAME[::-1].to_csv("a.csv", index=False)
    with pytest.raises(ValueError, match="not the input of this result"):
        asked.export("a.csv", "b.csv")


def command(line, status=0):
    outcome = CliRunner().invoke(main, line)
    assert outcome.exit_code == status, outcome.output
    return outcome.output


@each("name", ["o.gpkg", "o.geojson", "o.geoparquet", "o.csv"])
@pytest.mark.filterwarnings("ignore:.*input_labels")
def test_the_command_from_tiles_to_objects(name):
    tiles()
    flags = "--where 'classification != 2' --eps 3 --min-cluster-size 9"
    flags += " --aggregate intensity=max,argmax"
    assert "24 rows outside --where" in command(f"in r {flags} --table out --summary {name}")
    read = {"o.csv": pd.read_csv, "o.geoparquet": geopandas.read_parquet}.get(
        name, geopandas.read_file
    )
    objects = read(name)
    assert objects[["cluster", "size", "intensity_max"]].values.tolist() == [
        [0, 48, 119],
        [1, 48, 118],
    ]
    assert name == "o.csv" or objects.crs.to_epsg() == 32632
    assert files("out").keys() == files("in").keys()
    assert "--overwrite" in command(f"in other {flags} --summary {name}", 1)


def test_the_command_tells_its_automatic_size():
    FRAME[XY].to_csv("a.csv", index=False)
    size = dh.hdbscan(FRAME[XY], min_cluster_size="auto").attrs["min_cluster_size"]
    assert f"--min-cluster-size {size} --min-samples 3" in command(
        "a.csv r --min-cluster-size auto"
    )


@each(
    ("flags", "message"),
    [
        ("--eps 1 --n-clusters 3", "--n-clusters cannot be combined with --eps"),
        ("--eps 1 --min-cluster-size auto", "auto cannot be combined with --eps"),
        ("--aggregate x=max", "Give that too"),
        ("--summary s.csv --aggregate z=max", "choose from"),
        ("--summary s.csv --aggregate x=most", "'nunique'"),
        ("--summary s.shp", "must end in"),
        ("--summary a.csv --overwrite", "over or into the input"),
        ("--summary t.csv --table t.csv", "over or into --table"),
        ("--where x.real>0", "--where 'x.real>0' is not a condition"),
    ],
)
def test_the_command_refuses_before_the_fit(flags, message):
    FRAME[XY].to_csv("a.csv", index=False)
    assert message in command(f"a.csv r {flags}", 1)
    assert os.listdir() == ["a.csv"]
