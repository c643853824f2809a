"""For new points in cells: the few fitted points, of whatever cell, that their answers depend on.

New points go to the cell that they lie in. The distance to their k-th nearest there bounds which
other cells can matter, and each of those sends back its own nearest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dask_hclust.blocks.chunks import groups
from dask_hclust.blocks.columns import Arrays, Block, Columns, columns_of, joined, kept, release
from dask_hclust.blocks.exchange import by_target, shuffle
from dask_hclust.blocks.runner import Runner, keep
from dask_hclust.kernels.runtime.arrays import inverse, kernel_ready
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.border import Queries, crossings, points_at
from dask_hclust.kernels.spatial.build import build_tree
from dask_hclust.kernels.spatial.knn import tighten
from dask_hclust.kernels.spatial.nearest import RankedTree, frozen, nearest, rank_tree
from dask_hclust.kernels.spatial.plan import UNWEIGHTED
from dask_hclust.kernels.spatial.tree import Tree, padded
from dask_hclust.stages.core import CellLayout, Dealt, deal_columns


class NeighbourRule(NamedTuple):
    """Both functions take (pool, fitted points as columns, ..., `context`)."""

    k: int  # the weight of the neighbours that an answer counts
    limit: float  # the greatest key at which a neighbour matters
    preference: Callable[..., np.ndarray]  # the points in the order in which equally near ones win
    answer: Callable[..., Arrays]  # by position in a tree of new points, which it is given too
    context: Any  # a handle


class _Cell(NamedTuple):
    columns: Arrays  # by position
    ranked: RankedTree  # whose ranks are distinct
    by_rank: np.ndarray


def answer_in_cells(
    runner: Runner, fitted: Dealt, new: list[Any], rule: NeighbourRule, most: int
) -> Columns:
    """The answers, with the "index" of their points. `new` are handles of blocks as columns."""
    layout, cells = runner.share(fitted.layout), range(len(fitted.pieces))
    arrived = shuffle(runner, deal_columns, [([own], layout) for own in release(new)], len(cells))
    batches = [
        (cell, own.pieces[1:][group])
        for cell, own in enumerate(release(arrived))
        for group in (groups(own.lengths[1:], most) if own.length else ())
    ]
    grown = runner.map(_grow, [(own, layout, rule) for own in release(fitted.pieces)])
    jobs: list[Any] = [(grown[cell], pieces, layout, cell, rule) for cell, pieces in batches]
    own, questions = zip(*runner.map(_ask, jobs), strict=True)
    asked = by_target(
        ({to: (batch, some) for to, some in sent.items()} for batch, sent in enumerate(questions)),
        len(cells),
    )
    jobs = [(grown[cell], asked[cell], rule.k) for cell in cells if asked[cell]]
    del grown, questions, asked
    found = by_target(runner.map(_reply, jobs), len(batches))
    jobs = [
        (pieces, [near, *others], layout, rule)
        for (_, pieces), near, others in zip(release(batches), own, release(found), strict=True)
    ]
    del own
    return columns_of(runner, runner.map(_answer, jobs))


def _grow(pool: Pool, pieces: list[Arrays], layout: CellLayout, rule: NeighbourRule) -> _Cell:
    columns = joined(release(pieces))
    tree = build_tree(pool, columns["points"], layout.norm, columns.get("counts", UNWEIGHTED))
    columns = {name: values[tree.index] for name, values in columns.items()}
    by_rank = kernel_ready(rule.preference(pool, columns, rule.context), np.int32)
    del columns["points"], columns["index"]
    return keep(_Cell(columns, rank_tree(tree, inverse(pool, by_rank)), by_rank))


def _near(pool: Pool, cell: _Cell, new: Tree, bounds: np.ndarray, k: int) -> Arrays:
    """The cell's points that matter to the new ones, whose padded bounds it lowers."""
    tree = cell.ranked.tree
    is_used = np.zeros(len(tree.index), np.bool_)
    tighten(pool, frozen(new), frozen(tree), k, bounds, is_used)
    is_used[cell.by_rank[nearest(pool, new, cell.ranked)[1]]] = True
    places = np.flatnonzero(is_used)
    columns = {name: values[places] for name, values in cell.columns.items()}
    return columns | {"points": points_at(tree, places)}


def _ask(
    pool: Pool,
    cell: _Cell,
    pieces: list[Arrays],
    layout: CellLayout,
    number: int,
    rule: NeighbourRule,
) -> tuple[Arrays, dict[int, Queries]]:
    """What its own cell has for a batch, and the questions to the others."""
    new = build_tree(pool, joined(release(pieces))["points"], layout.norm)
    bounds = padded(pool, np.full(len(new.index), np.inf))
    own = _near(pool, cell, new, bounds, rule.k)
    bounds = np.nextafter(np.minimum(bounds, rule.limit), np.inf)  # so that ties are asked for
    crossing = crossings(pool, new, bounds, layout.plan, layout.cell_of, number)
    sent = {to: keep(Queries(points_at(new, at), bounds[at])) for to, at in crossing.items()}
    return keep(own), sent


def _reply(pool: Pool, cell: _Cell, asked: list[tuple[int, Queries]], k: int) -> dict[int, Arrays]:
    replies = {}
    for batch, (points, bounds) in asked:
        new = build_tree(pool, points, cell.ranked.tree.norm)
        replies[batch] = keep(_near(pool, cell, new, padded(pool, bounds[new.index]), k))
    return replies


def _answer(
    pool: Pool, pieces: list[Arrays], near: list[Arrays], layout: CellLayout, rule: NeighbourRule
) -> dict[str, Block]:
    columns = joined(release(pieces))
    new = build_tree(pool, columns["points"], layout.norm)
    answers = rule.answer(pool, joined(release(near)), new, rule.context)
    return kept(answers | {"index": columns["index"][new.index]})
