"""How a fit uses many cores.

    python -m bench.cores curve [SET]      the real speed-up, from one thread to all of them
    python -m bench.cores project [SET]    a projection to 48 threads, from measured slices

The projection cuts the work for 48 threads, runs the slices one after another, and lays
their median times out on 48 ideal threads. It knows nothing of memory bandwidth.
"""

import argparse
import heapq
import os
import statistics
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import dask_hclust as dh
from bench import datasets
from bench.measure import hardware, print_table, timed
from dask_hclust.kernels.runtime.pool import Pool

# Assumed: each slice holds the GIL this long, and each map pays this to wake and join threads.
GIL_SECONDS, BARRIER_SECONDS = 30e-6, 200e-6


def fit(points: np.ndarray, n_threads: int) -> dict[str, float]:
    result = dh.hdbscan(points, min_samples=10, min_cluster_size=100, n_threads=n_threads)
    return result.attrs["seconds"]


def curve(points: np.ndarray, repeats: int) -> None:
    cores = os.cpu_count() or 1
    counts = sorted({min(2**power, cores) for power in range(cores.bit_length() + 1)})
    runs = [[timed(fit, points, count)[0] for count in counts] for _ in range(repeats)]
    medians = [statistics.median(times) for times in zip(*runs, strict=True)]
    print_table(
        ["Threads", "Seconds", "Speed-up"],
        ([n, f"{s:.2f}", f"{medians[0] / s:.2f}x"] for n, s in zip(counts, medians, strict=True)),
    )


def makespan(slices: list[float], n_threads: int) -> float:
    if len(slices) < 2:
        return sum(slices)
    free_at = [0.0] * n_threads
    for number, seconds in enumerate(slices):
        heapq.heapreplace(free_at, max(free_at[0], number * GIL_SECONDS) + seconds)
    return max(free_at) + BARRIER_SECONDS


class Step(NamedTuple):
    """One map of the pool, with the time since the one before."""

    phase: str
    seconds: list[float]  # outside any map, then of each slice


def trace(points: np.ndarray, n_threads: int) -> list[Step]:
    steps, last = [], time.perf_counter()

    def lap() -> float:
        nonlocal last
        before, last = last, time.perf_counter()
        return last - before

    def one_by_one(pool: Any, job: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        if pool.n_threads == 1:  # its work counts towards the slice, or the gap, that it is in
            return [job(item) for item in items]
        steps.append(
            step := Step(pool._on_slice.__self__.current if pool._on_slice else "result", [lap()])
        )
        outcomes = []
        for item in items:
            outcomes.append(job(item))
            step.seconds.append(lap())
        return outcomes

    with mock.patch.object(Pool, "map", one_by_one):
        fit(points, n_threads)
    return [*steps, Step(steps[-1].phase, [lap()])]


def project(points: np.ndarray, n_threads: int, repeats: int) -> None:
    runs = [(timed(fit, points, 1)[0], trace(points, n_threads)) for _ in range(repeats)]
    one_thread = statistics.median(seconds for seconds, _ in runs)
    phases: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(3))
    for same in zip(*(steps for _, steps in runs), strict=True):  # every run has the same slices
        gap, *slices = np.median([step.seconds for step in same], axis=0).tolist()
        alone = sum(slices) if len(slices) < 2 else 0
        phases[same[0].phase] += gap + np.array([sum(slices), alone, makespan(slices, n_threads)])
    _, serial, path = phases["all"] = sum(phases.values())
    print_table(
        ["Phase", "Work (s)", "Serial (s)", "Critical path (s)"],
        ([phase, *(f"{value:.2f}" for value in row)] for phase, row in phases.items()),
    )
    print(
        f"One thread takes {one_thread:.1f} s, of which {serial / one_thread:.1%} is serial. "
        f"Projected, not measured, on {n_threads} threads: {one_thread / path:.1f}x."
    )


def main() -> None:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    parser.add_argument("table", choices=["curve", "project"])
    parser.add_argument("set", nargs="?", default="3D-varden-10M")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--threads", type=int, default=48, help="to project to")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", ".*pile of equal rows")
    points = datasets.load(args.set)
    fit(points[:100_000], 1)
    print(f"{args.set} on {hardware()}\n")
    if args.table == "curve":
        curve(points, args.repeats)
    else:
        project(points, args.threads, args.repeats)


if __name__ == "__main__":
    main()
