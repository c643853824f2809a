"""Which points are *core*: those with enough weight within the limit, their own included."""

import time
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.jit import as_int, inline, kernel
from dask_hclust.kernels.runtime.lanes import LANES, first_lane
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.distance import lanes_to_box, point_to_lanes
from dask_hclust.kernels.spatial.tree import ROOT, Tree, lanes_of, node_stack
from dask_hclust.kernels.spatial.walk import climb, push_children, sibling, walk_slices

_TRIAL_LEAVES = 8


class Cores(NamedTuple):
    tree: Tree
    limit: float  # the greatest key between two neighbours
    lanes: np.ndarray  # by node: a leaf's mask of its core points; 0 for any node without one


def find_cores(pool: Pool, tree: Tree, limit: float, k: int) -> Cores:
    cores = Cores(tree, limit, np.empty(len(tree.nodes), np.int32))

    def count(span: tuple[int, int]) -> None:
        _count(cores, k, node_stack(tree), np.empty(LANES, np.int64), *span)

    pool.map(count, walk_slices(pool, tree, min(k, 1024)))
    pool.run_in_order(_summarise, len(tree.nodes), cores, backwards=True)
    return cores


def counting_seconds(tree: Tree, limit: float, k: int) -> float:
    """What `find_cores` takes on one thread, timed on a few leaves."""
    cores, leaves = Cores(tree, limit, np.empty(len(tree.nodes), np.int32)), tree.nodes["left"] == 0
    arguments = cores, k, node_stack(tree), np.empty(LANES, np.int64)
    tried = np.flatnonzero(leaves)[:: leaves.sum() // _TRIAL_LEAVES + 1].tolist()
    _count(*arguments, 0, 0)  # compiles
    started = time.thread_time()
    for leaf in tried:
        _count(*arguments, leaf, leaf + 1)
    return (time.thread_time() - started) * int(leaves.sum()) / len(tried)


@inline
def _weight_of(tree: Tree, start: int, mask: int) -> int:
    weight = 0
    if len(tree.counts):
        while mask:
            weight, mask = weight + tree.counts[start + first_lane(mask)], mask & (mask - 1)
    while mask:
        weight, mask = weight + 1, mask & (mask - 1)
    return weight


@inline
def _count_below(
    cores: Cores, leaf: int, short: int, stack: np.ndarray, missing: np.ndarray
) -> int:
    """Count the subtree on the stack for the lanes that are `short`; return those still so."""
    tree, first, top = cores.tree, cores.tree.nodes[leaf].start, 1
    while top and short:
        top -= 1
        node = stack[top]
        near = short & (lanes_to_box(tree, first, tree, node) <= cores.limit)
        if near and tree.nodes[node].left:
            top = push_children(tree, leaf, tree, node, stack, top)
            continue
        start = tree.nodes[node].start
        while near:
            lane, near = first_lane(near), near & (near - 1)
            inside = point_to_lanes(tree, first + lane, tree, start) <= cores.limit
            missing[lane] -= _weight_of(tree, start, inside & lanes_of(tree, node))
            short &= ~((missing[lane] <= 0) << lane)
    return short


@kernel
def _count(
    cores: Cores, k: int, stack: np.ndarray, missing: np.ndarray, start: int, stop: int
) -> None:
    tree = cores.tree
    for leaf in range(start, stop):
        if tree.nodes[leaf].left:
            continue
        for lane in range(LANES):
            missing[lane] = k
        short, searched, stack[0] = lanes_of(tree, leaf) * (k > 0), leaf, leaf
        while short:
            short = _count_below(cores, leaf, short, stack, missing)
            searched = climb(tree, leaf, searched, cores.limit) if short else ROOT
            if searched == ROOT:
                break
            stack[0], searched = sibling(searched), as_int(tree.nodes[searched].parent)
        cores.lanes[leaf] = lanes_of(tree, leaf) & ~short


@kernel
def _summarise(cores: Cores, start: int, stop: int) -> None:
    for node in range(stop - 1, start - 1, -1):
        left = cores.tree.nodes[node].left
        if left:
            cores.lanes[node] = cores.lanes[left] | cores.lanes[left + 1]
