"""DBSCAN, periodic boxes, neighbour graphs, single predictions and sweeps, each beside a peer.

python -m bench.features [dbscan] [box] [graph] [predict] [sweep]
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree

import dask_hclust as dh
from bench import datasets
from bench.measure import hardware, isolated, print_table, timed, timed_within

OPTIONS = {"min_samples": 10, "min_cluster_size": 100}
DBSCAN_SETS = ["2D-uniform-1M", "2D-varden-1M", "3D-uniform-1M", "3D-varden-1M", "5D-varden-1M"]
SWEEP_SETS = [
    *("2D-uniform-1M", "3D-varden-1M", "3D-skewed-1M", "5D-varden-500k"),
    *("16D-blobs-100k", "128D-blobs-30k", "384D-uniform-10k"),
]
SWEPT = [2, 4, 6, 8, 10, 12, 14, 16], [5, 10, 15, 20, 25, 30, 40, 50]


def least_seconds(job: Callable[[], Any], repeats: int = 3) -> float:
    return min(timed(job)[0] for _ in range(repeats))


def ours(points: np.ndarray, eps: float) -> int:
    return int(dh.dbscan(points, eps=eps, min_samples=10).is_core.sum())


def optics_and_cut(points: np.ndarray, eps: float) -> int:
    return int((dh.optics(points, min_samples=10).hclust.cut(eps) >= 0).sum())


def pypi_dbscan(points: np.ndarray, eps: float) -> int:
    from dbscan import DBSCAN

    return int(DBSCAN(points, eps, 10)[1].sum())


def scikit_learn(points: np.ndarray, eps: float) -> int:
    from sklearn.cluster import DBSCAN

    return len(DBSCAN(eps, min_samples=10, n_jobs=-1).fit(points).core_sample_indices_)


def time_dbscan(way: Callable[..., int], name: str, eps: float) -> tuple[float, int]:
    points = datasets.load(name)
    way(points[:40_000].copy(), eps)
    return min(timed_within(60, way, points, eps) for _ in range(1 if way is scikit_learn else 3))


def beside(own: tuple[float, int], other: tuple[float, int] | None) -> str:
    if other is None:
        return "over 60 s"
    mark = f" ({other[1] - own[1]:+,} core points)" if other[1] != own[1] else ""
    return f"{other[0] / own[0]:.1f}x{mark}"


def dbscan() -> None:
    """At the eps that makes nine points in ten core."""
    ways = [ours, optics_and_cut, pypi_dbscan, scikit_learn]

    def rows() -> Iterator[list[str]]:
        for name in DBSCAN_SETS:
            core = dh.core_distances(datasets.load(name), min_samples=10).values
            eps = float(np.quantile(core, 0.9)) * (1 + 1e-9)  # the peers round a tie otherwise
            runs = [isolated(time_dbscan, way, name, eps) for way in ways]
            assert runs[0][1] == runs[1][1] == np.count_nonzero(core <= eps)
            yield [name, f"{runs[0][0]:.2f} s", *(beside(runs[0], run) for run in runs[1:])]

    print_table(["Set", "`dbscan`", "`optics` and `cut`", "PyPI's dbscan", "scikit-learn"], rows())


def box() -> None:
    def rows() -> Iterator[list[str]]:
        for name in ("2D-uniform-1M", "3D-uniform-1M", "3D-varden-1M"):
            points = datasets.load(name)
            points %= (side := 1e5 if "varden" in name else 1e3)
            fit = partial(dh.hdbscan, points, **OPTIONS)
            yield [name, f"{least_seconds(partial(fit, boxsize=side)) / least_seconds(fit):.2f}x"]

    print_table(["Set", "Periodic, over open"], rows())


def graph() -> None:
    def rows() -> Iterator[list[str]]:
        for name in ("3D-varden-250k", "3D-varden-2M"):
            lists = KDTree(points := datasets.load(name)).query(points, 16, workers=-1)
            seconds = least_seconds(partial(dh.hdbscan, lists, metric="precomputed", **OPTIONS), 2)
            yield [f"{len(points):,}", f"{seconds:.1f}", f"{1e9 * seconds / lists[0].size:.0f}"]

    print_table(["Points, with 16 neighbours", "Seconds", "Nanoseconds an entry"], rows())


def predict() -> None:
    import hdbscan

    points = datasets.load("3D-varden-100k")
    predictor = dh.hdbscan(points, **OPTIONS).hclust.predictor(points)
    peer = hdbscan.HDBSCAN(100, 9, prediction_data=True).fit(points)
    calls, times = (predictor.predict, partial(hdbscan.approximate_predict, peer)), []
    for row in points[:500, None] + 1.0:
        times.append([timed(call, row)[0] for call in calls])
    own, theirs = 1e3 * np.median(times, axis=0)
    print(f"One row: {own:.2f} ms, and {theirs:.2f} ms with the hdbscan package\n")


def fit_each(points: np.ndarray, min_samples: list[int]) -> None:
    for k in min_samples:
        dh.hdbscan(points, min_samples=k, min_cluster_size=100)


def sweep() -> None:
    """The time of a sweep over eight values of min_samples, as a share of that of eight fits."""

    def rows() -> Iterator[list[str]]:
        for name in SWEEP_SETS:
            points, cells = datasets.load(name), [name]
            for ks in SWEPT:
                job = partial(dh.sweep, points, min_samples=ks, min_cluster_size=100)
                own, fits = least_seconds(job, 2), least_seconds(partial(fit_each, points, ks), 2)
                cells.append(f"{own:.1f} s, {own / fits:.0%}")
            yield cells

    print_table(["Set", *(f"`min_samples` {ks[0]} to {ks[-1]}" for ks in SWEPT)], rows())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(hardware(), end="\n\n")
    jobs = {job.__name__: job for job in (dbscan, box, graph, predict, sweep)}
    for chosen in sys.argv[1:] or jobs:
        jobs[chosen]()
