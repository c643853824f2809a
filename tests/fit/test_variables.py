"""`variables=`, on each route."""

import dask.array as da
import numpy as np
import pytest

import dask_hclust as dh
from dask_hclust.fit import one_node
from dask_hclust.result.schema import VARIABLES
from tests.shapes import make
from tests.stages.checks import assert_same_but_for_ties

POINTS = make("blobs", 300, 2)
LONG = [name for name, entry in VARIABLES.items() if not entry.is_table]


@pytest.mark.parametrize("mst_on", ["auto", "cells"])
def test_each_variable_comes_alone(mst_on):
    whole = dh.hdbscan(POINTS)
    for name in set(LONG) & set(whole.data_vars):
        result = dh.hdbscan(POINTS, variables=[name], mst_on=mst_on)
        assert [other for other in LONG if other in result] == [name]
        assert "cluster_size" in result
        assert_same_but_for_ties(result, whole)


@pytest.mark.parametrize("mst_on", ["auto", "cells"])
def test_a_hierarchy_keeps_what_it_cannot_be_read_without(mst_on):
    points, weights = np.vstack([POINTS, [[np.inf, 0]]]), np.arange(301) % 3 + 1
    options = {"sample_weight": weights, "mst_on": mst_on}
    result = dh.hdbscan(
        da.from_array(points, 99), variables=["ordering", "reachability"], **options
    )
    expected = dh.hdbscan(points, sample_weight=weights, min_samples=5, min_cluster_size=30)
    np.testing.assert_array_equal(result.hclust.select(min_cluster_size=30).labels, expected.labels)


def test_a_question_names_the_variable_that_it_lacks():
    with pytest.raises(ValueError, match="variables= include"):
        dh.hdbscan(POINTS, variables="labels").hclust.cut(1.0)


def test_work_that_nothing_needs_is_skipped(monkeypatch):
    assert "dendrogram" not in dh.optics(POINTS, variables=["mst_weights"]).attrs["seconds"]
    monkeypatch.delattr(one_node, "span")
    result = dh.optics(POINTS, variables=["core_distances"])
    np.testing.assert_array_equal(result.core_distances, dh.core_distances(POINTS))


@pytest.mark.parametrize("variables", [["labels"], [], ["weights"]])
def test_what_a_call_cannot_give_is_refused(variables):
    with pytest.raises(ValueError, match="can give: mst_edges, mst_weights"):
        dh.emst(POINTS, variables=variables)
