import json
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy.cluster.hierarchy import leaves_list
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances

import dask_hclust as dh
from dask_hclust.fit import memory
from tests import reference
from tests.shapes import assert_same_result, make, prim_keys

POINTS = make("blobs", 300, 3)
both_ways = pytest.mark.parametrize(
    "wrap",
    [np.asanyarray, lambda a: da.from_array(a, chunks=(70, a.shape[1] // 2 + 1))],
    ids=["numpy", "dask"],
)


@both_ways
def test_a_fit_is_the_definitions(wrap, small_buckets):
    result = dh.hdbscan(wrap(POINTS), min_cluster_size=12, min_samples=4)
    edges, weights, core = reference.spanning_tree(POINTS, 4)
    np.testing.assert_array_equal(result.core_distances, core)
    np.testing.assert_array_equal(result.mst_weights, np.sort(weights))
    np.testing.assert_array_equal(result.labels, reference.flat_clustering(edges, weights, 12)[0])
    assert {type(variable.data) for variable in result.data_vars.values()} == {type(wrap(POINTS))}
    assert json.loads(json.dumps(result.attrs)) == result.attrs
    assert {"core distances", "spanning tree", "dendrogram"} <= set(result.attrs["seconds"])


@pytest.mark.parametrize("metric", ["manhattan", "chebyshev", "cosine", "haversine"])
def test_weights_are_in_the_metrics_own_units(small_buckets, metric):
    points = POINTS[:, :2] / 5
    if metric == "haversine":
        distances = haversine_distances(points)
    else:
        distances = cdist(points, points, metric.replace("manhattan", "cityblock"))
    core = np.sort(distances)[:, 4]
    result = dh.hdbscan(da.from_array(points, chunks=80), metric=metric)
    expected = prim_keys(np.maximum(distances, np.maximum.outer(core, core)))
    np.testing.assert_allclose(result.core_distances, core, rtol=1e-9, atol=1e-15)
    np.testing.assert_allclose(result.mst_weights, expected, rtol=1e-9, atol=1e-15)


@both_ways
def test_rows_left_out_get_their_labels_and_the_rest_keep_their_numbers(wrap, small_buckets):
    points = np.ma.array(POINTS.copy())
    points[:70, 1], points[100, 0], points[200, 2] = np.nan, -np.inf, np.ma.masked
    points[250] = np.inf, np.nan, 0
    left_out = [*range(70), 100, 200, 250]
    usable = np.delete(np.arange(300), left_out)
    result, clean = dh.hdbscan(wrap(points)).compute(), dh.hdbscan(POINTS[usable])
    assert result.labels.values[left_out].tolist() == [-3] * 70 + [-2, -3, -3]
    for name in ("probabilities", "outlier_scores", "core_distances", "reachability"):
        assert np.flatnonzero(np.isnan(result[name])).tolist() == left_out
    np.testing.assert_array_equal(result.labels[usable], clean.labels)
    np.testing.assert_array_equal(np.unique(result.mst_edges), usable)
    np.testing.assert_array_equal(usable[leaves_list(result.linkage.values)], result.ordering)
    assert result.ordering[0] == result.attrs["start"] == 70
    np.testing.assert_array_equal(dh.core_distances(wrap(points)), result.core_distances)


@pytest.mark.filterwarnings("ignore:.*(pile of equal rows|float32)")
@pytest.mark.parametrize("dtype", ["?", "u1", "i2", ">i4", "u8", "f2", "f4", ">f8", "g"])
def test_any_real_dtype_and_memory_order(dtype):
    points = (np.abs(POINTS * 20) * (POINTS > 0)).astype(dtype)
    expected = dh.hdbscan(points.astype(np.float64))
    frozen = np.repeat(points, 2, axis=0)[::2]
    frozen.flags.writeable = False
    for variant in (points, np.asfortranarray(points), frozen, da.from_array(points, chunks=64)):
        assert_same_result(dh.hdbscan(variant), expected)


def test_chunks_of_unknown_length():
    lazy, keep = da.from_array(POINTS, chunks=50), POINTS[:, 0] > 0
    keep[50:100] = False
    filtered, counts = lazy[da.from_array(keep, chunks=50)], np.arange(keep.sum()) % 3 + 1
    expected = dh.hdbscan(POINTS[keep], sample_weight=counts)
    assert_same_result(dh.hdbscan(filtered, sample_weight=counts), expected)
    with pytest.raises(ValueError, match="sample_weight has 300 values"):
        dh.hdbscan(filtered, sample_weight=np.ones(300))
    with pytest.raises(ValueError, match="no usable rows"):
        dh.hdbscan(lazy[lazy[:, 0] > 1e9])


@both_ways
@pytest.mark.parametrize("n", [1, 2, 4])
def test_too_few_rows_for_a_cluster_are_noise(wrap, n):
    result = dh.hdbscan(wrap(POINTS[:n]), min_samples=1, allow_single_cluster=True)
    assert result.labels.values.tolist() == [-1] * n
    assert result.outlier_scores.values.tolist() == [0] * n
    assert result.linkage.shape == (n - 1, 4)


@both_ways
@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (POINTS[:3], {}, "3 usable rows, fewer than min_samples=5"),
        (POINTS * np.nan, {}, "no usable rows .300 hold a NaN"),
        (POINTS * 1e160, {}, "overflow"),
        (POINTS * 1e-170, {}, "vanish"),
        (np.vstack([POINTS * 1e-170, POINTS]), {"min_samples": 1}, "vanish"),
        (POINTS.astype(str), {}, "text"),
        (POINTS, {"min_cluster_size": 2.5}, "min_cluster_size must be a whole number"),
        (POINTS, {"min_samples": 0}, "min_samples must be at least 1"),
        (POINTS, {"max_cluster_size": 3}, "max_cluster_size must be at least 5"),
        (POINTS, {"cluster_selection_epsilon": np.nan}, "cluster_selection_epsilon"),
        (POINTS, {"resolution": -1}, "resolution"),
        (POINTS, {"allow_single_cluster": "no"}, "True or False"),
        (POINTS, {"algorithm": "prim"}, "'memogfk'"),
        (POINTS, {"n_threads": 0}, "n_threads"),
        (POINTS, {"mst_on": "worker"}, "mst_on='worker' needs"),
        (POINTS, {"memory_limit": "lots"}, "memory_limit must be"),
        (POINTS, {"overwrite": True}, "without store"),
        (POINTS, {"min_size": 5}, "min_size"),
    ],
)
def test_bad_input_is_named(wrap, points, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dh.hdbscan(wrap(points), **options)


def test_a_faint_coordinate_is_harmless_when_no_distance_depends_on_it():
    points = POINTS.copy()
    points[:, 2] = 1e-300 * np.arange(300)
    np.testing.assert_array_equal(dh.hdbscan(points).labels, dh.hdbscan(POINTS[:, :2]).labels)


def test_more_rows_than_the_limit_are_refused_before_any_is_read():
    with pytest.raises(ValueError, match="limit is 68,719,476,736"):
        dh.hdbscan(da.zeros((2**36 + 1, 2), chunks=(2**33, 2)))


@both_ways
def test_a_fit_that_cannot_fit_is_refused_with_both_numbers(wrap):
    with pytest.raises(
        MemoryError, match=r"needs about \d+ MiB .* allows 1 MiB.*memory_limit=None"
    ):
        dh.hdbscan(wrap(POINTS), memory_limit="1MiB")
    assert_same_result(dh.hdbscan(wrap(POINTS), memory_limit=None), dh.hdbscan(POINTS))


@both_ways
def test_missing_rows_do_not_count_against_memory(wrap):
    points = make("uniform", 2100, 400)
    with pytest.raises(MemoryError):
        dh.emst(wrap(points), memory_limit="24MiB")
    points[np.arange(2100) % 70 > 0] = np.nan
    assert dh.emst(wrap(points), memory_limit="24MiB").sizes["edge"] == 29


def test_the_limit_reaches_an_algorithm_that_stores_all_pairs():
    with pytest.raises(MemoryError, match="memogfk"):
        dh.emst(make("uniform", 3000, 6), algorithm="naive", memory_limit="20MiB")


def test_a_cut_without_labels_still_tells_an_infinity_from_a_nan():
    points = np.vstack([[[np.inf] * 3, [np.nan] * 3], POINTS])
    assert dh.optics(points).hclust.cut(1.0).values[:2].tolist() == [-2, -3]


@pytest.mark.parametrize("n_features", [2, 8])
def test_the_estimate_is_near_what_a_fit_allocates(monkeypatch, n_features):
    monkeypatch.setattr(memory, "_FIXED", 0)
    dh.hdbscan(POINTS)  # or loading the kernels would count
    points = np.repeat(np.random.default_rng(0).random((150_000, 2)), n_features // 2, axis=1)
    tracemalloc.start()
    dh.hdbscan(points, min_cluster_size=50, min_samples=5, n_threads=1)
    peak = tracemalloc.get_traced_memory()[1] + points.nbytes
    tracemalloc.stop()
    assert 0.8 * peak < dh.estimate_memory(*points.shape) < 1.3 * peak


@pytest.mark.filterwarnings("error")
def test_warnings_name_their_remedy_and_the_callers_line():
    piles = np.vstack([POINTS, np.repeat(POINTS[:1], 20, axis=0)])
    cases = [
        (piles, "resolution"),
        ((POINTS + 4e6).astype(np.float32), "float32"),
    ]
    for points, message in cases:
        with pytest.warns(UserWarning, match=message) as caught:
            dh.hdbscan(points, resolution=0.0 if points is piles else 1e-9)
        assert caught[0].filename == __file__
    floored = dh.hdbscan(piles, resolution=0.05)
    assert floored.core_distances.min() == floored.mst_weights[0] == 0.05
    dh.hdbscan(POINTS.astype(np.float32))


def test_reading_a_result_does_not_read_the_input_again():
    reads = []
    lazy = da.from_array(POINTS, chunks=(100, 3))
    result = dh.hdbscan(lazy.map_blocks(lambda b: reads.append(1) or b, meta=np.empty((0, 0))))
    result.compute()
    assert len(reads) == 3


@both_ways
def test_a_stored_result_opens_whole_and_is_replaced_only_on_request(wrap, tmp_path):
    result = dh.hdbscan(wrap(POINTS), store=tmp_path / "out")
    xr.testing.assert_identical(dh.open_result(tmp_path / "out").compute(), result.compute())
    with pytest.raises(FileExistsError, match="overwrite"):
        dh.emst(wrap(POINTS), store=tmp_path / "out")
    core = dh.core_distances(wrap(POINTS), store=tmp_path / "out", overwrite=True)
    np.testing.assert_array_equal(dh.open_result(tmp_path / "out").core_distances, core)


@pytest.mark.parametrize("lazy", [False, True])
def test_two_fits_at_once(lazy):
    sets, together = [make("rounded", 40_000, 3, seed) for seed in (1, 2)], threading.Barrier(2)

    def fit(points):
        together.wait(30)
        return dh.hdbscan(da.from_array(points, 9000) if lazy else points, resolution=0.5)

    with ThreadPoolExecutor(2) as executor:
        for points, result in zip(sets, executor.map(fit, sets), strict=True):
            assert_same_result(result, dh.hdbscan(points, resolution=0.5, n_threads=1))


def test_embeddings_give_the_tree_of_the_definition():
    points = np.random.default_rng(0).normal(size=(1500, 48))
    _, weights, _ = reference.spanning_tree(points, 5)
    np.testing.assert_array_equal(dh.hdbscan(points).mst_weights, np.sort(weights))
