"""How the points of one leaf walk a tree together, near places first."""

from typing import Any, NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.arrays import aligned
from dask_hclust.kernels.runtime.jit import as_int, inline
from dask_hclust.kernels.runtime.lanes import LANES, Lanes, greatest, load, splat, store
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.distance import across_boxes, gap_along, key_of_gap, lanes_to_box
from dask_hclust.kernels.spatial.tree import HIGH, LOW, ROOT, Tree, node_stack, size_of
from dask_hclust.kernels.spatial.twigs import (
    MOST_POINTS,
    MOST_QUEUED,
    Twigs,
    enqueue,
    make_twigs,
    sift,
)


def walk_slices(pool: Pool, queries: Tree, neighbours: int) -> list[tuple[int, int]]:
    """Ranges of nodes whose leaves take some milliseconds to walk."""
    longest = max((1 << 22) // ((neighbours + 8) * len(queries.coordinates) ** 2), 4)
    shortest = max(len(queries.nodes) // max(8 * pool.n_threads, 256), 256)
    return pool.slices(len(queries.nodes), min(shortest, longest), longest)


@inline
def nearer_child(queries: Tree, query: int, tree: Tree, node: int) -> int:
    """The child of a node on the side where the middle of the query's box is."""
    left, axis = tree.nodes[node].left, tree.nodes[node].axis
    middle = queries.boxes[query, LOW, axis] + queries.boxes[query, HIGH, axis]
    return left + (middle > tree.boxes[left, HIGH, axis] + tree.boxes[left + 1, LOW, axis])


@inline
def sibling(node: int) -> int:
    return ((node - 1) ^ 1) + 1


@inline
def push_children(
    queries: Tree, leaf: int, tree: Tree, node: int, stack: np.ndarray, top: int
) -> int:
    """Push a node's children, the nearer last, and return the new top."""
    near = nearer_child(queries, leaf, tree, node)
    stack[top], stack[top + 1] = sibling(near), near
    return top + 2


@inline
def climb(tree: Tree, leaf: int, searched: int, reach: float) -> int:
    """The next node from `searched` up whose sibling may lie within reach of the leaf.

    ROOT when there is none.
    """
    while searched != ROOT:
        parent = tree.nodes[searched].parent
        gap = gap_along(tree, leaf, tree, sibling(searched), tree.nodes[parent].axis)
        if key_of_gap(tree, max(gap, 0.0)) <= reach:
            break
        searched = parent
    return searched


# A walk from one leaf of queries outwards through the tree, which lists a few points at a time.
#
# Whoever takes those points lowers the queries' bounds, and so shortens the rest of the walk.

NONE_SKIPPED = 0, 0
_ENOUGH_ASKED = 3 * LANES
# `searched` is the subtree that is done once the stack is empty. `n_inside` counts the points that
# were passed over as too near, and `steps` the vectors of keys of all leaves so far.
_STATE = np.dtype([(name, "i8") for name in ("leaf", "top", "searched", "n_inside", "steps")])


class Walk(NamedTuple):
    """For one thread."""

    queries: Tree
    tree: Tree
    same_tree: bool  # a walk then starts at its own leaf, and climbs
    points: np.ndarray  # the positions that were listed last
    state: Any  # one _STATE
    twigs: Twigs
    stack: np.ndarray
    gaps: np.ndarray  # for each node on the stack, the keys from the lanes to its box


def make_walk(queries: Tree, tree: Tree) -> Walk:
    stack, points = node_stack(tree), np.empty(MOST_QUEUED * MOST_POINTS + LANES, np.int32)
    state, gaps = np.zeros(1, _STATE), aligned(len(stack) * LANES)
    return Walk(queries, tree, queries is tree, points, state, make_twigs(tree), stack, gaps)


@inline
def node_of_k(walk: Walk, leaf: int, k: int) -> int:
    """A small node of at least k points near a leaf of the queries, or else the root."""
    tree, node = walk.tree, leaf if walk.same_tree else as_int(ROOT)
    while node != ROOT and size_of(tree, node) < k:
        node = as_int(tree.nodes[node].parent)
    while not walk.same_tree and tree.nodes[node].left:
        child = nearer_child(walk.queries, leaf, tree, node)
        if size_of(tree, child) < k:
            break
        node = child
    return node


@inline
def begin_walk(walk: Walk, leaf: int) -> None:
    tree, state, node = walk.tree, walk.state[0], leaf if walk.same_tree else as_int(ROOT)
    while node != ROOT and size_of(tree, as_int(tree.nodes[node].parent)) <= MOST_POINTS:
        node = as_int(tree.nodes[node].parent)
    state.leaf, state.top, state.searched, state.n_inside, walk.stack[0] = leaf, 1, node, 0, node
    store(walk.gaps, 0, splat(0.0))


@inline
def is_over(walk: Walk) -> bool:
    return (walk.state[0].top == 0) & (walk.state[0].searched == ROOT)


@inline
def next_points(walk: Walk, bounds: Lanes, floor: float, skipped: tuple[int, int]) -> int:
    """List points in `walk.points`, and return their count, which may be 0 before the end.

    No point that is under a query's bound is missed, and none comes twice. But a node that lies
    under `floor` for all the queries is only counted, and a range of positions is `skipped`.
    """
    queries, tree, state, queue = walk.queries, walk.tree, walk.state[0], walk.twigs.tally[0]
    leaf, top, searched, steps = state.leaf, state.top, state.searched, 0
    first, reach = as_int(queries.nodes[leaf].start), greatest(bounds)
    while queue.n_queued < MOST_QUEUED and queue.n_asked < _ENOUGH_ASKED:
        if top:
            top -= 1
            node, gaps = walk.stack[top], load(walk.gaps, top * LANES)
        else:
            searched = climb(tree, leaf, searched, reach)
            if searched == ROOT:
                break
            node, searched = sibling(searched), as_int(tree.nodes[searched].parent)
            gaps = lanes_to_box(queries, first, tree, node)
        live = gaps < bounds
        while live:
            if floor and across_boxes(queries, leaf, tree, node) < floor:
                state.n_inside += size_of(tree, node)
                break
            is_small = size_of(tree, node) <= MOST_POINTS
            if is_small and enqueue(walk.twigs, queries, leaf, tree, node, live, bounds):
                break
            node = nearer_child(queries, leaf, tree, node)
            gaps, walk.stack[top] = lanes_to_box(queries, first, tree, sibling(node)), sibling(node)
            store(walk.gaps, top * LANES, gaps)
            top, steps = top + ((gaps < bounds) != 0), steps + 2
            # A near child is nearly always in reach, so only a twig is tested.
            if size_of(tree, node) <= MOST_POINTS:
                live, steps = lanes_to_box(queries, first, tree, node) < bounds, steps + 2
    n_points, sifting = sift(walk.twigs, tree, skipped, walk.points)
    state.top, state.searched = top, searched
    state.steps += steps + sifting + 2 * n_points
    return n_points
