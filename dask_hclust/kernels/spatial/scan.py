"""Single passes over coordinates that check whether they can be measured."""

import numpy as np

from dask_hclust.kernels.runtime.codes import HAS_INFINITY, HAS_NAN
from dask_hclust.kernels.runtime.jit import kernel
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.tree import Tree

# Two distinct floats can be closer than the square root of _FAINT_KEY only if one of
# them is under _FAINT_VALUE.
_FAINT_KEY, _FAINT_VALUE = 1e-290, 1e-128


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


def refuse_vanishing(pool: Pool, tree: Tree, core: np.ndarray) -> None:
    """Raise if a core key may have lost its digits to underflow."""

    def faint_rows(start: int, stop: int) -> np.ndarray:
        close = start + np.flatnonzero(core[start:stop] < _FAINT_KEY)
        values = np.abs(tree.coordinates[:, close])
        return tree.index[close[((values > 0) & (values < _FAINT_VALUE)).any(axis=0)]]

    rows = np.concatenate(pool.skim(faint_rows, len(tree.index)))
    if len(rows):
        raise ValueError(
            f"Row {rows.min()} has coordinates under {_FAINT_VALUE:g} and neighbours so close "
            "that the squares of the distances vanish in float64. Multiply the points by a large "
            "factor, or round such values to zero."
        )
