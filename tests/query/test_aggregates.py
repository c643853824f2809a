"""Statistics and footprints by cluster, held to pandas and shapely; stores with their points."""

import dask.dataframe as dd
import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dask_hclust as dh

each = pytest.mark.parametrize
RNG = np.random.default_rng(0)
N, XY = 300, ["x", "y"]
FRAME = pd.DataFrame(RNG.normal(np.arange(N)[:, None] % 3 * 20, 1, (N, 2)), columns=XY)
FRAME = FRAME.assign(
    depth=np.where((np.arange(N) % 3 == 1) | (RNG.random(N) < 0.2), np.nan, RNG.normal(1e9, 1, N)),
    count=RNG.integers(200, 250, N).astype(np.uint8),
    ship=RNG.choice(["Ada", "Bea", "Cleo", None], N),
    time=pd.Timestamp("2024") + pd.to_timedelta(RNG.integers(0, 10**5, N), "s"),
)
NUMERIC = ["sum", "mean", "std", "min", "max", "nunique"]
RESULT = dh.hdbscan(FRAME, columns=XY, min_cluster_size=30)


@pytest.fixture(params=[False, True], ids=["one block", "many blocks"])
def blocks(request, monkeypatch):
    if request.param:
        monkeypatch.setattr("dask_hclust.query.summary.VALUES_AT_ONCE", 60)


@each("form", ["frame", "a.csv", "a.parquet", "dask", "dataset"])
def test_statistics_are_those_of_pandas(form, blocks, tmp_path):
    data = {
        "frame": lambda: FRAME,
        "a.csv": lambda: FRAME.to_csv(tmp_path / form, index=False) or tmp_path / form,
        "a.parquet": lambda: FRAME.to_parquet(tmp_path / form) or tmp_path / form,
        "dask": lambda: dd.from_pandas(FRAME, npartitions=4),
        "dataset": lambda: FRAME.to_xarray().chunk(70),
    }[form]()
    asked = {"depth": NUMERIC, "count": NUMERIC, "x": ["max"], "ship": ["nunique", "min"]}
    asked["time"] = ["min", "max", "mean", "std", "nunique"]
    places = {"depth": [*NUMERIC, "argmin"], "count": [*NUMERIC, "argmax"]}
    table = RESULT.hclust.summary(data, aggregate=asked | places, as_frame=True)
    groups = FRAME.astype({"count": int, "ship": "string"}).groupby(RESULT.labels.values)
    for (column, statistic), expected in groups.agg(asked).items():
        found = table[f"{column}_{statistic}"]
        if expected.dtype.kind in "mM":
            assert abs(found - expected).max() < pd.Timedelta("1ms")
        elif expected.dtype.kind == "f":
            assert_allclose(found, expected, rtol=1e-6 if statistic == "std" else 1e-14)
        else:
            assert found.tolist() == expected.tolist()
    assert table.count_argmax.tolist() == groups["count"].idxmax().tolist()
    assert table.depth_argmin.tolist() == [
        FRAME.depth[::3].idxmin(),
        -1,
        FRAME.depth[2::3].idxmin(),
    ]


@each("unit", [1, 0.5])
def test_a_weight_counts_as_equal_rows(unit, blocks):
    weights = np.arange(N) % 4
    result = dh.dbscan(FRAME, columns=XY, eps=5, sample_weight=weights * unit)
    table = result.hclust.summary(FRAME, aggregate={"count": ["sum", "mean", "std"]})
    rows = (
        FRAME.assign(labels=result.labels).astype({"count": int}).loc[FRAME.index.repeat(weights)]
    )
    expected = rows.groupby("labels")["count"].agg(["sum", "mean", "std"])
    assert_allclose(table.count_sum, expected["sum"] * unit)
    assert_allclose(table.count_mean, expected["mean"])
    assert_allclose(table.count_std, expected["std"], rtol=1e-12 if unit == 1 else 0.01)


@each(
    ("aggregate", "message"),
    [
        ({"dept": "max"}, "aggregate names 'dept'.*'depth'"),
        ({"depth": "median"}, "'sum', 'mean'"),
        ({"ship": "mean"}, "cannot be added up"),
        ({"time": "sum"}, "cannot be added up"),
        (["depth"], "must map columns"),
    ],
    ids=str,
)
def test_refusals(aggregate, message):
    with pytest.raises((ValueError, TypeError), match=message):
        RESULT.hclust.summary(FRAME, aggregate=aggregate)


def test_footprints_in_the_plane_with_their_crs(blocks):
    shapes = geopandas.GeoDataFrame(geometry=shapely.points(FRAME[XY].to_numpy()), crs=32632)
    table = dh.hdbscan(shapes, min_cluster_size=30).hclust.summary(shapes, footprints=True)
    expected = shapes.dissolve(RESULT.labels.values).convex_hull
    assert table.crs == shapes.crs
    assert table.geom_equals(expected).all()
    assert_allclose(table.footprint_area, expected.area)
    turned = dh.hdbscan(FRAME, columns=["y", "x"], min_cluster_size=30).hclust
    assert shapely.equals(
        turned.summary(FRAME, footprints=True).geometry.values, expected.values
    ).all()


def test_footprints_of_a_point_a_line_and_nothing():
    points = [[0.0, 0], [0, 1], [0, 2], [9, 9]]
    table = dh.dbscan(points, eps=1, min_samples=1).hclust.summary(points, footprints=True)
    assert table.geom_type.tolist() == ["LineString", "Point"]
    assert table.footprint_area.tolist() == [0, 0]
    for metric in ("euclidean", "great_circle"):
        nothing = dh.dbscan(points, eps=0.1, metric=metric).hclust
        assert nothing.summary(points, footprints=True, aggregate={0: ["mean", "max"]}).empty
    with pytest.raises(ValueError, match="boxsize"):
        dh.dbscan(points, eps=1, boxsize=20).hclust.summary(points, footprints=True)


@each("west", [-180, 0])
@each("centre", [0, 180, 77])
def test_footprints_on_the_sphere(centre, west, blocks):
    offsets = np.random.default_rng(0).uniform(-3, 3, (N, 2))
    places = pd.DataFrame(
        {"lat": 60 + offsets[:, 1], "lon": (centre + offsets[:, 0] - west) % 360 + west}
    )
    table = dh.dbscan(places, metric="great_circle", eps=2e5).hclust.summary(
        places, footprints=True
    )
    [footprint], whole = table.geometry, shapely.MultiPoint(np.add(offsets, [0, 60])).convex_hull
    sphere = pyproj.Geod(a=6_371_008.8, f=0)
    assert_allclose(
        table.footprint_area,
        abs(sphere.geometry_area_perimeter(whole.segmentize(0.01))[0]),
        rtol=1e-6,
    )
    assert footprint.area == pytest.approx(whole.area)
    assert shapely.get_num_geometries(footprint) == 1 + (centre == 180)
    assert shapely.dwithin(
        footprint, shapely.points((places.lon + 180) % 360 - 180, places.lat), 1e-9
    ).all()


@each("name", ["r.zarr", "r.nc"])
@each("lazy", [False, True])
def test_a_store_with_its_points_answers_alone(name, lazy, tmp_path):
    data = dd.from_pandas(FRAME, npartitions=3) if lazy else FRAME
    options = {"columns": ["y", "x", "time"], "scale": {"time": "1D"}, "where": "count > 205"}
    result = dh.hdbscan(data, min_cluster_size=30, **options)
    result.hclust.save(tmp_path / name, points=data)
    saved = dh.open_result(tmp_path / name)
    assert_array_equal(saved.fitted_points.isnull().all("fitted_feature"), FRAME["count"] <= 205)
    asked, again = saved.hclust, result.hclust
    for question in ("predict", "nearest_cluster", "membership"):
        xr.testing.assert_equal(
            getattr(asked, question)(FRAME), getattr(again, question)(FRAME, fitted=FRAME)
        )
    assert_array_equal(
        asked.predictor().predict(FRAME).labels, again.predict(FRAME, fitted=FRAME).labels
    )
    assert_array_equal(asked.nearest_cluster().labels, again.nearest_cluster(fitted=FRAME).labels)
    more = {"aggregate": {"x": "std", "time": "max"}, "footprints": True}
    pd.testing.assert_frame_equal(
        asked.summary(**more), again.summary(FRAME, **more), check_dtype=False
    )
    assert "centroid" in asked.select(min_cluster_size=9).hclust.summary()
    assert asked.plot_points(features=["time", "x"]).get_ylabel() == "x"
    assert asked.plot_tree().get_xlabel() == "y"
    plt.close("all")
    with pytest.raises(ValueError, match="keeps only the features"):
        asked.summary(aggregate={"depth": "max"})


def test_a_bare_tree_with_its_points(tmp_path):
    dh.emst(FRAME, columns=XY, where="count > 205").hclust.save(tmp_path / "r", points=FRAME)
    saved = dh.open_result(tmp_path / "r")
    assert_array_equal(saved.fitted_points[:, 0].notnull(), FRAME["count"] > 205)
    assert saved.hclust.plot_tree().get_xlabel() == "x"
    plt.close("all")


def test_points_are_asked_for_and_must_be_the_fits(tmp_path):
    with pytest.raises(TypeError, match="pass them as fitted="):
        RESULT.hclust.predict(FRAME)
    with pytest.raises(TypeError, match="pass them as points="):
        RESULT.hclust.summary(footprints=True)
    with pytest.raises(ValueError, match="not the input"):
        RESULT.hclust.save(tmp_path / "r", points=FRAME[::-1])
    assert not list(tmp_path.iterdir())
