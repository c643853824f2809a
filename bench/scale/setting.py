"""Large inputs in Zarr, and the clusters that read them."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import psutil
import zarr
from distributed import Client, LocalCluster

import dask_hclust as dh
from bench import datasets

CHUNK = 500_000
OPTIONS = {"min_samples": 10, "min_cluster_size": 100}


@dataclass
class Peak:
    """In bytes."""

    memory: int = 0  # resident in this process and its children together, mapped files included
    disk: int = 0  # of the files under Dask's temporary directory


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


def places(n_points: int, n_features: int) -> da.Array:
    """Generated chunk by chunk. Every chunk covers all of space, so all rows have to move.

    A tenth is uniform. The rest is in Gaussian places of 5,000 points on average, whose spreads
    vary tenfold, so that many overlap.
    """
    chunks = (2 * CHUNK,) * (n_points // (2 * CHUNK)), (n_features,)
    return da.map_blocks(
        _places, n_points // 5000, n_features, chunks=chunks, meta=np.empty((0, 0))
    )


def _places(n_places: int, n_features: int, block_id: tuple[int, int]) -> np.ndarray:
    shared, own = np.random.default_rng(0), np.random.default_rng([1, block_id[0]])
    side = n_places ** (1 / n_features)
    centres = shared.uniform(0, side, (n_places, n_features))
    spreads = 0.03 * 10 ** shared.random((n_places, 1))
    place = (n_places * own.random(2 * CHUNK) ** 1.5).astype(int)
    points = own.standard_normal((len(place), n_features)) * spreads.take(place, 0)
    points += centres.take(place, 0)
    points[::10] = own.uniform(0, side, points[::10].shape)
    return points


@contextlib.contextmanager
def warm_cluster(n_workers: int = 2, **options: Any) -> Iterator[Client]:
    """Workers that have loaded the kernels."""
    cluster = LocalCluster(n_workers=n_workers, host="127.0.0.1", dashboard_address=None, **options)
    with cluster, Client(cluster) as client:
        points = da.random.default_rng(0).random((200_000, 3), chunks=(50_000, 3))
        dh.hdbscan(points)
        dh.hdbscan(points, mst_on="cells")
        client.run(lambda: __import__("zarr").__version__)
        yield client


@contextlib.contextmanager
def watching(seconds: float, look: Callable[[], None]) -> Iterator[None]:
    """Call `look` at this interval. What it looks at may vanish meanwhile."""
    done = threading.Event()

    def watch() -> None:
        while not done.wait(seconds):
            with contextlib.suppress(FileNotFoundError, psutil.NoSuchProcess):
                look()

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()


@contextlib.contextmanager
def disk_peak(seconds: float, peak: Peak) -> Iterator[Peak]:
    folder = dask.config.get("temporary-directory")

    def look() -> None:
        paths = (Path(at, name) for at, _, names in os.walk(folder) for name in names)
        peak.disk = max(peak.disk, sum(path.stat().st_size for path in paths))

    with watching(seconds, look):
        yield peak


@contextlib.contextmanager
def family_peak() -> Iterator[Peak]:
    peak, me = Peak(), psutil.Process()

    def look() -> None:
        family = [me, *me.children(recursive=True)]
        peak.memory = max(peak.memory, sum(one.memory_info().rss for one in family))

    with watching(0.25, look), disk_peak(2.0, peak):
        yield peak
