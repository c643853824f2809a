"""Hashes of numbers in their places. Each is a sum, so an array's blocks can be hashed apart."""

import numpy as np

from dask_hclust.kernels.labels import HAS_INFINITY, HAS_NAN
from dask_hclust.kernels.runtime.jit import kernel

_PLACE, _FIRST, _SECOND = map(
    np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)
_HALF = np.uint64(32)
_ROWS_IN_CACHE = 512


@kernel
def sum_hashes(values: np.ndarray, first: int, start: int, stop: int) -> np.uint64:
    """Of values[start:stop], where values[0] is at the place `first`; modulo 2**64.

    Equal numbers hash alike in any dtype, and so do all NaNs: a file format may change either.
    """
    total, place = np.uint64(0), np.uint64(first + start + 1) * _PLACE
    for at in range(start, stop):
        value = np.float64(values[at]) + 0.0  # -0.0 becomes 0.0
        bits = np.float64(value if value == value else np.nan).view(np.uint64)
        mixed = ((bits ^ (bits >> _HALF)) + place) * _FIRST
        mixed = (mixed ^ (mixed >> _HALF)) * _SECOND
        total += mixed ^ (mixed >> _HALF)
        place += _PLACE
    return total


def sum_columns(values: np.ndarray, columns: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """For each column, the sum of its values' hashes, and that of each hash times its row.

    Values hash as float32, so that a parser's last digit or a narrower type changes nothing.
    Saved results hold these sums: they must never change.
    """
    sums = np.zeros((len(columns), 2), np.uint64)
    _sum_columns(values, columns, rows, np.empty(_ROWS_IN_CACHE), sums)
    return sums


@kernel
def _sum_columns(
    values: np.ndarray, columns: np.ndarray, rows: np.ndarray, run: np.ndarray, sums: np.ndarray
) -> None:
    """A run of a column is copied first, so that it can be hashed as vectors."""
    for first in range(0, len(rows), len(run)):
        some, numbers = values[first:], rows[first : first + len(run)]
        for at in range(len(columns)):
            plain, placed, column = sums[at, 0], sums[at, 1], columns[at]
            for row in range(len(numbers)):
                run[row] = some[row, column]
            for row in range(len(numbers)):
                value = np.float64(np.float32(run[row])) + 0.0
                bits = np.float64(value if value == value else np.nan).view(np.uint64)
                mixed = ((bits ^ (bits >> _HALF)) + _PLACE) * _FIRST
                mixed ^= mixed >> _HALF
                plain += mixed
                placed += mixed * np.uint64(numbers[row])
            sums[at, 0], sums[at, 1] = plain, placed


@kernel
def scan_rows(
    values: np.ndarray, first_row: int, status: np.ndarray, start: int, stop: int
) -> tuple[int, float]:
    """Mark the rows that are not finite. Of the others, return (a hash, the largest magnitude).

    The hash is a sum over rows, each mixed with its number, so it is the same for any chunking.
    Saved results hold it: it must never change.
    """
    total, largest = np.uint64(0), 0.0
    for row in range(start, stop):
        mixed, widest, has_nan = np.uint64(first_row + row + 1), 0.0, False
        for axis in range(values.shape[1]):
            value = values[row, axis]
            widest, has_nan = max(widest, abs(value)), has_nan | (value != value)
            mixed *= np.uint64(0x9E3779B97F4A7C15)
            mixed ^= np.float64(value + 0.0).view(np.uint64)
            mixed ^= mixed >> np.uint64(32)
        status[row] = HAS_NAN if has_nan else HAS_INFINITY if widest == np.inf else 0
        if not status[row]:
            mixed *= np.uint64(0xD6E8FEB86659FD93)
            total, largest = total + (mixed ^ (mixed >> np.uint64(29))), max(largest, widest)
    return total, largest  # type: ignore[return-value]  # Python receives an int
