"""The condensed tree, read off the reachability plot.

Raise each bar to the leave distances beside it. Every valley that remains is a leaf of
the condensed tree and every ridge a split; ridges of equal height split together.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.hierarchy.leaving import Reachability, leave_distances
from dask_hclust.hierarchy.stability import Leavers, sum_nodes
from dask_hclust.runtime.jit import inline, kernel
from dask_hclust.runtime.pool import Pool

NO_NODE = -1
CONDENSED_NODE = np.dtype(
    [
        ("parent", np.int32),
        ("first_row", np.int32),
        ("size", np.int64),
        ("birth", np.float64),  # the distance at which it parts from its siblings
        ("split", np.float64),  # the distance at which its children part; 0 for a leaf
        ("last", np.float64),  # the least positive distance at which anything leaves it
        ("deepest", np.float64),  # the least `last` in its subtree
        ("stability", np.float64),
    ]
)
# `stop` is on the ridge after the valley, whose height is `ridge`.
_VALLEY = np.dtype([("bottom", "i4"), ("stop", "i4"), ("ridge", "f8"), ("leaf", "i8")])


class CondensedTree(NamedTuple):
    nodes: np.ndarray  # parents first; the root is born at infinity
    leave_node: np.ndarray  # by position, the last node that holds the point
    leave_distance: np.ndarray


def condense(pool: Pool, plot: Reachability, rows: np.ndarray, min_size: int) -> CondensedTree:
    """`rows` is the ordering: the row number at each position."""
    n_points = len(rows)
    total = int(plot.counts.sum()) if len(plot.counts) else n_points
    if total < min_size:
        nowhere = np.full(n_points, NO_NODE, np.int32)
        return CondensedTree(np.empty(0, CONDENSED_NODE), nowhere, np.full(n_points, np.inf))
    leave = leave_distances(pool, plot, min_size)
    valleys = np.empty(min(total // min_size, n_points), _VALLEY)
    valleys = valleys[: _find_valleys(plot.bars, leave, valleys)]
    nodes = np.empty(2 * len(valleys) - 1, CONDENSED_NODE)
    nodes = nodes[_link_nodes(valleys, nodes, np.empty((len(valleys), 2), np.int64)) :]
    tree = CondensedTree(nodes, np.empty(n_points, np.int32), leave)
    pool.map(
        lambda span: _assign_points(valleys, tree, *span),
        pool.slices(len(valleys), shortest=len(valleys) // len(pool.slices(n_points)) + 1),
    )
    sum_nodes(pool, plot, Leavers(tree.leave_node, leave, rows), nodes)
    return tree


@kernel
def _find_valleys(bars: np.ndarray, leave: np.ndarray, valleys: np.ndarray) -> int:
    count, position, last = 0, 0, len(bars) - 1
    while True:
        while position < last and max(bars[position + 1], leave[position + 1]) <= leave[position]:
            position += 1
        valley = valleys[count]
        valley.bottom = position
        count += 1
        while position < last and max(bars[position + 1], leave[position]) <= leave[position + 1]:
            position += 1
        if position == last:
            valley.stop, valley.ridge = len(bars), np.inf
            return count
        valley.ridge = max(bars[position + 1], leave[position])
        position += 1
        valley.stop = position


@inline
def _new_node(nodes: np.ndarray, number: int, split: float) -> int:
    node = nodes[number]
    node.parent, node.first_row, node.size, node.stability = NO_NODE, 2**31 - 1, 0, 0.0
    node.birth, node.split, node.last, node.deepest = np.inf, split, split or np.inf, np.inf
    return number


@kernel
def _link_nodes(valleys: np.ndarray, nodes: np.ndarray, stack: np.ndarray) -> int:
    """Build the Cartesian tree of the ridges in the end of `nodes`; return where it starts.

    The stack holds (node, the valley whose ridge is on its right), ever lower.
    """
    top, newest = 0, len(nodes)
    for number in range(len(valleys)):
        newest = valleys[number].leaf = _new_node(nodes, newest - 1, 0.0)
        while top and valleys[stack[top - 1, 1]].ridge < valleys[number].ridge:
            height, child = valleys[stack[top - 1, 1]].ridge, newest
            newest = _new_node(nodes, newest - 1, height)
            nodes[child].parent, nodes[child].birth = newest, height
            while top and valleys[stack[top - 1, 1]].ridge == height:
                top -= 1
                nodes[stack[top, 0]].parent, nodes[stack[top, 0]].birth = newest, height
        stack[top, 0], stack[top, 1] = newest, number
        top += 1
    for number in range(newest + 1, len(nodes)):
        nodes[number].parent -= newest
    for number in range(len(valleys)):
        valleys[number].leaf -= newest
    return newest


@kernel
def _assign_points(valleys: np.ndarray, tree: CondensedTree, start: int, stop: int) -> None:
    """Climb both slopes of each valley, and the tree with them."""
    for number in range(start, stop):
        valley = valleys[number]
        before = valleys[number - 1].stop - 1 if number else -1
        for end, step in ((before, -1), (np.int64(valley.stop), 1)):
            node = valley.leaf
            for position in range(valley.bottom, end, step):
                while tree.leave_distance[position] >= tree.nodes[node].birth:
                    node = tree.nodes[node].parent
                tree.leave_node[position] = node
