"""Dealing items out to ranges of a key."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.arrays import empty, kernel_ready, read_only, scatter_into
from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.sort import partition


class Splitters(NamedTuple):
    """Ascending keys of three parts. The last numbers the items, so that no two keys tie."""

    major: np.ndarray  # integers
    minor: np.ndarray  # float64
    number: np.ndarray  # int64


def locate(pool: Pool, bounds: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """For each index, the range of the int64 bounds that holds it. Ranges may be empty."""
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


def deal_out(
    pool: Pool, columns: Mapping[str, np.ndarray], ranges: np.ndarray
) -> dict[int, dict[str, np.ndarray]]:
    """The columns' rows of each range that has any, in order. A negative range has none."""
    slots, n_ranges = np.empty(len(ranges), np.int32), int(ranges.max(initial=-1)) + 1
    bounds = partition(
        pool,
        len(ranges),
        n_ranges + 1,
        lambda *part: _count(ranges, *part),
        lambda *part: _give_slots(ranges, slots, *part),
    ).tolist()
    dealt = {name: empty(pool, values.shape, values.dtype) for name, values in columns.items()}
    for name, values in columns.items():
        if values.ndim == 1:
            scatter_into(pool, kernel_ready(values), slots, dealt[name])
        else:
            pool.run(_scatter_rows, len(slots), read_only(values), slots, dealt[name])
    return {
        number: {name: values[start:stop] for name, values in dealt.items()}
        for number, (start, stop) in enumerate(itertools.pairwise(bounds[1:]))
        if start < stop
    }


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
def _give_slots(
    ranges: np.ndarray, slots: np.ndarray, cursor: np.ndarray, start: int, stop: int
) -> None:
    for item in range(start, stop):
        group = max(ranges[item] + 1, 0)
        slots[item] = cursor[group]
        cursor[group] += 1


@kernel
def _scatter_rows(
    values: np.ndarray, slots: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    for item in range(start, stop):
        for axis in range(values.shape[1]):
            out[slots[item], axis] = values[item, axis]
