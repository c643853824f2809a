"""The paper's top-down split of a dendrogram into a heavy subproblem and light ones.

Edges are named by their rank in weight, and an edge's *predecessor* is the next one on the
way to the start. What fixes the dendrogram is each edge's first heavier edge on that way,
its *dominator*. The heavy half of a problem finds its dominators with the light edges
contracted; the light subproblems never look past a heavy edge. So the halves are
independent, and are split again until every thread has one.
"""

import itertools

import numpy as np

from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.runtime.pool import LONGEST_SLICE, Pool

FEWEST_THREADS = 4  # that make up for sharing out a chain of dependent steps
_MOST_LEVELS = 4  # each level costs a pass over the edges


def find_dominators(pool: Pool, predecessor: np.ndarray, levels: int | None = None) -> None:
    """Replace each edge's predecessor by its dominator. The last entry stands for the start.

    With `levels` = 0 this is the sequential algorithm.
    """
    if levels is None:
        levels = min((pool.n_threads - 1).bit_length(), _MOST_LEVELS) * (
            pool.n_threads >= FEWEST_THREADS
        )
    shortcut = np.empty_like(predecessor)
    problems = [(0, len(predecessor) - 1)]
    for _ in range(levels):
        problems = _split(pool, predecessor, shortcut, problems)

    def solve(span: tuple[int, int]) -> None:
        _solve(predecessor, shortcut, *span)

    for done in range(0, max(stop - start for start, stop in problems), LONGEST_SLICE):
        spans = [
            (start + done, min(start + done + LONGEST_SLICE, stop)) for start, stop in problems
        ]
        if len(predecessor) < LONGEST_SLICE // 64:  # not worth waking a thread
            Pool().map(solve, spans)
        else:
            pool.map(solve, spans)


def _split(
    pool: Pool, predecessor: np.ndarray, shortcut: np.ndarray, problems: list[tuple[int, int]]
) -> list[tuple[int, int]]:
    """Halve each range of ranks, contracting the light half out of the heavy one."""
    halves = [(start, (start + stop) // 2, stop) for start, stop in problems]
    pool.skim(lambda a, b: np.copyto(shortcut[a:b], predecessor[a:b]), len(predecessor))
    longest = max(stop - middle for _, middle, stop in halves)

    def contract(first: int, last: int) -> None:
        for _, middle, stop in halves:
            _contract(predecessor, shortcut, middle, middle + first, min(middle + last, stop))

    # The first edges shorten the paths for the rest, so the slices start short and grow.
    n_slices = 2 * len(pool.slices(longest * len(halves))) - 1
    bounds = [longest * number**2 // n_slices**2 for number in range(1, n_slices + 1)]
    pool.map(lambda span: contract(*span), list(itertools.pairwise([0, *bounds])))
    return [half for start, middle, stop in halves for half in ((start, middle), (middle, stop))]


@inline
def _first_from(shortcut: np.ndarray, edge: int, rank: int) -> int:
    """The first edge of at least this rank on the way to the start, halving the path."""
    while edge < rank:
        following = shortcut[edge]
        if following < rank:
            following = shortcut[edge] = shortcut[following]
        edge = following
    return edge


@kernel
def _contract(
    predecessor: np.ndarray, shortcut: np.ndarray, first_heavy: int, start: int, stop: int
) -> None:
    # Threads race on the shortcuts, but each value written skips light edges only.
    for edge in range(start, stop):
        predecessor[edge] = _first_from(shortcut, predecessor[edge], first_heavy)


@kernel
def _solve(predecessor: np.ndarray, shortcut: np.ndarray, start: int, stop: int) -> None:
    for edge in range(start, stop):
        predecessor[edge] = shortcut[edge] = _first_from(shortcut, predecessor[edge], edge)
