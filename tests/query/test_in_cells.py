"""`predict` and `nearest_cluster` give the same cell by cell as from one tree."""

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_hclust as dh
from tests.shapes import SHAPES, make

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*pile of equal rows"),
    pytest.mark.usefixtures("small_buckets"),
]
POINTS = make("blobs", 600, 2)
SMALL = {"hclust.query-memory": "35kB", "hclust.cell-size": 110}


def assert_same_in_cells(result, question, new, fitted, **options):
    expected = getattr(result.hclust, question)(new, fitted=fitted, **options)
    with dask.config.set(SMALL):
        with pytest.raises(MemoryError):
            result.hclust.predictor(fitted)
        found = getattr(result.hclust, question)(new, fitted=fitted, **options)
    assert bool(found.chunks) == bool(expected.chunks)
    xr.testing.assert_identical(found.compute(), expected.compute())


@pytest.mark.parametrize("call", ["predict", "nearest_cluster", "dbscan"])
@pytest.mark.parametrize("shape", SHAPES)
def test_random_cases(shape, call):
    rng = np.random.default_rng([len(call), list(SHAPES).index(shape)])
    points = make(shape, 600, int(rng.integers(1, 4)), 1)
    pairs = rng.permutation(points)[:300], rng.permutation(points)[:300]
    new = np.vstack([(pairs[0] + pairs[1]) / 2, points[:60], points[:20] * 9, [points[0] * np.nan]])
    points[rng.integers(600, size=20)] = np.nan
    options = {
        "min_samples": int(rng.choice([1, 2, 6, 150])),
        "metric": rng.choice(["euclidean", "manhattan", "chebyshev"]).item(),
        "sample_weight": rng.integers(0, 4, 600) if rng.random() < 0.4 else None,
    }
    result = dh.hdbscan(points, min_cluster_size=8, **options)
    if call == "dbscan":
        result = dh.dbscan(points, eps=float(result.core_distances.median()), **options)
    assert_same_in_cells(result, call.replace("dbscan", "predict"), new, points)


@pytest.mark.parametrize(
    "options",
    [{"metric": "great_circle"}, {"metric": "cosine"}, {"boxsize": 7.0}, {"scale": "std"}],
)
def test_other_geometries(options):
    points = POINTS % 7 if "boxsize" in options else POINTS
    assert_same_in_cells(dh.hdbscan(points, **options), "predict", points[::3] * 0.99, points)


@pytest.mark.parametrize("question", ["predict", "nearest_cluster"])
def test_groups(question):
    frame = pd.DataFrame(POINTS, columns=["x", "y"]).assign(key=np.arange(600) % 3.0)
    frame.loc[:2, "key"], frame.loc[5, "key"] = 7, np.nan
    new = frame.assign(x=frame.x + 0.1, key=np.arange(600) % 9.0)
    assert_same_in_cells(dh.hdbscan(frame, by="key"), question, new, frame)


def test_a_lazy_cube_asks_about_itself():
    cube = xr.DataArray(POINTS.reshape(20, 30, 2), dims=("y", "x", "band")).chunk(y=7)
    with dask.config.set({"hclust.cell-size": 200}):
        result = dh.hdbscan(cube, feature_dim="band", mst_on="cells")
    assert_same_in_cells(result, "nearest_cluster", None, cube, feature_dim="band")


@pytest.mark.parametrize("new", [np.empty((0, 2)), np.full((3, 2), np.nan), POINTS[:3]])
@pytest.mark.parametrize("min_cluster_size", [5, 400])
def test_no_new_points_or_no_clusters(new, min_cluster_size):
    result = dh.hdbscan(POINTS, min_cluster_size=min_cluster_size, min_samples=5)
    for question in ("predict", "nearest_cluster"):
        assert_same_in_cells(result, question, new, da.from_array(POINTS, 250))


def test_other_points_than_the_fitted_are_refused():
    result = dh.hdbscan(POINTS)
    with dask.config.set(SMALL), pytest.raises(ValueError, match="not the input of this result"):
        result.hclust.predict(POINTS, fitted=POINTS[::-1])
