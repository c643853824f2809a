"""The walk that finds well-separated pairs: all of them, those of a window, or GetRho's bound.

A node paired with itself stands for all pairs within it. A task is a stack of pairs. One
that runs out of steps leaves two, so the tasks never depend on the number of threads.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from dask_hclust.kernels.mst.separation import staying_and_split
from dask_hclust.kernels.paper.forest import MIXED
from dask_hclust.kernels.paper.space import PairSpace, greatest_key, is_separated, least_key
from dask_hclust.kernels.runtime.jit import as_int, inline, kernel
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.distance import box_to_box
from dask_hclust.kernels.spatial.tree import ROOT, pair_stack_depth, size_of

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
