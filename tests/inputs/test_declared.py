"""What an input declares of its values is honoured: masks, ranges, units and coordinate systems."""

import json

import astropy.units as u
import dask.array as da
import geopandas
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely
import xarray as xr
import zarr
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table
from astropy.utils.masked import Masked

import dask_hclust as dh
from tests.inputs.reading import GAPPY, PLACES, ROWS, SPHERE, assert_reads, read

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated")

FIRST = np.arange(30) == 0
COUNTS = np.arange(60, dtype="i2").reshape(30, 2)
SHAPES = geopandas.GeoSeries(geopandas.points_from_xy(PLACES.lon, PLACES.lat), crs=4326)


def routes(dataset):
    dataset.to_netcdf("a.nc", engine="h5netcdf")
    dataset.to_zarr("a.zarr")
    yield from ("a.nc", "a.zarr", "a.zarr/v", xr.open_zarr("a.zarr"))
    yield xr.load_dataset("a.nc", engine="h5netcdf")


@pytest.mark.parametrize(
    "declared",
    [
        {"nodata": -99},
        {"valid_range": np.array([0, 99], "i2")},
        {"valid_min": 0},
        {"valid_range": [10.0, 60.0]},  # unpacked, against the convention
    ],
    ids=str,
)
def test_marks_and_ranges_of_packed_values(declared):
    stored = np.where(FIRST[:, None], np.int16(-99), COUNTS)
    attrs = {"scale_factor": 0.5, "add_offset": 10.0} | declared
    for data in routes(xr.Dataset({"v": (("point", "axis"), stored, attrs)})):
        assert_reads(data, np.where(FIRST[:, None], np.nan, COUNTS * 0.5 + 10))


def test_a_range_of_unsigned_values():
    stored = np.where(FIRST[:, None], 65535, COUNTS + np.int32(40_000)).astype("u2").view("i2")
    attrs = {"_Unsigned": "true", "valid_range": np.array([0, -6], "i2")}
    for data in routes(xr.Dataset({"v": (("point", "axis"), stored, attrs)})):
        assert_reads(data, np.where(FIRST[:, None], np.nan, COUNTS + 40_000.0))


def test_a_range_that_arithmetic_may_have_outdated_is_refused():
    cube = xr.DataArray(ROWS - 100, dims=("point", "axis"), attrs={"valid_range": [-90, 90]})
    with pytest.raises(ValueError, match="drop_attrs"):
        read(cube)
    assert_reads(cube.drop_attrs(), ROWS - 100)


def test_unwritten_integers_of_netcdf():
    stored = np.where(FIRST[:, None], np.int16(-32767), COUNTS)
    xr.Dataset({"v": (("point", "axis"), stored)}).to_netcdf("a.nc", engine="h5netcdf")
    assert_reads("a.nc", np.where(FIRST[:, None], np.nan, COUNTS))


def test_from_zarr_keeps_the_mark_of_missing_values():
    zarr.create_array("a.zarr", data=np.nan_to_num(GAPPY, nan=-9), attributes={"nodata": -9})
    assert_reads(da.from_zarr("a.zarr"), GAPPY)


def test_weights_that_are_declared_missing_are_no_weights():
    weights = xr.DataArray(np.where(FIRST, 9999, 1), dims="point", attrs={"nodata": 9999})
    with pytest.raises(ValueError, match="nan at row 0"):
        read(ROWS, sample_weight=weights)


def test_masks_of_structured_and_astropy_arrays():
    records = np.ma.array(PLACES.to_records(index=False), mask=[(m, m) for m in FIRST])
    table = Table({name: MaskedColumn(PLACES[name].astype(">f8"), mask=FIRST) for name in PLACES})
    masked = Masked(ROWS * u.m, np.isnan(GAPPY))
    for data in (records, table, masked, QTable({"a": masked[:, 0], "b": masked[:, 1]})):
        assert_reads(data, GAPPY)


def test_fits_tables_are_scaled_and_masked():
    stored = np.where(FIRST, -9, COUNTS[:, 0])
    hdu = fits.BinTableHDU.from_columns(
        [fits.Column("a", "I", null=-9, array=stored), fits.Column("b", "I", array=COUNTS[:, 1])]
    )
    hdu.header["TSCAL2"] = 0.5
    hdu.writeto("t.fits")
    with fits.open("t.fits") as file:
        for data in (file, file[1], file[1].data):
            assert_reads(data, np.c_[np.where(FIRST, np.nan, COUNTS[:, 0]), COUNTS[:, 1] / 2])
    with pytest.raises(ValueError, match=r"FITS.*Table\.read"):
        read("t.fits")


def test_sky_coordinates():
    stars = SkyCoord(ra=np.radians(ROWS[:, 1] + 20) * u.rad, dec=ROWS[:, 0] * u.deg)
    for data in (stars, QTable({"place": stars})):
        assert_reads(data, ROWS + np.array([0, 20]), SPHERE)


def declaring(unit):
    return xr.Dataset({name: ("n", PLACES[name] / 57, {"units": unit}) for name in PLACES})


@pytest.mark.parametrize(
    ("data", "metric", "remedy"),
    [
        (declaring("radian"), SPHERE, "haver"),
        (
            declaring("deg"),
            "haversine",
            "great",
        ),
        (PLACES.add_suffix("_rad") / 57, SPHERE, "haversine"),
        (Table({"dec": ROWS[:, 0] * u.deg, "ra": ROWS[:, 1] * u.hourangle}), SPHERE, "hourangle"),
        (SHAPES, "haversine", "great_circle"),
    ],
    ids=range(5),
)
def test_angles_in_other_units_are_refused(data, metric, remedy):
    with pytest.raises(ValueError, match=remedy):
        read(data, metric)


def test_declared_degrees_need_a_metric():
    north, east = ({"units": f"degrees_{side}"} for side in ("north", "east"))
    fixes = xr.Dataset({"lat": ("n", ROWS[:, 0], north), "lon": ("n", ROWS[:, 1], east)})
    for data in (SHAPES, fixes):
        for call in (dh.hdbscan, dh.emst, dh.HDBSCAN().fit):
            with pytest.raises(ValueError, match="great_circle"):
                call(data)
        plain = dh.hdbscan(data, metric="euclidean")
        np.testing.assert_array_equal(plain.labels, dh.hdbscan(PLACES).labels)
        np.testing.assert_array_equal(plain.labels, dh.HDBSCAN(metric="l2").fit(data).labels_)


def test_lengths_in_several_units_need_a_scale():
    def cloud(**units):
        axes = zip(units.items(), (*ROWS.T, np.arange(30.0)), strict=True)
        return xr.Dataset({name: ("n", values, {"units": unit}) for (name, unit), values in axes})

    for data, metric in (
        (cloud(x="m", y="m", z="ft"), None),
        (cloud(lat="", lon="", z="km"), "earth"),
    ):
        with pytest.raises(ValueError, match=r"'z' is declared in .*scale="):
            dh.hdbscan(data, metric=metric)
        assert dh.hdbscan(data, metric=metric, scale={"z": 3.0}).attrs["scale"][2] == 3
    metres = cloud(x="m", y="metres", z="meter")
    with pytest.raises(ValueError, match="'x' is in kilometres here"):
        dh.hdbscan(metres).hclust.predict(cloud(x="km", y="km", z="km"), fitted=metres)


def test_durations_in_files_count_in_seconds():
    ages = np.arange(30).astype("m8[h]").astype("m8[ns]")
    dataset = PLACES.to_xarray().assign(v=("index", ages))
    dataset.coords["month"] = "month", [1.0], {"units": "months since 1960-01-01"}
    dataset.to_netcdf("a.nc", engine="h5netcdf")
    dataset.to_zarr("a.zarr")
    for data in ("a.nc", "a.zarr"):
        assert_reads(data, np.c_[ROWS, np.arange(30) * 3600], "earth")


class _GeoArrow(pa.ExtensionType):
    def __arrow_ext_serialize__(self):
        return json.dumps({"crs": "OGC:CRS84"}).encode()

    @classmethod
    def __arrow_ext_deserialize__(cls, storage, _):
        return cls(storage, "geoarrow.point")


def test_a_measure_is_no_coordinate():
    shapes = pa.StructArray.from_arrays([*ROWS.T.copy(), np.arange(30.0)], names=list("xym"))
    vectors = pa.array(np.c_[ROWS, 0:30].tolist(), pa.list_(pa.field("xym", pa.float64()), 3))
    for storage in (shapes, vectors):
        column = _GeoArrow(storage.type, "geoarrow.point").wrap_array(storage)
        assert_reads(pa.table({"price": np.arange(30.0), "geometry": column}))


def test_points_with_and_without_z():
    shapes = geopandas.GeoSeries(
        [shapely.Point(*r, *[1] * at) for r, at in zip(ROWS, FIRST * 1, strict=True)]
    )
    for data in (shapes, shapes[::-1]):
        with pytest.raises(ValueError, match="force_2d"):
            read(data)
    assert_reads(shapes.force_2d())


@pytest.mark.skipif(int(pa.__version__.split(".")[0]) < 21, reason="needs Parquet's geometry type")
def test_parquets_own_geometry_type(capsys):
    from dask_hclust.cli import main

    column = _GeoArrow(pa.binary(), "geoarrow.wkb").wrap_array(pa.array(SHAPES.to_wkb()))
    pq.write_table(pa.table({"geometry": column}), "a.parquet", store_schema=False)
    assert_reads("a.parquet", metric=SPHERE)
    for table in ("t.parquet", "t.csv"):
        main(
            ["a.parquet", table + ".zarr", "--metric", SPHERE, "--table", table],
            standalone_mode=False,
        )
    assert pq.ParquetFile("t.parquet").schema.column(0).logical_type.type == "GEOMETRY"
    assert pd.read_csv("t.csv").geometry[0].startswith("POINT")


def test_labels_keep_the_grid_mapping():
    cube = xr.Dataset({"v": (("y", "x", "band"), ROWS.reshape(5, 6, 2), {"grid_mapping": "crs"})})
    cube["crs"] = (), 0, {"grid_mapping_name": "latitude_longitude"}
    for data in (cube, *routes(cube)):
        result = dh.hdbscan(data, feature_dim="band")
        for labels in (result.labels, result.hclust.select().labels, result.hclust.cut(1.0)):
            assert labels.attrs["grid_mapping"] == "crs"
            assert labels.crs.attrs == cube.crs.attrs
