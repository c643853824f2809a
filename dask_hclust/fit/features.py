"""Rows of features that no k-d tree searches: their check, and the quickest way to measure them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dask_hclust.blocks.chunks import BLOCK_VALUES
from dask_hclust.fit import memory
from dask_hclust.fit.run import Run
from dask_hclust.inputs.arrays import is_sparse
from dask_hclust.inputs.checks import (
    OF_ENTRIES,
    Findings,
    check_block,
    check_sparse,
    merge_findings,
    require_measurable,
)
from dask_hclust.inputs.points import computed
from dask_hclust.kernels.pairs.dense_rows import canberra, differing_bits, packed
from dask_hclust.kernels.pairs.sparse_rows import SparseRows
from dask_hclust.kernels.spatial.norms import MANHATTAN
from dask_hclust.metrics import Metric
from dask_hclust.metrics.directions import Cosine
from dask_hclust.metrics.sets import FROM_COUNTS

BYTES_PER_ROW = 600
_BYTES_PER_VALUE, _BYTES_PER_STORED = 24, 80
_BLIND_TO_ZEROS = ("braycurtis", "canberra", "jensenshannon")  # where both rows have one

Measure = Callable[[slice, slice], np.ndarray]


def usable_rows(run: Run, matrix: Any, weighs: np.ndarray) -> tuple[Any, Findings, dict[str, Any]]:
    """The rows, which are embedded if dense, what their check found, and the attributes."""
    from scipy import sparse

    pool, metric, (n_rows, n_features) = run.pool, run.metric, matrix.shape
    is_dense = not is_sparse(matrix)
    held = _BYTES_PER_VALUE * n_rows * n_features if is_dense else _BYTES_PER_STORED * matrix.nnz
    memory.require_memory(held + BYTES_PER_ROW * n_rows, run.memory_limit)
    if not is_dense and (metric.keeps_zeros or metric.by_pairs):
        usable, findings = check_sparse(pool, matrix, weighs, metric)
        require_measurable(findings, metric)
        own = {"fingerprint": findings.fingerprint + OF_ENTRIES}
        return usable, findings, findings.attributes() | own
    matrix, step = computed(matrix), max(BLOCK_VALUES // 4 // n_features, 1)
    blocks, parts = [], []
    for first in range(0, n_rows, step):
        block, counts = matrix[first : first + step], weighs[first : first + step]
        block = block if is_dense else block.toarray()
        rows, part = check_block(pool, block, first, counts, metric=metric, n_features=n_features)
        blocks.append(
            rows.points if is_dense else sparse.csr_array(block[rows.index - first], dtype=float)
        )
        parts.append(part._replace(glimpse=part.glimpse[:0].copy()))
    require_measurable(findings := merge_findings(parts), metric)
    usable = np.concatenate(blocks) if is_dense else sparse.vstack(blocks, "csr")
    return usable, findings, findings.attributes()


def measurer(metric: Metric, points: Any) -> Measure:
    """The function that gives the distances between two ranges of these usable rows."""
    name = getattr(metric, "function", None) if not getattr(metric, "arguments", None) else None
    if is_sparse(points) and metric.by_pairs and metric.scale:
        points = _with_values(points, metric.embed_stored(points))
    if isinstance(name, str) and name in FROM_COUNTS:
        values = points.data if is_sparse(points) else points
        if name != "hamming" or ((values == 0) | (values == 1)).all():
            return _of_sets(name, points)
    between = canberra if name == "canberra" else metric.between
    if not is_sparse(points):
        return lambda rows, columns: between(points[rows], points[columns])
    if metric.keeps_zeros:
        embedded = _with_values(points, metric.embed_stored(points))
        keys = SparseRows.of_matrix(embedded, metric.norm, isinstance(metric, Cosine)).keys
        return lambda rows, columns: metric.to_distance(keys(rows, columns))

    def densely(rows: slice, columns: slice) -> np.ndarray:
        sides = [points[rows], points[columns]]
        if name in _BLIND_TO_ZEROS:
            used = np.union1d(sides[0].indices, np.append(sides[1].indices, 0))
            sides = [side[:, used] for side in sides]
        sides = [side.toarray() for side in sides]
        return between(*(side if metric.by_pairs else metric.embed(side, int) for side in sides))

    return densely


def _with_values(matrix: Any, values: np.ndarray) -> Any:
    return type(matrix)((values, matrix.indices, matrix.indptr), matrix.shape)


def _of_sets(name: str, points: Any) -> Measure:
    bits, n_features = points != 0, points.shape[1]
    sizes = bits.sum(axis=1).astype(np.float64)
    if is_sparse(bits):
        differing = SparseRows.of_matrix(bits.astype(np.float64), MANHATTAN).keys
    else:
        words = packed(bits)

        def differing(rows: slice, others: slice) -> np.ndarray:
            return differing_bits(words[rows], words[others])

    def measure(rows: slice, columns: slice) -> np.ndarray:
        counts = differing(rows, columns), sizes[rows, None], sizes[columns]
        with np.errstate(invalid="ignore"):  # two empty sets may give NaN, which is refused
            return FROM_COUNTS[name](*counts, n_features)

    return measure
