"""Whole-array operations on the pool's threads."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from dask_hclust.kernels.runtime.jit import kernel
from dask_hclust.kernels.runtime.pool import Pool

MOST_AT_ONCE = 1 << 30  # points, as a dendrogram's 2n - 1 nodes are numbered in int32
_CACHE_LINE, _PAGE, _HUGE_PAGE = 1 << 6, 1 << 12, 1 << 21


def read_only(array: np.ndarray) -> np.ndarray:
    """A view that kernels see as one type, whether or not the caller's array is writable."""
    array = np.asarray(array, order="C")
    view = array.view() if array.flags.aligned else array.copy()
    view.flags.writeable = False
    return view


def kernel_ready(array: np.ndarray, dtype: type | None = None) -> np.ndarray:
    """The array as kernels were compiled for it: writable, aligned, in C order. May copy."""
    array = np.asarray(array, dtype, order="C")
    return array if array.flags.carray else array.copy()


def join_records(parts: Sequence[np.ndarray]) -> np.ndarray:
    """A new array of all the records. NumPy would copy them slowly, a field at a time."""
    return np.concatenate([part.view(np.uint8) for part in parts]).view(parts[0].dtype)


def empty(pool: Pool, shape: int | tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    """An array for scattered writes, whose first slice would otherwise fault in every page."""
    array: np.ndarray = np.empty(shape, dtype)
    if pool.n_threads > 1 and array.nbytes > 4 * _HUGE_PAGE:
        pages = array.reshape(-1).view(np.uint8)[::_PAGE]
        shortest = max(_HUGE_PAGE // _PAGE, len(pages) // 16)
        spans = pool.slices(len(pages), shortest)
        pool.map(lambda span: pages[slice(*span)].fill(0), spans)
    return array


def aligned(count: int, dtype: Any = np.float64) -> np.ndarray:
    """An empty array that starts on a cache line, so that no vector of it spans two."""
    size = np.dtype(dtype).itemsize
    spare: np.ndarray = np.empty(count + _CACHE_LINE // size, dtype)
    first = -spare.__array_interface__["data"][0] % _CACHE_LINE // size
    return spare[first : first + count]


def full(pool: Pool, count: int, value: float, dtype: Any = np.float64) -> np.ndarray:
    array: np.ndarray = np.empty(count, dtype)
    pool.skim(lambda start, stop: array[start:stop].fill(value), count)
    return array


def index_type(count: int) -> type:
    """That of the numbers of so many rows or positions. Within a block they are always int32."""
    return np.int32 if count <= MOST_AT_ONCE else np.int64


def count_from(pool: Pool, first: int, count: int, dtype: type = np.int32) -> np.ndarray:
    """first, first + 1, ..."""
    numbers: np.ndarray = np.empty(count, dtype)
    pool.skim(_count, count, first, numbers)
    return numbers


def overlapping(bounds: np.ndarray, start: int, stop: int) -> Iterator[tuple[int, int, int, int]]:
    """For each block with some of start:stop: its number, its first index, and its own range."""
    for at in range(bounds.searchsorted(start, "right") - 1, bounds.searchsorted(stop)):
        first, end = bounds[at : at + 2].tolist()
        if (low := max(start, first)) < (high := min(stop, end)):
            yield at, first, int(low - first), int(high - first)


def concatenate(pool: Pool, parts: Sequence[np.ndarray], padding: int = 0) -> np.ndarray:
    """A new array of a few long parts, and then some zeros."""
    bounds = np.cumsum([0, *map(len, parts)])
    joined = np.empty(bounds[-1] + padding, parts[0].dtype)
    joined[bounds[-1] :] = 0

    def copy(start: int, stop: int) -> None:
        for at, first, low, high in overlapping(bounds, start, stop):
            joined[first + low : first + high] = parts[at][low:high]

    pool.skim(copy, int(bounds[-1]))
    return joined


def elementwise(pool: Pool, function: Callable, values: np.ndarray, dtype: type) -> np.ndarray:
    """function(values), in pieces small enough for its temporaries to stay in the cache."""
    result: np.ndarray = np.empty(values.shape, dtype)

    def apply(span: tuple[int, int]) -> None:
        result[slice(*span)] = function(values[slice(*span)])

    longest = (1 << 17) * len(values) // max(values.size, 1) + 1
    pool.map(apply, pool.slices(len(values), longest=longest))
    return result


def places_where(pool: Pool, test: Callable[[int, int], np.ndarray], count: int) -> np.ndarray:
    """np.flatnonzero of the flags that test(start, stop) gives for the slices of range(count)."""
    found = pool.skim(lambda start, stop: start + np.flatnonzero(test(start, stop)), count)
    return np.concatenate([np.empty(0, np.intp), *found])


def gather(pool: Pool, values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """values[places], for int32 places."""
    result = np.empty(len(places), values.dtype)
    pool.run(_gather, len(places), values, places, result)
    return result


def scatter(pool: Pool, values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The array in which result[places] == values, for an int32 permutation."""
    result = empty(pool, len(places), values.dtype)
    scatter_into(pool, values, places, result)
    return result


def scatter_into(pool: Pool, values: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    """out[places] = values, for distinct int32 places."""
    pool.run(_scatter, len(places), values, places, out)


def inverse(pool: Pool, permutation: np.ndarray) -> np.ndarray:
    result = empty(pool, len(permutation), np.int32)
    inverse_into(pool, permutation, result)
    return result


def inverse_into(pool: Pool, places: np.ndarray, out: np.ndarray) -> None:
    """out[places] = 0, 1, 2, ..."""
    pool.run(_invert, len(places), places, out)


@kernel
def _count(first: int, out: np.ndarray, start: int, stop: int) -> None:
    for i in range(start, stop):
        out[i] = first + i


@kernel
def _gather(values: np.ndarray, places: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    for i in range(start, stop):
        out[i] = values[places[i]]


@kernel
def _scatter(
    values: np.ndarray, places: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    for i in range(start, stop):
        out[places[i]] = values[i]


@kernel
def _invert(permutation: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    for i in range(start, stop):
        out[permutation[i]] = i
