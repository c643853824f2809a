"""Large inputs in Zarr, and the clusters that read them."""

import contextlib
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import psutil
import zarr
from distributed import Client, LocalCluster

import dask_hclust as dh
from bench import datasets

CHUNK = 500_000


def write_zarr(path: Path, points: np.ndarray) -> Path:
    zarr.create_array(path, data=points, chunks=(CHUNK, points.shape[1]))
    return path


def generate_zarr(path: Path, n_chunks: int, pile: float = 0.0) -> Path:
    """3-D seed-spreader walks, ten to a chunk, with a share of each chunk on one point."""
    array = zarr.create_array(path, shape=(n_chunks * CHUNK, 3), chunks=(CHUNK, 3), dtype="f8")
    for number in range(n_chunks):
        points = datasets.varden(CHUNK, 3, np.random.default_rng(number))
        points[: int(pile * CHUNK)] = 5e4
        array[number * CHUNK : (number + 1) * CHUNK] = points
    return path


@contextlib.contextmanager
def warm_cluster(**options: Any) -> Iterator[Client]:
    """Two workers that have loaded the kernels."""
    cluster = LocalCluster(n_workers=2, host="127.0.0.1", dashboard_address=None, **options)
    with cluster, Client(cluster) as client:
        for _ in range(2):
            dh.hdbscan(da.random.default_rng(0).random((200_000, 3), chunks=(50_000, 3)))
        client.run(lambda: __import__("zarr").__version__)
        yield client


@contextlib.contextmanager
def family_peak() -> Iterator[list[int]]:
    """A list of one number: the most memory that this process and its children held together."""
    peak, done, me = [0], threading.Event(), psutil.Process()

    def watch() -> None:
        while not done.wait(0.25):
            with contextlib.suppress(psutil.NoSuchProcess):
                family = [me, *me.children(recursive=True)]
                peak[0] = max(peak[0], sum(process.memory_info().rss for process in family))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()
