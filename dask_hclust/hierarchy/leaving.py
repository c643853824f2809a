"""The distance at which each point leaves the last cluster that holds it.

In Prim's order every component, at every distance, is a run of positions with no higher
bar inside. So a point is in a big enough component from the least height that some run of
`min_size` around it stays under. No order among equal bars enters into that.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.runtime.arrays import gather
from dask_hclust.runtime.jit import inline, kernel
from dask_hclust.runtime.pool import SHORTEST_SLICE, Pool


class Reachability(NamedTuple):
    """A reachability plot. Without sample weights the last two arrays are empty."""

    bars: np.ndarray  # bars[p] joins position p to those before it
    counts: np.ndarray  # int64
    core: np.ndarray  # where the equal rows that one position stands for join each other


def unweighted(bars: np.ndarray) -> Reachability:
    return Reachability(bars, np.empty(0, np.int64), np.empty(0))


def plot_of(pool: Pool, arrays: dict[str, np.ndarray], bars: np.ndarray) -> Reachability:
    """`arrays` are a result's variables, and `bars` its reachability by position."""
    if "sample_weight" not in arrays:
        return unweighted(bars)
    counts = arrays["sample_weight"][arrays["ordering"]]
    return Reachability(bars, counts, gather(pool, arrays["core_distances"], arrays["ordering"]))


@inline
def count_at(plot: Reachability, position: int) -> int:
    return plot.counts[position] if len(plot.counts) else 1


def leave_distances(pool: Pool, plot: Reachability, min_size: int) -> np.ndarray:
    """By position. Infinite everywhere if all points together are too few."""
    n_points = len(plot.bars)
    leave, longest_run = np.empty(n_points), min(min_size, n_points)
    # A slice starts by reading one run before it, so it should not be shorter than that.
    lengths = (longest_run, longest_run) if longest_run > SHORTEST_SLICE else ()
    pool.map(
        lambda span: _scan(plot, min_size, np.empty(longest_run + 1), leave, *span),
        pool.slices(n_points, *lengths),
    )
    return leave


@kernel
def _scan(
    plot: Reachability, min_size: int, suffix: np.ndarray, leave: np.ndarray, start: int, stop: int
) -> None:
    """Slide the shortest big enough run, position:end, along the plot.

    Its highest bar comes from two parts: suffix maxima up to `pivot`, made anew whenever
    the run has moved past it, and a running maximum from there on.
    """
    bars = plot.bars
    end = pivot = max(start - min_size + 1, 0)
    size, since_pivot, best = 0, 0.0, np.inf
    for position in range(end, stop):
        while size < min_size and end < len(bars):
            size += count_at(plot, end)
            since_pivot = max(since_pivot, bars[end])
            end += 1
        if position >= pivot:
            pivot, since_pivot, suffix[0] = end, 0.0, 0.0
            for back in range(1, end - position):
                suffix[back] = max(suffix[back - 1], bars[end - back])
        if size < min_size:
            height = np.inf
        elif end == position + 1:
            height = plot.core[position]
        else:
            height = max(suffix[pivot - position - 1], since_pivot)
        best = min(height, max(best, bars[position]))
        size -= count_at(plot, position)
        if position >= start:
            leave[position] = best
