"""Whole-array operations on the pool's threads."""

from collections.abc import Callable, Sequence

import numpy as np

from dask_hclust.runtime.jit import kernel
from dask_hclust.runtime.pool import Pool


def read_only(array: np.ndarray) -> np.ndarray:
    """A view that kernels see as one type, whether or not the caller's array is writable."""
    view = np.require(array, requirements=["C", "A", "E"]).view()
    view.flags.writeable = False
    return view


def kernel_ready(array: np.ndarray, dtype: type | None = None) -> np.ndarray:
    """The array as kernels were compiled for it: writable, aligned, in C order. May copy."""
    return np.require(array, dtype, ["C", "A", "W", "E"])


def join_records(parts: Sequence[np.ndarray]) -> np.ndarray:
    """A new array of all the records. NumPy would copy them slowly, a field at a time."""
    return np.concatenate([part.view(np.uint8) for part in parts]).view(parts[0].dtype)


def elementwise(pool: Pool, function: Callable, values: np.ndarray, dtype: type) -> np.ndarray:
    """function(values), in pieces small enough for its temporaries to stay in the cache."""
    result: np.ndarray = np.empty(values.shape, dtype)

    def apply(span: tuple[int, int]) -> None:
        result[slice(*span)] = function(values[slice(*span)])

    longest = (1 << 17) * len(values) // max(values.size, 1) + 1
    pool.map(apply, pool.slices(len(values), longest=longest))
    return result


def gather(pool: Pool, values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """values[places], for int32 places."""
    result = np.empty(len(places), values.dtype)
    pool.run(_gather, len(places), values, places, result)
    return result


def scatter(pool: Pool, values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The array in which result[places] == values, for an int32 permutation."""
    result = np.empty(len(places), values.dtype)
    scatter_into(pool, values, places, result)
    return result


def scatter_into(pool: Pool, values: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    """out[places] = values, for distinct int32 places."""
    pool.run(_scatter, len(places), values, places, out)


def inverse(pool: Pool, permutation: np.ndarray) -> np.ndarray:
    result = np.empty(len(permutation), np.int32)
    inverse_into(pool, permutation, result)
    return result


def inverse_into(pool: Pool, places: np.ndarray, out: np.ndarray) -> None:
    """out[places] = 0, 1, 2, ..."""
    pool.run(_invert, len(places), places, out)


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
