"""The plots of a sweep and of the suggestions."""

import numpy as np
import pytest

import dask_hclust as dh
from tests.shapes import make

pyplot = pytest.importorskip("matplotlib.pyplot")
POINTS = make("blobs", 300, 2)


@pytest.fixture(autouse=True)
def close_figures():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def test_a_sweep_has_a_panel_for_each_column_and_a_line_for_each_min_samples():
    swept = dh.sweep(POINTS, min_samples=[9, 3], min_cluster_size=[40, 5, 400])
    panels, table = swept.hclust.plot_sweep(), swept.sortby(["min_samples", "min_cluster_size"])
    for ax, name in zip(panels, list(swept)[1:], strict=True):
        np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], table[name])
        assert ax.lines[0].get_xdata().tolist() == [5, 40, 400]
    assert [text.get_text() for text in panels[0].figure.legends[0].texts] == ["3", "9"]
    for one_size in (swept.sel(min_cluster_size=5), swept.sel(min_cluster_size=[5])):
        ax = one_size.hclust.plot_sweep("validity", ax=pyplot.subplots()[1])
        assert ax.get_xlabel() == "min_samples"
        np.testing.assert_array_equal(ax.lines[0].get_ydata(), table.validity[:, 0])


def test_a_validity_that_is_unknown_is_said_to_be():
    with pytest.warns(UserWarning, match="validity is NaN"):
        swept = dh.hdbscan(POINTS).drop_vars("mst_edges").hclust.sweep(min_cluster_size=[5])
    assert "no mst_edges" in swept.hclust.plot_sweep("validity").get_title("right")


def test_refusals():
    result = dh.hdbscan(POINTS)
    swept = result.hclust.sweep(min_cluster_size=[5, 9])
    with pytest.raises(ValueError, match="no sweep"):
        result.hclust.plot_sweep()
    with pytest.raises(ValueError, match="column must be one of"):
        swept.hclust.plot_sweep("labels")
    with pytest.raises(ValueError, match="pass a column"):
        swept.hclust.plot_sweep(ax=pyplot.subplots()[1])


@pytest.mark.parametrize("bounds", [{}, {"at_most": 12}, {"at_least": 200}], ids=str)
def test_the_dots_are_the_suggestions(bounds):
    hclust = dh.hdbscan(POINTS).hclust
    ax = hclust.plot_suggestions(**bounds)
    assert [int(text.get_text()) for text in ax.texts] == hclust.suggest(**bounds)
