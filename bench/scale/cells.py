"""Fits in cells: the largest, under a memory limit, and their CPU beside one node's."""

import contextlib
import os
import resource
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import dask
import dask.array as da
import numpy as np
import zarr
from distributed import Client

import dask_hclust as dh
from bench.measure import print_table, timed
from bench.scale.cluster_audit import audit
from bench.scale.setting import CHUNK, OPTIONS, family_peak, generate_zarr, places, warm_cluster
from dask_hclust.stages import core, join
from dask_hclust.stages.core import CellLayout

_GIB, _IDLE_SECONDS = 2**30, 10


def from_zarr(folder: Path, millions: int = 300) -> None:
    path = folder / "points.zarr"
    places(millions * 10**6, 3).to_zarr(path)
    _fit_within(folder, path, da.from_zarr(path), worker_limit="2.5GiB", limit=8 * _GIB)


def billion(folder: Path, millions: int = 1000) -> None:
    points = places(millions * 10**6, 2)
    kept = ["labels", "probabilities"]
    _fit_within(folder, points, points, worker_limit="4GiB", limit=16 * _GIB, variables=kept)


def cpu(folder: Path, millions: int = 100) -> None:
    path = generate_zarr(folder / "points.zarr", millions * 10**6 // CHUNK)
    with _scratch_in(folder), warm_cluster(memory_limit="2.5GiB") as client:
        before = _cpu_seconds(client)
        time.sleep(_IDLE_SECONDS)
        idle = (_cpu_seconds(client) - before) / _IDLE_SECONDS
        before, store = _cpu_seconds(client), folder / "cells.zarr"
        in_system = _system_seconds(client)
        seconds, result = timed(dh.hdbscan, path, mst_on="cells", store=store, **OPTIONS)
        spent, in_system = _cpu_seconds(client) - before, _system_seconds(client) - in_system
    print({name: round(value, 1) for name, value in result.attrs["seconds"].items()})
    print_table(
        ["CPU seconds", "In all", "Caller", "Scheduler", "Workers' loops", "Outside the tasks"],
        (
            [name, *(f"{part:.1f}" for part in parts), f"{parts[1:].sum() / parts[0]:.1%}"]
            for name, parts in [("Spent", spent), ("Less idling", spent - idle * seconds)]
        ),
    )
    points, started = zarr.open_array(path)[:], time.process_time()
    own_system, whole = os.times().system, dh.hdbscan(points, **OPTIONS)
    on_one_node, own_system = time.process_time() - started, os.times().system - own_system
    print(f"The operating system took {in_system:.0f} s in cells, {own_system:.0f} s in memory.")
    same = ["core_distances", "labels", "probabilities", "outlier_scores", "cluster_stability"]
    for name in same:
        assert np.array_equal(result[name].values, whole[name].values), name
    print(
        f"That is {spent[0] / on_one_node:.2f} times the {on_one_node:.0f} s of the fit in memory, "
        f"with the same bits in {', '.join(same)}."
    )


def _fit_within(
    folder: Path, data: Any, points: Any, worker_limit: str, limit: int, **options: Any
) -> None:
    fit = partial(dh.hdbscan, store=folder / "result.zarr", mst_on="cells", progress=True)
    with (
        _scratch_in(folder),
        warm_cluster(memory_limit=worker_limit) as client,
        _watching_cells() as seen,
    ):
        workers, before = set(client.nthreads()), _cpu_seconds(client)
        n_tasks = client.cluster.scheduler.n_tasks
        with family_peak() as peak:
            seconds, result = timed(fit, data, **OPTIONS, **options)
        in_all, in_caller, *_ = _cpu_seconds(client) - before
        n_tasks = client.cluster.scheduler.n_tasks - n_tasks
        assert set(client.nthreads()) == workers, "a worker was killed"
    figures = {
        "Cells": seen["layout"].cell_of[-1] + 1,
        "Items": f"{seen['n_items'] / len(points):.1%}",
        "Minutes": f"{seconds / 60:.1f}",
        "CPU minutes": f"{in_all / 60:.1f}",
        "In the caller": f"{in_caller / in_all:.1%}",
        "Tasks": f"{n_tasks:,}",
        "Caller (GiB)": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f}",
        "Memory (GiB)": f"{peak.memory / _GIB:.1f}",
        "Disk (GiB)": f"{peak.disk / _GIB:.0f}",
    }
    print({name: round(value, 1) for name, value in result.attrs["seconds"].items()})
    print_table(["Points", *figures], [[f"{len(points):,} x {points.shape[1]}", *figures.values()]])
    print(audit(points, result, partial(_cell_of, seen["layout"])))
    assert peak.memory <= limit


def _scratch_in(folder: Path) -> Any:
    """As on a real cluster, where the scratch is also what a killed job resumes from."""
    return dask.config.set({"hclust.scratch": str(folder / "scratch")})


def _cpu_seconds(client: Client) -> np.ndarray:
    """(of all processes, this one but for its event loop, that loop, the workers' loops)"""
    own, loop = time.process_time(), client.run_on_scheduler(time.thread_time)
    workers, loops = (sum(client.run(c).values()) for c in (time.process_time, time.thread_time))
    return np.array([own + workers, own - loop, loop, loops])


def _system_seconds(client: Client) -> float:
    return os.times().system + sum(client.run(lambda: os.times().system).values())


@contextlib.contextmanager
def _watching_cells() -> Iterator[dict[str, Any]]:
    seen: dict[str, Any] = {}
    deal_rows, span_cells = core.deal_rows, join.span_cells

    def dealing(*arguments: Any) -> Any:
        seen["layout"] = (dealt := deal_rows(*arguments)).layout
        return dealt

    def spanning(*arguments: Any) -> Any:
        seen["n_items"] = (outlined := span_cells(*arguments)).n_items
        return outlined

    with (
        mock.patch.object(core, "deal_rows", dealing),
        mock.patch.object(join, "span_cells", spanning),
    ):
        yield seen


def _cell_of(layout: CellLayout, points: np.ndarray) -> np.ndarray:
    plan, node = layout.plan, np.zeros(len(points), int)
    for _ in range(plan.depth):
        node = plan.left[node] + (points[np.arange(len(points)), plan.axis[node]] >= plan.cut[node])
    return layout.cell_of[plan.bucket[node]]
