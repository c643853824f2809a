"""The well-separated pair decomposition, and the one edge that stands for each of its pairs."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from dask_hclust.kernels.mst.components import MIXED
from dask_hclust.kernels.mst.graph import (
    NONE,
    Graph,
    bccp,
    bccp_stack,
    make_graph,
    pair_floor,
    staying_and_split,
)
from dask_hclust.kernels.mst.kruskal import CANDIDATE
from dask_hclust.kernels.runtime.jit import as_int, inline, kernel
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.build import build_tree
from dask_hclust.kernels.spatial.distance import across_boxes, box_to_box, point_to_point
from dask_hclust.kernels.spatial.tree import (
    ROOT,
    Norm,
    Tree,
    pair_stack_depth,
    per_position,
    size_of,
)
from dask_hclust.kernels.spatial.walk import nearer_child, sibling

# The paper's tree with one point a leaf, and its tests and bounds for a pair of nodes.

# Of the separation constant s. Exactness needs 2. The paper measures 8, and as representatives
# are checked, going higher would only multiply the pairs.
_LEAST_SEPARATION, _MOST_SEPARATION = 2.0, 8.0


class Rule(NamedTuple):
    """When one edge stands for a pair of nodes. The default is geometric separation, s = 2."""

    spread: float = 1.0  # how many times the key across either node must fit between them
    unreachable: bool = False  # whether being mutually unreachable is enough too
    connected: bool = False  # whether it is enough that each node is within one component
    least_size: int = 1  # smaller nodes give an edge for each of their points
    slack: float = 1.0  # divides the key between an edge's ends, but not their core keys


class PairSpace(NamedTuple):
    graph: Graph
    most_core: np.ndarray  # of each node
    rule: Rule


def approximate_rule(norm: Norm, min_samples: int, slack: float) -> Rule:
    """Gan and Tao's pairs, for which s = sqrt(8 / rho)."""
    power = norm.power
    rho = max(slack ** (1 / power) - 1, 8 / _MOST_SEPARATION**2)
    separation = max((8 / rho) ** 0.5, _LEAST_SEPARATION)
    return Rule(spread=(separation / 2) ** power, least_size=min_samples, slack=float(slack))


def with_single_points(pool: Pool, tree: Tree, core: np.ndarray) -> Graph:
    """The same graph over one-point leaves. Its `index` holds the positions in `tree`."""
    n_points = len(tree.index)
    points = np.ascontiguousarray(tree.coordinates[:, :n_points].T)
    fine = build_tree(pool, points, tree.norm, leaf=1)
    fine_core = per_position(pool, fine, 0.0)
    fine_core[:n_points] = core[fine.index]
    return make_graph(pool, fine, fine_core)


def make_space(pool: Pool, graph: Graph, rule: Rule) -> PairSpace:
    most_core = np.empty(len(graph.tree.nodes))
    pool.run_in_order(_find_most_core, len(most_core), graph, most_core, backwards=True)
    return PairSpace(graph, most_core, rule)


def pair_bounds(space: PairSpace, pairs: np.ndarray) -> np.ndarray:
    """Two rows: the least and the greatest key that an edge of each pair can have."""
    bounds = np.empty((2, len(pairs)))
    _write_bounds(space, pairs, bounds)
    return bounds


@inline
def edge_key(graph: Graph, u: int, v: int, slack: float) -> float:
    return max(point_to_point(graph.tree, u, v) / slack, max(graph.core[u], graph.core[v]))


@inline
def least_key(space: PairSpace, a: int, b: int, gap: float) -> float:
    """`gap` is the key between the two boxes."""
    least_core = space.graph.least_core
    return max(gap / space.rule.slack, max(least_core[a], least_core[b]))


@inline
def greatest_key(space: PairSpace, a: int, b: int) -> float:
    total = across_boxes(space.graph.tree, a, space.graph.tree, b)
    return max(total / space.rule.slack, max(space.most_core[a], space.most_core[b]))


@inline
def is_separated(space: PairSpace, a: int, b: int, gap: float) -> bool:
    """Geometrically separated or, if the rule allows, mutually unreachable."""
    width = max(space.graph.diameters[a], space.graph.diameters[b])
    if width * space.rule.spread <= gap:
        return True
    most = max(width, max(space.most_core[a], space.most_core[b]))
    return space.rule.unreachable and most <= least_key(space, a, b, gap)


@kernel
def _find_most_core(graph: Graph, most_core: np.ndarray, start: int, stop: int) -> None:
    for number in range(stop - 1, start - 1, -1):
        node = graph.tree.nodes[number]
        if node.left:
            most_core[number] = max(most_core[node.left], most_core[node.left + 1])
        else:
            most_core[number] = graph.core[node.start]


@kernel
def _write_bounds(space: PairSpace, pairs: np.ndarray, bounds: np.ndarray) -> None:
    for i in range(len(pairs)):
        a, b = as_int(pairs[i, 0]), as_int(pairs[i, 1])
        bounds[0, i] = least_key(space, a, b, box_to_box(space.graph.tree, a, b))
        bounds[1, i] = greatest_key(space, a, b)


# The walk that finds well-separated pairs: all of them, those of a window, or GetRho's bound.
#
# A node paired with itself stands for all pairs within it. A task is a stack of pairs. One that
# runs out of steps leaves two, so the tasks never depend on the number of threads.

_BATCH = 1 << 15  # pairs from one task
_WAVE = 32  # tasks run together
_WORK = 1 << 21  # a task's steps, times the cost of one
_Found = TypeVar("_Found")


class _Task(NamedTuple):
    stack: np.ndarray
    top: int
    steps: int


def separated_pairs(
    pool: Pool, space: PairSpace, labels: np.ndarray, low: float = 0.0, high: float = np.inf
) -> Iterator[list[np.ndarray]]:
    """GetPairs: the pairs, not within one component, whose edge may be in [low, high).

    They come in waves, each a list of (n, 2) arrays of nodes.
    """

    def run(task: _Task) -> tuple[int, np.ndarray]:
        found = np.empty((_BATCH, 2), np.int32)
        top, n_found = _collect(space, labels, float(low), float(high), task, found)
        return top, found[:n_found].copy()

    for batches in _waves(pool, space, run):
        yield [batch for batch in batches if len(batch)]


def get_rho(pool: Pool, space: PairSpace, labels: np.ndarray, beta: int) -> float:
    """The least floor of the pairs that have over beta points and are not within one component."""
    rho = np.inf

    def run(task: _Task) -> tuple[int, float]:
        return _lower_rho(space, labels, beta, rho, task)

    for floors in _waves(pool, space, run):
        rho = min(floors)
    return rho


def _waves(
    pool: Pool, space: PairSpace, run: Callable[[_Task], tuple[int, _Found]]
) -> Iterator[list[_Found]]:
    """`run` works on a task's stack, and returns its new top and what it found."""
    tree = space.graph.tree
    steps = _WORK // (len(tree.coordinates) + 8) + 1

    def resume(pairs: np.ndarray) -> tuple[np.ndarray, _Found]:
        stack = np.empty((len(pairs) + pair_stack_depth(tree), 2), np.int32)
        stack[: len(pairs)] = pairs
        top, found = run(_Task(stack, len(pairs), steps))
        return stack[:top], found

    tasks = [np.array([[ROOT, ROOT]], np.int32)]
    while tasks:
        outcomes = pool.map(resume, tasks[-_WAVE:])
        tasks[-_WAVE:] = [left[i::2] for left, _ in outcomes for i in range(min(len(left), 2))]
        yield [found for _, found in outcomes]


@inline
def _put(pairs: np.ndarray, place: int, a: int, b: int) -> int:
    pairs[place, 0], pairs[place, 1] = a, b
    return place + 1


@inline
def _open(space: PairSpace, stack: np.ndarray, top: int, a: int, b: int) -> int:
    """Push the pairs that splitting b gives, and return the new top."""
    left = space.graph.tree.nodes[b].left
    if a == b:
        top = _put(stack, top, left, left + 1)
        return _put(stack, _put(stack, top, left + 1, left + 1), left, left)
    return _put(stack, _put(stack, top, a, left + 1), a, left)


@inline
def _needs_one_edge(space: PairSpace, labels: np.ndarray, a: int, b: int, gap: float) -> bool:
    connected = space.rule.connected and labels[a] != MIXED and labels[b] != MIXED
    return a != b and (connected or is_separated(space, a, b, gap))


@kernel
def _collect(
    space: PairSpace, labels: np.ndarray, low: float, high: float, task: _Task, found: np.ndarray
) -> tuple[int, int]:
    """Returns the stack's new top, and the number of pairs found."""
    tree, least_size = space.graph.tree, space.rule.least_size
    stack, top, n_found = task.stack, task.top, 0
    for _ in range(task.steps):
        if not top or n_found == len(found):
            break
        top -= 1
        a, b = staying_and_split(space.graph, as_int(stack[top, 0]), as_int(stack[top, 1]))
        if labels[a] == labels[b] != MIXED or (a == b and size_of(tree, a) == 1):
            continue
        gap = box_to_box(tree, a, b)
        floor = least_key(space, a, b, gap)
        if floor >= high or (low > floor and low > greatest_key(space, a, b)):
            continue
        separated = _needs_one_edge(space, labels, a, b, gap)
        # A separated node under the least size is still split, down to its points.
        if separated and 1 < size_of(tree, a) < least_size:
            top = _open(space, stack, top, b, a)
        elif separated and not 1 < size_of(tree, b) < least_size:
            n_found = _put(found, n_found, a, b)
        else:
            top = _open(space, stack, top, a, b)
    return top, n_found


@kernel
def _lower_rho(
    space: PairSpace, labels: np.ndarray, beta: int, rho: float, task: _Task
) -> tuple[int, float]:
    """Returns the stack's new top, and the least floor so far."""
    tree, stack, top = space.graph.tree, task.stack, task.top
    for _ in range(task.steps):
        if not top:
            break
        top -= 1
        a, b = staying_and_split(space.graph, as_int(stack[top, 0]), as_int(stack[top, 1]))
        n_points = size_of(tree, a) + size_of(tree, b) * (a != b)
        if labels[a] == labels[b] != MIXED or n_points <= beta:
            continue
        gap = box_to_box(tree, a, b)
        floor = least_key(space, a, b, gap)
        if floor < rho and _needs_one_edge(space, labels, a, b, gap):
            rho = floor
        elif floor < rho:
            top = _open(space, stack, top, a, b)
    return top, rho


# The one edge that stands for each pair of nodes.

_MOST_EDGES = 1 << 16  # a pair with more is searched in parts, so that it can be interrupted


class _Search(NamedTuple):
    pairs: np.ndarray
    edges: np.ndarray
    parts: np.ndarray  # a stack of what is left of the current pair
    bccp_stack: np.ndarray
    progress: np.ndarray  # the pairs done, and the top of `parts`


def closest_edges(
    pool: Pool, space: PairSpace, batches: Sequence[np.ndarray], limit: float = np.inf
) -> list[np.ndarray]:
    """Each pair's BCCP*, or under slack an edge that weighs no more.

    A pair whose edge is not under the limit may give only a key, which is not under it either.
    """
    tree = space.graph.tree
    steps = 2 * _WORK // (len(tree.coordinates) + 8) + 1
    limit = float(limit) if space.rule.slack == 1 else np.inf  # the search sees exact keys
    unfinished = searches = [
        _Search(
            pairs,
            np.empty(len(pairs), CANDIDATE),
            bccp_stack(tree),
            bccp_stack(tree),
            np.zeros(2, np.int64),
        )
        for pairs in batches
    ]
    while unfinished := [each for each in unfinished if each.progress[0] < len(each.pairs)]:
        pool.map(lambda search: _advance(space, search, limit, steps), unfinished)
    return [search.edges for search in searches]


@kernel
def _advance(space: PairSpace, search: _Search, limit: float, steps: int) -> None:
    graph, tree, parts = space.graph, space.graph.tree, search.parts
    done, top = search.progress[0], search.progress[1]
    while done < len(search.pairs) and steps > 0:
        steps -= 1
        edge = search.edges[done]
        if not top:
            a, b = as_int(search.pairs[done, 0]), as_int(search.pairs[done, 1])
            edge.u, edge.v = tree.nodes[a].start, tree.nodes[b].start
            # Arbitrary representatives will do only if no exact edge can be lighter.
            if edge_key(graph, edge.u, edge.v, space.rule.slack) > pair_floor(graph, a, b):
                edge.u, edge.key = NONE, limit
                parts[0, 0], parts[0, 1], top = a, b, 1
        else:
            top -= 1
            a, b = staying_and_split(graph, parts[top, 0], parts[top, 1])
            if size_of(tree, a) * size_of(tree, b) <= _MOST_EDGES:
                closest = bccp(graph, a, b, edge.key, search.bccp_stack)
                steps -= closest.steps
                if closest.u != NONE:
                    edge.u, edge.v, edge.key = closest.u, closest.v, closest.key
            elif pair_floor(graph, a, b) < edge.key:
                near = nearer_child(tree, a, tree, b)
                parts[top, 0], parts[top, 1] = a, sibling(near)
                parts[top + 1, 0], parts[top + 1, 1] = a, near
                top += 2
        if not top:
            if edge.u != NONE:
                edge.key = edge_key(graph, edge.u, edge.v, space.rule.slack)
                edge.pair = as_int(edge.u) << 32 | edge.v
            done += 1
    search.progress[0], search.progress[1] = done, top
