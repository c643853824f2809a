"""Distances between rows that no k-d tree holds: bits, Canberra's, and sparse rows."""

from typing import Any, NamedTuple, Self

import numpy as np

from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.spatial.distance import add_gap
from dask_hclust.kernels.spatial.tree import LARGEST, Norm

# SciPy's distances between dense rows, for the metrics that have a quicker way than `cdist`.
#
# Each kernel takes the rows by column, so that its inner loop runs along many rows as one vector.

_PAIRS, _FOURS, _BYTES, _ONES = (np.uint64(int(part * 8, 16)) for part in ("55", "33", "0f", "01"))


def packed(bits: np.ndarray) -> np.ndarray:
    """The rows' bits, 64 to a word."""
    words = np.zeros((len(bits), -(-bits.shape[1] // 64)), np.uint64)
    words.view(np.uint8)[:, : -(-bits.shape[1] // 8)] = np.packbits(bits, axis=1)
    return words


def differing_bits(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Between each two packed rows."""
    counts = np.zeros((len(first), len(second)))
    _count_differing(first, second.T.copy(), counts)
    return counts


def canberra(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    distances = np.zeros((len(first), len(second)))
    _add_canberra(first, second.T.copy(), distances)
    return distances


@inline
def _set_bits(word: np.uint64) -> np.int64:
    """The compiler knows this idiom, and makes it one instruction."""
    word -= (word >> np.uint64(1)) & _PAIRS
    word = (word & _FOURS) + ((word >> np.uint64(2)) & _FOURS)
    return np.int64((((word + (word >> np.uint64(4))) & _BYTES) * _ONES) >> np.uint64(56))


@kernel
def _count_differing(rows: np.ndarray, columns: np.ndarray, counts: np.ndarray) -> None:
    for row in range(len(rows)):
        for axis in range(len(columns)):
            word, others, line = rows[row, axis], columns[axis], counts[row]
            for at in range(len(line)):
                line[at] += _set_bits(word ^ others[at])


@kernel
def _add_canberra(rows: np.ndarray, columns: np.ndarray, distances: np.ndarray) -> None:
    for row in range(len(rows)):
        for axis in range(len(columns)):
            value, others, line = rows[row, axis], columns[axis], distances[row]
            for at in range(len(line)):
                size = abs(value) + abs(others[at])
                line[at] += abs(value - others[at]) / (size if size else 1.0)


# Keys between the rows of a sparse matrix, in time that follows the columns which they share.
#
# Two rows that share none have the sum of their own totals as their key, and each shared column
# corrects that. Where the corrections cancel most of it, the rows are merged instead, so a key is
# that of the dense rows up to a few roundings, and equal rows are at 0.

_LEAST_SHARE = 1 / 16  # of the two totals, that a key must keep


class _Lines(NamedTuple):
    """Compressed rows or columns, each with ascending places."""

    bounds: np.ndarray
    places: np.ndarray
    values: np.ndarray


class SparseRows(NamedTuple):
    rows: _Lines
    columns: _Lines  # only those that hold a value
    totals: np.ndarray  # each row's key to the origin
    norm: Norm

    @classmethod
    def of_matrix(cls, matrix: Any, norm: Norm, are_units: bool = False) -> Self:
        """From canonical CSR. Unit rows that share no column then tie, without rounding."""
        used, places = np.unique(matrix.indices, return_inverse=True)
        matrix = type(matrix)((matrix.data, places, matrix.indptr), (matrix.shape[0], len(used)))
        rows, columns = (
            _Lines(lines.indptr.astype(np.int64), lines.indices.astype(np.int32), lines.data)
            for lines in (matrix, matrix.tocsc())
        )
        totals = np.ones(matrix.shape[0]) if are_units else abs(matrix).power(norm.power).sum(1)
        return cls(rows, columns, totals, norm)

    def keys(self, rows: slice, others: slice) -> np.ndarray:
        keys = np.zeros((rows.stop - rows.start, others.stop - others.start))
        _fill(self, rows.start, others.start, keys)
        return keys


@inline
def _merged(norm: Norm, rows: _Lines, first: int, second: int) -> float:
    a, a_stop = rows.bounds[first], rows.bounds[first + 1]
    b, b_stop = rows.bounds[second], rows.bounds[second + 1]
    total = 0.0
    while a < a_stop and b < b_stop:
        takes_a, takes_b = rows.places[a] <= rows.places[b], rows.places[b] <= rows.places[a]
        total = add_gap(norm, total, rows.values[a] * takes_a - rows.values[b] * takes_b)
        a, b = a + takes_a, b + takes_b
    for rest in range(a, a_stop) if a < a_stop else range(b, b_stop):
        total = add_gap(norm, total, rows.values[rest])
    return total


@inline
def _correct(matrix: SparseRows, row: int, first_other: int, line: np.ndarray) -> None:
    rows, columns, _, norm = matrix
    for entry in range(rows.bounds[row], rows.bounds[row + 1]):
        a, column = rows.values[entry], rows.places[entry]
        at = columns.bounds[column]
        high = columns.bounds[column + 1]
        stop = columns.bounds[column + 1]
        while at < high:  # to the first of the others
            middle = (at + high) // 2
            at, high = (middle + 1, high) if columns.places[middle] < first_other else (at, middle)
        while at < stop and columns.places[at] < first_other + len(line):
            b = columns.values[at]
            apart = add_gap(norm, 0.0, a) + add_gap(norm, 0.0, b)
            line[columns.places[at] - first_other] += add_gap(norm, 0.0, a - b) - apart
            at += 1


@kernel
def _fill(matrix: SparseRows, first_row: int, first_other: int, keys: np.ndarray) -> None:
    is_sum = matrix.norm.fold != LARGEST
    for row in range(first_row, first_row + len(keys)):
        line = keys[row - first_row]
        if is_sum:
            _correct(matrix, row, first_other, line)
        for at in range(len(line)):
            apart = matrix.totals[row] + matrix.totals[first_other + at]
            line[at] += apart
            if not is_sum or line[at] < _LEAST_SHARE * apart:
                line[at] = _merged(matrix.norm, matrix.rows, row, first_other + at)
