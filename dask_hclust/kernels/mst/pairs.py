"""The pruned traversal of node pairs that finds one window's candidate edges.

It is the recursion of the well-separated pair decomposition, which is never stored. A
*task* is a pair of nodes to explore. One that is large, runs long or fills its share of a
buffer hands what is left back as new tasks. All those limits are counts, so the outcome
does not depend on threads or timing.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.mst.agenda import (
    BATCH,
    LEAF_AND_NODE,
    MOST_PAIRS,
    NOTHING,
    PAIR,
    TWO_LEAVES,
    TWO_NODES,
    WHOLE,
    Agenda,
    Pair,
    empty_agenda,
    next_kind,
    put,
    take,
)
from dask_hclust.kernels.mst.bccp import ALL_STEPS, bccp, bccp_stack
from dask_hclust.kernels.mst.candidates import Candidates, empty_candidates, lightest_between
from dask_hclust.kernels.mst.components import Components
from dask_hclust.kernels.mst.graph import Graph
from dask_hclust.kernels.mst.offering import offer_between_leaves, offer_closest
from dask_hclust.kernels.mst.splitting import (
    Task,
    consider,
    is_small,
    sides,
    split_against_leaf,
    split_two_nodes,
)
from dask_hclust.kernels.runtime.arrays import join_records
from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.runtime.lanes import LANES, Lanes, count_lanes, least, splat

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
