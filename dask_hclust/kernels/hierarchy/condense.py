"""The condensed tree, read off the reachability plot.

Each step that reads the plot can do so a block at a time, given the position of its `first` bar.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.arrays import join_records
from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.runtime.pool import SHORTEST_SLICE, Pool

# The distance at which each point leaves the last cluster that holds it.
#
# In Prim's order every component, at every distance, is a run of positions with no higher bar
# inside. So a point is in a big enough component from the least height that some run of `min_size`
# around it stays under. No order among equal bars enters into that.

# Stands for the infinite distance between the pieces of a forest, as infinity marks the ends here.
APART = float(np.finfo(np.float64).max)


class Reachability(NamedTuple):
    """A reachability plot. Without sample weights the last two arrays are empty."""

    bars: np.ndarray  # bars[p] joins position p to those before it
    counts: np.ndarray  # int64
    core: np.ndarray  # where the equal rows that one position stands for join each other


def with_finite_gaps(plot: Reachability, first: int = 0) -> Reachability:
    """The plot of a forest, or a block of it from a position on, with APART for infinity."""
    bars = np.minimum(plot.bars, APART)
    bars[: 0 if first else 1] = np.inf
    return Reachability(bars, plot.counts, np.minimum(plot.core, APART))


def unweighted(bars: np.ndarray) -> Reachability:
    return Reachability(bars, np.empty(0, np.int64), np.empty(0))


@inline
def count_at(plot: Reachability, position: int) -> int:
    return plot.counts[position] if len(plot.counts) else 1


def leave_distances(pool: Pool, plot: Reachability, min_size: int) -> np.ndarray:
    """By position. Infinite everywhere if all points together are too few."""
    n_points = len(plot.bars)
    leave, longest_run = np.empty(n_points), min(min_size, n_points)

    def scan(span: tuple[int, int]) -> None:
        start, stop = span
        first = max(start - min_size + 1, 0)  # of the runs that can hold `start`
        heights = np.empty(stop - first)
        _run_heights(plot, min_size, np.empty(longest_run + 1), first, heights)
        _extend_runs(plot.bars[first:stop], heights)
        leave[start:stop] = heights[start - first :]

    # A slice starts by reading one run before it, so it should not be shorter than that.
    length = max(longest_run, SHORTEST_SLICE * (1 + pool.n_threads // 16))
    pool.map(scan, pool.slices(n_points, length, 2 * length))
    return leave


@kernel
def _run_heights(
    plot: Reachability, min_size: int, suffix: np.ndarray, first: int, heights: np.ndarray
) -> None:
    """For each position from `first` on, the height of the shortest big enough run from there.

    The run is position:end. Its highest bar comes from two parts: suffix maxima up to `pivot`,
    made anew whenever the run has moved past it, and a running maximum from there on.
    """
    end = pivot = first
    size, since_pivot = 0, 0.0
    for position in range(first, first + len(heights)):
        while size < min_size and end < len(plot.bars):
            size += count_at(plot, end)
            since_pivot = max(since_pivot, plot.bars[end])
            end += 1
        if position >= pivot:
            pivot, since_pivot = end, 0.0
            _suffix_maxima(plot.bars[position + 1 : end], suffix)
        if size < min_size:
            height = np.inf
        elif end == position + 1:
            height = plot.core[position]
        else:
            height = max(suffix[pivot - position - 1], since_pivot)
        heights[position - first] = height
        size -= count_at(plot, position)


@inline
def _suffix_maxima(bars: np.ndarray, suffix: np.ndarray) -> None:
    """suffix[n] is the highest of the last n bars."""
    suffix[0] = 0.0
    for count in range(1, len(bars) + 1):
        suffix[count] = max(suffix[count - 1], bars[len(bars) - count])


@kernel
def _extend_runs(bars: np.ndarray, heights: np.ndarray) -> None:
    """Lower each height to that of an earlier run, extended over the bars up to here."""
    for position in range(1, len(heights)):
        heights[position] = min(heights[position], max(heights[position - 1], bars[position]))


# Raise each bar to the leave distances beside it. Every valley that remains is a leaf of the
# condensed tree and every ridge a split; ridges of equal height split together.

NO_NODE, NO_ROW = -1, 2**63 - 1
CONDENSED_NODE = np.dtype(
    [
        ("first_row", np.int64),
        ("size", np.int64),
        ("birth", np.float64),  # the distance at which it parts from its siblings
        ("split", np.float64),  # the distance at which its children part; 0 for a leaf
        ("last", np.float64),  # the least positive distance at which anything leaves it
        ("deepest", np.float64),  # the least `last` in its subtree
        ("stability", np.float64),
        ("parent", np.int32),
    ],
    align=True,
)
# `stop` is on the ridge after the valley, whose height is `ridge`.
_VALLEY = np.dtype([("bottom", "i8"), ("stop", "i8"), ("ridge", "f8"), ("leaf", "i8")])
# A step from `position` to the next that leaves the bottom of a valley, or crosses a ridge.
_TURN = np.dtype([("position", "i8"), ("ridge", "f8")])
BOTTOM = -1.0  # in place of a ridge's height


def find_turns(pool: Pool, bars: np.ndarray, leave: np.ndarray, first: int = 0) -> np.ndarray:
    """The turns in the steps between these positions, in order. Some may be repeated."""

    def find(start: int, stop: int) -> np.ndarray:
        turns = np.empty(2 * (stop - start), _TURN)
        return join_records([turns[: _find_turns(bars, leave, turns, first, start, stop)]])

    parts = pool.map(lambda span: find(*span), pool.slices(len(leave) - 1, longest=1 << 17))
    return join_records([np.empty(0, _TURN), *parts])


def alternating(turns: np.ndarray) -> np.ndarray:
    """The turns without repeats, so that bottoms and ridges alternate."""
    is_bottom = turns["ridge"] == BOTTOM
    return turns[np.append(len(turns) > 0, is_bottom[1:] != is_bottom[:-1])[: len(turns)]]


def link_nodes(turns: Sequence[np.ndarray], n_points: int) -> tuple[np.ndarray, np.ndarray]:
    """The valleys, and the nodes without their sums, from the turns of the whole plot."""
    # The plot starts after a ridge, and ends by climbing one.
    start = np.array([(-1, np.inf)], _TURN)
    end = np.array([(n_points - 1, BOTTOM), (n_points - 1, np.inf)], _TURN)
    joined = join_records([start, *turns, end])
    is_bottom = joined["ridge"] == BOTTOM
    changes = 1 + np.flatnonzero(is_bottom[1:] != is_bottom[:-1])
    bottoms, ridges = changes[::2], changes[1::2]
    valleys = np.empty(len(bottoms), _VALLEY)
    valleys["bottom"], valleys["stop"] = joined["position"][bottoms], joined["position"][ridges] + 1
    valleys["ridge"] = joined["ridge"][ridges]
    nodes = np.empty(2 * len(valleys) - 1, CONDENSED_NODE)
    return valleys, nodes[_link_nodes(valleys, nodes, np.empty((len(valleys), 2), np.int64)) :]


def under_common_root(valleys: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """So that the groups' roots are the children of node 0, even if only one is large enough.

    Renumbers the valleys' leaves to match.
    """
    if nodes["split"][0] == APART:
        return nodes
    nodes = join_records([nodes[:1], nodes])
    nodes["parent"][1:] += 1
    valleys["leaf"] += 1
    nodes["birth"][1] = nodes["split"][0] = nodes["last"][0] = APART
    return nodes


def assign_points(
    pool: Pool, valleys: np.ndarray, nodes: np.ndarray, leave: np.ndarray, first: int = 0
) -> np.ndarray:
    """For each of these positions, the last node that holds it."""
    leave_node, stops = np.empty(len(leave), np.int32), valleys["stop"].copy()

    def assign(start: int, stop: int) -> None:
        part, number = slice(start, stop), int(stops.searchsorted(first + start, "right"))
        _assign_points(valleys[number:], nodes, first + start, leave[part], leave_node[part])

    pool.run(assign, len(leave))
    return leave_node


@kernel
def _find_turns(
    bars: np.ndarray, leave: np.ndarray, turns: np.ndarray, first: int, start: int, stop: int
) -> int:
    """A step that cannot descend ends a descent, and one that cannot climb ends a climb.

    Which of the two is under way at the start is not known here; `link_nodes` drops a repeat.
    """
    count, may_descend, may_climb = 0, True, True
    for at in range(start, stop):
        height = max(bars[at + 1], max(leave[at], leave[at + 1]))
        if may_descend and height > leave[at]:
            turns[count].position, turns[count].ridge = first + at, BOTTOM
            count, may_descend, may_climb = count + 1, False, True
        if may_climb and height > leave[at + 1]:
            turns[count].position, turns[count].ridge = first + at, height
            count, may_descend, may_climb = count + 1, True, False
    return count


@inline
def _new_node(nodes: np.ndarray, number: int, split: float) -> int:
    node = nodes[number]
    node.parent, node.first_row, node.size, node.stability = NO_NODE, NO_ROW, 0, 0.0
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
def _assign_points(
    valleys: np.ndarray, nodes: np.ndarray, first: int, leave: np.ndarray, leave_node: np.ndarray
) -> None:
    """Climb both slopes of each valley, as far as they are in this block, and the tree too."""
    number = start = 0
    while start < len(leave):
        valley = valleys[number]
        stop = min(valley.stop - first, len(leave))
        bottom = min(max(valley.bottom - first, start), stop - 1)
        for end, step in ((start - 1, -1), (stop, 1)):
            node = valley.leaf
            for position in range(bottom, end, step):
                while leave[position] >= nodes[node].birth:
                    node = nodes[node].parent
                leave_node[position] = node
        number, start = number + 1, stop
