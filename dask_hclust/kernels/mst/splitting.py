"""Splitting a pair of nodes, and putting the parts that may hold an edge on the agenda.

Each function returns the floors of what it pruned, so that the next window can start there.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.mst.agenda import (
    LEAF_AND_NODE,
    TWO_LEAVES,
    TWO_NODES,
    WHOLE,
    Agenda,
    Pair,
    put,
)
from dask_hclust.kernels.mst.components import INACTIVE, MIXED, Components, inherit, outside
from dask_hclust.kernels.mst.graph import Graph, lane_floors
from dask_hclust.kernels.mst.separation import pair_floor, well_separated
from dask_hclust.kernels.runtime.jit import as_int, inline
from dask_hclust.kernels.runtime.lanes import Lanes, splat, where
from dask_hclust.kernels.spatial.tree import lanes_of, size_of
from dask_hclust.kernels.spatial.walk import nearer_child, sibling

Side = tuple[int, int]  # a node and its label


class Task(NamedTuple):
    graph: Graph
    components: Components
    agenda: Agenda
    grain: int
    is_large: bool  # whether a node of its first pair has more points than the grain
    is_connected: bool  # whether each of those two is within one component


@inline
def sides(pair: Pair) -> tuple[Side, Side]:
    return (as_int(pair.a), as_int(pair.label_a)), (as_int(pair.b), as_int(pair.label_b))


@inline
def is_small(graph: Graph, a: int, b: int, grain: int) -> bool:
    return max(size_of(graph.tree, a), size_of(graph.tree, b)) <= grain


@inline
def _is_void(label_a: int, label_b: int) -> bool:
    """Whether the labels alone show that a pair has no edge for this round."""
    return (min(label_a, label_b) == INACTIVE) | ((label_a == label_b) & (label_a != MIXED))


@inline
def _stays_whole(task: Task, a: Side, b: Side, is_separated: bool) -> bool:
    is_connected = min(a[1], b[1]) >= 0
    if not task.is_large:
        return is_connected | is_separated
    # Connected nodes stay in one task, where the best edge so far bounds the search.
    return is_small(task.graph, a[0], b[0], task.grain) | (is_connected > task.is_connected)


@inline
def _consider_boxes(task: Task, a: Side, b: Side, limit: float) -> float:
    """Node a is no leaf."""
    floor = pair_floor(task.graph, a[0], b[0])
    floor = np.inf if _is_void(a[1], b[1]) else floor
    is_separated = (a[0] != b[0]) & well_separated(task.graph, a[0], b[0], floor)
    kind, first, second = (
        (TWO_NODES, a, b) if task.graph.tree.nodes[b[0]].left else (LEAF_AND_NODE, b, a)
    )
    kind = WHOLE if _stays_whole(task, a, b, is_separated) else kind
    put(task.agenda, kind, floor < limit, (first[0], second[0], first[1], second[1], limit, 0))
    return np.inf if floor < limit else floor


@inline
def _consider_lanes(task: Task, leaf: Side, b: Side, limit: float) -> Lanes:
    tree = task.graph.tree
    first, lanes = tree.nodes[leaf[0]].start, lanes_of(tree, leaf[0])
    lanes &= outside(task.components, first, leaf[1], b[1]) | -as_int(b[1] == MIXED)
    lanes &= as_int(_is_void(leaf[1], b[1])) - 1
    floors = lane_floors(task.graph, first, b[0])
    live, is_inner = (floors < limit) & lanes, tree.nodes[b[0]].left != 0
    kind = LEAF_AND_NODE if is_inner else TWO_LEAVES
    kind = WHOLE if is_inner & _stays_whole(task, leaf, b, False) else kind
    put(task.agenda, kind, live != 0, (leaf[0], b[0], leaf[1], b[1], limit, live))
    return where(lanes ^ live, floors, np.inf)


@inline
def consider(task: Task, a: Side, b: Side, limit: float) -> Lanes:
    """Any two nodes, or one and itself."""
    nodes = task.graph.tree.nodes
    if nodes[a[0]].left and nodes[b[0]].left:
        return splat(_consider_boxes(task, a, b, limit))
    leaf, other = (b, a) if nodes[a[0]].left else (a, b)
    return _consider_lanes(task, leaf, other, limit)


@inline
def _children(task: Task, staying: Side, split: Side) -> tuple[Side, Side]:
    """The nearer comes last, and so is taken first, where the best edge so far is a bound."""
    tree = task.graph.tree
    last = as_int(tree.nodes[split[0]].left)
    if task.is_connected:
        last = nearer_child(tree, staying[0], tree, split[0])
    return (
        (sibling(last), as_int(inherit(task.components, split[1], sibling(last)))),
        (last, as_int(inherit(task.components, split[1], last))),
    )


@inline
def split_two_nodes(task: Task, pair: Pair) -> Lanes:
    a, b = sides(pair)
    staying, wider = (b, a) if task.graph.diameters[a[0]] > task.graph.diameters[b[0]] else (a, b)
    one, other = _children(task, staying, wider)
    if a[0] != b[0]:
        floor = _consider_boxes(task, staying, one, pair.limit)
        return splat(min(floor, _consider_boxes(task, staying, other, pair.limit)))
    floors = splat(np.inf)
    for first, second in ((one, other), (one, one), (other, other)):
        floors = min(floors, consider(task, first, second, pair.limit))
    return floors


@inline
def split_against_leaf(task: Task, pair: Pair) -> Lanes:
    leaf, node = sides(pair)
    one, other = _children(task, leaf, node)
    floors = _consider_lanes(task, leaf, one, pair.limit)
    return min(floors, _consider_lanes(task, leaf, other, pair.limit))
