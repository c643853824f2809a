"""What `check_block` does for dense rows, for a sparse matrix and from its stored values alone."""

from typing import Any

import numpy as np

from dask_hclust.inputs.checks import Findings, check_block, column_sums, witnesses
from dask_hclust.inputs.limits import require_exact
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.metrics import Metric, get_metric

# Ends a fingerprint whose hash is `digest_of_entries`, as the usual one passes through every zero.
OF_ENTRIES = "-entries"


def check_sparse(
    pool: Pool, matrix: Any, counts: np.ndarray, metric: Metric
) -> tuple[Any, Findings]:
    """The usable rows as canonical CSR, not embedded, for a metric to which a zero is a zero."""
    from scipy.sparse import csr_array

    require_exact(matrix.data, "The input")
    matrix = csr_array(matrix, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    # A row's largest magnitude tells all that the check asks: a NaN, an infinity or only zeros.
    largest = _largest_by_row(matrix)[:, None]
    plain = get_metric(metric.name if metric.why_undefined else None)
    rows, findings = check_block(pool, largest, 0, counts, metric=plain, n_features=1)
    usable, (n_rows, n_features) = matrix[rows.index], matrix.shape
    peaks = abs(usable).max(axis=0).toarray() if metric.scale and usable.nnz else None
    return usable, findings._replace(
        digest=digest_of_entries(matrix, 0),
        glimpse=np.empty((0, n_features)),
        sums=column_sums(pool, matrix[:, witnesses(n_features)].toarray(), np.arange(n_rows)),
        rounding=0.0 if peaks is None else metric.rounding(peaks.reshape(1, -1)),
    )


def _largest_by_row(matrix: Any) -> np.ndarray:
    """Of the magnitudes; NaN for a row that holds one."""
    largest, is_filled = np.zeros(matrix.shape[0]), np.diff(matrix.indptr) > 0
    largest[is_filled] = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1][is_filled])
    return largest


def digest_of_entries(block: Any, first_row: int) -> int:
    """A sum over the finite values other than 0. Saved results hold it: it must never change."""
    from scipy.sparse import coo_array

    entries = coo_array(block)
    values = entries.data.astype(np.float64)
    mixed = (entries.row.astype(np.uint64) + np.uint64(first_row + 1)) << np.uint64(32)
    for part in (entries.col.astype(np.uint64), values.view(np.uint64), np.uint64(0)):
        mixed = (mixed ^ part) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(32)
    return int(mixed[np.isfinite(values)].sum())
