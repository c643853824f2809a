"""Blocks of input as checked float64 rows, and what the check learns about the whole."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dask_hclust.execution.alerts import warn
from dask_hclust.inputs.points import require_real
from dask_hclust.metrics import Metric
from dask_hclust.runtime.arrays import count_from, elementwise, places_where, read_only
from dask_hclust.runtime.pool import Pool
from dask_hclust.spatial.rows import UNWEIGHTED, Rows
from dask_hclust.spatial.scan import scan_rows

MAX_ROWS = 1 << 30  # a dendrogram's 2n - 1 nodes are numbered in int32
_GLIMPSE = 64


class Findings(NamedTuple):
    n_rows: int
    left_out: np.ndarray  # the rows with a NaN, a mask or an infinity, ascending
    left_out_labels: np.ndarray
    largest: float  # magnitude among the usable rows
    digest: int  # of the usable rows' values and numbers
    glimpse: np.ndarray  # a few usable rows, as given

    @property
    def n_usable(self) -> int:
        return self.n_rows - len(self.left_out)

    @property
    def fingerprint(self) -> str:
        return f"{self.n_rows}x{self.glimpse.shape[1]}-{self.digest:016x}"


def check_block(
    pool: Pool, block: Any, first_row: int, counts: np.ndarray | None, *, metric: Metric
) -> tuple[Rows, Findings]:
    """The usable rows of a block, embedded for the metric and indexed by row number."""
    values, status = _as_float64(pool, block), np.empty(len(block), np.int8)
    spans = pool.slices(len(values), longest=(1 << 24) // values.shape[1] + 1)
    scans = pool.map(lambda span: scan_rows(values, first_row, status, *span), spans)
    index = count_from(pool, first_row, len(values))
    rows = Rows(values, index, UNWEIGHTED if counts is None else counts)
    left_out = places_where(pool, lambda start, stop: status[start:stop] != 0, len(status))
    if len(left_out):
        rows = rows.take(np.flatnonzero(status == 0))
    findings = Findings(
        len(values),
        index[left_out],
        status[left_out],
        max((largest for _, largest in scans), default=0.0),
        sum(digest for digest, _ in scans) % 2**64,
        rows.points[:: len(rows.index) // _GLIMPSE + 1].copy(),
    )
    return rows._replace(points=_embed(pool, metric, rows)), findings


def count_usable(block: Any) -> int:
    return int(np.isfinite(_as_float64(Pool(), block)).all(axis=1).sum())


def _as_float64(pool: Pool, block: Any) -> np.ndarray:
    require_real(block.dtype, "A block of the input")

    def convert(part: np.ndarray) -> np.ndarray:
        return np.ma.filled(part.astype(np.float64), np.nan)

    if np.ma.is_masked(block) or block.dtype != np.float64 or not block.flags.c_contiguous:
        block = elementwise(pool, convert, block, np.float64)
    return read_only(block)


def _embed(pool: Pool, metric: Metric, rows: Rows) -> np.ndarray:
    if not metric.embeds:
        return rows.points
    embedded = np.empty((len(rows.index), metric.embedded_features(rows.points.shape[1])))

    def embed(span: tuple[int, int]) -> None:
        part = slice(*span)
        embedded[part] = metric.embed(rows.points[part], rows.index[part].item)

    pool.map(embed, pool.slices(len(embedded), longest=(1 << 18) // embedded.shape[1] + 1))
    return embedded


def merge_findings(findings: Sequence[Findings]) -> Findings:
    return Findings(
        sum(findings.n_rows for findings in findings),
        np.concatenate([findings.left_out for findings in findings]),
        np.concatenate([findings.left_out_labels for findings in findings]),
        max(findings.largest for findings in findings),
        sum(findings.digest for findings in findings) % 2**64,
        np.concatenate([findings.glimpse for findings in findings]),
    )


def require_countable(n_rows: int) -> None:
    if n_rows > MAX_ROWS:
        raise ValueError(
            f"The input has {n_rows:,} rows, and the limit is {MAX_ROWS:,}. Cluster a part of "
            "it, or merge equal rows and pass their counts as sample_weight."
        )


def require_measurable(findings: Findings, metric: Metric, dtype: np.dtype) -> None:
    """Refuse coordinates whose keys can overflow, and warn of integers that float64 rounds."""
    n_features = findings.glimpse.shape[1]
    if not metric.embeds and findings.largest > 1e153 / np.sqrt(n_features):
        raise ValueError(
            f"The points have a coordinate of magnitude {findings.largest:.3g}, so the squares of "
            "their distances can overflow float64. Divide the points by a large factor, or set "
            "placeholders for missing values to NaN."
        )
    if dtype.kind in "iu" and findings.largest > 2**53:
        warn(
            "The points hold integers beyond 2**53, which float64 rounds. Subtract an offset "
            "from them first."
        )


def warn_if_coarse(findings: Findings, metric: Metric, distances: np.ndarray) -> None:
    """For float32 input: warn when typical distances are only a few steps of the coordinates."""
    some = distances[:: len(distances) // 4096 + 1]
    some = some[some > 0]
    if not len(some):
        return
    step = metric.coordinate_step(np.median(np.abs(findings.glimpse), axis=0))
    if (typical := float(np.median(some))) < 8 * step:
        warn(
            f"The points are float32, whose steps at their magnitude are {step:.3g}, while "
            f"neighbours are about {typical:.3g} apart: rounding shapes the result. Load the "
            "points as float64, or subtract an offset before they become float32."
        )
