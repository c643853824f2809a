"""The table of a sweep, `suggest`, and the sweep of min_samples."""

import collections
import itertools
import warnings

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import dask_hclust as dh
from dask_hclust.query.suggest import persistence_curve
from dask_hclust.result import read
from tests import reference
from tests.shapes import make

pytestmark = pytest.mark.filterwarnings("ignore:.*pile of equal rows")
IN_BLOCKS = {"hclust.query-memory": 0, "hclust.cell-size": 70}


def blobs(seed, n=240):
    rng = np.random.default_rng(seed)
    which = rng.choice(6, n, p=np.arange(1, 7) / 21)
    spreads = rng.uniform(0.3, 1.2, 6)[which, None]
    return rng.uniform(0, 14, (6, 2))[which] + spreads * rng.normal(size=(n, 2))


POINTS = blobs(0)
COUNTS = np.random.default_rng(0).choice([0, 1, 2, 3, 30], 240, p=[0.1, 0.5, 0.2, 0.18, 0.02])


def suggest(result, **bounds):
    return result.hclust.suggest(**bounds)


def peers_validity(labels, edges, weights):
    model = pytest.importorskip("hdbscan").HDBSCAN(gen_min_span_tree=True)
    model.labels_, model._min_spanning_tree = labels, np.column_stack([edges, weights])
    return model.relative_validity_


@pytest.mark.parametrize("seed", range(4))
def test_validity_is_the_hdbscan_packages_where_no_edges_tie(seed):
    peer, points = pytest.importorskip("hdbscan"), blobs(seed)
    swept = dh.hdbscan(points, min_samples=2).hclust.sweep(min_cluster_size=[4, 12, 30])
    for size, found in swept.validity.to_series().items():
        model = peer.HDBSCAN(size, 1, gen_min_span_tree=True, approx_min_span_tree=False)
        assert found == pytest.approx(model.fit(points).relative_validity_)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cluster_selection_method": "leaf"},
        {"allow_single_cluster": True},
        {"allow_single_cluster": True, "cluster_selection_epsilon": 0.9},
        {"cluster_selection_persistence": 0.5},
    ],
    ids=str,
)
@pytest.mark.parametrize("counts", [None, COUNTS], ids=["plain", "weighted"])
def test_the_table_is_that_of_the_rows_and_their_copies(options, counts):
    result = dh.hdbscan(POINTS, min_samples=6, sample_weight=counts, **options)
    swept = result.hclust.sweep(min_cluster_size=[3, 20, 150])
    copied = np.repeat(np.arange(240), 0 if counts is None else np.maximum(counts - 1, 0))
    edges = np.vstack([result.mst_edges, np.column_stack([copied, 240 + np.arange(len(copied))])])
    weights = np.append(result.mst_weights, result.core_distances[copied])
    for size in (3, 20, 150):
        line = swept.sel(min_cluster_size=size)
        labels = np.append(line.labels, line.labels[copied])
        usable = labels > -2
        expected = peers_validity(labels[usable], (usable.cumsum() - 1)[edges], weights)
        assert line.validity == pytest.approx(expected)
        assert line.largest_share == np.mean(labels[usable] == 0)


def test_the_infinite_edges_of_a_forest_are_no_edges():
    distances = cdist(*[np.array([[0.0], [1], [2], [50], [52], [54]])] * 2)
    result = dh.hdbscan(
        np.where(distances > 9, np.inf, distances), metric="precomputed", min_samples=2
    )
    swept = result.hclust.sweep(min_cluster_size=[3])
    assert swept.validity.item() == ((4 - 1) / 4 + (4 - 2) / 4) / 2


def test_a_result_of_cells_has_a_validity_only_with_its_edges(monkeypatch, tmp_path):
    result = dh.hdbscan(POINTS, min_samples=2)
    expected, sizes = result.hclust.sweep(min_cluster_size=[5, 20]), suggest(result)
    with dask.config.set({"hclust.cell-size": 100}):
        dh.hdbscan(POINTS, min_samples=2, mst_on="cells", variables="all", store=tmp_path / "r")
    monkeypatch.setattr(read, "load", lambda *_: pytest.fail("a variable was loaded"))
    reopened = dh.open_result(tmp_path / "r")
    xr.testing.assert_identical(reopened.hclust.sweep(min_cluster_size=[5, 20]), expected)
    assert suggest(reopened) == sizes
    with pytest.warns(UserWarning, match="validity is NaN.*mst_edges"):
        bare = reopened.drop_vars("mst_edges").hclust.sweep(min_cluster_size=[5, 20])
    assert bare.validity.isnull().all()
    xr.testing.assert_identical(bare.drop_vars("validity"), expected.drop_vars("validity"))


def plain_scores(points, min_samples, sizes):
    """Condense the tree anew for each size, and count the sizes at which each leaf is there."""
    edges, weights, _ = reference.spanning_tree(points, min_samples)
    leaves = {}
    for size in sizes:
        root = reference.condense(edges, weights, size)
        chosen = reference.select(root, "leaf") if root else []
        leaves[size] = [frozenset(row for row, _ in leaf.leavers) for leaf in chosen]
    lives = collections.Counter(itertools.chain(*leaves.values()))
    return {size: sum(lives[leaf] for leaf in leaves[size]) for size in sizes}


@pytest.mark.parametrize("case", ["blobs", "rounded", "weighted"])
def test_suggestions_are_the_peaks_of_a_plain_count(case):
    points = blobs(1, 120).round(0 if case == "rounded" else 9)
    counts = np.minimum(COUNTS[:120], 9) if case == "weighted" else None
    result = dh.hdbscan(points, min_samples=3, min_cluster_size=40, sample_weight=counts)
    rows = points if counts is None else np.repeat(points, counts, axis=0)
    scores = plain_scores(rows, 3, range(3, len(rows) // 2 + 2))
    curve = persistence_curve(result, None, None)
    steps = curve.sizes.searchsorted(list(scores), "right") - 1
    assert curve.persistence[steps].tolist() == list(scores.values())
    best_first = sorted(filter(scores.get, scores), key=scores.get, reverse=True)
    step = {s: n for n, (_, run) in enumerate(itertools.groupby(scores, scores.get)) for s in run}
    firsts = {}
    for size in best_first:
        if step[size] == step[next(s for s in best_first if size / 1.5 <= s <= size * 1.5)]:
            firsts.setdefault(step[size], size)
    peaks = list(firsts.values())
    assert suggest(result) == peaks != []
    for most in (3, 5, 12):
        expected = [size for size in peaks if size <= most]
        assert suggest(result, at_most=most) == (
            expected or [s for s in best_first if s <= most][:1]
        )


@pytest.mark.parametrize("seed", range(4))
def test_the_curve_and_the_best_size_are_those_of_fast_plscan(seed):
    points = blobs(seed, 600).astype(np.float32)
    # It does not count a point as its own neighbour, and names the size before each step.
    edges, weights, _ = reference.spanning_tree(points, 2)
    tree = np.column_stack([edges, weights])[np.argsort(weights)]
    peer = pytest.importorskip("fast_plscan").PLSCAN(metric="precomputed", min_cluster_size=5)
    peer.fit((tree, len(points)))
    result = dh.hdbscan(points, min_samples=2)
    curve, (before, scores) = persistence_curve(result, 6, None), peer._persistence_trace
    steps = curve.sizes.searchsorted(before + 1, "right") - 1
    np.testing.assert_array_equal(curve.persistence[steps], scores)
    size = suggest(result, at_least=6)[0]
    best = result.hclust.select(min_cluster_size=size, cluster_selection_method="leaf")
    pairs = set(zip(best.labels.values, peer.labels_, strict=True))
    assert len(pairs) == len(set(peer.labels_)) == len(set(best.labels.values))


def test_suggestions_count_fractional_weights_and_are_the_same_in_blocks():
    result = dh.hdbscan(POINTS, min_samples=4, sample_weight=COUNTS * 0.75)
    curve = persistence_curve(result, None, None)
    swept = result.hclust.sweep(
        min_cluster_size=[curve.sizes[-1] - 1, curve.sizes[-1]], cluster_selection_method="leaf"
    )
    assert swept.n_clusters.values.tolist() == [2, 0]
    with dask.config.set(IN_BLOCKS):
        assert suggest(result.chunk(point=50)) == suggest(result)


def test_a_coarse_structure_is_suggested_beside_a_fine_one_that_scores_higher():
    districts = [(0, 0), (6, 0), (3, 5), (40, 0), (46, 0), (43, 5)]
    points = np.random.default_rng(0).normal(np.repeat(districts, 100, axis=0))
    result = dh.hdbscan(points, min_samples=10)
    assert set(result.hclust.sweep(min_cluster_size=suggest(result)).n_clusters.values) == {6, 2}


def test_the_curve_of_groups_is_the_sum_of_their_own():
    def scores(points, **options):
        curve = persistence_curve(dh.hdbscan(points, **options), 5, None)
        return np.append(curve.persistence, 0)[curve.sizes.searchsorted(range(200), "right") - 1]

    by = np.repeat([0, 1, 2], [150, 70, 20])
    np.testing.assert_array_equal(
        scores(POINTS, by=by), sum(scores(POINTS[by == g]) for g in range(3))
    )


def test_the_least_size_bounds_the_tree_of_many_rows(monkeypatch):
    result = dh.hdbscan(POINTS, min_samples=2)
    monkeypatch.setattr("dask_hclust.query.suggest._MOST_LEAVES", 24)
    assert suggest(result) == suggest(result, at_least=10) != suggest(result, at_least=2)
    assert suggest(result, at_least=121) == suggest(result, at_least=999) == []
    with pytest.raises(ValueError, match="at_most=5 is under 10"):
        suggest(result, at_most=5)


def assert_is_each_fit(swept, points, **options):
    for k in swept.min_samples.values.tolist():
        fits = [
            dh.hdbscan(points, min_samples=k, min_cluster_size=size, **options)
            for size in swept.min_cluster_size.values.tolist()
        ]
        lines = swept.sel(min_samples=k, drop=True)
        np.testing.assert_array_equal(lines.labels, [fit.labels for fit in fits])
        xr.testing.assert_allclose(
            lines, fits[0].hclust.sweep(min_cluster_size=swept.min_cluster_size)
        )


HOLED = np.where(np.arange(240)[:, None] % 41 == [0, 7], [np.nan, np.inf], POINTS)
CUBE = xr.DataArray(HOLED.reshape(12, 20, 2), dims=("y", "x", "band"), coords={"x": range(20)})
SHARING = {
    "holes": (HOLED, {}),
    "piles": (make("piles", 240, 2), {"resolution": 0.01, "cluster_selection_method": "leaf"}),
    "lattice": (make("lattice", 240, 3), {"metric": "manhattan", "allow_single_cluster": True}),
    "weights": (HOLED, {"sample_weight": COUNTS, "max_cluster_size": 90, "n_threads": 3}),
    "sphere": (pd.DataFrame(POINTS, columns=["lat", "lon"]), {"metric": "great_circle"}),
    "groups": (HOLED, {"by": np.arange(240) % 3, "allow_single_cluster": True}),
    "weighted groups": (POINTS, {"by": np.arange(240) % 2, "sample_weight": COUNTS}),
    "scale": (POINTS * [1, 100], {"scale": "std"}),
    "box": (POINTS % 9, {"boxsize": 9, "cluster_selection_epsilon": 0.5}),
    "cube": (CUBE.chunk(y=5), {"feature_dim": "band"}),
    "lazy": (da.from_array(POINTS, 70), {"sample_weight": da.from_array(COUNTS, 100)}),
}


@pytest.mark.parametrize("case", SHARING)
def test_one_search_gives_what_each_fit_gives(caplog, case):
    points, options = SHARING[case]
    with caplog.at_level("INFO", "dask_hclust"):
        swept = dh.sweep(points, min_samples=[7, 1, 2, 12, 70], min_cluster_size=[25, 4], **options)
    assert sum(message.startswith("read:") for message in caplog.messages) == 1
    assert (swept.labels.chunks is not None) == (case in ("cube", "lazy"))
    assert_is_each_fit(swept, points, **options)


@pytest.mark.parametrize(
    ("points", "options"),
    [
        (cdist(POINTS, POINTS), {"metric": "precomputed"}),
        (POINTS, {"sample_weight": COUNTS / 3}),
    ],
    ids=["precomputed", "fractions"],
)
def test_a_sweep_of_distances_or_fractional_weights(points, options):
    swept = dh.sweep(points, min_samples=[5, 2], min_cluster_size=10, **options)
    assert_is_each_fit(swept, points, **options)


@pytest.mark.parametrize("options", [{}, {"by": np.arange(240) % 3, "sample_weight": COUNTS}])
@pytest.mark.parametrize("mst_on", ["auto", "cells"])
def test_a_sweep_combines_with_cells_groups_weights_and_a_store(tmp_path, mst_on, options):
    settings = {"min_samples": [1, 2], "min_cluster_size": 9, "mst_on": mst_on}
    with dask.config.set({"hclust.cell-size": 130}):
        swept = dh.sweep(HOLED, store=tmp_path / "sweep", **settings, **options)
    assert (swept.labels.chunks is not None) == (mst_on == "cells")
    assert swept.validity.notnull().all()
    assert_is_each_fit(swept, HOLED, **options)
    xr.testing.assert_identical(dh.open_result(tmp_path / "sweep").compute(), swept.compute())


def test_many_labels_go_to_files_that_last_as_long_as_they_do(tmp_path):
    settings = {"min_samples": [3, 9], "min_cluster_size": [5, 20, 40], "feature_dim": "band"}
    with dask.config.set({"hclust.query-memory": 1000, "temporary-directory": str(tmp_path)}):
        swept = dh.sweep(CUBE, **settings)
    assert swept.labels.chunks is not None
    assert len(list(tmp_path.glob("*/*"))) == 6
    xr.testing.assert_identical(swept.compute(), dh.sweep(CUBE, **settings))


def test_lazy_input_is_read_once():
    reads = []
    lazy = da.from_array(POINTS, (80, 2)).map_blocks(
        lambda b: reads.append(1) or b, meta=POINTS[:0]
    )
    dh.sweep(lazy, min_samples=[3, 5, 9], min_cluster_size=[5, 9]).compute()
    assert len(reads) == 3


def test_the_inputs_own_names_get_a_prefix():
    cube = CUBE.rename(x="validity").assign_coords(min_samples=1, labels=("y", range(12)))
    swept = dh.sweep(cube, feature_dim="band", min_samples=5)
    assert swept.labels.dims == ("min_samples", "min_cluster_size", "y", "input_validity")
    assert {"input_min_samples", "input_labels"} < set(swept.coords)


def test_a_sweep_warns_once_of_each_thing():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dh.sweep(POINTS.round(), min_samples=[2, 3], min_cluster_size=[3, 4], n_clusters=99)
    piles, too_few = (str(warning.message) for warning in caught)
    assert "4 of the 4 settings, some clusters hold a pile" in piles
    assert "n_clusters=99" in too_few


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"min_samples": []}, ValueError, "min_samples must list"),
        ({"min_samples": [3, 3]}, ValueError, "each once"),
        ({"min_samples": [3, 2.5]}, TypeError, "min_samples must be a whole number"),
        ({"min_samples": [3, 241]}, ValueError, "fewer than min_samples=241"),
        ({"min_cluster_size": [1]}, ValueError, "min_cluster_size must be at least 2"),
        ({"store": 3}, TypeError, "store must be a path"),
        ({"memory_limit": 1000}, MemoryError, "memory_limit allows"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        dh.sweep(POINTS, **{"min_samples": [3]} | options)
