"""Keys between the rows of a sparse matrix, with the bits that the dense rows would give."""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.spatial.distance import add_gap
from dask_hclust.kernels.spatial.norms import Norm


class SparseRows(NamedTuple):
    """Compressed rows, each with ascending columns."""

    bounds: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    norm: Norm

    def keys(self, rows: slice, others: slice) -> np.ndarray:
        keys = np.empty((rows.stop - rows.start, others.stop - others.start))
        _fill(self, rows.start, others.start, keys)
        return keys


@inline
def _key(rows: SparseRows, first: int, second: int) -> float:
    a, a_stop = rows.bounds[first], rows.bounds[first + 1]
    b, b_stop = rows.bounds[second], rows.bounds[second + 1]
    total = 0.0
    while a < a_stop and b < b_stop:
        takes_a, takes_b = rows.columns[a] <= rows.columns[b], rows.columns[b] <= rows.columns[a]
        total = add_gap(rows.norm, total, rows.values[a] * takes_a - rows.values[b] * takes_b)
        a, b = a + takes_a, b + takes_b
    for rest in range(a, a_stop) if a < a_stop else range(b, b_stop):
        total = add_gap(rows.norm, total, rows.values[rest])
    return total


@kernel
def _fill(rows: SparseRows, first_row: int, first_other: int, keys: np.ndarray) -> None:
    for row in range(keys.shape[0]):
        for other in range(keys.shape[1]):
            keys[row, other] = _key(rows, first_row + row, first_other + other)
