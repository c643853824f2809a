"""Real clusters on 127.0.0.1."""

import contextlib
import json
import subprocess
import sys
import time

import dask.array as da
import pytest
from distributed import Client, LocalCluster

import dask_hclust as dh
from tests.shapes import make


@pytest.fixture(scope="session")
def stored(tmp_path_factory):
    """(the path of a Zarr array, its result from memory)"""
    points, path = make("blobs", 150_000, 3), tmp_path_factory.mktemp("input") / "points.zarr"
    da.from_array(points, chunks=(20_000, 3)).to_zarr(path)
    return path, dh.hdbscan(points, min_cluster_size=50, min_samples=8)


@pytest.fixture(scope="module")
def local_client():
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def commanded_client(tmp_path_factory):
    with commanded_cluster(tmp_path_factory) as client:
        yield client


@pytest.fixture
def expendable_client(tmp_path_factory):
    with commanded_cluster(tmp_path_factory) as client:
        yield client


@contextlib.contextmanager
def commanded_cluster(tmp_path_factory):
    """`dask scheduler`, and two `dask worker` commands named small and large."""
    file = tmp_path_factory.mktemp("cluster") / "scheduler.json"
    common = ["--host", "127.0.0.1", "--no-dashboard", "--scheduler-file", file]
    worker = ["worker", *common, "--nthreads", "1", "--no-nanny"]
    commands = [
        ["scheduler", *common, "--port", "0", "--dashboard-address", "127.0.0.1:0"],
        [*worker, "--name", "small", "--memory-limit", "1GiB"],
        [*worker, "--name", "large", "--memory-limit", "2GiB"],
    ]
    processes = [subprocess.Popen([sys.executable, "-m", "dask", *c]) for c in commands]
    try:
        for _ in range(1200):
            if file.exists() and file.read_text().rstrip().endswith("}"):
                break
            time.sleep(0.1)
        with Client(json.loads(file.read_text())["address"], set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            yield client
    finally:
        for process in processes:
            process.kill()
            process.wait()
