"""DBSCAN's clusters: first as *groups* with any numbers, and then as labels."""

import math
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.dbscan.cores import (
    NO_CORE,
    Cores,
    counting_seconds,
    find_cores,
    nearest_cores,
)
from dask_hclust.kernels.labels import NOISE
from dask_hclust.kernels.mst.dense import dense_edges
from dask_hclust.kernels.mst.forecast import quadratic_seconds
from dask_hclust.kernels.mst.kruskal import joined_sets
from dask_hclust.kernels.runtime.arrays import empty, full, places_where
from dask_hclust.kernels.runtime.jit import as_int, inline, kernel
from dask_hclust.kernels.runtime.lanes import first_lane
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.union_find import find, roots, unite
from dask_hclust.kernels.spatial.build import unbuilt_tree
from dask_hclust.kernels.spatial.distance import box_to_box, lanes_to_box, point_to_lanes
from dask_hclust.kernels.spatial.heaps import UNMARKED, want
from dask_hclust.kernels.spatial.knn import PLAIN_WALK, walking_cost
from dask_hclust.kernels.spatial.nearest import frozen, nearest_by_sieve
from dask_hclust.kernels.spatial.plan import UNWEIGHTED, Rows
from dask_hclust.kernels.spatial.sieve import search_dense
from dask_hclust.kernels.spatial.sketch import Sketcher
from dask_hclust.kernels.spatial.tree import (
    ROOT,
    Tree,
    branch_slices,
    pair_stack_depth,
    per_position,
    size_of,
)


class Groups(NamedTuple):
    numbers: np.ndarray  # int32, from 0; negative for a point that is in none
    is_core: np.ndarray
    n_groups: int


class Tally(NamedTuple):
    """By group."""

    sizes: np.ndarray
    first_rows: np.ndarray

    def ranking(self) -> np.ndarray:
        """The groups that have rows, from the largest, and equal sizes by their first row."""
        order = np.lexsort((self.first_rows, -self.sizes))
        return order[self.first_rows[order] < _NO_ROW]


_PASSES = 2  # linking and the borders take about as long as counting
_NO_ROW = np.iinfo(np.int64).max


def find_groups(pool: Pool, tree: Tree, limit: float, k: int) -> Groups:
    """Each position's group, for neighbours within the key `limit` and cores of weight k."""
    if pays_to_sieve(pool, tree, tree, limit, k):
        sets, nearest = sieve_groups(pool, tree, limit, k)
    else:
        cores = find_cores(pool, tree, limit, k)
        sets, nearest = link_cores(pool, cores), nearest_cores(pool, tree, cores)
    is_core = empty(pool, len(sets), np.bool_)
    pool.run(_find_roots, len(sets), sets, nearest, is_core)
    roots = places_where(pool, lambda a, b: is_core[a:b] & (sets[a:b] < 0), len(sets))
    sets[roots] = np.arange(len(roots))
    return Groups(relabelled(pool, nearest, sets), is_core, len(roots))


def grouping_seconds(pool: Pool, tree: Tree, limit: float, k: int) -> float:
    """About what `find_groups` takes on one thread, timed on a sample."""
    if pays_to_sieve(pool, tree, tree, limit, k):
        return quadratic_seconds(pool, tree, k) or 0.0
    return _PASSES * counting_seconds(tree, limit, k)


def empty_tally(n_groups: int) -> Tally:
    return Tally(np.zeros(n_groups, np.int64), np.full(n_groups, _NO_ROW, np.int64))


def tally_rows(pool: Pool, numbers: np.ndarray, weights: np.ndarray | None, n_groups: int) -> Tally:
    tally, counts = empty_tally(n_groups), np.empty(0, np.int64) if weights is None else weights
    pool.run_in_order(_tally, len(numbers), numbers, counts, tally)
    return tally


def relabelled(pool: Pool, numbers: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """labels[numbers], but a negative number stays. All are int32."""
    result = empty(pool, len(numbers), np.int32)
    pool.run(_relabel, len(numbers), numbers, labels, result)
    return result


def labels_of(ranking: np.ndarray, n_groups: int) -> np.ndarray:
    labels = np.full(n_groups, NOISE, np.int32)
    labels[ranking] = np.arange(len(ranking))
    return labels


@kernel
def _find_roots(
    sets: np.ndarray, nearest: np.ndarray, is_core: np.ndarray, start: int, stop: int
) -> None:
    """Replace each nearest core point by the root of its set."""
    for position in range(start, stop):
        core = as_int(nearest[position])
        is_core[position] = core == position
        nearest[position] = NOISE if core == NO_CORE else find(sets, core)


@kernel
def _tally(numbers: np.ndarray, counts: np.ndarray, tally: Tally, start: int, stop: int) -> None:
    for row in range(start, stop):
        group = numbers[row]
        if group >= 0:
            tally.sizes[group] += counts[row] if len(counts) else 1
            tally.first_rows[group] = min(tally.first_rows[group], row)


@kernel
def _relabel(
    numbers: np.ndarray, labels: np.ndarray, result: np.ndarray, start: int, stop: int
) -> None:
    for at in range(start, stop):
        result[at] = labels[numbers[at]] if numbers[at] >= 0 else numbers[at]


# Uniting the core points that are neighbours, from the leaves of the k-d tree upwards.
#
# Each node joins its two children. That touches only its own positions, so nodes side by side need
# no lock. A node whose core points are one set is *whole*, and one link settles it.

_IN_PARTS = -1


class _Links(NamedTuple):
    cores: Cores
    sets: np.ndarray
    whole: np.ndarray  # by node: one of its core points if it is whole, or _IN_PARTS


def link_cores(pool: Pool, cores: Cores) -> np.ndarray:
    """Disjoint sets of the positions, in which other points are alone."""
    tree, bounds = cores.tree, cores.tree.branch_bounds.tolist()
    sets = full(pool, len(tree.index), -1, np.int32)
    links = _Links(cores, sets, np.empty(len(tree.nodes), np.int32))

    def link(nodes: tuple[int, int]) -> None:
        _link_nodes(links, np.empty((pair_stack_depth(tree), 2), np.int64), *nodes)

    pool.map(link, [(bounds[start], bounds[stop]) for start, stop in branch_slices(pool, tree)])
    levels, lefts = [[ROOT]], tree.nodes["left"][: bounds[0]].tolist()
    while level := [
        lefts[n] + side for n in levels[-1] if 0 < lefts[n] < len(lefts) for side in (0, 1)
    ]:
        levels.append(level)
    for level in reversed(levels):
        pool.map(link, [(node, node + 1) for node in level])
    return sets


@inline
def _link_leaf(links: _Links, leaf: int) -> int:
    """Flood from one core point after another. Returns the leaf's entry of `whole`."""
    tree, left, n_sets, seed = links.cores.tree, as_int(links.cores.lanes[leaf]), 0, _IN_PARTS
    start = as_int(tree.nodes[leaf].start)
    while left:
        seed, front, left = start + first_lane(left), left & -left, left & (left - 1)
        n_sets += 1
        while front and left:
            keys = point_to_lanes(tree, start + first_lane(front), tree, start)
            reached = left & (keys <= links.cores.limit)
            front, left = (front & (front - 1)) | reached, left & ~reached
            while reached:
                links.sets[start + first_lane(reached)] = seed
                links.sets[seed] -= 1
                reached &= reached - 1
    return seed if n_sets == 1 else _IN_PARTS


@inline
def _are_one(links: _Links, a: int, b: int) -> bool:
    first, second = as_int(links.whole[a]), as_int(links.whole[b])
    return min(first, second) != _IN_PARTS and find(links.sets, first) == find(links.sets, second)


@inline
def _join_leaves(links: _Links, a: int, b: int) -> None:
    tree, limit, lanes = links.cores
    first, start = as_int(tree.nodes[a].start), as_int(tree.nodes[b].start)
    near = lanes[a] & (lanes_to_box(tree, first, tree, b) <= limit)
    while near:
        position, near = first + first_lane(near), near & (near - 1)
        inside = lanes[b] & (point_to_lanes(tree, position, tree, start) <= limit)
        while inside:
            unite(links.sets, position, start + first_lane(inside))
            inside &= inside - 1
            if links.whole[b] != _IN_PARTS:
                inside, near = 0, near * (links.whole[a] == _IN_PARTS)


@inline
def _join_children(links: _Links, left: int, stack: np.ndarray) -> None:
    tree, limit, lanes = links.cores
    stack[0, 0], stack[0, 1], top = left, left + 1, 1
    while top:
        top -= 1
        a, b = stack[top, 0], stack[top, 1]
        if not (lanes[a] and lanes[b]) or box_to_box(tree, a, b) > limit or _are_one(links, a, b):
            continue
        if not tree.nodes[a].left or (tree.nodes[b].left and size_of(tree, b) > size_of(tree, a)):
            a, b = b, a
        child = tree.nodes[a].left
        if child:
            stack[top, 0], stack[top + 1, 0] = child, child + 1
            stack[top, 1] = stack[top + 1, 1] = b
            top += 2
        else:
            _join_leaves(links, a, b)


@kernel
def _link_nodes(links: _Links, stack: np.ndarray, start: int, stop: int) -> None:
    lanes, whole = links.cores.lanes, links.whole
    for node in range(stop - 1, start - 1, -1):
        left = as_int(links.cores.tree.nodes[node].left)
        if not left:
            whole[node] = _link_leaf(links, node)
        elif lanes[left] and lanes[left + 1]:
            _join_children(links, left, stack)
            whole[node] = whole[left] if _are_one(links, left, left + 1) else _IN_PARTS
        else:
            whole[node] = whole[left] if lanes[left] else whole[left + 1]


# DBSCAN where no tree prunes, from the sieves for core keys, edges and nearest points.


def pays_to_sieve(pool: Pool, queries: Tree, tree: Tree, limit: float, k: int) -> bool:
    bounds = np.broadcast_to(math.nextafter(limit, np.inf), queries.coordinates.shape[1:])
    return limit < np.inf and PLAIN_WALK * walking_cost(pool, queries, tree, k, bounds) > 1


def sieve_groups(pool: Pool, tree: Tree, limit: float, k: int) -> tuple[np.ndarray, np.ndarray]:
    """What `link_cores` and `nearest_cores` give."""
    n_points, beyond = len(tree.index), math.nextafter(limit, np.inf)
    core = per_position(pool, tree, beyond)
    sieved = search_dense(pool, tree, tree, want(k, tree.counts, UNMARKED), core)
    basins, (u, v, keys) = dense_edges(pool, sieved, core, beyond)
    is_core, positions = core[:n_points] <= limit, np.arange(n_points, dtype=np.int32)
    joins = basins.basin[u[keys <= limit]], basins.basin[v[keys <= limit]]
    peak = basins.peaks[roots(joined_sets(len(basins.peaks), *joins))][basins.basin]
    sets = np.where(is_core & (peak != positions), peak, np.int32(-1))
    others = Rows(sieved.sketch.points[~is_core], positions[~is_core], UNWEIGHTED)
    del sieved
    if len(others.index):
        positions[~is_core] = sieve_cores(
            pool, unbuilt_tree(others, tree.norm), tree, is_core, limit
        )
    return sets, positions


def sieve_cores(
    pool: Pool, queries: Tree, tree: Tree, is_core: np.ndarray, limit: float
) -> np.ndarray:
    """As `nearest_cores`."""
    if not is_core.any():
        return np.full(len(queries.index), NO_CORE, np.int32)
    points = np.ascontiguousarray(tree.coordinates[:, : len(tree.index)].T)
    by_coordinates = points.view([("", np.float64)] * points.shape[1]).ravel().argsort()
    ranks = by_coordinates.argsort().astype(np.float64)
    sketcher = Sketcher(frozen(tree))
    [(keys, found)] = nearest_by_sieve(pool, frozen(queries), sketcher, ranks, [is_core])
    return np.where(keys <= limit, by_coordinates[found], NO_CORE).astype(np.int32)
