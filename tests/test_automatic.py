"""min_cluster_size="auto", the advice that leads to it, and DBSCAN's least size."""

import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.metrics import adjusted_rand_score

import dask_hclust as dh

each = pytest.mark.parametrize


def rings(n=4000):
    """Two thin rings, which the default size breaks into hundreds of clusters."""
    rng = np.random.default_rng(0)
    ring, angle = np.arange(n) % 2, rng.uniform(0, 2 * np.pi, n)
    return ring, np.c_[np.cos(angle), np.sin(angle)] * (1 + ring[:, None])


def families(seed=0):
    """Three far groups of six clusters each, so that sizes of two scales both give clusters."""
    rng = np.random.default_rng(seed)
    which = rng.integers(0, 18, 3000)
    return which, np.c_[which // 6 * 99 + which % 3 * 10, which % 6 // 3 * 10] + rng.normal(
        size=(3000, 2)
    )


def auto(points, **options):
    return dh.hdbscan(points, min_cluster_size="auto", **options)


@each("make", [rings, families])
def test_it_finds_what_was_planted_and_records_how(make):
    truth, points = make()
    result = auto(points)
    assert adjusted_rand_score(truth, result.labels) > 0.95
    recorded = {name: result.attrs[name] for name in ("min_cluster_size", "min_samples")}
    assert_array_equal(dh.hdbscan(points, **recorded).labels, result.labels)
    assert "(auto)" in repr(result.hclust)
    assert "(auto)" not in repr(result.hclust.select(min_cluster_size=99).hclust)


def test_every_way_in_chooses_the_same(tmp_path, small_buckets):
    points = families()[1]
    expected = auto(points, min_samples=5)
    dh.hdbscan(points, store=tmp_path / "r")
    for result in (
        auto(da.from_array(points, 700), min_samples=5, mst_on="cells"),
        dh.open_result(tmp_path / "r").hclust.select(min_cluster_size="auto"),
        dh.HDBSCAN("auto", 5).fit(points).result_,
    ):
        assert result.attrs["min_cluster_size"] == expected.attrs["min_cluster_size"]
        assert_array_equal(result.labels, expected.labels)


@pytest.mark.filterwarnings("ignore:.*pile")
def test_weights_count_as_equal_rows_and_groups_as_alone():
    truth, points = families()
    counts = np.random.default_rng(0).integers(1, 3, len(points))
    repeated = auto(points.repeat(counts, axis=0))
    assert_array_equal(
        auto(points, sample_weight=counts).labels.values.repeat(counts), repeated.labels
    )
    assert adjusted_rand_score(truth, auto(points, sample_weight=counts / 1.7).labels) > 0.95
    assert adjusted_rand_score(truth, auto(points, by=truth // 6).labels) > 0.95


def test_it_passes_over_a_size_that_makes_one_lump():
    truth, points = families()
    near = truth < 6
    result = auto(np.vstack([points[near], points[truth == 17][:40] + 999]))
    assert result.sizes["cluster"] == 7


def test_a_small_cluster_that_lasts_is_kept():
    centres = np.repeat([(0, 0), (30, 0), (0, 60)], [9000, 9000, 100], axis=0)
    assert auto(np.random.default_rng(0).normal(centres)).cluster_size.values.tolist() == [
        9000,
        9000,
        100,
    ]


def test_with_the_options_of_a_selection():
    points = rings()[1]
    assert auto(points, max_cluster_size=100).cluster_size.max() <= 100
    assert auto(points, n_clusters=9).sizes["cluster"] == 9
    assert auto(families()[1], cluster_selection_method="leaf").sizes["cluster"] == 18


@each("n_rows", [3, 4, 9, 30])
def test_few_rows(n_rows):
    assert auto(np.arange(n_rows)[:, None] * 1.0).attrs["min_cluster_size"] == 5


def test_refusals():
    with pytest.raises(TypeError, match="whole number or 'auto'"):
        dh.hdbscan(rings()[1], min_cluster_size="best")
    with pytest.raises(TypeError, match="min_cluster_size must be a whole number"):
        dh.sweep(rings()[1], min_samples=[3], min_cluster_size="auto")
    with pytest.raises(TypeError, match="min_cluster_size must be a whole number"):
        dh.dbscan(rings()[1], eps=1, min_cluster_size="auto")


def test_fragments_get_advice_in_the_overview_and_the_last_line(capsys):
    result = dh.hdbscan(rings()[1], progress=True)
    assert "min_cluster_size='auto'" in capsys.readouterr().err.splitlines()[-1]
    assert "min_cluster_size='auto'" in repr(result.hclust)
    assert "result.hclust" in repr(result)
    assert f"{result.sizes['cluster'] - 8} smaller clusters" in result.hclust._repr_html_()
    assert "advice" not in repr(auto(families()[1]).hclust)
    assert "greater eps" in repr(dh.dbscan(rings()[1], eps=0.003, min_samples=1).hclust)


def test_the_table_of_suggestions_is_what_select_gives():
    result = dh.hdbscan(families()[1])
    table = result.hclust.suggest(as_frame=True)
    assert table.index.tolist() == result.hclust.suggest()
    swept = result.hclust.sweep(min_cluster_size=table.index)
    for column in ("n_clusters", "noise_share", "largest_share"):
        assert_array_equal(table[column], swept[column])
    assert dh.hdbscan(np.arange(9.0)[:, None]).hclust.suggest(as_frame=True).shape == (0, 3)


@each("mst_on", ["auto", "cells"])
def test_the_resolution_that_is_advised_is_the_datas(mst_on, small_buckets):
    points = (families()[1] / 10).round(1)
    with pytest.warns(UserWarning, match=r"try resolution=0\.1,"):
        dh.hdbscan(points, mst_on=mst_on)


def test_a_notebook_shows_the_overview_above_a_bare_result():
    code = """
from IPython import InteractiveShell
show = InteractiveShell.instance().display_formatter.format
import xarray, dask_hclust
result = dask_hclust.dbscan([[0.0], [1.0]], eps=1, min_samples=1)
for each in (result, result.isel(point=[0]), xarray.Dataset({"labels": 1})):
    page = show(each)[0]["text/html"]
    print("result.labels has" in page, "xarray.Dataset" in page)
"""
    shown = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert shown.split() == ["True", "True", "False", "True", "False", "True"]


@each(
    "options",
    [{}, {"mst_on": "cells"}, {"metric": "canberra"}, {"sample_weight": np.full(3000, 0.5)}],
    ids=lambda o: str([*o]),
)
def test_dbscan_drops_small_groups(options, small_buckets):
    points = families()[1] + 9
    near = {"eps": 0.02 if "metric" in options else 0.4, "min_samples": 1, **options}
    every, large = (dh.dbscan(points, min_cluster_size=size, **near) for size in (1, 20))
    n_large = int((every.cluster_size >= 20).sum())
    assert 1 < large.sizes["cluster"] == n_large < every.sizes["cluster"]
    assert_array_equal(large.labels, np.where(every.labels < n_large, every.labels, -1))
    if "metric" not in options:
        assert_array_equal(large.hclust.predict(points, fitted=points).labels, large.labels)
