"""Fits and questions in a forked child, in a worker's task and in little memory."""

import subprocess
import sys

import numpy as np
import pytest

import dask_hclust as dh
from dask_hclust.kernels.runtime import system
from tests.shapes import make

FORKING = """
import multiprocessing, numpy as np, zarr, dask_hclust as dh
zarr.create_array("points.zarr", data=np.random.default_rng(0).random((900, 2)), chunks=(300, 2))
saved = dh.hdbscan("points.zarr", store="parent.zarr")
def agrees(store):
    return np.array_equal(dh.hdbscan("points.zarr", store=store).labels, saved.labels)
assert agrees("again.zarr")
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert all(pool.map_async(agrees, ["child.zarr", "child.nc"]).get(120))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_forked_child_fits_a_file_after_its_parent_did(tmp_path):
    subprocess.run([sys.executable, "-c", FORKING], cwd=tmp_path, check=True)


def test_a_fit_in_a_task_heeds_the_limit_of_its_worker():
    import psutil
    from distributed import Client

    def fit():
        return dh.hdbscan(np.broadcast_to([0.0, 1.0], (rows, 2)), mst_on="client")

    limit = 2 * psutil.Process().memory_info().rss
    rows = limit // 100
    with Client(processes=False, n_workers=1, memory_limit=limit, dashboard_address=None) as client:
        assert "Dask worker's memory limit" in str(client.submit(fit).exception(120))


def test_questions_that_cannot_fit_are_refused(monkeypatch):
    result = dh.hdbscan(make("blobs", 300, 2))
    with pytest.raises(ValueError, match="more than 10,000 values"):
        result.hclust.sweep(min_cluster_size=range(2, 10**12))
    monkeypatch.setattr(system, "_NOT_WORTH_ASKING", 0)
    monkeypatch.setattr(system, "further_limits", [lambda: [system.Room(1000, "is left", "Wait")]])
    for ask in (result.hclust.select, result.hclust.sweep):
        with pytest.raises(MemoryError, match=r"needs about.*open_result"):
            ask(min_cluster_size=[9] if ask.__name__ == "sweep" else 9)
    with pytest.raises(MemoryError, match="needs about"):
        result.hclust.suggest()
