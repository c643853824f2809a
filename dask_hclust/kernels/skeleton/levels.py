"""Range maxima over a plot's bars: the level at which two places join, and where a run ends."""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.runtime.pool import Pool

_GROUP = 16


class Levels(NamedTuple):
    bars: np.ndarray
    heap: np.ndarray  # a binary tree of maxima from index 1, whose leaves are groups of bars


def make_levels(bars: np.ndarray) -> Levels:
    maxima = np.maximum.reduceat(bars, np.arange(0, len(bars), _GROUP))
    width = 1 << (len(maxima) - 1).bit_length()
    heap = np.full(2 * width, -np.inf)
    heap[width : width + len(maxima)] = maxima
    while width := width // 2:
        heap[width : 2 * width] = heap[2 * width : 4 * width].reshape(-1, 2).max(axis=1)
    return Levels(bars, heap)


def next_walls(
    pool: Pool, levels: Levels, places: np.ndarray, heights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For int32 places: (`next_wall` at each height, the highest bar on the way there)."""
    walls, passed = np.empty(len(places), np.int32), np.empty(len(places))
    pool.run(_next_walls, len(places), levels, places, heights, walls, passed)
    return walls, passed


@inline
def highest(levels: Levels, low: int, high: int) -> float:
    """The level at which two places join: the highest of bars[low + 1 : high + 1], or 0."""
    bars, heap = levels
    best, start, stop = 0.0, low + 1, high + 1
    while start < stop and start % _GROUP:
        best, start = max(best, bars[start]), start + 1
    while start < stop and stop % _GROUP:
        best, stop = max(best, bars[stop - 1]), stop - 1
    left, right = (start // _GROUP) + len(heap) // 2, (stop // _GROUP) + len(heap) // 2
    while left < right:
        if left & 1:
            best = max(best, heap[left])
        if right & 1:
            best = max(best, heap[right - 1])
        left, right = (left + 1) >> 1, right >> 1
    return best


@inline
def next_wall(levels: Levels, place: int, height: float) -> int:
    """The first place after this one whose bar is at least that high, or the plot's length."""
    bars, heap = levels
    place += 1
    while place < len(bars) and place % _GROUP and bars[place] < height:
        place += 1
    if place == len(bars) or bars[place] >= height:
        return place
    node = len(heap) // 2 + place // _GROUP
    while heap[node] < height:
        while node & 1:
            node >>= 1
        if node == 0:
            return len(bars)
        node += 1
    while node < len(heap) // 2:
        node = 2 * node + (heap[2 * node] < height)
    place = (node - len(heap) // 2) * _GROUP
    while bars[place] < height:
        place += 1
    return place


@kernel
def _next_walls(
    levels: Levels,
    places: np.ndarray,
    heights: np.ndarray,
    walls: np.ndarray,
    passed: np.ndarray,
    start: int,
    stop: int,
) -> None:
    for item in range(start, stop):
        place = places[item] + 0
        walls[item] = wall = next_wall(levels, place, heights[item])
        passed[item] = highest(levels, place, wall - 1)
