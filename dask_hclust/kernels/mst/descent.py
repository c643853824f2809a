"""From the spanning tree of one min_samples to that of a lesser one, without another search.

An edge that lies in neither end's core ball weighs its own length under both values, and no other
edge gains weight. So if the first tree could do without it, the second can, and that is found among
the first tree's edges and those within the balls. This is the CORE-SG of Neto and others (2022).
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.hierarchy.dendrogram import Forest, root_at
from dask_hclust.kernels.mst.dense import scaled
from dask_hclust.kernels.mst.kruskal import (
    CANDIDATE,
    Candidates,
    as_edges,
    empty_candidates,
    kruskal,
    offer,
)
from dask_hclust.kernels.mst.seeds import basins_of
from dask_hclust.kernels.mst.spanning import Spanning
from dask_hclust.kernels.runtime.arrays import concatenate, full, join_records
from dask_hclust.kernels.runtime.jit import as_int, inline, kernel
from dask_hclust.kernels.runtime.lanes import LANES, first_lane, greatest, load, store, where
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.tiles import CONSECUTIVE, ROWS, by_row
from dask_hclust.kernels.runtime.union_find import singletons
from dask_hclust.kernels.spatial.distance import lanes_to_box, point_to_lanes
from dask_hclust.kernels.spatial.knn import PLAIN_WALK, walking_cost
from dask_hclust.kernels.spatial.sieve import (
    Sieve,
    make_columns,
    make_sieve,
    passed_pair,
    sieve_tile,
    strips,
)
from dask_hclust.kernels.spatial.sketch import exact_key, make_basis, make_sketch
from dask_hclust.kernels.spatial.tree import ROOT, Tree, lanes_of, node_stack
from dask_hclust.kernels.spatial.walk import climb, sibling, walk_slices

_SLICE = 1 << 12  # fixed, so that the choice among equal edges is the same for any threads


class Balls(NamedTuple):
    """By position: the other points that are strictly nearer than its core key."""

    members: np.ndarray
    keys: np.ndarray
    counts: np.ndarray


def ball_bytes(k: int) -> int:
    """For each point."""
    return 12 * (k - 2) + 4


def list_balls(pool: Pool, tree: Tree, core: np.ndarray, k: int) -> Balls:
    """`core` are the padded keys to the k-th nearest points."""
    shape = len(tree.index), k - 2  # without the point itself, and the k-th
    balls = Balls(np.empty(shape, np.int32), np.empty(shape), full(pool, shape[0], 0, np.int32))
    if PLAIN_WALK * walking_cost(pool, tree, tree, k, core) <= 1:
        pool.map(
            lambda span: _walk(tree, core, balls, node_stack(tree), np.empty(LANES), *span),
            walk_slices(pool, tree, k),
        )
        return balls
    sketch = make_sketch(pool, tree, make_basis(tree))
    columns = make_columns(pool, sketch, sketch.order)

    def search(span: tuple[int, int]) -> None:
        sieve = make_sieve(sketch, columns.positions[slice(*span)], columns)
        radii = core[sieve.rows]
        _sieve(sieve, scaled(np.where(radii > 0, radii, -np.inf), sketch), core, balls)

    pool.map(search, strips(pool, shape[0], sketch))
    return balls


def descend(pool: Pool, above: Spanning, balls: Balls, core: np.ndarray, root: int) -> Spanning:
    """The tree of core keys that are no greater than those above. The balls shrink to them."""
    n_points, core = len(above.rows), core[: len(above.rows)]
    link = np.empty(n_points, np.int32)
    pool.run(_link, n_points, balls, core, link)
    basins = basins_of(pool, link, steps=0)

    def crossing(start: int) -> np.ndarray:
        stop = min(start + _SLICE, n_points)
        edges = np.empty(int(balls.counts[start:stop].sum()) + stop - start, CANDIDATE)
        count = _cross(balls, above, core, basins.basin, edges, start, stop)
        _offer_all(edges[:count], core, basins.basin, found := empty_candidates(count))
        return join_records([found.edges[: found.span[1]]])

    candidates = join_records(pool.map(crossing, range(0, n_points, _SLICE)))
    if len(candidates):
        candidates = kruskal(pool, singletons(len(basins.peaks)), candidates)
    forest = Forest(link, concatenate(pool, [core]), basins.basin, *as_edges(pool, [candidates]))
    rooted = root_at(pool, forest, above.rows, root)
    return Spanning(rooted.parent, rooted.weight, above.rows, core)


@inline
def _add(balls: Balls, position: int, member: int, key: float) -> None:
    count = balls.counts[position]
    if member != position and count < balls.members.shape[1]:
        balls.members[position, count], balls.keys[position, count] = member, key
        balls.counts[position] = count + 1


@inline
def _visit(
    tree: Tree, core: np.ndarray, balls: Balls, first: int, live: int, leaf: int, keys: np.ndarray
) -> None:
    start, filled = tree.nodes[leaf].start, lanes_of(tree, leaf)
    while live:
        position = first + first_lane(live)
        live &= live - 1
        found = point_to_lanes(tree, position, tree, start)
        store(keys, 0, found)
        inside = (found < core[position]) & filled
        while inside:
            _add(balls, position, start + first_lane(inside), keys[first_lane(inside)])
            inside &= inside - 1


@kernel
def _walk(
    tree: Tree,
    core: np.ndarray,
    balls: Balls,
    stack: np.ndarray,
    keys: np.ndarray,
    start: int,
    stop: int,
) -> None:
    for leaf in range(start, stop):
        if tree.nodes[leaf].left:
            continue
        first, searched = tree.nodes[leaf].start, leaf
        radii = where(lanes_of(tree, leaf), load(core, first), 0.0)
        stack[0], top = leaf, 1
        while top:
            top -= 1
            node = stack[top]
            live, left = lanes_to_box(tree, first, tree, node) < radii, tree.nodes[node].left
            if live and left:
                stack[top], stack[top + 1], top = left + 1, left, top + 2
            elif live:
                _visit(tree, core, balls, first, live, node, keys)
            if not top:
                searched = climb(tree, leaf, searched, greatest(radii))
                if searched != ROOT:
                    stack[0], top, searched = sibling(searched), 1, tree.nodes[searched].parent


@kernel
def _sieve(sieve: Sieve, limits: np.ndarray, core: np.ndarray, balls: Balls) -> None:
    points, columns = sieve.sketch.points, sieve.columns.positions
    for first_column in range(0, len(columns), LANES):
        for first_row in range(0, len(sieve.rows), ROWS):
            own = by_row(limits, CONSECUTIVE, first_row)
            for number in range(sieve_tile(sieve, first_row, first_column, own)):
                row, column, _ = passed_pair(sieve, number, first_row, first_column)
                u, v = sieve.rows[row], columns[column]
                key = exact_key(points[u], points[v])
                if key < core[u]:
                    _add(balls, as_int(u), as_int(v), key)


@kernel
def _link(balls: Balls, core: np.ndarray, link: np.ndarray, start: int, stop: int) -> None:
    """Seeds: each point's link to a denser point in its new ball, or to itself."""
    for position in range(start, stop):
        own, link[position] = core[position], position
        for place in range(balls.counts[position]):
            member = balls.members[position, place]
            if (balls.keys[position, place] <= own) & (core[member] < own):
                link[position] = member
                break


@kernel
def _cross(
    balls: Balls,
    above: Spanning,
    core: np.ndarray,
    basin: np.ndarray,
    crossing: np.ndarray,
    start: int,
    stop: int,
) -> int:
    """List the edges between basins without a branch, and count them. Shrinks the balls.

    An edge of the tree above keeps its key. If it has become lighter, it is also in a ball.
    """
    count = 0
    for u in range(start, stop):
        own, home, members, keys, kept = core[u], basin[u], balls.members[u], balls.keys[u], 0
        for place in range(balls.counts[u]):
            v, key, edge = members[place], keys[place], crossing[count]
            edge.u, edge.v, edge.key = u, v, key
            count += basin[v] != home
            members[kept], keys[kept] = v, key
            kept += key < own
        balls.counts[u], edge = kept, crossing[count]
        edge.u, edge.v, edge.key = u, above.parent[u], above.keys[u]
        count += basin[above.parent[u]] != home
    return count


@kernel
def _offer_all(
    crossing: np.ndarray, core: np.ndarray, basin: np.ndarray, found: Candidates
) -> None:
    for number in range(len(crossing)):
        u, v = crossing[number].u, crossing[number].v
        offer(found, basin[u], basin[v], u, v, max(crossing[number].key, max(core[u], core[v])))
