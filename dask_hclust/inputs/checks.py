"""Blocks of input as checked float64 rows, and what the check learns about the whole."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dask_hclust.blocks.progress import warn
from dask_hclust.inputs.limits import require_exact, require_real
from dask_hclust.inputs.points import refuse_sparse
from dask_hclust.kernels.labels import HAS_NAN
from dask_hclust.kernels.runtime.arrays import (
    count_from,
    elementwise,
    index_type,
    kernel_ready,
    places_where,
    read_only,
)
from dask_hclust.kernels.runtime.digest import scan_rows, sum_columns
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.plan import UNWEIGHTED, Rows
from dask_hclust.metrics import Metric, get_metric

_WITNESSES = 8  # the most features whose digests a result keeps
_GLIMPSE = 64
ROUNDING = 1e-5  # of float32 products: how far under 0, or from its mirror, a distance may be

# Ends a fingerprint whose hash is `digest_of_entries`, as the usual one passes through every zero.
OF_ENTRIES = "-entries"


class Findings(NamedTuple):
    n_rows: int
    n_usable: int
    n_undefined: int  # finite rows that the metric cannot measure, such as cosine's zero rows
    left_out: np.ndarray  # those rows and the ones with a NaN, a mask or an infinity, ascending
    left_out_labels: np.ndarray
    largest: float  # magnitude among the usable rows
    digest: int  # of the usable rows' values and numbers
    glimpse: np.ndarray  # a few usable rows, as given
    sums: np.ndarray  # of some features, as `column_sums` gives them
    rounding: float  # the most that `scale` can have added to a gap

    @property
    def fingerprint(self) -> str:
        return f"{self.n_rows}x{self.glimpse.shape[1]}-{self.digest:016x}"

    def apart_from_codes(self, first_row: int) -> tuple[Findings, np.ndarray]:
        """A block's findings without its left-out rows, and by row their label, or else 0."""
        codes = np.zeros(self.n_rows, np.int8)
        codes[self.left_out - first_row] = self.left_out_labels
        no_rows = self.left_out[:0].copy()
        return self._replace(left_out=no_rows, left_out_labels=codes[:0].copy()), codes

    def attributes(self) -> dict[str, Any]:
        """What a result must remember of the values."""
        digests = [f"{plain:016x}{placed:016x}" for plain, placed in self.sums.tolist()]
        rounding = {"scale_rounding": self.rounding} if self.rounding else {}
        return {"fingerprint": self.fingerprint, "feature_digests": digests} | rounding


def check_block(
    pool: Pool,
    block: Any,
    first_row: int,
    counts: np.ndarray | None,
    *,
    metric: Metric,
    n_features: int,
    chosen: np.ndarray | None = None,
) -> tuple[Rows, Findings]:
    """The usable rows of a block, embedded for the metric and indexed by row number.

    Kernels do not check their indices, so every block passes through here first. The digests
    cover the rows that are not `chosen` too, so that the same input has the same fingerprint.
    """
    _require_shape(block, first_row, counts, n_features)
    values, status = _as_float64(pool, block), np.empty(len(block), np.int8)
    spans = pool.slices(len(values), width=values.shape[1])
    scans = pool.map(lambda span: scan_rows(values, first_row, status, *span), spans)
    if chosen is not None:
        np.copyto(status, HAS_NAN, where=~chosen)
    if counts is not None:
        status[counts == 0] = HAS_NAN  # no rows at all, as under a mask
    n_undefined = sum(pool.map(lambda span: _mark_undefined(metric, values, status, *span), spans))
    index = count_from(pool, first_row, len(values), index_type(first_row + len(values)))
    rows = Rows(values, index, UNWEIGHTED if counts is None else counts)
    left_out = places_where(pool, lambda start, stop: status[start:stop] != 0, len(status))
    largest = max((largest for _, largest in scans), default=0.0)
    if len(left_out):
        rows = rows.take(np.flatnonzero(status == 0))
        largest = float(max(rows.points.max(initial=0), -rows.points.min(initial=0)))
    findings = Findings(
        len(values),
        len(rows.index),
        n_undefined,
        index[left_out],
        status[left_out],
        largest,
        sum(digest for digest, _ in scans) % 2**64,
        rows.points[:: len(rows.index) // _GLIMPSE + 1].copy(),
        column_sums(pool, values, index, witnesses(n_features)),
        metric.rounding(rows.points),
    )
    return rows._replace(points=_embed(pool, metric, rows)), findings


def witnesses(n_features: int) -> np.ndarray:
    """The features whose digests a result keeps."""
    return np.arange(0, n_features, -(-n_features // _WITNESSES))


def digest_of_rows(block: Any, first_row: int) -> tuple[int, np.ndarray]:
    """The block's share of a fingerprint, and by row the code of a NaN or an infinity, or 0."""
    values, status = _as_float64(Pool(1), block), np.empty(len(block), np.int8)
    return int(scan_rows(values, first_row, status, 0, len(values))[0]), status


def column_sums(pool: Pool, block: Any, rows: np.ndarray, columns: Any = None) -> np.ndarray:
    """For each column, a sum that only its values change, and one that their `rows` change too.

    The sums of blocks add up, modulo 2**64, to those of the whole.
    """
    values, rows = _as_float64(pool, block), kernel_ready(rows, np.int32)
    columns = np.arange(values.shape[1]) if columns is None else columns
    sums = pool.run(lambda a, b: sum_columns(values[a:b], columns, rows[a:b]), len(values))
    return sum(sums, np.zeros((len(columns), 2), np.uint64))


def require_declared(block: Any, length: int, first_row: int) -> None:
    """Refuse a chunk that has another number of rows than its Dask array says."""
    if np.shape(block)[:1] != (length,):
        raise ValueError(
            f"The input declares a chunk of {length} rows at row {first_row}, but gave a "
            f"{type(block).__name__} of shape {np.shape(block)}. Call compute_chunk_sizes() on it."
        )


def _require_shape(block: Any, first_row: int, counts: np.ndarray | None, n_features: int) -> None:
    refuse_sparse(block)
    if not isinstance(block, np.ndarray) or block.shape[1:] != (n_features,):
        raise ValueError(
            f"The input declares {n_features} features, but its chunk at row {first_row} is a "
            f"{type(block).__name__} of shape {np.shape(block)}. Its chunks must be 2-D NumPy "
            "arrays; if their shapes are wrong, call compute_chunk_sizes() on it."
        )
    if counts is not None and counts.shape != (len(block),):
        raise ValueError(
            f"sample_weight has a chunk of shape {counts.shape} for the {len(block)} rows from "
            f"row {first_row}; pass one count for each row."
        )


def _mark_undefined(
    metric: Metric, values: np.ndarray, status: np.ndarray, start: int, stop: int
) -> int:
    if not metric.why_undefined:
        return 0
    with np.errstate(over="ignore"):
        rows = start + metric.undefined_rows(metric.scaled(values[start:stop]))
    status[rows := rows[status[rows] == 0]] = HAS_NAN
    return len(rows)


def count_usable(block: Any, chosen: Any = None) -> int:
    is_usable = np.isfinite(_as_float64(Pool(), block)).all(axis=1)
    return int((is_usable if chosen is None else is_usable & chosen).sum())


def _as_float64(pool: Pool, block: Any) -> np.ndarray:
    require_real(block.dtype, "A block of the input")
    require_exact(block, "The input")

    def convert(part: np.ndarray) -> np.ndarray:
        return np.ma.filled(part.astype(np.float64), np.nan)

    if np.ma.is_masked(block) or block.dtype != np.float64 or not block.flags.c_contiguous:
        block = elementwise(pool, convert, block, np.float64)
    return read_only(np.asarray(block))


def _embed(pool: Pool, metric: Metric, rows: Rows) -> np.ndarray:
    if not metric.embeds:
        return rows.points
    embedded = np.empty((len(rows.index), metric.embedded_features(rows.points.shape[1])))

    def embed(span: tuple[int, int]) -> None:
        part = slice(*span)
        with np.errstate(over="ignore", invalid="ignore"):  # `require_measurable` refuses those
            embedded[part] = metric.embed(rows.points[part], rows.index[part].item)

    pool.map(embed, pool.slices(len(embedded), longest=(1 << 18) // embedded.shape[1] + 1))
    return embedded


def merge_findings(findings: Sequence[Findings]) -> Findings:
    return Findings(
        sum(part.n_rows for part in findings),
        sum(part.n_usable for part in findings),
        sum(part.n_undefined for part in findings),
        np.concatenate([part.left_out for part in findings]),
        np.concatenate([part.left_out_labels for part in findings]),
        max(part.largest for part in findings),
        sum(part.digest for part in findings) % 2**64,
        np.concatenate([part.glimpse for part in findings]),
        np.sum([part.sums for part in findings], axis=0),
        max(part.rounding for part in findings),
    )


def require_measurable(findings: Findings, metric: Metric) -> None:
    """Refuse coordinates whose keys can overflow, and warn of what was left out."""
    n_features = findings.glimpse.shape[1]
    if findings.largest > metric.largest_input(n_features):
        divided = f" and a scale of {min(metric.scale):.3g}" if metric.scale else ""
        raise ValueError(
            f"The points have a coordinate of magnitude {findings.largest:.3g}{divided}, so the "
            "powers of their distances can overflow float64. Divide the points by a large factor, "
            "or set placeholders for missing values to NaN."
        )
    if findings.n_undefined:
        warn(
            f"{findings.n_undefined:,} of the rows {metric.why_undefined} and no "
            f"{metric.name} distance. They are left out, with the label {HAS_NAN}."
        )


def checked_distances(values: np.ndarray, pair_at: Any) -> np.ndarray:
    """The values as new float64 distances. `pair_at` gives the two rows of a flat index."""
    # Adding makes the copy, and -0.0 becomes 0.0.
    distances = np.ma.filled(np.add(values, 0.0, dtype=np.float64), np.inf)
    if not (least := distances.min(initial=0)) >= -ROUNDING:
        a, b = pair_at(at := int((distances >= -ROUNDING).argmin()))
        raise ValueError(  # scikit-learn's checks match "Negative values in data"
            f"The distance between rows {a} and {b} is {distances.flat[at]}. Negative values in "
            "data and NaNs are no distances; infinity means that two rows are no neighbours. "
            "Convert similarities to distances, and leave out rows that the metric cannot measure."
        )
    return np.maximum(distances, 0.0, out=distances) if least < 0 else distances


def warn_if_coarse(findings: Findings, metric: Metric, distances: np.ndarray) -> None:
    """For float32 input: warn when typical distances are only a few steps of the coordinates."""
    some = distances[:: len(distances) // 4096 + 1]
    some = some[(some > 0) & (some < np.inf)]
    if not len(some):
        return
    step = metric.coordinate_step(metric.scaled(np.median(np.abs(findings.glimpse), axis=0)))
    if (typical := float(np.median(some))) < 8 * step:
        warn(
            f"The points are float32, whose steps at their magnitude are {step:.3g}, while "
            f"neighbours are about {typical:.3g} apart: rounding shapes the result. Load the "
            "points as float64, or subtract an offset before they become float32."
        )


def check_sparse(
    pool: Pool, matrix: Any, counts: np.ndarray, metric: Metric
) -> tuple[Any, Findings]:
    """As `check_block`, from the stored values alone. The rows stay CSR, and are not embedded."""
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
        sums=column_sums(pool, _dense_columns(matrix, witnesses(n_features)), np.arange(n_rows)),
        rounding=0.0 if peaks is None else metric.rounding(peaks.reshape(1, -1)),
    )


def _dense_columns(matrix: Any, columns: np.ndarray) -> np.ndarray:
    """matrix[:, columns] for ascending ones. SciPy's own takes time for each column of all."""
    dense, places = np.zeros((matrix.shape[0], len(columns))), columns.searchsorted(matrix.indices)
    entries = np.flatnonzero(columns.take(places, mode="clip") == matrix.indices)
    dense[matrix.indptr.searchsorted(entries, "right") - 1, places[entries]] = matrix.data[entries]
    return dense


def _largest_by_row(matrix: Any) -> np.ndarray:
    """Each row's largest magnitude, or NaN if it holds one."""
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
