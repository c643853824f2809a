"""Core keys in cells of space: search each cell, then settle the points near its borders.

A cell is a range of the plan's buckets, and one job's work. One after another, the cells hold the
positions of the k-d tree that a single process would build.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from dask_hclust.blocks.chunks import groups
from dask_hclust.blocks.columns import Arrays, Block, Blocks, even_bounds, joined, kept, release
from dask_hclust.blocks.exchange import by_target, shuffle
from dask_hclust.blocks.runner import Runner, call, keep
from dask_hclust.kernels.runtime.arrays import count_from, index_type, kernel_ready
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.border import Queries, crossings, halo, points_at, settle
from dask_hclust.kernels.spatial.build import Branches, add_trunk, grow
from dask_hclust.kernels.spatial.knn import core_keys, refuse_vanishing
from dask_hclust.kernels.spatial.plan import UNWEIGHTED, Plan, Rows, cells_of, join_rows, make_plan
from dask_hclust.kernels.spatial.tree import ROOT, Norm, Tree


class CellLayout(NamedTuple):
    """What every cell has to know."""

    plan: Plan
    cell_of: np.ndarray  # by bucket, ascending
    norm: Norm
    n_rows: int  # of the input


class Dealt(NamedTuple):
    """The points of each cell. The stage that takes them leaves `pieces` empty."""

    layout: CellLayout
    pieces: list[list[Any]]  # handles of each cell's rows as columns, in row order
    bounds: np.ndarray  # of the cells' positions


class SearchedCells(NamedTuple):
    layout: Any  # a handle
    branches: list[Branches]  # of handles
    core: Blocks  # keys by position, a block for each cell
    boxes: np.ndarray  # of the buckets; inside out for an empty one


class _Grown(NamedTuple):
    branches: Branches
    boxes: dict[int, np.ndarray]


class _Searched(NamedTuple):
    grown: _Grown
    core: Block
    border: Any  # (the positions whose keys other cells may lower, their queries, their own halo)
    queries: dict[int, Queries]  # for each other cell


def deal_rows(
    runner: Runner, blocks: list[Any], lengths: Sequence[int], whole: CellLayout, most: int
) -> Dealt:
    """Divide `whole` into cells of about `most` at the most, and send the blocks' rows there."""
    n_cells, samples = len(even_bounds(runner, sum(lengths), most)) - 1, whole.plan.samples
    middles = np.cumsum(samples) - samples / 2
    wanted = (middles * n_cells / max(samples.sum(), 1)).astype(np.int64)
    layout = whole._replace(cell_of=np.unique(wanted, return_inverse=True)[1])
    shared, longest = runner.share(layout), min(sum(lengths) // n_cells + max(lengths) // 2, most)
    jobs = [(blocks[group], shared) for group in groups(lengths, longest)]
    blocks.clear()  # so that each goes as soon as its job ends
    received = shuffle(runner, deal_columns, jobs, int(layout.cell_of[-1]) + 1)
    sizes = np.array([own.length for own in received])
    # The buckets of a cell without points go to a neighbour.
    cell_of = np.maximum(np.cumsum(sizes > 0) - 1, 0)[layout.cell_of]
    pieces = [own.pieces for own in received if own.length]
    return Dealt(layout._replace(cell_of=cell_of), pieces, np.cumsum([0, *sizes[sizes > 0]]))


def one_cell(sample: Rows, norm: Norm, n_rows: int) -> CellLayout:
    """The layout of all space, from a sample of the rows."""
    plan = make_plan(sample.points, sample.index)
    return CellLayout(plan, np.zeros(len(plan.samples), np.int64), norm, n_rows)


def as_columns(rows: Rows, is_weighted: bool) -> Arrays:
    columns = {"points": rows.points, "index": rows.index}
    return columns | {"counts": rows.counts} if is_weighted else columns


def deal_columns(pool: Pool, blocks: list[Arrays], layout: CellLayout) -> tuple[Arrays, np.ndarray]:
    """In a job: the blocks end to end, and each row's cell. They have "points" and "index"."""
    columns = joined(release(blocks))
    columns["index"] = kernel_ready(columns["index"], index_type(layout.n_rows))
    return columns, cells_of(pool, layout.plan, layout.cell_of, as_rows([columns])[0])


def as_rows(pieces: list[Arrays]) -> list[Rows]:
    """In a job: a cell's pieces, which it takes out of the list."""
    return [Rows(p["points"], p["index"], p.get("counts", UNWEIGHTED)) for p in release(pieces)]


def grow_cells(runner: Runner, dealt: Dealt, core: Blocks) -> SearchedCells:
    """The cells, whose core keys are known."""
    layout = runner.share(dealt.layout)
    jobs = [(pieces, layout) for pieces in release(dealt.pieces)]
    return _cells(dealt, layout, runner.map(_grow, jobs), core)


def search_cells(runner: Runner, dealt: Dealt, k: int) -> SearchedCells:
    """The cells, with the keys to each point's k-th nearest."""
    layout, numbers = runner.share(dealt.layout), range(len(dealt.pieces))
    jobs: list[Any] = [(own, layout, cell, k) for cell, own in enumerate(release(dealt.pieces))]
    grown, core, borders, queries = map(list, zip(*runner.map(_search, jobs), strict=True))
    asked = by_target(
        ({other: (cell, own) for other, own in queries[cell].items()} for cell in numbers),
        len(numbers),
    )
    jobs = [(grown[cell].branches, layout, asked[cell], k) for cell in numbers if asked[cell]]
    del queries, asked
    halos = by_target(runner.map(_answer, jobs), len(numbers))
    unsettled = [cell for cell in numbers if halos[cell]]
    jobs = [(core[c].handle, borders[c], halos[c], k, dealt.layout.norm) for c in unsettled]
    for cell in unsettled:
        core[cell] = borders[cell] = None
    del halos
    for cell, block in zip(unsettled, runner.map(_settle, jobs), strict=True):
        core[cell] = block
    return _cells(dealt, layout, grown, Blocks(runner, core))


def try_a_cell(runner: Runner, dealt: Dealt, trial: Callable[..., Any]) -> Any:
    """What trial(tree) gives for the first cell. It is called as a job's function is."""
    return runner.map(_try, [(dealt.pieces[0], runner.share(dealt.layout), trial)])[0]


def tree_of(pool: Pool, branches: Branches, layout: CellLayout) -> Tree:
    """Where rows have 64 bits, its index has the positions in their place, as kernels take 32."""
    if branches.index.dtype != np.int32:
        branches = branches._replace(index=count_from(pool, 0, len(branches.index)))
    return add_trunk(pool, layout.plan, branches, layout.norm)


def _cells(dealt: Dealt, layout: Any, grown: Sequence[_Grown], core: Blocks) -> SearchedCells:
    found = {bucket: box for cell in grown for bucket, box in cell.boxes.items()}
    boxes = np.empty((len(dealt.layout.cell_of), *next(iter(found.values())).shape))
    boxes[:] = [[np.inf], [-np.inf]]
    boxes[list(found)] = list(found.values())
    return SearchedCells(layout, [cell.branches for cell in grown], core, boxes)


def _grown(branches: Branches) -> _Grown:
    """Each part is kept on its own, so that it can be loaded or freed without the others."""
    boxes = {bucket: branch.boxes[ROOT].copy() for bucket, branch in branches.branches.items()}
    return _Grown(Branches._make(map(keep, branches)), boxes)


def _grow(pool: Pool, pieces: list[Arrays], layout: CellLayout) -> _Grown:
    return _grown(grow(pool, layout.plan, as_rows(pieces)))


def _try(pool: Pool, pieces: list[Arrays], layout: CellLayout, trial: Callable[..., Any]) -> Any:
    return call(trial, pool, [tree_of(pool, grow(pool, layout.plan, as_rows(pieces)), layout)])


def _search(pool: Pool, pieces: list[Arrays], layout: CellLayout, cell: int, k: int) -> _Searched:
    branches = grow(pool, layout.plan, as_rows(pieces))
    tree = tree_of(pool, branches, layout)
    keys = core_keys(pool, tree, k)
    if k > 1:
        refuse_vanishing(pool, tree._replace(index=branches.index), keys)
    crossing = crossings(pool, tree, keys, layout.plan, layout.cell_of, cell)
    sent = {other: keep(Queries(points_at(tree, at), keys[at])) for other, at in crossing.items()}
    border = None
    if crossing:
        positions = np.unique(np.concatenate(list(crossing.values())))
        # The cell's own k nearest are at the bound itself, not under it.
        queries = Queries(points_at(tree, positions), np.nextafter(keys[positions], np.inf))
        border = keep((positions, queries, halo(pool, tree, queries, k)))
    return _Searched(_grown(branches), kept(keys[: len(tree.index)]), border, sent)


def _answer(
    pool: Pool, branches: Branches, layout: CellLayout, asked: list[tuple[int, Queries]], k: int
) -> dict[int, Rows]:
    tree = tree_of(pool, branches, layout)
    return {asker: keep(halo(pool, tree, queries, k)) for asker, queries in asked}


def _settle(
    pool: Pool,
    keys: np.ndarray,
    border: tuple[np.ndarray, Queries, Rows],
    halos: list[Rows],
    k: int,
    norm: Norm,
) -> Block:
    positions, queries, own = border
    keys = keys.copy()  # a task that is run again must find its input as it was
    keys[positions] = settle(pool, queries, join_rows([own, *halos]), k, norm)
    return kept(keys)
