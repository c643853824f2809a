"""Size, memory and clusters.

huge          100 million points from Zarr to a store on one node, beside 10 million, and audited
cells-cpu     100 million points in cells, beside the fit on one node
cells-zarr    300 million 3-D points from Zarr within 8 GiB, and audited
billion       a billion 2-D points within 16 GiB, and audited; it needs 60 GiB of temporary disk
estimates     the memory and the scratch of fits in cells, beside their estimates
out-of-core   core distances of twice as much data as the workers may hold
cluster       a set from Zarr on a warm two-worker LocalCluster, beside the call in memory
graph         the tasks and the time for 10,000 tiny chunks, on eight workers of six threads
memory        peak memory beside its estimate, and at min_samples=2000
interrupt     how soon Ctrl-C returns, in each phase
"""

import argparse
import os
import signal
import statistics
import tempfile
import threading
import time
import warnings
from pathlib import Path
from typing import Any
from unittest import mock

import dask
import dask.array as da
import numpy as np
import zarr

import dask_hclust as dh
from bench import datasets
from bench.measure import hardware, print_table, timed
from bench.scale import audit, cells, estimates, footprint
from bench.scale.setting import CHUNK, OPTIONS, family_peak, generate_zarr, warm_cluster, write_zarr
from dask_hclust.blocks.progress import Progress


def huge(folder: Path) -> None:
    rows = []
    for millions in (10, 100):
        path = generate_zarr(folder / f"{millions}.zarr", millions * 10**6 // CHUNK)
        with warm_cluster(), family_peak() as peak:
            seconds, result = timed(dh.hdbscan, path, store=folder / f"{millions}.out", **OPTIONS)
        print({name: round(value, 1) for name, value in result.attrs["seconds"].items()})
        rows.append(
            [millions, f"{seconds:.1f}", f"{seconds / millions:.2f}", f"{peak.memory / 2**30:.1f}"]
        )
    print_table(
        ["Million points", "Seconds", "Seconds a million", "Peak, all processes (GiB)"], rows
    )

    points, rng = zarr.open_array(path)[:], np.random.default_rng(0)
    n_points, core = len(points), result.core_distances.values
    assert result.linkage[-1, 3] == result.node_size[0] == n_points
    np.testing.assert_array_equal(np.bincount(result.labels.values + 1)[1:], result.cluster_size)
    audit.check_core_distances(points, core, 10, rng.integers(n_points, size=20))
    # Most edges cut off one point, so half the picks are among the heaviest.
    picks = np.unique(
        [*rng.integers(n_points - 1, size=8), *(n_points - 2 - 4 ** np.arange(2, 10))]
    )
    edges, weights = result.mst_edges.values, result.mst_weights.values
    audit.check_lightest_across_cuts(points, core, edges, weights, picks)
    print(f"It spans, its sizes are exact, and 20 core distances and {len(picks)} edges hold.")


def out_of_core(folder: Path) -> None:
    limit = 600 * 10**6
    path = generate_zarr(folder / "points.zarr", 4 * limit // (24 * CHUNK), pile=0.25)
    with warm_cluster(memory_limit=limit, threads_per_worker=1) as client:
        before = client.run(os.getpid)
        seconds, core = timed(dh.core_distances, path, min_samples=10)
        assert client.run(os.getpid) == before, "a worker was killed"
    points = zarr.open_array(path)[:]
    rows = np.random.default_rng(0).integers(len(points), size=8)
    audit.check_core_distances(points, core.values, 10, rows)
    print(
        f"{points.nbytes / 1e9:.1f} GB of points, a quarter of them equal, on two workers of "
        f"{limit / 1e9:.1f} GB: {seconds:.0f} s, and no worker was killed."
    )


def cluster(folder: Path, name: str) -> None:
    points = datasets.load(name)
    path, runs = write_zarr(folder / "points.zarr", points), []
    with warm_cluster():
        for _ in range(3):
            in_memory, weights = timed(lambda: dh.hdbscan(points, **OPTIONS).mst_weights.values)
            from_zarr, result = timed(dh.hdbscan, path, **OPTIONS)
            np.testing.assert_array_equal(result.mst_weights, weights)
            print({name: round(value, 2) for name, value in result.attrs["seconds"].items()})
            runs.append((in_memory, from_zarr))
            del result, weights
    in_memory, from_zarr = map(statistics.median, zip(*runs, strict=True))
    print(f"{in_memory:.2f} s in memory, {from_zarr:.2f} s from Zarr: {from_zarr / in_memory:.2f}x")


def graph(folder: Path) -> None:
    path = folder / "points.zarr"
    zarr.create_array(path, data=datasets.make("3D-uniform-1M"), chunks=(100, 3))
    with warm_cluster(n_workers=8, threads_per_worker=6, memory_limit="2GiB") as client:
        scheduler = client.cluster.scheduler
        reading, _ = timed(da.from_zarr(path).compute)
        before = scheduler.n_tasks
        seconds, _ = timed(dh.hdbscan, path, **OPTIONS)
        n_tasks = scheduler.n_tasks - before
    print(f"{seconds:.1f} s in {n_tasks:,} tasks, where Dask reads the chunks in {reading:.1f} s")


def seconds_to_stop(phase: str, data: Any, **options: Any) -> float:
    sent: list[float] = []

    def press() -> None:
        sent.append(time.perf_counter())
        os.kill(os.getpid(), signal.SIGINT)

    timer = threading.Timer(0.05, press)

    def advance(progress: Progress, *_: int) -> None:
        if progress.current == phase and timer.ident is None:
            timer.start()

    try:
        with mock.patch.object(Progress, "advance", advance):
            dh.hdbscan(data, **OPTIONS, **options)
        time.sleep(1)
    except KeyboardInterrupt:
        return time.perf_counter() - sent[0]
    raise AssertionError(f"there is no phase {phase!r}")


def interrupt(folder: Path) -> None:
    signal.signal(signal.SIGINT, signal.default_int_handler)
    points = datasets.make("3D-varden-10M")
    path = write_zarr(folder / "points.zarr", points)
    phases = [
        "read",
        "k-d tree",
        "core distances",
        "spanning tree",
        "sort",
        "dendrogram",
        "clusters",
    ]
    dh.hdbscan(da.from_array(points[:200_000], 50_000))
    times = {"in memory": [seconds_to_stop(phase, points) for phase in phases]}
    times["in memory"].append(seconds_to_stop("save", points, store=folder / "result"))
    times["threads"] = [seconds_to_stop(phase, path) for phase in [*phases[:3], "gather"]]
    with warm_cluster():
        times["cluster"] = [seconds_to_stop(phase, path, mst_on="worker") for phase in phases[:4]]
    print_table(
        ["Input", "Slowest phase (s)"], ([way, f"{max(t):.2f}"] for way, t in times.items())
    )


def main() -> None:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    commands = {
        "huge": huge,
        "cells-cpu": lambda folder: cells.cpu(folder, *args.millions),
        "cells-zarr": lambda folder: cells.from_zarr(folder, *args.millions),
        "billion": lambda folder: cells.billion(folder, *args.millions),
        "estimates": lambda _: estimates.report(*args.millions),
        "out-of-core": out_of_core,
        "cluster": lambda folder: cluster(folder, args.set),
        "graph": graph,
        "memory": lambda _: footprint.report(),
        "interrupt": interrupt,
    }
    parser.add_argument("command", choices=commands)
    parser.add_argument("set", nargs="?", default="3D-varden-10M", help="for `cluster`")
    parser.add_argument("--millions", type=int, nargs=1, default=[], help="for the fits in cells")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", ".*pile of equal rows")
    print(hardware(), end="\n\n")
    with tempfile.TemporaryDirectory() as folder, dask.config.set({"temporary-directory": folder}):
        commands[args.command](Path(folder))


if __name__ == "__main__":
    main()
