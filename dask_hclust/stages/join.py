"""The reachability plot of all points, from the cells' trees and a skeleton of their borders."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from dask_hclust.blocks.columns import Block, Columns, columns_of, kept, release
from dask_hclust.blocks.runner import Runner, keep
from dask_hclust.kernels.hierarchy.dendrogram import RootedTree, build_dendrogram, sort_edges
from dask_hclust.kernels.mst.graph import Edges
from dask_hclust.kernels.mst.spanning import Method, span
from dask_hclust.kernels.runtime.arrays import count_from, gather
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.skeleton import crossing
from dask_hclust.kernels.skeleton.items import Items, find_items, other_cells
from dask_hclust.kernels.skeleton.joints import (
    CellTree,
    Cuts,
    Joints,
    find_joints,
    join_cells,
    plot_cell,
)
from dask_hclust.kernels.skeleton.levels import Levels, make_levels
from dask_hclust.kernels.spatial.build import Branches
from dask_hclust.kernels.spatial.tree import Norm, padded
from dask_hclust.stages.core import CellLayout, SearchedCells, tree_of

Admit = Callable[[int], None]  # raises unless the caller has room for so many items
ToDistances = Sequence[Callable[[Pool, np.ndarray], np.ndarray]]  # of edge keys, and of core keys

_NO_EDGES = Edges(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))


class CellHandles(NamedTuple):
    tree: CellTree
    rows: np.ndarray  # by position
    core: np.ndarray


class Outlined(NamedTuple):
    cells: list[CellHandles]
    coordinates: list[Any]
    items: list[Items]
    n_items: int
    bounds: np.ndarray  # of the cells' positions


class Joined(NamedTuple):
    cells: list[CellHandles]
    cuts: list[Cuts]
    bars: np.ndarray  # of the joints


def span_cells(runner: Runner, cells: SearchedCells, k: int) -> Outlined:
    """Each cell's own spanning tree and items."""
    bounds, boxes = cells.core.bounds, runner.share(cells.boxes)
    core = cells.core.release().handles
    coordinates = [branches.coordinates for branches in cells.branches]
    rows = [branches.index for branches in cells.branches]
    jobs = [(b, core[n], cells.layout, boxes, n, k) for n, b in enumerate(release(cells.branches))]
    trees, items, counts = zip(*runner.map(_span_cell, jobs), strict=True)
    spanned = list(map(CellHandles, trees, rows, core))
    return Outlined(spanned, coordinates, list(items), sum(counts), bounds)


def join(
    pool: Pool, runner: Runner, found: Outlined, norm: Norm, start: int, admit: Admit
) -> Joined:
    """How the cells' trees are cut and joined into one. The caller finds that from their items."""
    edges = _crossing_edges(pool, runner, found, norm, admit) if len(found.cells) > 1 else _NO_EDGES
    found.coordinates.clear()
    ends = np.unique(np.concatenate(edges[:2]))
    own_ends = np.split(ends, ends.searchsorted(found.bounds[1:-1]))
    jobs = [
        (cell.tree, cell.rows, own - first, start)
        for cell, own, first in zip(found.cells, own_ends, found.bounds.tolist(), strict=False)
    ]
    joints = runner.fetch(runner.map(_find_joints, jobs))
    return Joined(found.cells, *join_cells(pool, joints, found.bounds, edges, start))


def plot_cells(
    runner: Runner, joined: Joined, distances: ToDistances, wanted: Collection[str]
) -> Columns:
    """Each cell's plot: "rows", "bars", and what is wanted of "core", "parents" and "keys".

    With the keys, `sort_columns` merges the plots into Prim's order.
    """
    skeleton = runner.share(make_levels(joined.bars))
    jobs = [
        (cell, cuts, skeleton, distances, wanted)
        for cell, cuts in zip(release(joined.cells), joined.cuts, strict=True)
    ]
    return columns_of(runner, runner.map(_plot_cell, jobs))


def _crossing_edges(pool: Pool, runner: Runner, found: Outlined, norm: Norm, admit: Admit) -> Edges:
    admit(found.n_items)
    items = crossing.joined_items(runner.fetch(release(found.items)), found.bounds)
    edges, singles, opened = crossing.outline(pool, items, found.bounds, norm)
    del items
    if not len(opened):
        return edges
    admit(len(singles.core) + int((opened[:, 1] - opened[:, 0]).sum()))
    cell_of = found.bounds.searchsorted(opened[:, 0], "right") - 1
    jobs = [
        (found.coordinates[n], found.cells[n].core, opened[cell_of == n], int(found.bounds[n]))
        for n in np.unique(cell_of).tolist()
    ]
    sites = [singles, *runner.fetch(runner.map(_open_patches, jobs))]
    more = crossing.settle_doubts(pool, sites, found.bounds, norm)
    return Edges._make(map(np.concatenate, zip(edges, more, strict=True)))


def _span_cell(
    pool: Pool,
    branches: Branches,
    keys: np.ndarray,
    layout: CellLayout,
    boxes: np.ndarray,
    number: int,
    k: int,
) -> tuple[CellTree, Items, int]:
    tree, core = tree_of(pool, branches, layout), padded(pool, keys)
    found = span(pool, tree, core, Method(k, start=int(tree.index[0])))
    ranked = sort_edges(pool, RootedTree(found.parent, found.keys, count_from(pool, 0, len(keys))))
    del found
    own = CellTree(ranked.predecessor.copy(), ranked.weights, ranked.index)
    _, ordering, bars = build_dendrogram(pool, ranked, with_linkage=False)
    del ranked
    others = other_cells(layout.plan, boxes, layout.cell_of == number)
    items = find_items(pool, tree, core, ordering, bars, others)
    return keep(own), keep(items), len(items.core)


def _open_patches(
    coordinates: np.ndarray, core: np.ndarray, ranges: np.ndarray, first: int
) -> crossing.Sites:
    positions = np.concatenate([np.arange(*pair, dtype=np.int64) for pair in ranges.tolist()])
    own = positions - first
    return keep(crossing.Sites(positions, np.ascontiguousarray(coordinates[:, own].T), core[own]))


def _find_joints(
    pool: Pool, tree: CellTree, rows: np.ndarray, ends: np.ndarray, start: int
) -> Joints:
    return keep(find_joints(pool, tree, rows, np.append(ends, np.flatnonzero(rows == start))))


def _plot_cell(
    pool: Pool,
    cell: CellHandles,
    cuts: Cuts,
    skeleton: Levels,
    distances: ToDistances,
    wanted: Collection[str],
) -> dict[str, Block]:
    plot = plot_cell(pool, cell.tree, cell.rows, cuts, skeleton, "parents" in wanted)
    of_edges, of_cores = distances
    columns = {"rows": gather(pool, cell.rows, plot.positions), "bars": of_edges(pool, plot.bars)}
    if "core" in wanted:
        columns["core"] = of_cores(pool, gather(pool, cell.core, plot.positions))
    if "parents" in wanted:
        columns["parents"] = plot.parent_rows
    if "keys" in wanted:
        columns |= {"major": plot.slots, "minor": plot.heights}
    return kept(columns)
