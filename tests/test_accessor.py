"""select, sweep, cut and save, and every method on a cluster."""

import subprocess
import sys
import warnings

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

import dask_hclust as dh
from dask_hclust.result.backing import as_lazy
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore:.*pile of equal rows")


def blobs(size):
    rng = np.random.default_rng(0)
    return np.vstack([c + rng.normal(size=(size, 2)) for c in [(0, 0), (5, 0), (2, 8)]])


POINTS = blobs(100)
ROUNDED = np.round(POINTS * 4) / 4
COUNTS = np.random.default_rng(1).integers(1, 5, 300)
CUBE = xr.DataArray(
    POINTS.T.reshape(2, 15, 20).copy(), dims=("band", "y", "x"), coords={"y": np.arange(15.0)}
)
CUBE[0, 0, :2] = [np.nan, np.inf]


@pytest.fixture(scope="module")
def result():
    return dh.hdbscan(CUBE, feature_dim="band", min_cluster_size=10, min_samples=4)


def plain_cut(points, min_samples, eps, min_size=1, counts=None):
    counts = np.ones(len(points), int) if counts is None else counts
    table = cdist(points, points)
    is_core = (table <= eps) @ counts >= min_samples
    _, component = connected_components((table <= eps) & is_core & is_core[:, None])
    groups = [np.flatnonzero(component == c) for c in np.unique(component[is_core])]
    groups = [rows for rows in groups if counts[rows].sum() >= min_size]
    labels = np.full(len(points), -1)
    for label, rows in enumerate(sorted(groups, key=lambda rows: (-counts[rows].sum(), rows[0]))):
        labels[rows] = label
    return labels


@pytest.mark.parametrize("method", ["eom", "leaf"])
@pytest.mark.parametrize("fit", [dh.hdbscan, dh.optics])
def test_select_follows_the_definition(fit, method):
    edges, weights, _ = reference.spanning_tree(ROUNDED, 4)
    labels, probabilities, _ = reference.flat_clustering(edges, weights, 12, method)
    hclust = fit(ROUNDED, min_samples=4).hclust
    selected = hclust.select(min_cluster_size=12, cluster_selection_method=method)
    assert (selected.labels.values == labels).all()
    np.testing.assert_allclose(selected.probabilities, probabilities, atol=1e-12)


@pytest.mark.parametrize("backing", ["numpy", "dask", "rechunked", "reopened"])
def test_select_equals_a_new_fit_and_changes_nothing(backing, tmp_path):
    options = {"feature_dim": "band", "min_samples": 4, "resolution": 0.1, "metric": "manhattan"}
    options |= {"sample_weight": COUNTS.reshape(15, 20), "cluster_selection_method": "leaf"}
    result = dh.hdbscan(CUBE if backing == "numpy" else CUBE.chunk(), max_cluster_size=9, **options)
    if backing == "rechunked":
        result = result.chunk(y=4)
    if backing == "reopened":
        result.hclust.save(tmp_path / "first")
        result = dh.open_result(tmp_path / "first")
    before = result.compute().copy(deep=True)
    selected = result.hclust.select(max_cluster_size=None).hclust.select(min_cluster_size=30)
    fresh = dh.hdbscan(CUBE, min_cluster_size=30, **options).assign_attrs(seconds=result.seconds)
    assert bool(selected.chunks) == (backing != "numpy") == bool(selected.node_size.chunks)
    selected.hclust.save(tmp_path / "second")
    xr.testing.assert_identical(dh.open_result(tmp_path / "second"), fresh)
    xr.testing.assert_identical(result, before)


def test_a_frames_index_is_kept():
    index = pd.MultiIndex.from_product([range(3), range(100)], names=["a", "b"])
    hclust = dh.hdbscan(pd.DataFrame(POINTS, index=index)).hclust
    answers = hclust.select(), hclust.cut(1), hclust.sweep(min_cluster_size=[9])
    for answer in (*answers, hclust.membership(fitted=POINTS)):
        assert answer.indexes["point"].equals(index)


def test_sweep_tabulates_selections():
    weights = xr.DataArray(COUNTS.reshape(15, 20), dims=("y", "x"))
    result = dh.hdbscan(CUBE, feature_dim="band", sample_weight=weights, min_samples=8)
    swept = result.hclust.sweep(min_cluster_size=np.array([40, 9, 5000]))
    assert swept.labels.dims == ("min_cluster_size", "y", "x")
    for size in (40, 9, 5000):
        step, selected = (
            swept.sel(min_cluster_size=size),
            result.hclust.select(min_cluster_size=size),
        )
        assert (step.labels == selected.labels).all()
        assert step.n_clusters == selected.sizes["cluster"]
        noise, usable = (weights * (step.labels == -1)).sum(), (weights * (step.labels > -2)).sum()
        assert step.noise_share == noise / usable


@pytest.mark.parametrize("counts", [None, COUNTS], ids=["plain", "weighted"])
@pytest.mark.parametrize("min_samples", [1, 5])
@pytest.mark.parametrize("min_size", [1, 3, 20])
def test_cut_is_dbscan_without_border_points(counts, min_samples, min_size):
    result = dh.hdbscan(ROUNDED, min_samples=min_samples, sample_weight=counts)
    for eps in (0, 0.25, 0.5, 0.8, 100):
        expected = plain_cut(ROUNDED, min_samples, eps, min_size, counts)
        assert (result.hclust.cut(eps, min_cluster_size=min_size).values == expected).all()


@pytest.mark.parametrize(("min_samples", "min_size"), [(1, 1), (1, 10), (2, 2)])
@pytest.mark.parametrize("wanted", [1, 2, 3, 6])
def test_cut_into_a_number_of_clusters(min_samples, min_size, wanted):
    result = dh.single_linkage(POINTS) if min_samples == 1 else dh.optics(POINTS, min_samples=2)
    labels = result.hclust.cut(n_clusters=wanted, min_cluster_size=min_size)
    assert labels.max() + 1 == wanted
    assert (labels.values == plain_cut(POINTS, min_samples, labels.eps, min_size)).all()
    for eps in result.mst_weights.values[result.mst_weights.values > labels.eps]:
        assert result.hclust.cut(eps, min_cluster_size=min_size).max() + 1 < wanted


def test_a_tie_gives_fewer_clusters_and_says_so():
    hclust = dh.single_linkage([[0], [1], [2], [10]]).hclust
    with pytest.warns(UserWarning, match="2 clusters, not 3") as caught:
        assert hclust.cut(n_clusters=3).values.tolist() == [0, 0, 0, 1]
    assert caught[0].filename == __file__
    assert hclust.cut(n_clusters=4).values.tolist() == [0, 1, 2, 3]
    with pytest.raises(ValueError, match="the most is 4"):
        hclust.cut(n_clusters=5)
    assert dh.single_linkage([[3]]).hclust.cut(n_clusters=1).item() == 0


def test_cut_keeps_the_grid_and_the_rows_left_out(result):
    labels = result.hclust.cut(0.6)
    assert labels.y.equals(CUBE.y)
    assert labels.values.ravel().tolist() == [-3, -2, *plain_cut(POINTS[2:], 4, 0.6)]


def test_the_warning_of_piles_points_at_the_caller():
    hclust = dh.optics(np.repeat(POINTS[:3], 10, axis=0)).hclust
    for ask in (hclust.select, lambda: hclust.sweep(min_cluster_size=[5])):
        with pytest.warns(UserWarning, match="pile") as caught:
            ask()
        assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "change",
    [
        lambda result: result.isel(y=slice(5)),
        lambda result: result.isel(y=0, x=3),
        lambda result: result.transpose(),
        lambda result: result.transpose("x", "y", ...),
        lambda result: result.sortby("y", ascending=False),
        lambda result: result.isel(position=slice(9)),
        lambda result: result.isel(position=slice(None, None, -1)),
        lambda result: result.sortby("ordering"),
        lambda result: result.where(result.y > 3),
        lambda result: result.expand_dims(time=2),
    ],
)
def test_a_rearranged_result_is_refused(result, change):
    with pytest.raises(ValueError, match="sliced, transposed"):
        change(result).hclust.select()


def test_any_tree_can_be_cut_if_its_weights_are_distances():
    edges = [(2, 3), (1, 0), (1, 2)]
    hclust = dh.dendrogram(edges, [1, 2, 9], start=2).hclust
    assert hclust.cut(n_clusters=2).values.tolist() == [0, 0, 1, 1]
    assert hclust.select(min_cluster_size=2).labels.values.tolist() == [0, 0, 1, 1]
    apart = dh.dendrogram(edges, [1, 2, np.inf]).hclust.select(min_cluster_size=2)
    assert apart.labels.values.tolist() == [0, 0, 1, 1]
    with pytest.raises(ValueError, match="negative weight"):
        dh.dendrogram(edges, [1, 2, -1]).hclust.select()


def test_mistakes_are_named(result, tmp_path):
    hclust = result.hclust
    hclust.save(tmp_path / "taken")
    for ask, named in [
        (dh.emst(POINTS).hclust.select, "emst builds no hierarchy"),
        (lambda: hclust.select(min_cluster_size=1), "min_cluster_size"),
        (lambda: hclust.sweep(min_cluster_size=5), "list of sizes"),
        (lambda: hclust.sweep(min_cluster_size=[5, 5]), "each once"),
        (hclust.cut, "exactly one"),
        (lambda: hclust.cut(1, n_clusters=2), "exactly one"),
        (lambda: hclust.cut(np.nan), "eps"),
        (lambda: hclust.save(tmp_path / "taken"), "overwrite"),
    ]:
        with pytest.raises((TypeError, ValueError, FileExistsError), match=named):
            ask()
    hclust.save(tmp_path / "taken", overwrite=True)


@pytest.mark.slow
def test_answers_from_a_cluster_are_quiet_and_outlive_it():
    points = blobs(40_000)

    def ask(result, new):
        return [
            result.hclust.select(min_cluster_size=5000).labels,
            result.hclust.sweep(min_cluster_size=[900, 5000]).labels,
            result.hclust.cut(0.05),
            result.hclust.predict(new, fitted=points).probabilities,
            result.hclust.nearest_cluster(fitted=points).labels,
            result.hclust.membership(fitted=points),
        ]

    result = dh.hdbscan(points, min_cluster_size=2000, min_samples=5)
    expected = ask(result, POINTS)
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    strict = dask.config.set({"distributed.admin.large-graph-warning-threshold": "2MB"})
    with cluster, Client(cluster), strict, warnings.catch_warnings():
        warnings.filterwarnings("error", "Sending large graph")
        lazy = as_lazy(result, through_files=True)
        answers = ask(lazy, da.from_array(POINTS, chunks=(50, 2)))
        for answer, plain in zip(answers, expected, strict=True):
            xr.testing.assert_identical(answer.compute(), plain)
        xr.testing.assert_identical(lazy.persist().hclust.cut(0.05).compute(), expected[2])
    del lazy
    for answer, plain in zip(answers, expected, strict=True):
        assert answer.chunks
        xr.testing.assert_identical(answer.compute(), plain)


@pytest.mark.slow
def test_importing_is_light_and_needs_no_scikit_learn():
    script = """
import sys
sys.modules["sklearn"] = None
from dask_hclust import *
assert not {"dask.array", "distributed", "zarr", "matplotlib"} & set(sys.modules)
try:
    from dask_hclust import HDBSCAN
except ImportError as error:
    assert "pip install" in str(error)
else:
    raise AssertionError
"""
    subprocess.run([sys.executable, "-c", script], check=True)
