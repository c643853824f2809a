"""Fits in cells: the largest, under a memory limit, and their CPU beside one node's."""

import contextlib
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import dask.array as da
import numpy as np
import zarr
from distributed import Client

import dask_hclust as dh
from bench.measure import print_table, timed
from bench.scale.cluster_audit import audit
from bench.scale.setting import (
    CHUNK,
    OPTIONS,
    family_peak,
    generate_zarr,
    places,
    warm_cluster,
)
from dask_hclust.cells import joining
from dask_hclust.cells.search import Layout
from dask_hclust.fit import searching

_GIB = 2**30


def from_zarr(folder: Path, millions: int = 300) -> None:
    path = folder / "points.zarr"
    places(millions * 10**6, 3).to_zarr(path)
    _fit_within(folder, path, da.from_zarr(path), worker_limit="2.5GiB", limit=8 * _GIB)


def billion(folder: Path, millions: int = 1000) -> None:
    points = places(millions * 10**6, 2)
    kept = ["labels", "probabilities"]
    _fit_within(folder, points, points, worker_limit="4GiB", limit=16 * _GIB, variables=kept)


def cpu(folder: Path, millions: int = 100) -> None:
    path, rows = generate_zarr(folder / "points.zarr", millions * 10**6 // CHUNK), []
    with warm_cluster(memory_limit="2.5GiB") as client:
        before = _cpu_seconds(client)
        result = dh.hdbscan(path, mst_on="cells", store=folder / "cells.zarr", **OPTIONS)
        in_cells, outside = _cpu_seconds(client) - before
    rows.append(["In cells, from Zarr to a store", f"{in_cells:.0f}", f"{outside / in_cells:.1%}"])
    print({name: round(value, 1) for name, value in result.attrs["seconds"].items()})
    points, before = zarr.open_array(path)[:], time.process_time()
    whole = dh.hdbscan(points, **OPTIONS)
    on_one_node = time.process_time() - before
    rows.append(["On one node, in memory", f"{on_one_node:.0f}", ""])
    print_table(["Fit", "CPU seconds", "Outside the tasks"], rows)
    same = ["core_distances", "labels", "probabilities", "outlier_scores", "cluster_stability"]
    for name in same:
        assert np.array_equal(result[name].values, whole[name].values), name
    print(f"{in_cells / on_one_node:.2f} times the CPU, and the same bits in {', '.join(same)}.")


def _fit_within(
    folder: Path, data: Any, points: Any, worker_limit: str, limit: int, **options: Any
) -> None:
    fit = partial(dh.hdbscan, store=folder / "result.zarr", mst_on="cells", progress=True)
    with warm_cluster(memory_limit=worker_limit) as client, _watching_cells() as seen:
        workers, before = set(client.nthreads()), _cpu_seconds(client)
        with family_peak() as peak:
            seconds, result = timed(fit, data, **OPTIONS, **options)
        in_all, _ = _cpu_seconds(client) - before
        assert set(client.nthreads()) == workers, "a worker was killed"
    figures = {
        "Cells": seen["layout"].cell_of[-1] + 1,
        "Items": f"{seen['n_items'] / len(points):.1%}",
        "Minutes": f"{seconds / 60:.1f}",
        "CPU minutes": f"{in_all / 60:.1f}",
        "Memory (GiB)": f"{peak.memory / _GIB:.1f}",
        "Disk (GiB)": f"{peak.disk / _GIB:.0f}",
    }
    print_table(["Points", *figures], [[f"{len(points):,} x {points.shape[1]}", *figures.values()]])
    print(audit(points, result, partial(_cell_of, seen["layout"])))
    assert peak.memory <= limit


def _cpu_seconds(client: Client) -> np.ndarray:
    """(of all processes, of this one and the workers' event loops)"""
    own = time.process_time()
    clocks = time.process_time, time.thread_time
    return np.array([own + sum(client.run(clock).values()) for clock in clocks])


@contextlib.contextmanager
def _watching_cells() -> Iterator[dict[str, Any]]:
    seen: dict[str, Any] = {}
    deal_rows, span_cells = searching.deal_rows, joining.span_cells

    def dealing(*arguments: Any) -> Any:
        seen["layout"] = (dealt := deal_rows(*arguments)).layout
        return dealt

    def spanning(*arguments: Any) -> Any:
        seen["n_items"] = (outlined := span_cells(*arguments)).n_items
        return outlined

    with (
        mock.patch.object(searching, "deal_rows", dealing),
        mock.patch.object(joining, "span_cells", spanning),
    ):
        yield seen


def _cell_of(layout: Layout, points: np.ndarray) -> np.ndarray:
    plan, node = layout.plan, np.zeros(len(points), int)
    for _ in range(plan.depth):
        node = plan.left[node] + (points[np.arange(len(points)), plan.axis[node]] >= plan.cut[node])
    return layout.cell_of[plan.bucket[node]]
