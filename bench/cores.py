"""How a fit uses many cores.

    python -m bench.cores curve [SET]      the real speed-up, from one thread to all of them
    python -m bench.cores project [SET]    a projection to 48 threads, from measured slices

The projection cuts the work for 48 threads, runs the slices one after another, and lays
their measured times out on 48 ideal threads. It knows nothing of memory bandwidth.
"""

import argparse
import heapq
import os
import statistics
import time
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any
from unittest import mock

import numpy as np

import dask_hclust as dh
from bench import datasets
from bench.measure import hardware, print_table, timed
from dask_hclust.runtime.pool import Pool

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


def project(points: np.ndarray, n_threads: int) -> None:
    shared, laid_out = Counter[str](), Counter[str]()

    def traced(pool: Any, job: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        outcomes, slices = [], []
        for item in items:
            started = time.perf_counter()
            outcomes.append(job(item))
            slices.append(time.perf_counter() - started)
        if len(slices) > 1 and pool.n_threads > 1:
            phase = pool._on_slice.__self__.current
            shared[phase] += sum(slices)
            laid_out[phase] += makespan(slices, n_threads)
        return outcomes

    one_thread = min(timed(fit, points, 1)[0] for _ in range(2))
    with mock.patch.object(Pool, "map", traced):
        total, seconds = timed(fit, points, n_threads)
    seconds["between phases"] = total - sum(seconds.values())
    serial = {phase: seconds[phase] - shared[phase] for phase in seconds}
    path = {phase: serial[phase] + laid_out[phase] for phase in seconds}
    columns = seconds, serial, path
    rows = [[phase, *(f"{column[phase]:.3f}" for column in columns)] for phase in seconds]
    rows.append(["all", *(f"{sum(column.values()):.3f}" for column in columns)])
    print_table(["Phase", "Work (s)", "Serial (s)", "Critical path (s)"], rows)
    print(
        f"One thread takes {one_thread:.2f} s, of which {sum(serial.values()) / one_thread:.1%} is "
        f"serial. Projected, not measured, on {n_threads} threads: "
        f"{one_thread / sum(path.values()):.1f}x."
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
        project(points, args.threads)


if __name__ == "__main__":
    main()
