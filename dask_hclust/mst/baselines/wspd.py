"""The walk that finds well-separated pairs: all of them, those of a window, or GetRho's bound.

A node paired with itself stands for all pairs within it. A task is a stack of pairs. One
that runs out of steps leaves two, so the tasks never depend on the number of threads.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dask_hclust.mst.baselines.forest import MIXED
from dask_hclust.mst.baselines.space import Space, greatest_key, is_separated, least_key
from dask_hclust.mst.separation import staying_and_split
from dask_hclust.runtime.jit import inline, kernel
from dask_hclust.runtime.pool import Pool
from dask_hclust.spatial.distance import box_to_box
from dask_hclust.spatial.tree import ROOT, size_of

_BATCH = 1 << 15  # pairs from one task
_WAVE = 32  # tasks run together
_WORK = 1 << 21  # a task's steps, times the cost of one


class _Query(NamedTuple):
    low: float
    high: float
    beta: int  # if not 0, pairs of more points than this lower `high`, and none is recorded
    steps: int


def separated_pairs(
    pool: Pool, space: Space, labels: np.ndarray, low: float = 0.0, high: float = np.inf
) -> Iterator[list[np.ndarray]]:
    """GetPairs: the pairs, not within one component, whose edge may be in [low, high).

    They come in waves, each a list of (n, 2) arrays of nodes.
    """
    for batches, _ in _waves(pool, space, labels, low, high, beta=0):
        yield batches


def get_rho(pool: Pool, space: Space, labels: np.ndarray, beta: int) -> float:
    """The least floor of the pairs that have over beta points and are not within one component."""
    return min(high for _, high in _waves(pool, space, labels, 0.0, np.inf, beta))


def _waves(
    pool: Pool, space: Space, labels: np.ndarray, low: float, high: float, beta: int
) -> Iterator[tuple[list[np.ndarray], float]]:
    tree = space.graph.tree
    steps = _WORK // (len(tree.coordinates) + 8) + 1

    def run(task: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        stack = np.empty((len(task) + 2 * tree.depth + 4, 2), np.int32)
        found = np.empty((_BATCH, 2), np.int32)
        stack[: len(task)] = task
        query = _Query(float(low), float(high), beta, steps)
        top, n_found, lowered = _walk(space, labels, query, stack, len(task), found)
        return stack[:top], found[:n_found].copy(), lowered

    tasks = [np.array([[ROOT, ROOT]], np.int32)]
    while tasks:
        stacks, batches, highs = zip(*pool.map(run, tasks[-_WAVE:]), strict=True)
        tasks[-_WAVE:] = [stack[i::2] for stack in stacks for i in range(min(len(stack), 2))]
        high = min(highs)
        yield [batch for batch in batches if len(batch)], high


@inline
def _put(pairs: np.ndarray, place: int, a: int, b: int) -> int:
    pairs[place, 0], pairs[place, 1] = a, b
    return place + 1


@kernel
def _walk(
    space: Space, labels: np.ndarray, query: _Query, stack: np.ndarray, top: int, found: np.ndarray
) -> tuple[int, int, float]:
    """Returns the stack's new top, the number of pairs found, and the window's upper end."""
    tree, rule = space.graph.tree, space.rule
    n_found, high = 0, query.high
    for _ in range(query.steps):
        if not top or n_found == len(found):
            break
        top -= 1
        a, b = staying_and_split(space.graph, np.int64(stack[top, 0]), np.int64(stack[top, 1]))
        size_a, size_b = size_of(tree, a), size_of(tree, b)
        if labels[a] == labels[b] != MIXED or size_a + size_b * (a != b) <= query.beta:
            continue
        gap = box_to_box(tree, a, b)
        floor = least_key(space, a, b, gap)
        if floor >= high or (query.low > floor and query.low > greatest_key(space, a, b)):
            continue

        if a == b:
            left = tree.nodes[a].left
            top = _put(stack, top, left, left + 1)
            top = _put(stack, top, left + 1, left + 1)
            top = _put(stack, top, left, left)
            continue
        connected = rule.connected and labels[a] != MIXED and labels[b] != MIXED
        if connected or is_separated(space, a, b, gap):
            if query.beta:
                high = floor
                continue
            if 1 < size_a < rule.least_size:
                a, b = b, a
            elif not 1 < size_b < rule.least_size:
                n_found = _put(found, n_found, a, b)
                continue
        top = _put(stack, top, a, tree.nodes[b].left + 1)
        top = _put(stack, top, a, tree.nodes[b].left)
    return top, n_found, high
