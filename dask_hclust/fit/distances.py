"""From the input to the distances between its rows, where no k-d tree can search them."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dask_hclust.fit import memory
from dask_hclust.fit.features import BYTES_PER_ROW, measurer, usable_rows
from dask_hclust.fit.run import Run
from dask_hclust.inputs.by_row import require_one_each
from dask_hclust.inputs.checks import ROUNDING, checked_distances
from dask_hclust.inputs.points import computed, counted
from dask_hclust.kernels.hierarchy.numbering import RowNumbers
from dask_hclust.kernels.mst.graph import Edges
from dask_hclust.kernels.pairs.every_pair import GroupedTiles, Tiles, with_zero_diagonal
from dask_hclust.kernels.pairs.neighbours import NeighbourGraph
from dask_hclust.kernels.runtime.arrays import kernel_ready
from dask_hclust.kernels.runtime.codes import HAS_NAN
from dask_hclust.kernels.runtime.system import free_bytes
from dask_hclust.metrics import PRECOMPUTED
from dask_hclust.metrics.base import CALLABLE

_BYTES_PER_ENTRY = 50
_TRIAL_SIDE = 128  # of the corner in which similarities are told from distances


class Measured(NamedTuple):
    pairs: Tiles | GroupedTiles | NeighbourGraph  # of the usable rows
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
        groups = points.groups.numbers
        return _of_features(run, matrix, weighs & (groups >= 0), groups)
    if run.metric.name != PRECOMPUTED:
        return _of_features(run, matrix, weighs, None)
    if n_rows != n_columns:
        raise ValueError(
            f"The precomputed distance matrix must be square, but it has shape {matrix.shape}. "
            "Pass the distances between all rows, a sparse graph, or (neighbours, distances)."
        )
    pairs = (_of_matrix if points.sparse is None else _of_graph)(run, matrix, weighs)
    left_out = np.flatnonzero(~weighs).astype(np.int32)
    numbers = RowNumbers(n_rows, left_out, np.full(len(left_out), HAS_NAN, np.int8))
    return Measured(pairs, numbers, {"fingerprint": f"{n_rows}x{n_rows}"})


def _of_graph(run: Run, graph: Any, weighs: np.ndarray) -> NeighbourGraph:
    needed = _BYTES_PER_ENTRY * graph.nnz + BYTES_PER_ROW * graph.shape[0] // 4
    memory.require_memory(needed, run.memory_limit)
    u, v = kernel_ready(graph.row, np.int32), kernel_ready(graph.col, np.int32)
    distances = kernel_ready(graph.data, np.float64)
    if not distances.min(initial=0) >= 0:  # otherwise no copy is needed
        distances = checked_distances(distances, lambda at: (u[at], v[at]))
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
    return NeighbourGraph.of_entries(run.pool, weighs, Edges(u, v, distances))


def _of_matrix(run: Run, matrix: Any, weighs: np.ndarray) -> Tiles:
    limit, row_of = run.memory_limit, np.flatnonzero(weighs)
    memory.require_memory(BYTES_PER_ROW * len(matrix), limit)
    if 3 * matrix.nbytes < (limit if isinstance(limit, int) else free_bytes()):
        matrix = computed(matrix)  # otherwise each tile is read whenever it is needed

    mirrored_to = np.zeros(len(row_of), int)  # by row, how far it is known to equal its column

    def part(rows: slice, columns: slice) -> np.ndarray:
        spans = [slice(row_of[side.start], row_of[side.stop - 1] + 1) for side in (rows, columns)]
        values = computed(matrix[spans[0], spans[1]])
        if len(row_of) < len(matrix):
            values = values[weighs[spans[0]]][:, weighs[spans[1]]]
        return checked_distances(values, partial(_pair_at, row_of, rows, columns))

    def measure(rows: slice, columns: slice) -> np.ndarray:
        tile = part(rows, columns)
        if mirrored_to[rows].min() >= columns.stop:
            return tile
        if np.array_equal(tile, mirrored := part(columns, rows).T):
            if mirrored_to[rows].min() >= columns.start:
                mirrored_to[rows] = columns.stop
            return tile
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


def _of_features(run: Run, matrix: Any, weighs: np.ndarray, groups: np.ndarray | None) -> Measured:
    usable, findings, attributes = usable_rows(run, matrix, weighs)
    numbers = RowNumbers(matrix.shape[0], findings.left_out, findings.left_out_labels)
    row_of = numbers.among_all(run.pool, np.arange(findings.n_usable, dtype=np.int32))

    def tiles(points: Any, own: np.ndarray) -> Tiles:
        between = measurer(run.metric, points)
        if run.metric.name == CALLABLE and (side := min(len(own), _TRIAL_SIDE // 8)):
            _require_least_diagonal(between(slice(0, side), slice(0, side)))

        def measure(rows: slice, columns: slice) -> np.ndarray:
            tile = with_zero_diagonal(between(rows, columns), rows, columns)
            if tile.min() >= 0:  # which a NaN fails too
                return tile
            return checked_distances(tile, partial(_pair_at, own, rows, columns))

        return Tiles(len(own), measure)

    if groups is None or not len(row_of):
        return Measured(tiles(usable, row_of), numbers, attributes)
    order = np.argsort(groups[row_of], kind="stable").astype(np.int32)
    members = np.split(order, np.flatnonzero(np.diff(groups[row_of[order]])) + 1)
    apart = [(own, tiles(usable[own], row_of[own])) for own in members]
    return Measured(GroupedTiles(len(row_of), apart), numbers, attributes)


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
