"""From the input to the distances between its rows, where no k-d tree can search them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dask_hclust.blocks.chunks import BLOCK_VALUES, regions
from dask_hclust.fit import memory
from dask_hclust.fit.run import Run
from dask_hclust.inputs.arrays import is_sparse
from dask_hclust.inputs.by_row import require_one_each
from dask_hclust.inputs.checks import (
    OF_ENTRIES,
    ROUNDING,
    Findings,
    check_block,
    check_sparse,
    checked_distances,
    merge_findings,
    require_measurable,
)
from dask_hclust.inputs.points import computed, counted
from dask_hclust.kernels.labels import HAS_NAN, RowNumbers
from dask_hclust.kernels.mst.graph import Edges
from dask_hclust.kernels.pairs.graphs import (
    TILE,
    GroupedTiles,
    NeighbourGraph,
    Tiles,
    with_zero_diagonal,
)
from dask_hclust.kernels.pairs.rows import SparseRows, canberra, differing_bits, packed
from dask_hclust.kernels.runtime.arrays import kernel_ready
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.system import free_bytes
from dask_hclust.kernels.spatial.tree import MANHATTAN
from dask_hclust.metrics import PRECOMPUTED, Metric, get_metric
from dask_hclust.metrics.base import CALLABLE, FROM_COUNTS, canonical, with_values
from dask_hclust.metrics.directions import Correlation, Cosine

_BYTES_PER_ENTRY = 50
_TRIAL_SIDE = 128  # of the corner in which similarities are told from distances
_CACHED_SIDE = 256  # of a square that can be transposed within the cache
_BYTES_PER_ROW = 600
_BYTES_PER_VALUE, _BYTES_PER_STORED = 24, 80
_BLIND_TO_ZEROS = ("braycurtis", "jensenshannon")  # where both rows have one
# What a feature adds where neither of its two values is zero.
_OF_SHARED: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "canberra": lambda a, b: np.abs(a - b) / (np.abs(a) + np.abs(b)),
    "hamming": lambda a, b: (a != b).astype(np.float64),
}

Measure = Callable[[slice, slice], np.ndarray]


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
    needed = _BYTES_PER_ENTRY * graph.nnz + _BYTES_PER_ROW * graph.shape[0] // 4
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
    memory.require_memory(_BYTES_PER_ROW * len(matrix), limit)
    if 3 * matrix.nbytes < (limit if isinstance(limit, int) else free_bytes()):
        matrix = computed(matrix)  # otherwise each tile is read whenever it is needed

    def given(rows: slice, columns: slice) -> np.ndarray:
        spans = [slice(row_of[side.start], row_of[side.stop - 1] + 1) for side in (rows, columns)]
        values = computed(matrix[spans[0], spans[1]])
        if len(row_of) == len(matrix):
            return values
        return values[weighs[spans[0]]][:, weighs[spans[1]]]

    def checked(rows: slice, columns: slice) -> np.ndarray:
        return checked_distances(given(rows, columns), partial(_pair_at, row_of, rows, columns))

    def is_symmetric(sides: tuple[slice, slice]) -> bool:
        pair = given(*sides), given(*sides[::-1]).T
        return not any(map(np.ma.is_masked, pair)) and np.array_equal(*pair)

    def least_of_both(rows: slice, columns: slice) -> np.ndarray:
        tile, mirrored = checked(rows, columns), checked(columns, rows).T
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
        _require_least_diagonal(checked(slice(0, side), slice(0, side)))
    side = _CACHED_SIDE if isinstance(matrix, np.ndarray) else TILE
    sides = [own for (own,) in regions([len(row_of)], [side])]
    # A band at a time, so that the first difference ends the pass.
    bands = ([(rows, columns) for columns in sides[at:]] for at, rows in enumerate(sides))
    is_exact = all(all(run.pool.map(is_symmetric, band)) for band in bands)
    return Tiles(len(row_of), checked if is_exact else least_of_both)


def _of_features(run: Run, matrix: Any, weighs: np.ndarray, groups: np.ndarray | None) -> Measured:
    usable, findings, attributes = _usable_rows(run, matrix, weighs)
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


def _usable_rows(run: Run, matrix: Any, weighs: np.ndarray) -> tuple[Any, Findings, dict[str, Any]]:
    """The rows, which are embedded if dense, what their check found, and the attributes."""
    from scipy import sparse

    pool, metric, (n_rows, n_features) = run.pool, run.metric, matrix.shape
    is_dense = not is_sparse(matrix)
    held = _BYTES_PER_VALUE * n_rows * n_features if is_dense else _BYTES_PER_STORED * matrix.nnz
    memory.require_memory(held + _BYTES_PER_ROW * n_rows, run.memory_limit)
    if not is_dense and (metric.keeps_zeros or metric.by_pairs):
        usable, findings = _check_sparse(pool, matrix, weighs, metric)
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


def _check_sparse(
    pool: Pool, matrix: Any, weighs: np.ndarray, metric: Metric
) -> tuple[Any, Findings]:
    if not isinstance(metric, Correlation):
        return check_sparse(pool, matrix, weighs, metric)
    # The cosine leaves out the rows of zeros, and a correlation the other constant ones too.
    scaled = canonical(matrix)
    scaled.data = metric.scaled_stored(scaled)
    low, high = (own.toarray().ravel() for own in (scaled.min(axis=1), scaled.max(axis=1)))
    is_constant = weighs & (low == high) & np.isfinite(low)
    usable, findings = check_sparse(pool, matrix, weighs & ~is_constant, get_metric("cosine"))
    return usable, findings._replace(n_undefined=int(is_constant.sum()))


def measurer(metric: Metric, points: Any) -> Measure:
    """The function that gives the distances between two ranges of these usable rows."""
    name = getattr(metric, "function", None) if not getattr(metric, "arguments", None) else None
    if is_sparse(points) and metric.by_pairs and metric.scale:
        points = with_values(points, metric.embed_stored(points))
    if isinstance(name, str) and name in FROM_COUNTS:
        values = points.data if is_sparse(points) else points
        if name != "hamming" or ((values == 0) | (values == 1)).all():
            return _of_sets(name, points)
    between = canberra if name == "canberra" else metric.between
    if not is_sparse(points):
        return lambda rows, columns: between(points[rows], points[columns])
    if metric.keeps_zeros:
        embedded = with_values(points, metric.embed_stored(points))
        if isinstance(metric, Correlation):
            return _of_correlation(metric, embedded)
        keys = SparseRows.of_matrix(embedded, metric.norm, isinstance(metric, Cosine)).keys
        return lambda rows, columns: metric.to_distance(keys(rows, columns))
    if isinstance(name, str) and name in _OF_SHARED:
        return _of_shared_features(name, points)

    def densely(rows: slice, columns: slice) -> np.ndarray:
        sides = [points[rows], points[columns]]
        if name in _BLIND_TO_ZEROS:
            used = np.union1d(sides[0].indices, np.append(sides[1].indices, 0))
            sides = [side[:, used] for side in sides]
        sides = [side.toarray() for side in sides]
        return between(*(side if metric.by_pairs else metric.embed(side, int) for side in sides))

    return densely


def _of_correlation(metric: Metric, embedded: Any) -> Measure:
    """Centring two rows lowers their key by the squared gap of their means, for each feature."""
    keys, n_features = SparseRows.of_matrix(embedded, metric.norm).keys, embedded.shape[1]
    means = embedded.sum(axis=1) / n_features

    def measure(rows: slice, columns: slice) -> np.ndarray:
        tile = keys(rows, columns)
        tile -= n_features * np.square(means[rows, None] - means[columns])
        return metric.to_distance(tile.clip(0, out=tile))

    return measure


def _of_shared_features(name: str, points: Any) -> Measure:
    """For sparse rows, under a metric to which a feature adds 1 if only one of two rows has it."""
    used, places = np.unique(points.indices, return_inverse=True)
    divisor = points.shape[1] if name == "hamming" else 1
    points = type(points)((points.data, places, points.indptr), (points.shape[0], len(used)))
    sizes = np.diff(points.indptr).astype(np.float64)

    def measure(rows: slice, columns: slice) -> np.ndarray:
        entries, others = points[rows].tocoo(), points[columns].tocsc()
        apart = sizes[rows, None] + sizes[columns]
        terms, step = np.zeros(apart.shape), BLOCK_VALUES // 4 // apart.shape[1] + 1
        for (some,) in regions([entries.nnz], [step]):
            shared = others[:, entries.col[some]]
            counts = np.diff(shared.indptr)
            pairs = (entries.row[some] * np.int64(apart.shape[1])).repeat(counts) + shared.indices
            a, b = entries.data[some].repeat(counts), shared.data
            np.subtract.at(apart.ravel(), pairs, 2.0)
            np.add.at(terms.ravel(), pairs, _OF_SHARED[name](a, b))
        return (apart + terms) / divisor

    return measure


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
