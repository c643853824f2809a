"""Lazy results are right, cheap to send to a cluster, and tidy up after themselves."""

import errno
import gc
import pickle
import subprocess
import sys
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

from dask_hclust import StoreError, open_result
from dask_hclust.result import backing
from dask_hclust.result.backing import as_lazy
from tests.store.samples import save


@pytest.fixture(scope="module")
def result():
    rng = np.random.default_rng(0)
    return xr.Dataset(
        {
            "labels": (("y", "x"), rng.integers(-1, 9, (1100, 1000), dtype=np.int32), {"a": 1}),
            "scores": (("y", "x"), rng.random((1000, 1100)).T),
            "cluster_size": ("cluster", np.arange(9)),
            "mst_edges": (("edge", "end"), np.empty((0, 2), np.int64)),
            "total": ((), 2.5),
        },
        {"x": np.arange(1000) / 2},
        {"format_version": 2},
    )


@pytest.fixture
def scratch(tmp_path):
    with dask.config.set({"temporary-directory": str(tmp_path / "scratch")}):
        yield tmp_path / "scratch"


def sent(value):
    """As Dask sends it in a graph."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(backing, "purpose_of_pickle", lambda: "graph")
        sent.size = len(pickled := pickle.dumps(value))
    return pickle.loads(pickled)


@pytest.mark.parametrize("through_files", [False, True])
def test_values_are_right_and_cannot_be_corrupted(result, scratch, through_files):
    expected = result.copy(deep=True)
    lazy = as_lazy(result, through_files=through_files)
    assert all(isinstance(variable.data, da.Array) for variable in lazy.data_vars.values())
    assert not result.chunks
    assert lazy.labels.data.name != as_lazy(result, through_files=False).labels.data.name
    for part in (lazy.labels, lazy.labels[:5], lazy.cluster_size, lazy.total):
        part.values[...] = 99
    xr.testing.assert_identical(lazy.compute(), expected)
    assert not scratch.exists()
    xr.testing.assert_identical(sent(lazy).compute(), expected)
    assert scratch.exists() == through_files


def test_only_a_variable_that_is_sent_is_written_and_only_once(result, scratch):
    lazy = as_lazy(result, through_files=True)
    for _ in range(2):
        sent(lazy.labels)
    [written] = scratch.glob("*/*")
    assert 0 <= written.stat().st_size - result.labels.nbytes < 1000


def test_memory_is_not_copied(result):
    as_lazy(result, through_files=False)
    tracemalloc.start()
    as_lazy(result, through_files=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < result.nbytes / 20


def test_the_directory_goes_with_the_last_array(result, scratch):
    derived = as_lazy(result, through_files=True).labels.data + 1
    copy = sent(derived)
    assert sent.size < 10_000
    del derived
    gc.collect()
    np.testing.assert_array_equal(copy.compute(), result.labels + 1)
    del copy
    gc.collect()
    assert not list(scratch.iterdir())


@pytest.mark.parametrize("lost", [False, True])
def test_a_vanished_file_is_named(result, scratch, lost):
    kept = as_lazy(result, through_files=True)
    lazy = sent(kept)
    for path in scratch.glob("*/*"):
        path.write_bytes(bytes(8))
        if lost:
            path.unlink()
    with pytest.raises(StoreError, match=r"gone or cut short.*store="):
        lazy.labels.compute()


def test_a_full_disk_falls_back_to_memory(result, scratch, monkeypatch):
    def full(*args):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("dask_hclust.blocks.scratch.Directory.write", full)
    with pytest.warns(UserWarning, match="No space left.*stays in memory"):
        lazy = sent(as_lazy(result, through_files=True))
    gc.collect()
    assert not list(scratch.iterdir())
    xr.testing.assert_identical(lazy.compute(), result)


@pytest.mark.slow
def test_the_directory_goes_at_exit(scratch):
    code = (
        "import os, sys, dask, numpy as np;"
        "from dask_hclust.blocks.scratch import Folder;"
        "dask.config.set({'temporary-directory': sys.argv[1]});"
        "folder = Folder();"
        "kept = folder.put(np.ones(10));"
        "assert os.listdir(sys.argv[1])"
    )
    subprocess.run([sys.executable, "-c", code, scratch], check=True)
    assert not list(scratch.iterdir())


@pytest.mark.slow
@pytest.mark.filterwarnings("error:Sending large graph")
def test_results_work_on_a_cluster_and_outlive_it(result, scratch, tmp_path):
    from distributed import Client, get_task_stream

    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1"}
    with Client(**options, dashboard_address="127.0.0.1:0"):
        lazy = as_lazy(result, through_files=True)
        with get_task_stream() as stream:
            save(as_lazy(result, through_files=False), tmp_path / "out")
        assert not stream.data
        opened = open_result(tmp_path / "out")
        for dataset in (lazy, opened):
            xr.testing.assert_identical(dataset.compute(), result)
        save(opened * 2, tmp_path / "out", overwrite=True)
        xr.testing.assert_equal(open_result(tmp_path / "out").compute(), result * 2)
        with pytest.raises(StoreError, match="replaced after"):
            opened.labels.compute()
    xr.testing.assert_identical(lazy.compute(), result)
    del lazy, dataset
    gc.collect()
    assert not list(scratch.glob("dask-hclust-*"))
