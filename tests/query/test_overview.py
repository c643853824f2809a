"""What `result.hclust` shows of itself, and whether its advice helps."""

import re
from xml.etree import ElementTree

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_hclust as dh
from dask_hclust.cli.wording import advice_line
from dask_hclust.result.advice import percent
from dask_hclust.store.stored_arrays import StoredArray

RNG = np.random.default_rng(0)
BLOBS = RNG.normal(size=(200, 2)) + np.repeat([[0, 0], [20, 0]], [120, 80], axis=0)
POINTS = np.r_[BLOBS, [[0, 500], [np.nan, 0]]]


def facts(result):
    """From the HTML, which must agree with the text."""
    rows = ElementTree.fromstring(result.hclust._repr_html_()).iter("tr")
    found = {name.text: value.text for name, value in rows}
    text = "".join(repr(result.hclust).split())
    assert all("".join(f"{name}{value}".split()) in text for name, value in found.items())
    return found


def advised(result):
    return {name: int(value) for name, value in re.findall(r"(\w+)=(\d+)", facts(result)["advice"])}


def test_the_text():
    result = dh.hdbscan(pd.DataFrame(POINTS, columns=["x", "y"]), min_cluster_size=20)
    assert repr(result.hclust).splitlines() == [
        "Result of hdbscan",
        "parameters  min_cluster_size=20, min_samples=20, metric='euclidean',",
        "            cluster_selection_method='eom'",
        "features    'x', 'y'",
        "rows        202",
        "clusters    2",
        "sizes       120; 80",
        "noise       1 (0.5%)",
    ]


@pytest.mark.parametrize("weight", [None, 3, 0.5])
def test_noise_is_weighed_and_has_no_rows_that_were_left_out(weight):
    weights = None if weight is None else np.full(202, weight)
    for fit in (dh.hdbscan, lambda x, **options: dh.dbscan(x, eps=3, **options)):
        found = facts(fit(POINTS, min_samples=10, sample_weight=weights))
        assert found["noise"] == f"{weight or 1} (0.5%)"


def test_no_lazy_row_is_read(tmp_path, monkeypatch):
    lazy = da.from_array(POINTS, (50, 2))
    results = [dh.hdbscan(lazy, min_cluster_size=20, store=tmp_path / "a")]
    results += [dh.dbscan(lazy, eps=3, store=tmp_path / "b"), dh.dbscan(lazy, eps=3)]
    read = StoredArray.read

    def read_only_tables(array, region):
        return pytest.fail("rows were read") if array.shape == (202,) else read(array, region)

    monkeypatch.setattr(StoredArray, "read", read_only_tables)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("a task ran")):
        noise = [facts(result)["noise"] for result in results]
    assert noise == ["1 (0.5%)", "2 (1.0%), with any rows that were left out", "1 (0.5%)"]


def test_any_dataset_has_one():
    result = dh.hdbscan(POINTS)
    assert "select()" in facts(dh.optics(POINTS))["clusters"]
    assert facts(result.hclust.sweep(min_cluster_size=[5, 9]))["over"] == "min_cluster_size"
    for other in (dh.emst(POINTS), dh.single_linkage(POINTS), result.drop_vars("labels")):
        assert "note" not in facts(other)
    for changed in (
        xr.Dataset(),
        result.isel(point=slice(9)),
        result.isel(cluster=[0]),
        result.assign(labels=result.hclust.cut(1)),
        result.assign_attrs(features=3),
    ):
        assert "note" in facts(changed)


def test_a_fit_of_one_point_has_one():
    assert "noise" in repr(dh.hdbscan([[1.5, 2.5]], min_samples=1).hclust)


def test_names_stay_text():
    name = "<script>alert('&')</script>"
    result = dh.hdbscan(pd.DataFrame(POINTS, columns=[name, "y"]))
    assert "<script>" not in result.hclust._repr_html_()
    assert name in facts(result)["features"]


def test_the_advice_splits_a_cluster_that_holds_nearly_all():
    points = np.r_[BLOBS * [0.4, 1], RNG.normal(900, 1, (10, 2))]
    result = dh.hdbscan(points, min_cluster_size=10, cluster_selection_epsilon=50)
    assert facts(result)["advice"].startswith("One cluster holds 95.2% of the points.")
    assert "--max-cluster-size 100, or --cluster-selection-method leaf for the finest. If" in (
        advice_line(result)
    )
    better = result.hclust.select(**advised(result))
    assert better.sizes["cluster"] > 2
    assert "advice" not in facts(better)


def test_the_advice_finds_clusters_where_all_is_noise():
    result = dh.hdbscan(POINTS, min_cluster_size=150)
    assert facts(result)["advice"].startswith("All is noise.")
    assert dh.hdbscan(POINTS, **advised(result)).cluster_size.values.tolist() == [120, 80]
    limited = dh.hdbscan(POINTS, min_cluster_size=60, max_cluster_size=60)
    assert "without max_cluster_size" in facts(limited)["advice"]
    assert "greater eps" in facts(dh.dbscan(POINTS, eps=1e-6))["advice"]
    assert "lower eps" in facts(dh.dbscan(POINTS, eps=50))["advice"]


def test_nearly_all_is_not_shown_as_all():
    shown = list(map(percent, [0, 0.00009, 0.25, 0.99978, 0.999996, 1]))
    assert shown == ["0.0%", "0.009%", "25.0%", "99.98%", "99.9996%", "100.0%"]
