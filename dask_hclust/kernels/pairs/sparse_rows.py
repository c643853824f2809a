"""Keys between the rows of a sparse matrix, in time that follows the columns which they share.

Two rows that share none have the sum of their own totals as their key, and each shared column
corrects that. Where the corrections cancel most of it, the rows are merged instead, so a key is
that of the dense rows up to a few roundings, and equal rows are at 0.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.spatial.distance import add_gap
from dask_hclust.kernels.spatial.norms import LARGEST, Norm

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
        at, high, stop = (
            columns.bounds[column],
            columns.bounds[column + 1],
            columns.bounds[column + 1],
        )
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
