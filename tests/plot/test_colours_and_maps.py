"""Maps of cubes, and points by score or by chosen cluster: what is drawn where, in what colour."""

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.colors import to_hex, to_rgba_array
from matplotlib.figure import Figure

import dask_hclust as dh
from dask_hclust.plot import plane
from dask_hclust.query import overview

RNG = np.random.default_rng(0)
VALUES = RNG.normal(size=(2, 12, 10, 2)) + 20 * (np.arange(10) // 4)[:, None]
VALUES[1, 0, 0], VALUES[1, 5, 5] = np.nan, 900
POINTS = VALUES.reshape(-1, 2)
COORDS = {"month": [1, 7], "lon": np.arange(12) * 0.1, "lat": np.arange(50.0, 40, -1)}


@pytest.fixture(scope="module")
def result():
    cube = xr.DataArray(VALUES, COORDS, [*COORDS, "band"])
    return dh.hdbscan(cube, feature_dim="band", min_cluster_size=20)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def cells(ax):
    return np.asarray(ax.collections[0].get_array())


def dots(ax):
    return {tuple(xy): line.get_color() for line in ax.lines for xy in line.get_xydata()}


def test_a_map_has_the_colours_of_the_other_plots(result, ax):
    result.hclust.plot_map(month=7, ax=ax)
    labels = result.labels.sel(month=7).values.T
    assert {-3, -1, 0, 1, 2} == set(labels.ravel())
    expected = to_rgba_array(overview.colours(labels).ravel()).reshape(10, 12, 4)
    expected[labels == -3] = 0
    np.testing.assert_array_equal(cells(ax), expected)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_ylim()) == ("lon", "lat", (40.5, 50.5))
    assert (ax.get_title("right"), sorted(t.get_text() for t in ax.texts)) == (
        "month = 7",
        [*"012"],
    )


def test_other_axes_and_a_window(result, ax):
    result.hclust.plot_map({"lon": 0.3}, lat=slice(48, 45), x="month", ax=ax)
    assert cells(ax).shape == (4, 2, 4)
    assert ax.get_title("right").startswith("lon = 0.3")
    assert ax.xaxis.get_major_formatter()(1, 0) == "7"


def test_a_huge_lazy_map_is_thinned_and_other_months_are_not_read(ax):
    def block(block_id=None):
        assert block_id[0] == 1
        return np.broadcast_to(np.int32(block_id[2]), (1, 5000, 5000))

    labels = da.map_blocks(
        block, chunks=((1, 1), (5000,) * 4, (5000,) * 2), meta=np.empty((0,) * 3, "i4")
    )
    xr.Dataset({"labels": (("t", "y", "x"), labels)}).hclust.plot_map(t=1, ax=ax)
    assert cells(ax).shape == (1000, 1000, 4)
    assert [to_hex(cells(ax)[0, at]) for at in (499, 500)] == overview.PALETTE[:2].tolist()
    assert ax.get_title("right") == "t = 1, 1 in 20 along y, 1 in 10 along x"


def test_times_and_the_date_line(ax):
    coords = {"time": pd.date_range("2020", periods=2), "lat": [0, 1], "lon": [178, 179, -180]}
    labels = xr.Dataset({"labels": (list(coords), np.zeros((2, 2, 3), "i4"))}, coords)
    labels.hclust.plot_map(time="2020-01-02", ax=ax)
    assert (ax.get_xlim(), ax.get_title("right")) == ((177.5, 180.5), "time = 2020-01-02")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, r"as in plot_map\(month=1\)"),
        ({"month": 3}, "runs from 1 to 7"),
        ({"month": 1, "lat": 500}, "runs from 50.0 to 41.0"),
        ({"day": 3}, "no dimension 'day'"),
        ({"month": 1, "lat": slice(41, 45)}, "selects nothing"),
        ({"month": 1, "lat": 45}, "use plot_points"),
        ({"month": 1, "x": "month"}, "x and y must be"),
        ({"month": 1, "color": "red"}, "color must be one of"),
        ({"month": 1, "clusters": [0, 3]}, "clusters has 3"),
        ({"month": 1, "clusters": "all"}, "must list labels"),
        ({"at": POINTS}, "takes no points"),
    ],
)
def test_a_map_refuses(result, ax, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        result.hclust.plot_map(**options, ax=ax)


@pytest.mark.parametrize("color", ["probabilities", "outlier_scores"])
def test_a_score_has_the_colour_that_the_bar_gives_it(result, ax, color):
    result.hclust.plot_points(POINTS, color=color, ax=ax)
    bar, drawn = ax.child_axes[0].collections[-1], dots(ax)
    assert len(drawn) == len(POINTS) - 1
    for point, label, score in zip(
        POINTS, result.labels.values.flat, result[color].values.flat, strict=True
    ):
        if label >= -1:
            is_grey = label == -1 and color == "probabilities"
            assert drawn[*point] == (
                overview.NOISE_COLOUR if is_grey else to_hex(bar.to_rgba(score))
            )


def test_chosen_clusters_fill_the_view(result, ax):
    result.hclust.plot_points(POINTS, clusters=2, ax=ax)
    Figure.draw_without_rendering(ax.figure)
    members = POINTS[result.labels.values.ravel() == 2]
    assert dots(ax) == {tuple(point): overview.PALETTE[2] for point in members}
    assert np.ptp(ax.get_xlim()) < 1.2 * np.ptp(members[:, 0])
    result.hclust.plot_points(POINTS, clusters=[1, -1], ax=(wide := Figure().add_subplot()))
    assert set(dots(wide).values()) == {overview.PALETTE[1], overview.NOISE_COLOUR, "#ebebeb"}


@pytest.mark.parametrize("memory", ["1GB", 0])
def test_thinning_keeps_the_highest_outlier_score(ax, monkeypatch, memory):
    monkeypatch.setattr(plane, "MOST_POINTS", 5)
    monkeypatch.setattr(plane, "BINS", 1)
    result = dh.hdbscan(POINTS).chunk(point=50)
    with dask.config.set({"hclust.query-memory": memory}):
        result.hclust.plot_points(da.from_array(POINTS, (70, 2)), color="outlier_scores", ax=ax)
    assert list(dots(ax)) == [(900, 900)]


def test_times_are_drawn_as_dates(ax):
    when = pd.Timestamp("2024-03-01") + pd.to_timedelta(np.arange(20), "h")
    frame = pd.DataFrame({"lat": np.arange(20) / 20, "lon": 8.0, "time": when})
    dh.hdbscan(frame, metric="earth").hclust.plot_points(frame, features=["time", "lat"], ax=ax)
    np.testing.assert_allclose(sorted(x for x, _ in dots(ax)), ax.convert_xunits(when), rtol=1e-13)
    assert ax.get_aspect() == "auto"


def test_no_edge_is_drawn_between_groups(ax):
    points = RNG.normal(size=(40, 2))
    dh.hdbscan(points, by=np.arange(40) % 4).hclust.plot_tree(points, ax=ax)
    assert len(ax.collections[0].get_segments()) == 4 * 9
