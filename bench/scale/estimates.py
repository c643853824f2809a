"""The memory and the scratch of fits in cells, beside their estimates."""

import ctypes
import gc
import re
from pathlib import Path
from typing import Any

import dask
import dask.array as da

import dask_hclust as dh
from bench.measure import print_table
from bench.scale.setting import CHUNK, Peak, disk_peak, places, warm_cluster

# The points, their features, min_cluster_size and the variables.
_CASES: list[tuple[str, int, int, Any]] = [
    ("uniform", 2, 5, ["labels"]),
    ("places", 2, 100, ["labels", "probabilities"]),
    ("uniform", 3, 5, None),
    ("places", 3, 100, None),
    ("places", 3, 100, ["labels"]),
    ("uniform", 2, 100, "all"),
    ("uniform", 4, 100, ["labels"]),
    ("uniform", 2, 5, None),
]
_CELL = 2_000_000


def report(millions: int = 32) -> None:
    n_rows, rows = millions * 10**6, []
    for kind, n_features, size, variables in _CASES:
        with (
            dask.config.set({"hclust.cell-size": _CELL}),
            warm_cluster(threads_per_worker=1) as client,
        ):
            shape = n_rows, n_features
            uniform = da.random.default_rng(0).random(shape, chunks=(CHUNK, -1))
            points = places(*shape) if kind == "places" else uniform
            options = {"min_cluster_size": size, "variables": variables}
            fitting = {"mst_on": "cells", "min_samples": min(size, 10), **options}
            with dask.config.set({"hclust.cell-size": 50_000}):  # loads the kernels
                dh.hdbscan(points[:200_000], **fitting)
            gc.collect()
            ctypes.CDLL(None).malloc_trim(0)  # or the caller would reuse what the last case freed
            before = client.run(_restart_peak), _restart_peak()
            with disk_peak(0.05, Peak()) as peak:
                dh.hdbscan(points, **fitting)
            worker = max(own - before[0][name] for name, own in client.run(_peak).items())
            caller = _peak() - before[1]
            memory = dh.estimate_memory(*shape, mst_on="cells", **options)
            scratch = dh.estimate_scratch(*shape, **options)
            rows.append(
                [
                    f"{kind}, {n_features}-D",
                    size,
                    variables or "default",
                    *(f"{used / 2**20:.0f}" for used in (worker, caller)),
                    f"{memory / max(worker, caller):.2f}",
                    f"{peak.disk / n_rows:.0f}",
                    f"{scratch / peak.disk:.2f}",
                ]
            )
    heads = ["Points", "Size", "Variables", "Worker (MiB)", "Caller (MiB)", "Estimate over that"]
    print_table([*heads, "Scratch (bytes a row)", "Estimate over that"], rows)


def _peak() -> int:
    status = Path("/proc/self/status").read_text()
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status)[0])


def _restart_peak() -> int:
    Path("/proc/self/clear_refs").write_text("5")
    return _peak()
