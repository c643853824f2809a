"""From the input to the distances between its rows, where no k-d tree can search them."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dask_hclust.blocks.chunks import BLOCK_VALUES
from dask_hclust.fit import memory
from dask_hclust.fit.run import Run
from dask_hclust.inputs.by_row import require_one_each
from dask_hclust.inputs.checks import (
    ROUNDING,
    check_block,
    checked_distances,
    merge_findings,
    require_measurable,
)
from dask_hclust.inputs.points import computed, counted
from dask_hclust.kernels.hierarchy.numbering import RowNumbers
from dask_hclust.kernels.mst.graph import Edges
from dask_hclust.kernels.pairs.every_pair import Tiles, with_zero_diagonal
from dask_hclust.kernels.pairs.neighbours import NeighbourGraph
from dask_hclust.kernels.pairs.sparse_rows import SparseRows
from dask_hclust.kernels.runtime.codes import HAS_NAN
from dask_hclust.kernels.runtime.system import free_bytes
from dask_hclust.metrics import PRECOMPUTED
from dask_hclust.metrics.base import CALLABLE

_BYTES_PER_ENTRY, _BYTES_PER_ROW = 110, 600
_TRIAL_SIDE = 128  # of the corner in which similarities are told from distances


class Measured(NamedTuple):
    pairs: Tiles | NeighbourGraph  # of the usable rows
    numbers: RowNumbers
    attributes: dict[str, Any]  # of the values, for the result


def read_pairs(run: Run, weights: np.ndarray | None) -> Measured:
    points = run.points
    matrix = counted(points.matrix) if points.sparse is None else points.sparse
    n_rows, n_columns = matrix.shape
    require_one_each(weights, n_rows)
    weighs = np.ones(n_rows, bool) if weights is None else weights > 0
    if points.chosen is not None:
        weighs &= computed(points.chosen)
    if points.groups is not None:
        points.groups.require_length(n_rows)
        given = _of_features(run, matrix, weighs & (points.groups.numbers >= 0))
        groups = np.delete(points.groups.numbers, given.numbers.left_out)
        return given._replace(pairs=_kept_apart(given.pairs, groups))
    if run.metric.name != PRECOMPUTED:
        return _of_features(run, matrix, weighs)
    if n_rows != n_columns:
        raise ValueError(
            f"The precomputed distance matrix must be square, but it has shape {matrix.shape}. "
            "Pass the distances between all rows, a sparse graph, or (neighbours, distances)."
        )
    pairs = (_of_matrix if points.sparse is None else _of_graph)(run, matrix, weighs)
    left_out = np.flatnonzero(~weighs).astype(np.int32)
    numbers = RowNumbers(n_rows, left_out, np.full(len(left_out), HAS_NAN, np.int8))
    return Measured(pairs, numbers, {"fingerprint": f"{n_rows}x{n_rows}"})


def _kept_apart(tiles: Any, groups: np.ndarray) -> Tiles:
    def measure(rows: slice, columns: slice) -> np.ndarray:
        is_same = groups[rows, None] == groups[columns]
        return np.where(is_same, tiles.measure(rows, columns) if is_same.any() else 0.0, np.inf)

    return Tiles(tiles.n_points, measure)


def _of_graph(run: Run, graph: Any, weighs: np.ndarray) -> NeighbourGraph:
    needed = _BYTES_PER_ENTRY * graph.nnz + _BYTES_PER_ROW * graph.shape[0] // 4
    memory.require_memory(needed, run.memory_limit)
    u, v = graph.row.astype(np.int32), graph.col.astype(np.int32)
    distances = checked_distances(graph.data, lambda at: (u[at], v[at]))
    nearest = np.full(graph.shape[0], np.inf)
    if (own := distances[is_own := u == v]).any():
        np.minimum.at(nearest, u[~is_own], distances[~is_own])
        _refuse_similarities(own, nearest[u[is_own]])
    most, least = np.bincount(u[u != v], minlength=1).max(), run.methods[0].min_samples - 1
    needs_enough = run.request.eps is None and not run.metric.params.get("max_distance")
    if most < least and run.points.weights is None and needs_enough:
        raise ValueError(
            f"No row of the graph has more than {most} neighbours beside itself, and "
            f"min_samples={least + 1} needs {least}. Store more neighbours, or lower min_samples."
        )
    if not weighs.all():
        kept, number = weighs[u] & weighs[v], np.cumsum(weighs, dtype=np.int32) - 1
        u, v, distances = number[u[kept]], number[v[kept]], distances[kept]
    return NeighbourGraph.of_entries(run.pool, int(weighs.sum()), Edges(u, v, distances))


def _of_matrix(run: Run, matrix: Any, weighs: np.ndarray) -> Tiles:
    limit, row_of = run.memory_limit, np.flatnonzero(weighs)
    memory.require_memory(_BYTES_PER_ROW * len(matrix), limit)
    if 3 * matrix.nbytes < (limit if isinstance(limit, int) else free_bytes()):
        matrix = computed(matrix)  # otherwise each tile is read whenever it is needed

    def part(rows: slice, columns: slice) -> np.ndarray:
        spans = [slice(row_of[side.start], row_of[side.stop - 1] + 1) for side in (rows, columns)]
        values = computed(matrix[spans[0], spans[1]])
        if len(row_of) < len(matrix):
            values = values[weighs[spans[0]]][:, weighs[spans[1]]]
        return checked_distances(values, partial(_pair_at, row_of, rows, columns))

    def measure(rows: slice, columns: slice) -> np.ndarray:
        tile, mirrored = part(rows, columns), part(columns, rows).T
        least, most = np.minimum(tile, mirrored), np.maximum(tile, mirrored)
        if (differs := (most * (1 - 100 * ROUNDING) > least + ROUNDING) & (most < np.inf)).any():
            a, b = _pair_at(row_of, rows, columns, at := int(differs.argmax()))
            raise ValueError(
                f"The precomputed distance matrix is not symmetric: its values at [{a}, {b}] and "
                f"[{b}, {a}] are {tile.flat[at]:.6g} and {mirrored.flat[at]:.6g}. Make it so, "
                "for example with numpy.minimum(matrix, matrix.T)."
            )
        return least

    if side := min(len(row_of), _TRIAL_SIDE):
        _require_least_diagonal(part(slice(0, side), slice(0, side)))
    return Tiles(len(row_of), measure)


def _of_features(run: Run, matrix: Any, weighs: np.ndarray) -> Measured:
    from scipy import sparse

    pool, metric, (n_rows, n_features) = run.pool, run.metric, matrix.shape
    is_sparse = run.points.sparse is not None
    n_values = 2 * matrix.nnz if is_sparse else n_rows * n_features
    memory.require_memory(24 * n_values + _BYTES_PER_ROW * n_rows, run.memory_limit)
    matrix, step = computed(matrix), max(BLOCK_VALUES // 4 // n_features, 1)
    blocks, parts = [], []
    for first in range(0, n_rows, step):
        block, counts = matrix[first : first + step], weighs[first : first + step]
        block = block.toarray() if is_sparse else block
        rows, part = check_block(pool, block, first, counts, metric=metric, n_features=n_features)
        kept = rows.points if metric.keeps_zeros or not is_sparse else block[rows.index - first]
        blocks.append(sparse.csr_array(kept, dtype=np.float64) if is_sparse else kept)
        parts.append(part._replace(glimpse=part.glimpse[:0].copy()))
    findings = merge_findings(parts)
    require_measurable(findings, metric)
    usable: Any = sparse.vstack(blocks, "csr") if is_sparse else np.concatenate(blocks)
    numbers = RowNumbers(n_rows, findings.left_out, findings.left_out_labels)
    row_of = numbers.among_all(pool, np.arange(findings.n_usable, dtype=np.int32))
    if is_sparse and metric.keeps_zeros:
        compressed = usable.indptr.astype(np.int64), usable.indices.astype(np.int32), usable.data
        keys = SparseRows(*compressed, metric.norm).keys
        tiles = Tiles(findings.n_usable, lambda *sides: metric.to_distance(keys(*sides)))
        return Measured(tiles, numbers, findings.attributes())

    def embedded(rows: slice) -> np.ndarray:
        return metric.embed(usable[rows].toarray(), int) if is_sparse else usable[rows]

    def measure(rows: slice, columns: slice) -> np.ndarray:
        tile = metric.between(embedded(rows), embedded(columns))
        distances = with_zero_diagonal(tile, rows, columns)
        return checked_distances(distances, partial(_pair_at, row_of, rows, columns))

    if metric.name == CALLABLE and (side := min(findings.n_usable, _TRIAL_SIDE // 8)):
        _require_least_diagonal(metric.between(*[embedded(slice(0, side))] * 2))
    return Measured(Tiles(findings.n_usable, measure), numbers, findings.attributes())


def _require_least_diagonal(corner: np.ndarray) -> None:
    others = np.where(np.eye(len(corner), dtype=bool), np.inf, corner)
    _refuse_similarities(np.diag(corner), others.min(axis=1))


def _refuse_similarities(own: np.ndarray, nearest: np.ndarray) -> None:
    """By each row's value for itself, and its least for another. Infinity may mark the former."""
    if (is_odd := (own > nearest + 100 * ROUNDING) & (own < np.inf)).mean() > 0.5:
        raise ValueError(
            f"A row is {own[is_odd][0]:.6g} from itself and {nearest[is_odd][0]:.6g} from another, "
            "so these are similarities, not distances. Convert them, for example as "
            "1 - similarity. If they are distances, set the diagonal to 0."
        )


def _pair_at(row_of: np.ndarray, rows: slice, columns: slice, at: int) -> tuple[int, int]:
    row, column = divmod(at, columns.stop - columns.start)
    return row_of[rows.start + row], row_of[columns.start + column]
