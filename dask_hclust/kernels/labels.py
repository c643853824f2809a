"""The labels of rows that are in no cluster, and the numbering of the rows that are left."""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.arrays import empty, gather, inverse_into, scatter_into
from dask_hclust.kernels.runtime.pool import Pool

NOISE, HAS_INFINITY, HAS_NAN = -1, -2, -3

MEANINGS = {
    NOISE: "noise",
    HAS_INFINITY: "has an infinity",
    HAS_NAN: "has a missing value, or no weight",
}


class RowNumbers(NamedTuple):
    """The hierarchy numbers the usable rows only; results number all of them."""

    n_rows: int
    left_out: np.ndarray
    left_out_labels: np.ndarray

    def among_usable(self, pool: Pool, rows: np.ndarray) -> np.ndarray:
        if not len(self.left_out):
            return rows
        numbers = np.empty(self.n_rows, np.int32)
        inverse_into(pool, self._usable(), numbers)
        return gather(pool, numbers, rows)

    def among_all(self, pool: Pool, numbers: np.ndarray) -> np.ndarray:
        if not len(self.left_out):
            return numbers
        return gather(pool, self._usable(), numbers.ravel()).reshape(numbers.shape)

    def by_row(self, pool: Pool, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Values of the usable rows, in row order, with NaN for the rest."""
        result = empty(pool, self.n_rows)
        result[self.left_out] = np.nan
        scatter_into(pool, values, rows, result)
        return result

    def places(self, pool: Pool, rows: np.ndarray) -> np.ndarray:
        """By row: its place among these usable rows, or the label with which it was left out."""
        places = empty(pool, self.n_rows, np.int32)
        places[self.left_out] = self.left_out_labels
        inverse_into(pool, rows, places)
        return places

    def _usable(self) -> np.ndarray:
        return np.delete(np.arange(self.n_rows, dtype=np.int32), self.left_out)
