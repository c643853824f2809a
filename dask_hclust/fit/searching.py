"""The k-d tree and the core keys: in this process, or in cells that jobs search."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dask_hclust.stages.core import (
    Cells,
    Dealt,
    Layout,
    deal_rows,
    grow_cells,
    search_cells,
    tree_of,
)
from dask_hclust.blocks.spreads import hold, lent_to_dask
from dask_hclust.fit.pacing import announce_quadratic
from dask_hclust.fit.reading import Read
from dask_hclust.fit.recipe import Context
from dask_hclust.fit.resuming import Stages
from dask_hclust.kernels.mst.forecast import may_be_quadratic, quadratic_seconds
from dask_hclust.kernels.runtime.arrays import concatenate
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.build import add_trunk, grow
from dask_hclust.kernels.spatial.knn import core_keys
from dask_hclust.kernels.spatial.plan import make_plan
from dask_hclust.kernels.spatial.rows import Rows, join_rows
from dask_hclust.kernels.spatial.scan import refuse_vanishing
from dask_hclust.kernels.spatial.tree import Tree, padded

_STAGE = "core_distances"


def rows_here(context: Context, read: Read) -> Rows:
    """Uses up the blocks."""
    blocks = context.runner.fetch(read.blocks) if context.points.lazy else read.blocks.copy()
    read.blocks.clear()
    return _joined(context.pool, blocks)


def tree_here(context: Context, read: Read) -> Tree:
    """Uses up the blocks."""
    with context.phases.phase("k-d tree"):
        pool, plan = context.pool, make_plan(read.sample.points, read.sample.index)
        return add_trunk(
            pool, plan, grow(pool, plan, rows_here(context, read)), context.metric.norm
        )


def search_here(context: Context, read: Read, stages: Stages) -> tuple[Tree, np.ndarray]:
    """(the tree, its padded core keys). Uses up the blocks."""
    tree = tree_here(context, read)
    if (saved := stages.resume(_STAGE)) is not None:
        return tree, padded(context.pool, saved["keys"])
    with context.phases.phase("core distances"):
        core = core_keys_here(context, tree)
    stages.keep(_STAGE, lambda: {"keys": core[: len(tree.index)]})
    return tree, core


def core_keys_here(context: Context, tree: Tree) -> np.ndarray:
    pool, k = context.pool, context.recipe.k
    if seconds := quadratic_seconds(pool, tree, k):
        announce_quadratic(context, len(tree.index), seconds / pool.n_threads)
    core = core_keys(pool, tree, k)
    if k > 1:
        refuse_vanishing(pool, tree, core)
    return core


def search_in_cells(context: Context, read: Read, stages: Stages, largest_cell: int) -> Cells:
    """Uses up the blocks."""
    runner, phases, norm = context.runner, context.phases, context.metric.norm
    with phases.phase("k-d tree"):
        plan = make_plan(read.sample.points, read.sample.index)
        dealt = deal_rows(runner, read.blocks, read.lengths, plan, norm, largest_cell)
    saved = stages.resume_lazily(_STAGE, ["keys"], lambda keys: hold(runner, keys, dealt.bounds))
    with phases.phase("core distances"):
        if saved is not None:
            return grow_cells(runner, dealt, saved.pop("keys"))
        forecast_cells(context, dealt, partial(quadratic_seconds, k=context.recipe.k))
        cells = search_cells(runner, dealt, context.recipe.k)
    stages.keep(_STAGE, lambda: {"keys": lent_to_dask(runner, cells.core)})
    return cells


def forecast_cells(context: Context, dealt: Dealt, estimate: Callable[..., float | None]) -> None:
    """`estimate(pool, tree, n_points=)` gives one thread's seconds for the fit, from one cell."""
    n_points, runner = int(dealt.bounds[-1]), context.runner
    if may_be_quadratic(n_points, context.n_axes):
        job = dealt.pieces[0], runner.share(dealt.layout), partial(estimate, n_points=n_points)
        if seconds := runner.map(_time_cell, [job])[0]:
            n_threads = sum(worker.n_threads for worker in runner.workers())
            announce_quadratic(context, n_points, seconds / n_threads)


def _time_cell(
    pool: Pool, pieces: list[Rows], layout: Layout, estimate: Callable[..., float | None]
) -> float | None:
    tree = tree_of(pool, grow(pool, layout.plan, join_rows(pieces)), layout)
    return estimate(pool, tree)


def _joined(pool: Pool, blocks: list[Rows]) -> Rows:
    """Empties the list."""
    if len(blocks) == 1:
        return blocks.pop()
    points, index, counts = (
        concatenate(pool, [part.reshape(-1) for part in parts])
        for parts in zip(*blocks, strict=True)
    )
    blocks.clear()
    return Rows(points.reshape(len(index), -1), index, counts)
