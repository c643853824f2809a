"""Fits without a k-d tree: any metric, sparse features, a matrix of distances and a graph."""

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import dask_hclust as dh
from dask_hclust.fit import cells, one_node, run
from dask_hclust.kernels.pairs import graphs
from dask_hclust.metrics.base import FROM_COUNTS
from tests.distances import assert_fits
from tests.shapes import SHAPES, make
from tests.stages.checks import assert_same_but_for_ties

pytestmark = pytest.mark.filterwarnings("ignore:.*pile of equal rows")
RNG = np.random.default_rng(0)
SIZES = [90, 60, 40]
POINTS = np.repeat([[20, 20, 20], [50, 20, 20], [20, 70, 20]], SIZES, 0) + RNG.normal(size=(190, 3))
DISTANCES = cdist(POINTS, POINTS)
NEAREST, NEIGHBOURS = KDTree(POINTS).query(POINTS, 12)
GRAPH = sparse.csr_array((NEAREST.ravel(), NEIGHBOURS.ravel(), np.arange(191) * 12))


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(graphs, "TILE", 37)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_matrix_gives_what_its_points_give(shape):
    points, rng = make(shape, 150, 2), np.random.default_rng(list(SHAPES).index(shape))
    options = {"min_samples": int(rng.choice([1, 4, 50])), "resolution": rng.choice([0, 0.1])}
    options["sample_weight"] = [None, rng.integers(1, 5, 150), rng.integers(9, size=150) / 4][
        rng.integers(3)
    ]
    result = dh.hdbscan(cdist(points, points, "cityblock"), metric="precomputed", **options)
    assert_same_but_for_ties(result, dh.hdbscan(points, metric="manhattan", **options))


@pytest.mark.parametrize(
    ("metric", "params"),
    [("canberra", {}), ("braycurtis", {"w": [1, 2, 3]}), ("minkowski", {"p": 0.5})],
)
@pytest.mark.parametrize("wrap", [np.asarray, lambda points: da.from_array(points, 50)])
def test_scipys_other_metrics(metric, params, wrap):
    result = dh.hdbscan(wrap(POINTS), metric=metric, metric_params=params)
    assert_fits(result, cdist(POINTS, POINTS, metric, **params))


def test_a_callable_with_missing_rows_is_saved(tmp_path):
    def stretched(a, b, factor):
        return factor * np.abs(a - b).max()

    points = np.vstack([[[np.nan] * 3, [np.inf] * 3], POINTS[::3]])
    dh.optics(points, metric=stretched, metric_params={"factor": 2}, store=tmp_path)
    expected = dh.optics(2 * points, metric="chebyshev")
    result = dh.open_result(tmp_path)
    assert_same_but_for_ties(result, expected)
    xr.testing.assert_equal(result.hclust.cut(3.0), expected.hclust.cut(3.0))
    with pytest.raises(ValueError, match="cannot be placed under metric='callable'"):
        result.hclust.select().hclust.predict(points, fitted=points)


@pytest.mark.parametrize(
    "options",
    [
        *({"metric": name} for name in ("l2", "cosine", "chebyshev", "correlation", "l1")),
        *({"metric": name} for name in ("jaccard", "hamming", "canberra", "braycurtis")),
        {"metric": "minkowski", "metric_params": {"p": 3, "w": np.arange(90)}},
        {"metric": "cosine", "scale": np.arange(1, 91)},
        {"metric": "canberra", "scale": np.arange(1, 91)},
    ],
    ids=lambda options: "-".join([*options, options["metric"]]),
)
@pytest.mark.filterwarnings("ignore:.*of the rows are")
def test_sparse_features_give_what_dense_ones_give(options):
    dense = RNG.random((120, 90)) * (RNG.random((120, 90)) < 0.1)
    dense[3], dense[5, 7], dense[8, 0] = 0, np.nan, np.inf
    dense[20:26], dense[30:36] = dense[20], dense[30] * (1 + 1e-4 * RNG.random((6, 90)))
    result = dh.hdbscan(sparse.csc_array(dense), **options)
    assert "k-d tree" not in result.attrs["seconds"]
    expected = dh.hdbscan(dense, **options)
    if options["metric"] in ("chebyshev", "jaccard", "hamming"):
        assert_same_but_for_ties(result, expected)
    np.testing.assert_array_equal(result.labels, expected.labels)
    for name in ("mst_weights", "core_distances"):
        np.testing.assert_allclose(result[name], expected[name], rtol=1e-10, atol=1e-20)
    assert result.attrs["feature_digests"] == expected.attrs["feature_digests"]


def test_a_sparse_fit_knows_its_points_again():
    dense = RNG.random((120, 90)) * (RNG.random((120, 90)) < 0.1)
    result = dh.hdbscan(matrix := sparse.csr_array(dense), min_cluster_size=2)
    xr.testing.assert_equal(result.hclust.summary(matrix), result.hclust.summary(dense))
    assert result.hclust.nearest_cluster(fitted=dense).labels.min() == 0
    with pytest.raises(ValueError, match="not the input"):
        result.hclust.summary(matrix[::-1])


@pytest.mark.parametrize("metric", ["cosine", "l2", "jaccard"])
def test_the_number_of_empty_columns_costs_nothing(metric):
    narrow = sparse.csr_array(RNG.random((120, 90)) * (RNG.random((120, 90)) < 0.15))
    wide = sparse.csr_array((narrow.data, narrow.indices << 16, narrow.indptr), (120, 90 << 16))
    assert_same_but_for_ties(*(dh.hdbscan(matrix, metric=metric) for matrix in (wide, narrow)))


@pytest.mark.parametrize("metric", FROM_COUNTS)
@pytest.mark.parametrize("wrap", [np.asarray, sparse.csr_array])
def test_bits_give_scipys_distances(metric, wrap):
    bits = RNG.random((100, 130)) < 0.15
    expected = dh.hdbscan(cdist(bits, bits, metric) * (1 - np.eye(100)), metric="precomputed")
    assert_same_but_for_ties(dh.hdbscan(wrap(bits), metric=metric), expected)


def test_nothing_is_measured_between_groups():
    def within(a, b):
        assert a[0] == b[0]
        return np.abs(a - b).sum()

    points = np.c_[keys := np.arange(64) % 3, POINTS[::3]]
    for fit, options in ((dh.hdbscan, {}), (dh.dbscan, {"eps": 3.0})):
        result, expected = (fit(points, metric=m, by=keys, **options) for m in (within, "l1"))
        np.testing.assert_array_equal(result.labels, expected.labels)


@pytest.mark.parametrize("seed", range(8))
def test_a_graph_with_ties_and_a_hub(seed):
    rng = np.random.default_rng(seed)
    distances = np.where(rng.random((300, 300)) < 0.02, rng.integers(1, 9, (300, 300)), np.inf)
    distances[0] = rng.integers(5, 30, 300)
    np.fill_diagonal(distances, 0)
    graph = sparse.coo_array((distances[distances < np.inf], np.nonzero(distances < np.inf)))
    result = dh.hdbscan(graph, metric="precomputed", min_samples=seed % 3 + 1)
    assert_fits(result, np.minimum(distances, distances.T))


def test_a_matrix_may_be_lazy_named_or_have_gaps():
    expected = dh.hdbscan(DISTANCES, metric="precomputed")
    lazy = dh.hdbscan(da.from_array(DISTANCES, 70), metric="precomputed", memory_limit=400_000)
    xr.testing.assert_equal(lazy, expected)
    names = [f"p{n}" for n in range(190)]
    named = dh.hdbscan(pd.DataFrame(DISTANCES, names, names), metric="precomputed")
    assert (named.labels.point.values.tolist(), named.attrs["features"]) == (names, None)
    one_way = np.where(np.tri(190, dtype=bool), np.inf, DISTANCES)
    xr.testing.assert_equal(dh.hdbscan(one_way, metric="precomputed"), expected)


def graph_distances():
    distances = np.full((190, 190), np.inf)
    distances[np.arange(190)[:, None], NEIGHBOURS] = NEAREST
    return np.minimum(distances, distances.T)


@pytest.mark.parametrize(
    "graph",
    [
        GRAPH,
        sparse.triu(GRAPH.maximum(GRAPH.T), 1),
        sparse.coo_matrix((np.r_[GRAPH.data, GRAPH.data + 1], np.tile(GRAPH.tocoo().coords, 2))),
        (NEIGHBOURS, NEAREST),
        (np.c_[NEAREST[:, 1:], np.zeros(190)], np.c_[NEIGHBOURS[:, 1:], np.full(190, -1)]),
        graph_distances(),
    ],
)
def test_every_form_of_a_graph(graph):
    assert_fits(dh.hdbscan(graph, metric="precomputed"), graph_distances())


@pytest.mark.parametrize(("data", "metric"), [(GRAPH, "precomputed"), (POINTS, "canberra")])
def test_a_row_without_weight_is_left_out(data, metric):
    kept = np.arange(190) % 9 > 0
    result = dh.hdbscan(data, metric=metric, sample_weight=kept)
    expected = dh.hdbscan(data[kept][:, kept] if data is GRAPH else data[kept], metric=metric)
    np.testing.assert_array_equal(result.outlier_scores[kept], expected.outlier_scores)
    assert (result.labels[~kept] == -3).all()


def test_stored_zeros_are_edges():
    graph = sparse.coo_array(([0.0, 0.0, 5.0], ([0, 1, 2], [1, 2, 3])), (4, 4))
    assert dh.emst(graph, metric="precomputed").mst_weights.values.tolist() == [0, 0, 5]


@pytest.mark.parametrize("memory", [None, "1kB"])
def test_questions_to_a_graph_in_pieces(tmp_path, memory):
    import dask

    fitted = dh.hdbscan(
        GRAPH, metric="precomputed", min_cluster_size=30, min_samples=4, store=tmp_path
    )
    labels = np.repeat([0, 1, 2], SIZES)
    np.testing.assert_array_equal(fitted.labels, labels)
    assert np.isinf(fitted.cluster_birth_distance).all()
    assert np.isfinite(fitted.outlier_scores).all()
    with dask.config.set({"hclust.query-memory": memory, "hclust.cell-size": 50}):
        result = dh.open_result(tmp_path)
        xr.testing.assert_equal(result.hclust.select(), fitted)
        fewer = result.hclust.select(min_cluster_size=50)
        np.testing.assert_array_equal(fewer.labels, np.where(labels < 2, labels, -1))
        assert (fewer.leave_distance[-1], fewer.outlier_scores[-1]) == (np.inf, 1)
        for cut in (result.hclust.cut(1e9), result.hclust.cut(n_clusters=3, min_cluster_size=30)):
            np.testing.assert_array_equal(cut, labels)
        plots = fewer.hclust
        for ax in (
            *(plots.plot_reachability(), plots.plot_dendrogram(), plots.plot_condensed_tree()),
            *(plots.plot_points(POINTS), plots.plot_tree(POINTS)),
        ):
            ax.figure.canvas.draw()
            assert np.isfinite(ax.get_ylim()).all()
    plt.close("all")


def test_points_with_too_few_neighbours_are_noise_with_a_warning():
    graph = sparse.block_diag([GRAPH, sparse.csr_array([[0, 1.0], [1, 0]])])
    with pytest.warns(UserWarning, match="2 of the 192 points have too few neighbours"):
        result = dh.hdbscan(graph, metric="precomputed", min_cluster_size=2, min_samples=4)
    assert result.labels.values[-2:].tolist() == [-1, -1]


def edited(value):
    distances = DISTANCES.copy()
    distances[100, 3] = value
    return distances


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (POINTS, {}, r"must be square.*\(190, 3\)"),
        (edited(np.nan), {}, "between rows 100 and 3 is nan"),
        (edited(-1), {}, "similarities"),
        (edited(1), {}, r"not symmetric.*\[3, 100\]"),
        (-GRAPH, {}, "similarities"),
        (GRAPH, {"min_samples": 13}, "more than 11 neighbours.*needs 12"),
        ((NEAREST, NEAREST), {}, "as integers"),
        ((NEIGHBOURS[:99], NEAREST[:99]), {}, "lists for only 99 rows"),
        (GRAPH, {"mst_on": "cells"}, "mst_on='cells' cannot be combined with metric='precomputed'"),
        (GRAPH, {"algorithm": "gantao"}, "algorithm='gantao' cannot be combined"),
        (GRAPH, {"sample_weight": [1, 2]}, "sample_weight has shape"),
        (sparse.eye_array(99), {"metric": "l1", "boxsize": 3}, "boxsize cannot.*sparse matrix"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(ValueError, match=message):
        dh.hdbscan(data, **{"metric": "precomputed"} | options)


@pytest.mark.parametrize("options", [{"metric": "canberra"}, {}, {"mst_on": "cells"}])
def test_a_long_quadratic_fit_says_so_at_its_start(monkeypatch, options):
    monkeypatch.setattr(run, "_WORTH_A_WARNING", 0)
    monkeypatch.setattr(cells, "may_be_quadratic", lambda *_: True)
    for space in (cells, one_node):
        monkeypatch.setattr(space, "quadratic_seconds", lambda *_, **__: 7200.0)
    time = r"\d+ s" if "metric" in options else "2 hours"
    with pytest.warns(UserWarning, match=f"190 points.*about {time}.*reduce.*neighbour graph"):
        dh.hdbscan(POINTS, n_threads=1, **options)
