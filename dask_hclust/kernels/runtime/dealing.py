"""Dealing items out to ranges of a key."""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.sort import partition


class Splitters(NamedTuple):
    """Ascending keys of three parts. The last numbers the items, so that no two keys tie."""

    major: np.ndarray  # int32
    minor: np.ndarray  # float64
    number: np.ndarray  # int64


def locate(pool: Pool, bounds: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """For each int32 index, the range of the int64 bounds that holds it. Ranges may be empty."""
    ranges = np.empty(len(indices), np.int32)
    pool.run(_locate, len(indices), bounds, indices, ranges)
    return ranges


def locate_keys(
    pool: Pool, splitters: Splitters, major: np.ndarray, minor: np.ndarray, first: int
) -> np.ndarray:
    """For items numbered from `first`, how many splitters are at or under each one's key."""
    ranges = np.empty(len(major), np.int32)
    pool.run(_locate_keys, len(major), splitters, major, minor, first, ranges)
    return ranges


def grouped(pool: Pool, ranges: np.ndarray, n_ranges: int) -> dict[int, np.ndarray]:
    """The items of each range that has any, ascending. Those of a negative range are dropped."""
    order = np.empty(len(ranges), np.int32)
    bounds = partition(
        pool,
        len(ranges),
        n_ranges + 1,
        lambda *part: _count(ranges, *part),
        lambda *part: _list(ranges, order, *part),
    )
    parts = np.split(order, bounds[1:-1])[1:]
    return {number: items for number, items in enumerate(parts) if len(items)}


@kernel
def _locate(
    bounds: np.ndarray, indices: np.ndarray, ranges: np.ndarray, start: int, stop: int
) -> None:
    for item in range(start, stop):
        low, width = 0, len(bounds) - 1
        while width > 1:
            half = width >> 1
            low += half * (bounds[low + half] <= indices[item])
            width -= half
        ranges[item] = low


@inline
def _is_under(splitters: Splitters, at: int, major: int, minor: float, number: int) -> bool:
    """Whether a key is under a splitter."""
    if major != splitters.major[at]:
        return major < splitters.major[at]
    if minor != splitters.minor[at]:
        return minor < splitters.minor[at]
    return number < splitters.number[at]


@kernel
def _locate_keys(
    splitters: Splitters,
    major: np.ndarray,
    minor: np.ndarray,
    first: int,
    ranges: np.ndarray,
    start: int,
    stop: int,
) -> None:
    for item in range(start, stop):
        low, high = 0, len(splitters.major)
        while low < high:
            middle = (low + high) >> 1
            if _is_under(splitters, middle, major[item], minor[item], first + item):
                high = middle
            else:
                low = middle + 1
        ranges[item] = low


@kernel
def _count(ranges: np.ndarray, tally: np.ndarray, start: int, stop: int) -> None:
    for item in range(start, stop):
        tally[max(ranges[item] + 1, 0)] += 1


@kernel
def _list(ranges: np.ndarray, order: np.ndarray, cursor: np.ndarray, start: int, stop: int) -> None:
    for item in range(start, stop):
        group = max(ranges[item] + 1, 0)
        order[cursor[group]] = item
        cursor[group] += 1
