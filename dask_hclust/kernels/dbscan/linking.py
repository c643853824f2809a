"""Uniting the core points that are neighbours, from the leaves of the k-d tree upwards.

Each node joins its two children. That touches only its own positions, so nodes side by side need
no lock. A node whose core points are one set is *whole*, and one link settles it.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.dbscan.cores import Cores
from dask_hclust.kernels.runtime.arrays import full
from dask_hclust.kernels.runtime.jit import as_int, inline, kernel
from dask_hclust.kernels.runtime.lanes import first_lane
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.union_find import find, unite
from dask_hclust.kernels.spatial.distance import box_to_box, lanes_to_box, point_to_lanes
from dask_hclust.kernels.spatial.tree import ROOT, branch_slices, pair_stack_depth, size_of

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
