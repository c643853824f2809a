"""Sparse input: a matrix of features, or a graph of each point's neighbours."""

from typing import Any

import numpy as np

from dask_hclust.inputs.checks import require_countable
from dask_hclust.inputs.grid import matrix_grid
from dask_hclust.inputs.points import Points, is_a, require_real
from dask_hclust.metrics import PRECOMPUTED, Metric

# A matrix with few columns, or few zeros, loses little memory as a dense one, and gains a tree.
_NARROW, _FULL_ENOUGH = 64, 1 / 4


def is_sparse(data: Any) -> bool:
    return is_a(data, "scipy.sparse", "sparray", "spmatrix")


def dense_if_small(data: Any) -> Any:
    if not is_sparse(data):
        return data
    is_small = data.shape[-1] <= _NARROW or data.nnz >= _FULL_ENOUGH * np.prod(data.shape)
    return data.toarray() if is_small or data.ndim != 2 else data


def sparse_points(data: Any, metric: Metric) -> Points | None:
    """Points whose matrix has no columns, beside a sparse one. None for any other input."""
    if metric.name == PRECOMPUTED and _is_lists(data):
        data = _graph_of_lists(*map(np.asarray, data))
    if not is_sparse(data):
        return None
    require_real(data.dtype, "The sparse matrix")
    require_countable(n_rows := data.shape[0])
    if not n_rows:
        raise ValueError("The input has no rows; check the selection or filter that made it.")
    # Compressing a graph would add up an entry that is stored twice.
    matrix = data.tocoo() if metric.name == PRECOMPUTED else data.tocsr()
    return Points(np.empty((n_rows, 0)), matrix_grid(n_rows), sparse=matrix)


def _is_lists(data: Any) -> bool:
    return isinstance(data, tuple) and len(data) == 2 and all(np.ndim(part) == 2 for part in data)


def _graph_of_lists(first: np.ndarray, second: np.ndarray) -> Any:
    """pynndescent gives the neighbours first, and FAISS and scikit-learn the distances."""
    from scipy.sparse import coo_array

    neighbours, distances = (first, second) if first.dtype.kind in "iu" else (second, first)
    if (
        neighbours.dtype.kind not in "iu"
        or distances.dtype.kind != "f"
        or first.shape != second.shape
    ):
        raise ValueError(
            "A pair of neighbour lists must be two arrays of one shape: the neighbours' row "
            "numbers as integers, and their distances as floats."
        )
    if neighbours.max(initial=0) >= (n_rows := len(neighbours)):
        raise ValueError(
            f"The neighbour lists name row {neighbours.max()}, but there are lists for only "
            f"{n_rows} rows. Pass a list for every point."
        )
    found = neighbours >= 0  # both libraries pad a short list with -1
    rows = np.repeat(np.arange(n_rows, dtype=np.int32), found.sum(axis=1))
    return coo_array((distances[found], (rows, neighbours[found])), (n_rows, n_rows))
