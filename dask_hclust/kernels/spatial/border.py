"""Exact k-th neighbours where a point's ball reaches beyond the cell that holds it.

The point is sent, with its bound, to each cell that the ball touches. A cell answers
with its *halo*: those of its points that are among the k nearest of any query. A halo is
never larger than its cell, where a table of distances would grow with k.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.jit import kernel
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.build import build_tree
from dask_hclust.kernels.spatial.distance import point_to_box, point_to_side
from dask_hclust.kernels.spatial.knn import tighten
from dask_hclust.kernels.spatial.plan import UNWEIGHTED, Plan, Rows
from dask_hclust.kernels.spatial.tree import HIGH, LOW, ROOT, Norm, Tree, padded

_FAR = 1e300  # beyond any point, but finite, so that an open axis's period can be taken from it


class Queries(NamedTuple):
    points: np.ndarray  # (query, axis)
    bounds: np.ndarray  # only keys under these are of interest


class _Atlas(NamedTuple):
    plan: Plan
    regions: np.ndarray
    cells: np.ndarray  # by node of the plan: its bucket's cell, `own_cell` if wholly ours, or -1
    own_cell: int


def points_at(tree: Tree, positions: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(tree.coordinates[:, positions].T)


def crossings(
    pool: Pool, tree: Tree, core: np.ndarray, plan: Plan, cell_of: np.ndarray, own_cell: int
) -> dict[int, np.ndarray]:
    """For each other cell, the positions whose ball reaches into it. `cell_of` is by bucket."""
    regions = _regions(plan, tree)
    cells = np.where(plan.bucket >= 0, cell_of[plan.bucket], -1)
    for node in np.flatnonzero(plan.bucket < 0)[::-1].tolist():
        left, right = cells[plan.left[node] : plan.left[node] + 2]
        cells[node] = own_cell if left == right == own_cell else -1
    atlas = _Atlas(plan, regions, cells, own_cell)

    def cross(span: tuple[int, int]) -> np.ndarray:
        stack, room = np.empty(plan.depth + 2, np.int64), span[1] - span[0]
        while True:
            pairs = np.empty((room, 2), np.int32)
            room = _cross(tree, core, atlas, stack, pairs, *span)
            if room <= len(pairs):
                return pairs[:room].copy()

    spans = pool.slices(len(tree.index), longest=1 << 18)
    targets, positions = np.concatenate(pool.map(cross, spans)).T
    order = np.argsort(targets, kind="stable")
    found, starts = np.unique(targets[order], return_index=True)
    return dict(zip(found.tolist(), np.split(positions[order], starts)[1:], strict=True))


def halo(pool: Pool, tree: Tree, queries: Queries, k: int) -> Rows:
    used = np.zeros(len(tree.index), np.bool_)
    _search(pool, tree, queries, k, used)
    positions = np.flatnonzero(used)
    counts = tree.counts[positions] if len(tree.counts) else UNWEIGHTED
    return Rows(points_at(tree, positions), tree.index[positions], counts)


def settle(pool: Pool, queries: Queries, halos: Rows, k: int, norm: Norm) -> np.ndarray:
    """The queries' k-th keys, given the halos of all cells that they reach, their own included."""
    tree = build_tree(pool, halos.points, norm, halos.counts)
    return _search(pool, tree, queries, k, np.empty(0, np.bool_))


def _search(pool: Pool, tree: Tree, queries: Queries, k: int, used: np.ndarray) -> np.ndarray:
    grouped = build_tree(pool, queries.points, tree.norm)  # close queries then share a walk
    bounds, result = padded(pool, queries.bounds[grouped.index]), np.empty(len(queries.bounds))
    tighten(pool, grouped, tree, k, bounds, used)
    result[grouped.index] = bounds[: len(result)]
    return result


def _regions(plan: Plan, tree: Tree) -> np.ndarray:
    """The closed box of space that each node of the plan covers."""
    regions = np.empty((len(plan.left), 2, len(tree.coordinates)))
    periods = np.array(tree.norm.periods or np.inf)
    regions[ROOT, LOW] = np.where(periods < np.inf, 0.0, -_FAR)
    regions[ROOT, HIGH] = np.minimum(periods, _FAR)
    for node in np.flatnonzero(plan.bucket < 0).tolist():
        left, axis = plan.left[node], plan.axis[node]
        regions[left : left + 2] = regions[node]
        regions[left, HIGH, axis] = regions[left + 1, LOW, axis] = plan.cut[node]
    return regions


@kernel
def _cross(
    tree: Tree,
    core: np.ndarray,
    atlas: _Atlas,
    stack: np.ndarray,
    pairs: np.ndarray,
    start: int,
    stop: int,
) -> int:
    """List each (cell, position) once, as far as there is room, and return how many there are."""
    plan, regions, cells, own_cell = atlas
    count = 0
    for position in range(start, stop):
        stack[0], top, last_cell = ROOT, 1, own_cell
        while top:
            top -= 1
            node = stack[top]
            if cells[node] == own_cell or cells[node] == last_cell:
                continue
            if cells[node] < 0:
                for child in (plan.left[node] + 1, plan.left[node] + 0):
                    stack[top] = child
                    gap = point_to_side(tree, position, plan.axis[node], regions[child])
                    top += gap < core[position]
            elif point_to_box(tree, position, regions[node]) < core[position]:
                if count < len(pairs):
                    pairs[count, 0], pairs[count, 1] = cells[node], position
                count, last_cell = count + 1, cells[node]  # a cell's buckets are consecutive
    return count
