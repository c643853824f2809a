"""The fit in cells, on this process's threads."""

import errno
import gc

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import dask_hclust as dh
from dask_hclust.blocks.runner import Runner, replaced
from dask_hclust.fit import memory
from dask_hclust.kernels.skeleton import crossing, items
from dask_hclust.metrics import get_metric
from tests.shapes import SHAPES, all_keys, make
from tests.stages.checks import assert_prims_order, assert_same_but_for_ties

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*pile of equal rows"),
    pytest.mark.usefixtures("small_buckets"),
]
POINTS = make("blobs", 700, 2)


def in_cells(call, points, size, **options):
    with dask.config.set({"hclust.cell-size": size}):
        return call(points, mst_on="cells", n_threads=options.pop("n_threads", 2), **options)


def mutual_distances(points, result):
    norm = get_metric(result.attrs["metric"]).norm
    with np.errstate(invalid="ignore"):
        distances = norm.to_distance(all_keys(points, points, norm))
    core = result.core_distances.values if "core_distances" in result else np.zeros(len(points))
    return np.maximum(distances, np.maximum.outer(core, core))


def random_case(shape, seed):
    rng = np.random.default_rng([seed, list(SHAPES).index(shape)])
    n = int(rng.integers(150, 700))
    points = make(shape, n, int(rng.integers(1, 5)), seed)
    if rng.random() < 0.5:
        points[rng.random(n) < 0.1] = np.nan
        points[rng.integers(n, size=2)] = np.inf
        points[n // 3 : n // 2] = np.nan
    options = {
        "min_samples": int(rng.choice([1, 2, 5, 25])),
        "min_cluster_size": int(rng.choice([2, 6, 40, 200])),
        "metric": rng.choice(["euclidean", "manhattan", "chebyshev"]).item(),
        "cluster_selection_method": rng.choice(["eom", "leaf"]).item(),
        "allow_single_cluster": bool(rng.integers(2)),
        "resolution": rng.choice([0, 0, 0.05]).item(),
        "sample_weight": rng.integers(1, 9, n) if rng.random() < 0.3 else None,
    }
    return points, options, int(rng.choice([70, 130, 400])), int(rng.integers(60, n))


def check_random_case(shape, seed):
    points, options, size, chunk = random_case(shape, seed)
    expected = dh.hdbscan(points, **options)
    lazy = da.from_array(points, (chunk, -1))
    result = in_cells(dh.hdbscan, lazy, size, variables="all", **options).compute()
    assert list(result.data_vars) == list(expected.data_vars)
    assert_same_but_for_ties(result, expected)
    assert_prims_order(result, mutual_distances(points, expected))


@pytest.mark.parametrize("shape", SHAPES)
def test_the_same_as_on_one_node(shape):
    check_random_case(shape, 0)


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
def test_the_same_as_on_one_node_in_more_cases(shape):
    for seed in (1, 2, 3):
        check_random_case(shape, seed)


def test_patches_stand_for_most_points_and_some_are_opened(monkeypatch):
    seen, outline = [], crossing.outline

    def counting(pool, found, *rest):
        seen.append((len(found.core), len((outcome := outline(pool, found, *rest)).opened)))
        return outcome

    monkeypatch.setattr(crossing, "outline", counting)
    points = make("blobs", 40_000, 2, seed=3)
    options = {"min_samples": 3, "min_cluster_size": 20}
    result = in_cells(dh.hdbscan, points, 5000, **options)
    assert_same_but_for_ties(result, dh.hdbscan(points, **options))
    [(n_items, n_opened)] = seen
    assert len(points) // items.LARGEST_PATCH < n_items < len(points) // 2
    assert n_opened


@pytest.mark.parametrize("metric", ["cosine", "great_circle", "haversine"])
def test_metrics_that_embed(metric):
    points = POINTS / 10
    result = in_cells(dh.hdbscan, points, 200, metric=metric)
    assert_same_but_for_ties(result, dh.hdbscan(points, metric=metric))


@pytest.mark.parametrize("call", [dh.optics, dh.single_linkage])
def test_prims_order_from_any_start(call):
    result = in_cells(call, POINTS, 150, start=431, variables="all").compute()
    assert_same_but_for_ties(result, expected := call(POINTS, start=431))
    assert_prims_order(result, mutual_distances(POINTS, expected))


def test_the_edges_come_on_request_but_for_emst():
    default, expected = in_cells(dh.hdbscan, POINTS, 200), dh.hdbscan(POINTS)
    assert set(expected.data_vars) - set(default.data_vars) == {
        "mst_edges",
        "mst_weights",
        "linkage",
    }
    tree, exact = in_cells(dh.emst, POINTS, 200).compute(), dh.emst(POINTS)
    xr.testing.assert_equal(tree, exact)  # these points have no ties


@pytest.mark.parametrize("n", [1, 2, 3])
def test_hardly_any_points(n):
    result = in_cells(dh.hdbscan, POINTS[:n], 1, min_samples=1, variables="all")
    assert_same_but_for_ties(result, dh.hdbscan(POINTS[:n], min_samples=1))


def test_a_cube_with_lazy_weights_keeps_its_grid_and_chunks():
    cube = xr.DataArray(POINTS.reshape(20, 35, 2), dims=("y", "x", "band"))
    weights = xr.DataArray(np.arange(700).reshape(20, 35) % 3 + 1, dims=("y", "x"))
    expected = dh.hdbscan(cube, feature_dim="band", sample_weight=weights)
    lazy = {"feature_dim": "band", "sample_weight": weights.chunk(y=9)}
    result = in_cells(dh.hdbscan, cube.chunk(y=7, x=20), 200, **lazy)
    assert result.labels.chunks == ((7, 7, 6), (20, 15))
    assert_same_but_for_ties(result, expected)


def test_nothing_as_long_as_the_rows_reaches_the_caller(monkeypatch):
    longest, with_handles = [0], Runner._with_handles

    def measured(method):
        def measure(*arguments):
            outcome = method(*arguments)
            replaced(outcome, np.ndarray, lambda array: longest.append(longest.pop() + len(array)))
            return outcome

        return measure

    monkeypatch.undo()
    monkeypatch.setattr(Runner, "_with_handles", measured(with_handles))
    points = make("uniform", 200_000, 2)
    points[::2] = np.nan
    weights = da.ones(len(points), dtype=int, chunks=50_000)
    lazy = da.from_array(points, 50_000)
    in_cells(dh.hdbscan, lazy, 50_000, min_cluster_size=500, min_samples=5, sample_weight=weights)
    assert 0 < longest[0] < len(points) // 20


def test_scratch_files_go_with_the_result(tmp_path, monkeypatch):
    monkeypatch.setattr("dask_hclust.blocks.scratch.Directory.least_alone", 0)
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        labels = in_cells(dh.hdbscan, POINTS, 200).labels
    gc.collect()
    assert 0 < sum(file.stat().st_size for file in tmp_path.glob("*/*")) < 8 * len(POINTS)
    np.testing.assert_array_equal(labels, dh.hdbscan(POINTS).labels)
    del labels
    gc.collect()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("call", [dh.hdbscan, dh.core_distances])
@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_auto_takes_the_cells_where_one_node_is_too_small(monkeypatch, call, wrap):
    monkeypatch.undo()
    monkeypatch.setattr(memory, "_FIXED", 0)
    points = make("blobs", 60_000, 2)
    result = call(wrap(points), memory_limit="3.5MB", n_threads=1, min_samples=4)
    assert result.attrs["mst_on"] == "cells"
    expected = call(points, min_samples=4)
    assert "mst_on" not in expected.attrs
    if call is dh.core_distances:
        result, expected = result.to_dataset(), expected.to_dataset()
    assert_same_but_for_ties(result, expected)


def test_many_dimensions_are_refused_before_they_are_read():
    reads = []
    lazy = da.ones((10**7, 20), chunks=(10**4, 20))
    lazy = lazy.map_blocks(lambda block: reads.append(1) or block, meta=np.empty((0, 0)))
    with pytest.raises(MemoryError, match=r"cannot run in cells either.*borders.*fewer features"):
        dh.hdbscan(lazy, memory_limit="1GiB")
    assert len(reads) <= 8


def test_too_little_scratch_disk_is_refused_with_both_figures(monkeypatch):
    monkeypatch.setattr("dask_hclust.blocks.scratch.Directory.free_bytes", lambda _: 2**30)
    with pytest.raises(OSError, match=r"about 4\.\d GiB of scratch.*1\.0 GiB free") as caught:
        dh.hdbscan(da.ones((10**8, 2), chunks=(10**6, 2)), mst_on="cells", variables=["labels"])
    assert caught.value.errno == errno.ENOSPC


@pytest.mark.parametrize(
    ("call", "option"), [(dh.emst, {"algorithm": "gfk"}), (dh.optics, {"rho": 0.5})]
)
def test_other_algorithms_are_refused_by_name(call, option):
    with pytest.raises(ValueError, match=f"mst_on='cells'.*{next(iter(option))}="):
        call(POINTS, mst_on="cells", **option)


@pytest.mark.parametrize("shape", ["blobs", "piles"])
def test_the_same_through_relays(shape, monkeypatch):
    monkeypatch.setattr("dask_hclust.blocks.exchange._FAN_OF_FILES", 2)
    check_random_case(shape, 1)


@pytest.mark.slow
def test_rows_past_what_one_process_takes_have_64_bits(monkeypatch, tmp_path):
    points = np.vstack([POINTS, [[np.inf, 0], [np.nan, 0]]])
    whole, groups = dh.hdbscan(points), dh.dbscan(points, eps=0.4)
    asked = whole.hclust.cut(0.4), whole.hclust.predict(points + 0.01, fitted=points)
    for module in ("kernels.runtime.arrays", "query.predict"):
        monkeypatch.setattr(f"dask_hclust.{module}.MOST_AT_ONCE", 500)
    with pytest.raises(MemoryError, match="mst_on='cells'"):
        dh.hdbscan(points, mst_on="client")
    with dask.config.set({"hclust.cell-size": 200}):
        dh.hdbscan(points, variables="all", store=tmp_path / "r")
        result = dh.open_result(tmp_path / "r")
        narrowed = {
            n: result[n].astype(np.int32) for n in ("ordering", "mst_edges", "infinite_rows")
        }
        assert {result[name].dtype for name in narrowed} == {np.dtype(np.int64)}
        assert_same_but_for_ties(result.assign(narrowed), whole)
        assert_prims_order(result.compute(), mutual_distances(points, whole))
        assert_same_but_for_ties(dh.dbscan(points, eps=0.4), groups)
        np.testing.assert_array_equal(dh.core_distances(points), whole.core_distances)
        np.testing.assert_array_equal(result.hclust.cut(0.4), asked[0])
        np.testing.assert_array_equal(result.compute().hclust.select().labels, whole.labels)
        xr.testing.assert_equal(result.hclust.predict(points + 0.01, fitted=points), asked[1])
