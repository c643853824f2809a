"""The pruned traversal of node pairs that finds one window's candidate edges.

It is the recursion of the well-separated pair decomposition, which is never stored. A
*task* is a pair of nodes to explore. One that is large, runs long or fills its share of a
buffer hands what is left back as new tasks. All those limits are counts, so the outcome
does not depend on threads or timing.
"""

from typing import Any, NamedTuple

import numpy as np

from dask_hclust.mst.bccp import NONE, bccp, bccp_stack
from dask_hclust.mst.candidates import Candidates, empty_candidates, lightest_between, offer
from dask_hclust.mst.components import INACTIVE, MIXED, Components, inherit
from dask_hclust.mst.graph import Graph, edges_to_lanes, lane_floors
from dask_hclust.mst.separation import pair_floor, staying_and_split, well_separated
from dask_hclust.runtime.arrays import join_records
from dask_hclust.runtime.jit import inline, kernel
from dask_hclust.runtime.lanes import (
    LANES,
    Lanes,
    differing,
    first_lane,
    least,
    splat,
    store,
    where,
)
from dask_hclust.runtime.union_find import find
from dask_hclust.spatial.tree import lanes_of, pair_stack_depth, size_of
from dask_hclust.spatial.walk import nearer_child, sibling

# Two nodes, their labels, and the key that an edge between them has to be under.
TASK = np.dtype([("a", "i4"), ("b", "i4"), ("label_a", "i4"), ("label_b", "i4"), ("limit", "f8")])
_Pair = Any  # one TASK record
_FULL_TASKS = 4  # that the buffers of one call hold; fewer would only mean more calls


class Limits(NamedTuple):
    grain: int  # nodes of at most this many points are explored within one task
    steps: int  # for one task, and for one call
    output: int  # edges, and new tasks, that one task may give


class Outcome(NamedTuple):
    edges: np.ndarray
    new_tasks: np.ndarray
    n_done: int  # the tasks after these were not started
    pruned: float  # no edge between components was passed over that is lighter than this
    steps: int


class _Scratch(NamedTuple):
    found: Candidates
    new_tasks: np.ndarray
    # The most that one task adds to each of those two. None starts without that much room.
    most_edges: int
    most_new_tasks: int
    stack: np.ndarray
    bccp_stack: np.ndarray
    keys: np.ndarray


def explore(graph: Graph, components: Components, tasks: np.ndarray, limits: Limits) -> Outcome:
    """Run the first task, and as many more as the limits allow."""
    depth = pair_stack_depth(graph.tree)
    # A task's last step starts under the limit. It offers at most the edges between two leaves,
    # or deals out one pair, and what is then on the stack is handed back too.
    most_edges, most_new_tasks = limits.output + LANES * LANES, limits.output + depth
    scratch = _Scratch(
        empty_candidates(_FULL_TASKS * most_edges),
        np.empty(_FULL_TASKS * most_new_tasks, TASK),
        most_edges,
        most_new_tasks,
        np.empty(depth, TASK),
        bccp_stack(graph.tree),
        np.empty(LANES),
    )
    n_done, n_new, pruned, steps = _explore(graph, components, tasks, limits, scratch)
    edges = scratch.found.edges[: scratch.found.span[1]]
    return Outcome(
        join_records([edges]), join_records([scratch.new_tasks[:n_new]]), n_done, pruned, steps
    )


@inline
def _put(
    tasks: np.ndarray, place: int, a: int, b: int, label_a: int, label_b: int, limit: float
) -> int:
    task = tasks[place]
    task.a, task.b, task.label_a, task.label_b, task.limit = a, b, label_a, label_b, limit
    return place + 1


@inline
def _outside(components: Components, start: int, node_label: int, label: int) -> int:
    """The mask of a leaf's points that are not in the labelled component."""
    if node_label == MIXED:
        return differing(components.of_point, start, label)
    return -1 if node_label != label else 0


@inline
def _label_of(components: Components, position: int, node_label: int) -> int:
    return components.of_point[position] if node_label == MIXED else node_label


@inline
def _offer_all(
    graph: Graph, components: Components, pair: _Pair, live: int, scratch: _Scratch
) -> tuple[float, int]:
    """Offer every edge between components from the live lanes of leaf a to leaf b.

    Returns the least key seen, and the steps taken.
    """
    first, start = graph.tree.nodes[pair.a].start, graph.tree.nodes[pair.b].start
    lightest, steps = splat(np.inf), 0
    while live:
        lane = first_lane(live)
        live &= live - 1
        steps += 1
        u = first + lane
        label_u = _label_of(components, u, pair.label_a)
        others = (1 << lane) - 1 if pair.a == pair.b else lanes_of(graph.tree, pair.b)
        others &= _outside(components, start, pair.label_b, label_u)
        if not others:
            continue
        keys = where(others, edges_to_lanes(graph, u, start), np.inf)
        lightest, others = min(lightest, keys), keys < pair.limit
        store(scratch.keys, 0, keys)
        while others:
            other = first_lane(others)
            others &= others - 1
            label_v = _label_of(components, start + other, pair.label_b)
            offer(scratch.found, label_u, label_v, u, start + other, scratch.keys[other])
    return least(lightest), steps


@inline
def _offer_closest(
    graph: Graph, components: Components, pair: _Pair, scratch: _Scratch
) -> tuple[float, int]:
    """Offer the lightest edge between two nodes. Returns its key or a floor, and the steps."""
    closest = bccp(graph, pair.a, pair.b, pair.limit, scratch.bccp_stack)
    if closest.u != NONE:
        label_u = find(components.sets, components.of_point[closest.u])
        label_v = find(components.sets, components.of_point[closest.v])
        if label_u != label_v:
            offer(scratch.found, label_u, label_v, closest.u, closest.v, closest.key)
    return closest.key, closest.steps


@inline
def _open(graph: Graph, components: Components, stack: np.ndarray, top: int) -> int:
    """Replace stack[top] by the pairs that splitting its node b gives, the nearest last."""
    pair = stack[top]
    a, b, label_a, label_b, limit = pair.a, pair.b, pair.label_a, pair.label_b, pair.limit
    near = nearer_child(graph.tree, a, graph.tree, b)
    far = sibling(near)
    label_near, label_far = inherit(components, label_b, near), inherit(components, label_b, far)
    if a == b:
        top = _put(stack, top, near, far, label_near, label_far, limit)
        top = _put(stack, top, far, far, label_far, label_far, limit)
        return _put(stack, top, near, near, label_near, label_near, limit)
    top = _put(stack, top, a, far, label_a, label_far, limit)
    return _put(stack, top, a, near, label_a, label_near, limit)


@inline
def _is_small(graph: Graph, pair: _Pair, limits: Limits) -> bool:
    return max(size_of(graph.tree, pair.a), size_of(graph.tree, pair.b)) <= limits.grain


@inline
def _is_connected(pair: _Pair) -> bool:
    """Whether each node is within one component."""
    return min(pair.label_a, pair.label_b) >= 0


@inline
def _is_void(pair: _Pair) -> bool:
    """Whether the labels alone show that the pair has no edge for this round."""
    return min(pair.label_a, pair.label_b) == INACTIVE or pair.label_a == pair.label_b != MIXED


@inline
def _lower_limit(pair: _Pair, found: Candidates) -> None:
    """Between two components, only an edge under the lightest so far is of use."""
    if _is_connected(pair):
        pair.limit = min(pair.limit, lightest_between(found, pair.label_a, pair.label_b))


@inline
def _assess(graph: Graph, components: Components, pair: _Pair) -> tuple[int, bool, Lanes]:
    """(the live lanes, whether one edge can stand for the pair, the floors of what is pruned)

    If node a is a leaf, each of its points is a lane; if not, all of it is lane 0.
    """
    tree, connected = graph.tree, _is_connected(pair)
    if tree.nodes[pair.a].left:
        floor = pair_floor(graph, pair.a, pair.b)
        if floor >= pair.limit:
            return 0, False, splat(floor)
        separated = pair.a != pair.b and well_separated(graph, pair.a, pair.b, floor)
        return 1, connected or separated, splat(np.inf)
    if connected:  # the search for that edge prunes by lanes itself
        return 1, True, splat(np.inf)
    first, live = tree.nodes[pair.a].start, lanes_of(tree, pair.a)
    if pair.label_b != MIXED:
        live &= differing(components.of_point, first, pair.label_b)
    floors = where(live, lane_floors(graph, first, pair.b), np.inf)
    live = floors < pair.limit
    return live, False, where(~live, floors, np.inf)


@inline
def _run_task(
    graph: Graph, components: Components, limits: Limits, scratch: _Scratch, new_tasks: np.ndarray
) -> tuple[int, float, int]:
    """Explore the pair on the stack. Returns (tasks made, the least key pruned, steps)."""
    found, stack = scratch.found, scratch.stack
    found.span[0] = found.span[1]
    last_edge = found.span[1] + limits.output
    # Connected nodes stay in one task, where the best edge so far bounds the search.
    deals_out = not _is_small(graph, stack[0], limits) and not _is_connected(stack[0])
    top, n_new, steps, pruned = 1, 0, 0, splat(np.inf)
    while top and steps < limits.steps and found.span[1] < last_edge and n_new < limits.output:
        top -= 1
        steps += 1
        pair = stack[top]
        if _is_void(pair):
            continue
        _lower_limit(pair, found)
        if staying_and_split(graph, pair.a, pair.b)[0] != pair.a:
            _put(stack, top, pair.b, pair.a, pair.label_b, pair.label_a, pair.limit)
        live, one_edge, floors = _assess(graph, components, pair)
        pruned = min(pruned, floors)
        if not live:
            continue
        if deals_out and (_is_connected(pair) or _is_small(graph, pair, limits)):
            new_tasks[n_new] = pair
            n_new += 1
        elif one_edge and _is_small(graph, pair, limits):
            lightest, taken = _offer_closest(graph, components, pair, scratch)
            pruned, steps = min(pruned, lightest), steps + taken
        elif graph.tree.nodes[pair.b].left:
            top = _open(graph, components, stack, top)
        else:
            lightest, taken = _offer_all(graph, components, pair, live, scratch)
            pruned, steps = min(pruned, lightest), steps + taken
    for unfinished in range(top):
        _lower_limit(stack[unfinished], found)
        new_tasks[n_new + unfinished] = stack[unfinished]
    return n_new + top, least(pruned), steps


@kernel
def _explore(
    graph: Graph, components: Components, tasks: np.ndarray, limits: Limits, scratch: _Scratch
) -> tuple[int, int, float, int]:
    """Returns (tasks run, tasks made, the least key pruned, steps)."""
    found, n_done, n_new, steps, pruned = scratch.found, 0, 0, 0, np.inf
    while (
        n_done < len(tasks)
        and steps < limits.steps
        and found.span[1] + scratch.most_edges <= len(found.edges)
        and n_new + scratch.most_new_tasks <= len(scratch.new_tasks)
    ):
        task = scratch.stack[0] = tasks[n_done]
        made, floor, taken = 0, components.inner_floor[task.a], 1
        if task.a != task.b or floor < task.limit:
            made, floor, taken = _run_task(
                graph, components, limits, scratch, scratch.new_tasks[n_new:]
            )
            if task.a == task.b and not made:
                components.inner_floor[task.a] = min(floor, components.next_core[task.a])
        n_done, n_new, pruned, steps = n_done + 1, n_new + made, min(pruned, floor), steps + taken
    return n_done, n_new, pruned, steps
