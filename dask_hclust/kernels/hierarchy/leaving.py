"""The distance at which each point leaves the last cluster that holds it.

In Prim's order every component, at every distance, is a run of positions with no higher
bar inside. So a point is in a big enough component from the least height that some run of
`min_size` around it stays under. No order among equal bars enters into that.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.runtime.pool import SHORTEST_SLICE, Pool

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
