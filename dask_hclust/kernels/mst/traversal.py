"""The pruned traversal of node pairs that finds one window's candidate edges.

It is the recursion of the well-separated pair decomposition, which is never stored. A
*task* is a pair of nodes to explore. One that is large, runs long or fills its share of a
buffer hands what is left back as new tasks. All those limits are counts, so the outcome
does not depend on threads or timing.
"""

from typing import Any, NamedTuple

import numpy as np

from dask_hclust.kernels.mst.components import (
    INACTIVE,
    MIXED,
    Components,
    inherit,
    label_of,
    outside,
)
from dask_hclust.kernels.mst.graph import (
    ALL_STEPS,
    NONE,
    Closest,
    Graph,
    bccp,
    bccp_stack,
    edges_to_lanes,
    lane_floors,
    pair_floor,
    well_separated,
)
from dask_hclust.kernels.mst.kruskal import Candidates, empty_candidates, lightest_between, offer
from dask_hclust.kernels.runtime.arrays import join_records
from dask_hclust.kernels.runtime.jit import as_int, inline, kernel
from dask_hclust.kernels.runtime.lanes import (
    LANES,
    Lanes,
    count_lanes,
    first_lane,
    least,
    splat,
    where,
)
from dask_hclust.kernels.runtime.union_find import find
from dask_hclust.kernels.spatial.tree import lanes_of, size_of
from dask_hclust.kernels.spatial.walk import nearer_child, sibling

# The pairs of nodes that one task has yet to look at, sorted by what has to be done with them.
#
# Pairs of one kind are taken in batches. The steps of a batch neither depend on each other nor
# branch on their outcome, so the processor overlaps them.

# Two nodes, their labels, and the key that an edge between them has to be under. If a is a
# leaf, `live` is the mask of its lanes that may have such an edge.
PAIR = np.dtype(
    [*((name, "i4") for name in ("a", "b", "label_a", "label_b")), ("limit", "f8"), ("live", "i8")]
)
Pair = Any  # one PAIR record

# The kinds. A WHOLE pair is not split here: one edge stands for it, or it becomes a task.
TWO_NODES, LEAF_AND_NODE, TWO_LEAVES, WHOLE = range(4)
NOTHING = -1
BATCH, _ROOM = 32, 512
MOST_PAIRS = 4 * _ROOM


class Agenda(NamedTuple):
    stacks: np.ndarray  # by kind
    heights: np.ndarray
    batch: np.ndarray


def empty_agenda() -> Agenda:
    return Agenda(np.empty((4, _ROOM), PAIR), np.zeros(4, np.int64), np.empty(BATCH, PAIR))


@inline
def put(agenda: Agenda, kind: int, is_wanted: bool, fields: tuple) -> None:
    """Written whether it is wanted or not, which saves a branch."""
    pair = agenda.stacks[kind, agenda.heights[kind]]
    pair.a, pair.b, pair.label_a, pair.label_b, pair.limit, pair.live = fields
    agenda.heights[kind] += is_wanted


@inline
def next_kind(agenda: Agenda, batch_size: int) -> int:
    """The last kind that fills a batch, or else the first that has any pairs.

    NOTHING if there is none, or no room for the three pairs that each of a batch may give.
    """
    heights = agenda.heights
    if max(heights[TWO_NODES], heights[LEAF_AND_NODE]) + 3 * BATCH >= _ROOM:
        return NOTHING
    for kind in range(WHOLE, TWO_NODES, -1):
        if heights[kind] >= batch_size:
            return kind
    for kind in range(WHOLE + 1):
        if heights[kind]:
            return kind
    return NOTHING


@inline
def take(agenda: Agenda, kind: int, most: int, out: np.ndarray) -> int:
    """Move the latest pairs of a kind to `out`, and return how many they are."""
    count = min(agenda.heights[kind], most)
    agenda.heights[kind] -= count
    for place in range(count):
        out[place] = agenda.stacks[kind, agenda.heights[kind] + place]
    return count


# Splitting a pair of nodes, and putting the parts that may hold an edge on the agenda.
#
# Each function returns the floors of what it pruned, so that the next window can start there.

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


# The candidate edges of a pair of nodes that is split no further.


@inline
def _lightest_from(graph: Graph, first: int, rows: int, start: int) -> Lanes:
    """For the positions at `start` and after, the least key from some lanes at `first`."""
    keys = splat(np.inf)
    while rows:
        keys = min(keys, edges_to_lanes(graph, first + first_lane(rows), start))
        rows &= rows - 1
    return keys


@inline
def offer_between_leaves(
    graph: Graph, components: Components, pair: Pair, found: Candidates
) -> Lanes:
    """Offer the lightest edge between each component of leaf a's live lanes and each of leaf b.

    Returns keys that no edge between components is under.
    """
    first, start = graph.tree.nodes[pair.a].start, graph.tree.nodes[pair.b].start
    live, columns, lightest = pair.live, lanes_of(graph.tree, pair.b), splat(np.inf)
    while live:
        label_u = label_of(components, first + first_lane(live), pair.label_a)
        rows = live & ~outside(components, first, pair.label_a, label_u)
        live &= ~rows
        others = columns & outside(components, start, pair.label_b, label_u)
        if pair.a == pair.b:  # two components then meet only once
            columns = others
            if not others:
                break
        keys = where(others, _lightest_from(graph, first, rows, start), np.inf)
        lightest, others = min(lightest, keys), keys < pair.limit
        while others:
            label_v = label_of(components, start + first_lane(others), pair.label_b)
            same = others & ~outside(components, start, pair.label_b, label_v)
            others &= ~same
            key = least(where(same, keys, np.inf))
            if key < lightest_between(found, label_u, label_v):
                v = start + first_lane(same & (keys <= key))
                u = first + first_lane(rows & (edges_to_lanes(graph, v, first) <= key))
                offer(found, label_u, label_v, u, v, key)
    return lightest


@inline
def offer_closest(components: Components, closest: Closest, found: Candidates) -> None:
    if closest.u != NONE:
        label_u = find(components.sets, components.of_point[closest.u])
        label_v = find(components.sets, components.of_point[closest.v])
        if label_u != label_v:
            offer(found, label_u, label_v, closest.u, closest.v, closest.key)


# Running the tasks.

_FULL_TASKS = 3  # that the buffers of one call hold; fewer would only mean more calls
_FEWEST_STEPS = 1 << 14  # that are worth a call


class Limits(NamedTuple):
    grain: int  # nodes of at most this many points are explored within one task
    steps: int  # for one task, and about eight times as many for one call
    output: int  # edges, and new tasks, that one task may give
    is_glance: bool = False  # whether even a search for one closest pair ends at those steps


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
    agenda: Agenda
    bccp_stack: np.ndarray
    patience: int  # the steps of one such search


def explore(graph: Graph, components: Components, tasks: np.ndarray, limits: Limits) -> Outcome:
    """Run the first task, and as many more as the limits allow."""
    # A task's last batch starts under the limit. It offers at most all edges between its
    # leaves, or deals its pairs out, and what is then on the agenda is handed back too.
    most_edges = limits.output + BATCH * LANES * LANES
    most_new_tasks = limits.output + BATCH + MOST_PAIRS
    scratch = _Scratch(
        empty_candidates(_FULL_TASKS * most_edges),
        np.empty(_FULL_TASKS * most_new_tasks, PAIR),
        most_edges,
        most_new_tasks,
        empty_agenda(),
        bccp_stack(graph.tree),
        limits.steps if limits.is_glance else ALL_STEPS,
    )
    n_done, n_new, pruned, steps = _explore(graph, components, tasks, limits, scratch)
    edges = scratch.found.edges[: scratch.found.span[1]]
    return Outcome(
        join_records([edges]), join_records([scratch.new_tasks[:n_new]]), n_done, pruned, steps
    )


@inline
def _lower_limit(pair: Pair, found: Candidates) -> None:
    """Between two components, only an edge under the lightest so far is of use."""
    if min(pair.label_a, pair.label_b) >= 0:
        pair.limit = min(pair.limit, lightest_between(found, pair.label_a, pair.label_b))


@inline
def _run_batch(task: Task, kind: int, count: int, scratch: _Scratch) -> tuple[Lanes, int]:
    """Returns (the floors of what is pruned, the steps)."""
    graph, components, batch = task.graph, task.components, task.agenda.batch
    pruned, steps = splat(np.inf), count
    if task.is_connected:
        _lower_limit(batch[0], scratch.found)
    if kind == TWO_NODES:
        for place in range(count):
            pruned = min(pruned, split_two_nodes(task, batch[place]))
        steps += count
    elif kind == LEAF_AND_NODE:
        for place in range(count):
            pruned = min(pruned, split_against_leaf(task, batch[place]))
        steps += count
    elif kind == TWO_LEAVES:
        for place in range(count):
            pruned = min(
                pruned, offer_between_leaves(graph, components, batch[place], scratch.found)
            )
            steps += count_lanes(batch[place].live)
    else:
        for place in range(count):
            pair = batch[place]
            _lower_limit(pair, scratch.found)
            closest = bccp(graph, pair.a, pair.b, pair.limit, scratch.bccp_stack, scratch.patience)
            offer_closest(components, closest, scratch.found)
            steps += closest.steps
            if closest.is_final:
                pruned = min(pruned, closest.key)
            else:
                put(
                    task.agenda,
                    WHOLE,
                    True,
                    (pair.a, pair.b, pair.label_a, pair.label_b, pair.limit, 0),
                )
    return pruned, steps


@inline
def _run_task(
    task: Task, first: Pair, limits: Limits, scratch: _Scratch, new_tasks: np.ndarray
) -> tuple[int, float, int]:
    """Returns (tasks made, the least key pruned, steps)."""
    found, agenda = scratch.found, task.agenda
    found.span[0] = found.span[1]
    last_edge, batch_size = found.span[1] + limits.output, 1 if task.is_connected else BATCH
    a, b = sides(first)
    pruned, n_new, steps = consider(task, a, b, first.limit), 0, 0
    while steps < limits.steps and found.span[1] < last_edge and n_new < limits.output:
        kind = next_kind(agenda, batch_size)
        if kind == NOTHING:
            break
        if kind == WHOLE and task.is_large and not task.is_connected:
            n_new += take(agenda, kind, batch_size, new_tasks[n_new:])
        else:
            count = take(agenda, kind, batch_size, agenda.batch)
            floors, taken = _run_batch(task, kind, count, scratch)
            pruned, steps = min(pruned, floors), steps + taken
    for kind in range(WHOLE + 1):
        n_new += take(agenda, kind, MOST_PAIRS, new_tasks[n_new:])
    for place in range(n_new):
        _lower_limit(new_tasks[place], found)
    return n_new, least(pruned), steps


@kernel
def _explore(
    graph: Graph, components: Components, tasks: np.ndarray, limits: Limits, scratch: _Scratch
) -> tuple[int, int, float, int]:
    """Returns (tasks run, tasks made, the least key pruned, steps)."""
    found, n_done, n_new, steps, pruned = scratch.found, 0, 0, 0, np.inf
    while (
        n_done < len(tasks)
        and steps < max(8 * limits.steps, _FEWEST_STEPS)
        and found.span[1] + scratch.most_edges < len(found.edges)
        and n_new + scratch.most_new_tasks <= len(scratch.new_tasks)
    ):
        pair = tasks[n_done]
        made, floor, taken = 0, components.inner_floor[pair.a], 1
        if pair.a != pair.b or floor < pair.limit:
            is_large = not is_small(graph, pair.a, pair.b, limits.grain)
            is_connected = min(pair.label_a, pair.label_b) >= 0
            task = Task(graph, components, scratch.agenda, limits.grain, is_large, is_connected)
            made, floor, taken = _run_task(task, pair, limits, scratch, scratch.new_tasks[n_new:])
            if pair.a == pair.b and not made:
                components.inner_floor[pair.a] = min(floor, components.next_core[pair.a])
        n_done, n_new, pruned, steps = n_done + 1, n_new + made, min(pruned, floor), steps + taken
    return n_done, n_new, pruned, steps
