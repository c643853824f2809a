"""What the plots draw, read back from their artists."""

import io
import sys

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import dask_hclust as dh
from dask_hclust import plot
from dask_hclust.plot import condensed, ordered, plane
from dask_hclust.query import overview

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:.*pile of equal rows")

RNG = np.random.default_rng(0)
POINTS = np.vstack([RNG.normal(0, 1, (90, 2)), RNG.normal(20, 1, (50, 2)), [[70, -70]]])
ALL = ("reachability", "dendrogram", "condensed_tree", "points", "tree")
BLUE, ORANGE = overview.colours(np.arange(2))


def draw(name, result, points=POINTS, ax=None, **options):
    ax = ax or Figure().subplots()
    arguments = (points,) if name in ("points", "tree") else ()
    assert getattr(plot, f"plot_{name}")(result, *arguments, ax=ax, **options) is ax
    return ax


def render(ax):
    ax.figure.savefig(io.BytesIO(), format="raw", dpi=30)


def shapes(collection):
    return [path.vertices for path in collection.get_paths()]


def dots(ax):
    return {line.get_color(): line.get_xydata() for line in ax.lines}


@pytest.fixture(scope="module")
def result():
    return dh.hdbscan(POINTS, min_cluster_size=30, min_samples=5)


@pytest.fixture(scope="module")
def large():
    points = np.vstack([np.random.default_rng(1).random((60_000, 2)), [[1.3, 1.3]]])
    return dh.hdbscan(points), points


def test_bars_are_the_reachability(result):
    ax = draw("reachability", result)
    bars, rows = ax.collections[0], result.ordering.values[1:]
    assert [shape[:, 1].max() for shape in shapes(bars)] == list(result.reachability.values[rows])
    assert list(map(to_hex, bars.get_facecolor())) == list(
        overview.colours(result.labels.values[rows])
    )
    assert ax.collections[1].get_segments()[0].tolist() == [[0, y] for y in ax.get_ylim()]


@pytest.mark.parametrize("name", ["reachability", "dendrogram"])
def test_reduction_keeps_a_lone_peak_anywhere(name):
    n, peaks = 100_003, {1: 5.0, 49_999: 6.0, 100_002: 7.0}
    bars = np.ones(n)
    bars[[0, *peaks]] = [np.inf, *peaks.values()]
    ax = draw(name, xr.Dataset({"reachability": ("point", bars), "ordering": ("p", np.arange(n))}))
    heights = [shape[:, 1].max() for shape in shapes(ax.collections[0])]
    assert set(heights) == {1, 5, 6, 7}
    assert len(heights) <= ordered.MOST_BARS


def test_dendrogram_is_scipys():
    from scipy.cluster.hierarchy import dendrogram

    result = dh.single_linkage(POINTS[::5])
    ax = draw("dendrogram", result)
    expected = dendrogram(result.linkage.values, no_plot=True)
    corners = (np.ravel(expected["icoord"]) - 5) / 10, np.ravel(expected["dcoord"])
    drawn = {tuple(corner) for line in ax.collections[0].get_segments() for corner in line[:2]}
    assert drawn == set(zip(*corners, strict=True))
    assert [tick.get_text() for tick in ax.get_xticklabels()] == expected["ivl"]


@pytest.mark.parametrize("weight", [1, 3])
def test_branches_span_their_clusters(weight):
    weights = np.full(len(POINTS), weight)
    result = dh.hdbscan(POINTS, min_cluster_size=30 * weight, min_samples=5, sample_weight=weights)
    branches = draw("condensed_tree", result).collections[-1]
    by_colour = dict(zip(map(to_hex, branches.get_facecolor()), shapes(branches), strict=True))
    assert np.ptp(by_colour[overview.NOISE_COLOUR][:, 0]) == pytest.approx(141 * weight)
    for label, (colour, size) in enumerate([(BLUE, 90), (ORANGE, 50)]):
        x, y = by_colour[colour].T
        leaving = result.leave_distance.values[result.labels == label]
        assert np.ptp(x) == pytest.approx(size * weight)
        assert y.max() == pytest.approx(result.cluster_birth_distance.values[label])
        assert y.min() == pytest.approx(leaving.min())
        level = np.sort(y)[np.searchsorted(np.sort(y), np.quantile(leaving, 0.8))]
        narrowest = np.abs(x[y == level] - (x.max() + x.min()) / 2).min()
        assert 2 * narrowest == pytest.approx(weight * (leaving <= level).sum())


def test_a_pruned_tree_keeps_the_densest_branch_and_the_largest_clusters(large):
    result, _ = large
    ax = draw("condensed_tree", result)
    branches = shapes(ax.collections[-1])
    assert len(branches) < 4 * condensed.MOST_TIPS < result.sizes["node"]
    assert min(s[:, 1].min() for s in branches) == pytest.approx(result.leave_distance.min().item())
    assert [text.get_text() for text in ax.texts] == [str(label) for label in range(12)]
    assert f"of {result.sizes['cluster']:,} clusters" in ax.get_title("right")


def test_pruning_a_trunk_that_sheds_many_clusters():
    n = 50_000  # node 2k is the trunk, and 2k + 1 a cluster of 5 that parts from it
    nodes = np.arange(2 * n + 1)
    parent = np.maximum((nodes - 1) // 2 * 2, -1)
    size = np.where(nodes % 2, 5, 5 * (n - nodes // 2) + 6)
    birth = 1 / (1 + (nodes + 1) // 2)
    pruned = condensed.prune(parent, size, birth, 777, np.array([4001, 9]))
    assert {0, 777, 4001, 9} <= set(pruned.first_node)
    assert len(pruned.first_node) == 2 * condensed.MOST_TIPS - 1
    assert (pruned.cut_at[2 * n], pruned.cut_at[5001]) == (0, birth[5001])
    assert pruned.branch[5001] == pruned.branch[5000]


def test_points_have_their_clusters_colours(result):
    drawn = dots(draw("points", result))
    np.testing.assert_array_equal(drawn[BLUE], POINTS[:90])
    np.testing.assert_array_equal(drawn[ORANGE], POINTS[90:140])
    np.testing.assert_array_equal(drawn[overview.NOISE_COLOUR], POINTS[140:])


def test_tree_joins_the_edges_ends(result):
    lines = draw("tree", result).collections[0].get_segments()
    np.testing.assert_array_equal(lines, POINTS[result.mst_edges])


def test_many_points_keep_the_outlier_and_its_edge(large):
    result, points = large
    ax = draw("tree", result, points)
    assert sum(map(len, dots(ax).values())) < len(points)
    assert [1.3, 1.3] in dots(ax)[overview.NOISE_COLOUR].tolist()
    lines = ax.collections[0].get_segments()
    assert len(lines) <= plane.MOST_EDGES
    np.testing.assert_array_equal(lines[-1], points[result.mst_edges[-1]])


def test_limits_set_first_show_every_point_inside(large):
    result, points = large
    ax = draw("points", result, points, ax=Figure().add_subplot(xlim=(0, 0.1), ylim=(0, 0.1)))
    assert sum(map(len, dots(ax).values())) == (points <= 0.1).all(axis=1).sum()
    assert ax.get_xlim() == (0, 0.1)


@pytest.mark.parametrize("named", [True, False])
def test_longitude_goes_across_and_edges_round_the_date_line(named):
    places = np.array([[10, 179.0], [11, -179.0]])
    if named:
        places = pd.DataFrame({"name": "a", "lng": places[:, 1], "lat": places[:, 0]})
    result = dh.single_linkage(places, metric="great_circle")
    ax = draw("tree", result, places)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("longitude (degrees)", "latitude (degrees)")
    lines = np.array(ax.collections[0].get_segments()).tolist()
    assert lines == [[[179, 10], [181, 11]], [[-181, 10], [-179, 11]]]
    assert draw("dendrogram", result).get_ylabel().endswith("(m)")


@pytest.mark.parametrize("features", [(2, 0), (-1, 0), ("$_$", "a")])
@pytest.mark.parametrize("kind", ["frame", "cube"])
def test_features_are_chosen_and_named_in_plain_text(result, features, kind):
    points = pd.DataFrame({"a": POINTS[:, 0], "b": 0.0, "$_$": POINTS[:, 1]})
    if kind == "cube":
        points = xr.DataArray(points, dims=("point", "feature"))
    ax = draw("points", result, points, features=features)
    np.testing.assert_array_equal(dots(ax)[BLUE], POINTS[:90, ::-1])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("$_$", "a")
    render(ax)


def test_a_cube_is_drawn_in_the_order_of_its_fit():
    cube = xr.DataArray(POINTS[:140].reshape(14, 10, 2), dims=("y", "x", "band"))
    result = dh.hdbscan(cube, feature_dim="band", min_cluster_size=30)
    drawn = dots(draw("points", result, cube, feature_dim="band"))
    np.testing.assert_array_equal(drawn[BLUE], POINTS[:90])
    for name in ALL[:3]:
        draw(name, result)
    with pytest.raises(ValueError, match="Transpose"):
        draw("points", result, cube.transpose("x", "y", "band"), feature_dim="band")


@pytest.mark.parametrize(
    ("points", "options"),
    [
        pytest.param(POINTS[:1], {"min_samples": 1}, id="one row"),
        pytest.param(POINTS[:7], {}, id="all noise"),
        pytest.param(np.zeros((20, 2)), {"allow_single_cluster": True}, id="one pile"),
        pytest.param(np.repeat(POINTS[::10] ** 3, 6, axis=0), {}, id="piles"),
        pytest.param(np.vstack([[np.nan, 0], POINTS, [0, np.inf]]), {}, id="left out"),
        pytest.param(POINTS[:, :1], {}, id="one feature"),
        pytest.param(POINTS[:1], {"sample_weight": [9]}, id="one heavy row"),
    ],
)
def test_degenerate_results(points, options):
    result = dh.hdbscan(points, **options)
    for name in ALL:
        ax = draw(name, result, points)
        assert np.isfinite([ax.get_xlim(), ax.get_ylim()]).all()
        assert all(np.isfinite(s).all() for drawn in ax.collections for s in shapes(drawn))
        render(ax)
    assert sum(map(len, dots(ax).values())) == np.isfinite(points).all(axis=1).sum()


@pytest.mark.parametrize(
    ("fit", "lacking"), [(dh.optics, ALL[2:3]), (dh.single_linkage, ALL[2:3]), (dh.emst, ALL[:3])]
)
def test_results_without_clusters(fit, lacking):
    result = fit(POINTS)
    for name in ALL:
        if name in lacking:
            with pytest.raises(ValueError, match="Pass the whole result of hdbscan"):
                draw(name, result)
        else:
            render(draw(name, result))


def test_the_dendrogram_of_any_tree():
    result = dh.dendrogram([[0, 1], [1, 2], [1, 3]], [2.0, 0.0, 5.0])
    for name in ALL[:2]:
        ax = draw(name, result)
        assert {shape[:, 1].max() for shape in shapes(ax.collections[0])} == {0, 2, 5}


def test_negative_and_infinite_merges_stay_on_the_axis():
    edges = [[0, 1], [1, 2], [1, 3], [3, 4]]
    result = dh.dendrogram(edges, [-2.0, -np.inf, 5.0, np.inf])
    render(draw("reachability", result))
    ax = draw("dendrogram", result)
    heights = np.concatenate(shapes(ax.collections[0]))[:, 1]
    assert set(heights) == {5, *ax.get_ylim()}
    assert heights.min() == -2


def test_a_reopened_result_draws_the_same(result, tmp_path):
    result.hclust.save(tmp_path / "result.zarr")
    reopened, lazy = dh.open_result(tmp_path / "result.zarr"), da.from_array(POINTS, (40, 1))
    for name in ALL:
        got, expected = draw(name, reopened, lazy), draw(name, result)
        np.testing.assert_equal(dots(got), dots(expected))
        np.testing.assert_equal(*([shapes(c) for c in ax.collections] for ax in (got, expected)))


def assert_same_drawing(got, expected):
    np.testing.assert_equal(dots(got), dots(expected))
    for part in (
        lambda ax: [(shapes(c), c.get_edgecolor()) for c in ax.collections],
        lambda ax: [(text.get_text(), text.get_position()) for text in ax.texts],
        lambda ax: [tick.get_text() for tick in ax.get_xticklabels()],
        lambda ax: (ax.get_xlim(), ax.get_ylim(), ax.get_title("right")),
    ):
        np.testing.assert_equal(part(got), part(expected))


def in_blocks(result, tmp_path):
    result.hclust.save(tmp_path / "blocks")
    return dh.open_result(tmp_path / "blocks").chunk(point=19, position=23, edge=29)


@pytest.mark.parametrize("kind", ["few", "reduced", "weighted", "one feature", "no clusters"])
def test_a_large_result_draws_the_same_block_by_block(kind, monkeypatch, tmp_path):
    points = np.vstack([[np.nan, 0], POINTS, [0, np.inf]])[:, : 1 if kind == "one feature" else 2]
    points = points[::5] if kind == "few" else points
    weights = np.arange(len(points)) % 3 + 1 if kind == "weighted" else None
    result = (
        dh.optics(points) if kind == "no clusters" else dh.hdbscan(points, sample_weight=weights)
    )
    if kind != "few":
        for module, limit in [
            (plane, "MOST_POINTS"),
            (plane, "MOST_EDGES"),
            (ordered, "MOST_BARS"),
        ]:
            monkeypatch.setattr(module, limit, 30)
        monkeypatch.setattr(ordered, "MOST_MERGES", 7)
    large, lazy = in_blocks(result, tmp_path), da.from_array(points, (13, 1))
    for name in set(ALL) - {"condensed_tree" * (kind == "no clusters")}:
        with dask.config.set({"hclust.query-memory": 0, "hclust.cell-size": 70}):
            got = draw(name, large, lazy)
        assert_same_drawing(got, draw(name, result, points))


def test_a_large_tree_shows_its_heaviest_edges_or_those_in_view(result, monkeypatch, tmp_path):
    monkeypatch.setattr(plane, "MOST_LOOKED_UP", 60)
    large, lazy = in_blocks(result, tmp_path), da.from_array(POINTS, (13, 1))
    with dask.config.set({"hclust.query-memory": 0}):
        whole = draw("tree", large, lazy)
        close = draw("tree", large, lazy, ax=Figure().add_subplot(xlim=(10, 30), ylim=(10, 30)))
    lines = POINTS[result.mst_edges]
    np.testing.assert_array_equal(whole.collections[0].get_segments(), lines[-60:])
    assert whole.get_title("right") == "the visible edges among the 60 heaviest"
    touching = (abs(lines - 20) < 10).all(axis=2).any(axis=1)
    np.testing.assert_array_equal(close.collections[0].get_segments(), lines[touching])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"points": POINTS[1:]}, "140 rows, but the fit had 141"),
        ({"features": "ab"}, "two names or two column numbers"),
        ({"features": (0, 2)}, "from 0 to 1"),
        ({"features": ("b", "a")}, "have no names"),
        ({"points": pd.DataFrame(POINTS), "features": ("b", "a")}, "have no names"),
        ({"points": pd.DataFrame(POINTS, columns=["a", "b"]), "features": ("a", "c")}, "lack"),
    ],
)
def test_wrong_points_are_refused(result, options, message):
    with pytest.raises(ValueError, match=message):
        draw("points", result, **options)


def test_a_slice_of_a_result_is_refused(result):
    with pytest.raises(ValueError, match="was sliced"):
        draw("reachability", result.isel(point=slice(50)))


def test_missing_matplotlib_is_named(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        result.hclust.plot_reachability()
