"""A pickle of a lazy result holds the result, though graphs only name its files and futures."""

import contextlib
import gc
import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import dask_hclust as dh
from dask_hclust.blocks import dask_private
from dask_hclust.result import backing
from tests.shapes import make

POINTS = make("blobs", 600, 2)
ROUTES = {
    "cells": ("cells", None),
    "one node, with a cluster": ("auto", True),
    "cells, in files": ("cells", True),
    "cells, in futures": ("cells", False),
}


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.setattr(backing, "_MAX_BYTES_IN_GRAPH", 0)
    with dask.config.set({"temporary-directory": str(tmp_path), "hclust.cell-size": 250}):
        yield tmp_path


def cluster():
    from distributed import Client

    return Client(
        processes=False, n_workers=1, protocol="tcp://", host="127.0.0.1", dashboard_address=None
    )


def fit(mst_on):
    return dh.hdbscan(da.from_array(POINTS, (200, 2)), mst_on=mst_on)


@pytest.mark.filterwarnings("ignore:validity is NaN")
@pytest.mark.parametrize("route", ROUTES)
def test_a_pickle_outlives_the_scratch_and_the_cluster(route, scratch):
    mst_on, shared = ROUTES[route]
    with (
        dask.config.set({"hclust.shared-scratch": shared}),
        contextlib.nullcontext() if shared is None else cluster(),
    ):
        result = fit(mst_on)
        lazy = [
            result,
            result.hclust.select(min_cluster_size=30),
            result.hclust.sweep(min_cluster_size=[5, 30]),
            result.hclust.predict(da.from_array(POINTS[:50]), fitted=POINTS),
            result.labels[::2] + 1,
        ]
        expected, pickled = [each.compute() for each in lazy], pickle.dumps(lazy)
        del result, lazy
    gc.collect()
    for path in scratch.glob("dask-hclust-*/*"):
        path.unlink(missing_ok=True)
    for loaded, wanted in zip(pickle.loads(pickled), expected, strict=True):
        xr.testing.assert_identical(loaded.compute(), wanted)


@pytest.mark.parametrize("mst_on", ["auto", "cells"])
def test_a_result_that_a_task_returns_outlives_the_task(mst_on):
    with cluster() as client:
        result = client.submit(fit, mst_on).result()
    gc.collect()
    np.testing.assert_array_equal(result.labels.compute(), dh.hdbscan(POINTS).labels)


@pytest.mark.parametrize("mst_on", ["auto", "cells"])
def test_graphs_hold_no_values(mst_on, scratch):
    with cluster():
        labels = fit(mst_on).labels
        labels.sum().compute()
        for path in scratch.glob("dask-hclust-*/*"):
            path.unlink(missing_ok=True)
        with pytest.raises(OSError, match="gone or cut short"):
            labels.max().compute()


def test_a_pickle_that_would_fill_the_memory_is_refused(monkeypatch):
    result = fit("cells")
    monkeypatch.setattr(dask_private, "free_bytes", lambda: 1000)
    with pytest.raises(pickle.PicklingError, match="store="):
        pickle.dumps(result)
