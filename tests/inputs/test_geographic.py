"""Latitude and longitude, by name and from shapes."""

import geopandas
import pandas as pd
import polars
import pyarrow as pa
import pytest

import dask_hclust as dh
from tests.inputs.reading import GAPPY, PLACES, ROWS, SPHERE, assert_reads, read

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SHAPES = geopandas.GeoDataFrame(
    {"id": range(30)}, geometry=geopandas.points_from_xy(PLACES.lon, PLACES.lat), crs=4326
)
SPELLINGS = """
    x,y POINT_X,POINT_Y xcoord,ycoord GPSX,GPSY lng,lat decimalLongitude,decimalLatitude
    XLONG,XLAT xlon,ylat nav_lon,nav_lat lonCell,latCell glamt,gphit INTPTLONG,INTPTLAT
    INTPTLON20,INTPTLAT20 ra,dec RAJ2000,DEJ2000 RA_ICRS,DE_ICRS GLON,GLAT l,b
    ALPHA_J2000,DELTA_J2000 startlon,startlat Долгота,Широта 经度,纬度
"""


@pytest.mark.parametrize("names", SPELLINGS.split())
def test_spellings_among_lookalikes(names):
    lon, lat = names.split(",")
    frame = pd.DataFrame({lon: PLACES.lon, lat: PLACES.lat})
    assert_reads(frame, metric=SPHERE)
    others = {"id": 1, "plate": 2, "latency": 3, "long_name": "a", "lat_err": 4, "lon_err": 5}
    assert_reads(frame.assign(**others), metric=SPHERE)


@pytest.mark.parametrize(
    "names", ["lat_err lon_err", "id lat", "a b c", "from_lat from_lon to_lat to_lon"]
)
def test_names_that_do_not_settle_it(names):
    with pytest.raises(ValueError, match="Cannot tell which"):
        read(pd.DataFrame(dict.fromkeys(names.split(), PLACES.lat)), SPHERE)


@pytest.mark.parametrize(
    "convert",
    [
        polars.from_pandas,
        lambda frame: polars.from_pandas(frame).lazy(),
        pa.Table.from_pandas,
        lambda frame: frame.to_records(index=False),
    ],
)
def test_every_table_keeps_its_names(convert):
    assert_reads(convert(PLACES[["lon", "lat"]]), metric=SPHERE)


def test_points_in_memory():
    for points in (SHAPES, SHAPES.geometry, SHAPES.geometry.values, list(SHAPES.geometry)):
        assert_reads(points, metric=SPHERE)
        assert_reads(points, ROWS[:, ::-1])


def as_file(shapes, encoding):
    shapes.to_parquet("g.parquet", geometry_encoding=encoding)
    return "g.parquet"


def as_arrow(shapes, encoding):
    return pa.table(shapes.to_arrow(geometry_encoding=encoding))


@pytest.mark.parametrize("encoding", ["WKB", "geoarrow"])
@pytest.mark.parametrize("encode", [as_file, as_arrow])
def test_geoparquet_and_geoarrow(encode, encoding):
    gappy = SHAPES.copy()
    gappy.loc[0, "geometry"] = None
    assert_reads(encode(gappy, encoding), GAPPY, SPHERE)
    projected = SHAPES.to_crs(3857)
    assert_reads(encode(projected, encoding), projected.get_coordinates())
    with pytest.raises(ValueError, match="projected CRS"):
        read(encode(projected.assign(x=1.0, y=2.0), encoding), SPHERE)
    assert_reads(encode(projected.join(PLACES), encoding), metric=SPHERE)
    with pytest.raises(TypeError, match="must hold points"):
        read(encode(projected.set_geometry(projected.buffer(1)), encoding))


def test_coordinate_systems_are_not_mixed():
    SHAPES.to_parquet("a.parquet")
    SHAPES.to_crs("OGC:CRS84").to_parquet("b.parquet")
    assert read("*.parquet").shape == (60, 2)
    (projected := SHAPES.to_crs(3857)).to_parquet("c.parquet")
    with pytest.raises(ValueError, match="different coordinate systems"):
        read("*.parquet")
    with pytest.raises(ValueError, match="different coordinate systems"):
        dh.hdbscan(projected).hclust.predict(SHAPES, fitted=projected)
