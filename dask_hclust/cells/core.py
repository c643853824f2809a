"""Core distances as Dask tasks: search each cell, then settle the points near its borders."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed

from dask_hclust.cells.layout import Layout
from dask_hclust.execution.cancel import task_pool
from dask_hclust.execution.scheduler import Scheduler, part, task
from dask_hclust.spatial.border import Queries, crossings, halo, points_at, settle
from dask_hclust.spatial.build import Branches, add_trunk, grow
from dask_hclust.spatial.knn import core_keys
from dask_hclust.spatial.rows import Rows, join_rows
from dask_hclust.spatial.scan import refuse_vanishing


class CellKeys(NamedTuple):
    """The core keys of one cell, in its tree's order."""

    rows: np.ndarray
    keys: np.ndarray
    border: np.ndarray  # the positions whose keys other cells may still lower


def grow_cells(pieces: Sequence[Sequence[Delayed]], shared: Delayed) -> list[Delayed]:
    """Each cell's grove, from its pieces. `shared` holds the layout."""
    return [task(_grow, shared, *own) for own in pieces]


def search_cells(scheduler: Scheduler, groves: list[Delayed], shared: Delayed) -> list[Delayed]:
    """Each cell's final CellKeys.

    The search within cells runs first. It tells which cells border on which, and only those
    get tasks between them.
    """
    n_cells = len(groves)
    searched = [task(_search, shared, cell, grove) for cell, grove in enumerate(groves)]
    found, sent, targets = ([part(both, i) for both in searched] for i in range(3))
    targets, kept = scheduler.run(targets, keep=found + sent)
    found, sent = kept[:n_cells], kept[n_cells:]

    requests = [{cell: part(sent[a], cell) for cell in targets[a]} for a in range(n_cells)]
    halos: list[list[Delayed]] = [[] for _ in range(n_cells)]
    for cell in range(n_cells):
        askers = [a for a in range(n_cells) if cell in requests[a]]
        answers = task(_answer, shared, groves[cell], *(requests[a][cell] for a in askers))
        for place, asker in enumerate(askers):
            halos[asker].append(part(answers, place))
    settled = [
        task(_settle, shared, found[cell], requests[cell][cell], *halos[cell])
        if halos[cell]
        else found[cell]
        for cell in range(n_cells)
    ]
    return scheduler.run([task(len, cell) for cell in settled], keep=settled)[1]


def _grow(layout: Layout, *pieces: Rows) -> Branches:
    with task_pool(layout.token) as pool:
        return grow(pool, layout.plan, join_rows(pieces))


def _search(
    layout: Layout, cell: int, grove: Branches
) -> tuple[CellKeys, dict[int, Queries], list[int]]:
    with task_pool(layout.token) as pool:
        tree = add_trunk(pool, layout.plan, grove, layout.norm)
        keys = core_keys(pool, tree, layout.k)
        if layout.k > 1:
            refuse_vanishing(pool, tree, keys)
        crossing = crossings(pool, tree, keys, layout.plan.for_kernels(), layout.cell_of, cell)
    sent = {other: Queries(points_at(tree, at), keys[at]) for other, at in crossing.items()}
    border = np.unique(np.concatenate([np.empty(0, np.int32), *crossing.values()]))
    if len(border):
        # The cell's own k nearest are at the bound itself, not under it.
        sent[cell] = Queries(points_at(tree, border), np.nextafter(keys[border], np.inf))
    return CellKeys(tree.index, keys[: len(tree.index)], border), sent, list(sent)


def _answer(layout: Layout, grove: Branches, *requests: Queries) -> list[Rows]:
    with task_pool(layout.token) as pool:
        tree = add_trunk(pool, layout.plan, grove, layout.norm)
        return [halo(pool, tree, queries, layout.k) for queries in requests]


def _settle(layout: Layout, found: CellKeys, border: Queries, *halos: Rows) -> CellKeys:
    keys = found.keys.copy()  # the worker's own copy must stay as it is
    with task_pool(layout.token) as pool:
        keys[found.border] = settle(pool, border, join_rows(halos), layout.k, layout.norm)
    return CellKeys(found.rows, keys, found.border[:0])
