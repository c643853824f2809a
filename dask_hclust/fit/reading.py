"""Reading the input once: each block becomes checked rows that stay where they were read."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from dask_hclust.blocks.spreads import Block, Table, kept, table_of
from dask_hclust.blocks.chunks import BLOCK_VALUES, groups, split
from dask_hclust.blocks.dask_private import blocks_of, with_tasks
from dask_hclust.blocks.jobs import keep
from dask_hclust.blocks.scratch import free_scratch_bytes
from dask_hclust.fit.memory import require_memory
from dask_hclust.fit.recipe import Context
from dask_hclust.inputs.checks import (
    Findings,
    check_block,
    count_usable,
    merge_findings,
    require_measurable,
)
from dask_hclust.inputs.grid import Grid
from dask_hclust.inputs.limits import ORDINARY_BYTES, require_countable
from dask_hclust.inputs.weights import require_one_each
from dask_hclust.metrics import Metric
from dask_hclust.kernels.runtime.arrays import kernel_ready
from dask_hclust.kernels.runtime.codes import HAS_INFINITY
from dask_hclust.kernels.runtime.digest import sum_hashes
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.system import free_bytes
from dask_hclust.kernels.spatial.plan import sample_indices
from dask_hclust.kernels.spatial.rows import Rows, join_rows

MOST_SAMPLES = 2**31 - 1


class Source(NamedTuple):
    """The input's chunks, counted. A chunk is an array, a handle, or a TaskRef into the graph."""

    chunks: list[Any]
    lengths: list[int]
    graph: Any
    grid: Grid

    @property
    def n_rows(self) -> int:
        return sum(self.lengths)


class Census(NamedTuple):
    """Of a block, or of the whole input."""

    findings: Findings
    n_infinite: int
    first_usable: int
    has_start: bool
    weight: int  # of the usable rows
    weight_digest: int


class Read(NamedTuple):
    blocks: list[Any]  # of Rows, or of their handles
    lengths: list[int]
    sample: Rows  # for the plan
    census: Census
    by_row: Table  # where the rows are spread: "codes" and, if there are any, "weights"


class _Task(NamedTuple):
    metric: Metric
    n_features: int
    start: int
    spread: bool  # whether the caller is to get nothing that is as long as the rows


class _Piece(NamedTuple):
    rows: Rows
    sample: Rows
    census: Census
    by_row: dict[str, Block]


def open_source(context: Context) -> Source:
    """Chunks of unknown length are computed, and kept so that each is computed only once."""
    limit, chunk_bytes = context.run.memory_limit, context.points.chunk_bytes
    if isinstance(limit, int) and chunk_bytes > ORDINARY_BYTES:
        require_memory(chunk_bytes, limit, subject="Reading the input's largest chunk")
    matrix, graph, chunks = context.points.matrix, None, [context.points.matrix]
    lengths = list(matrix.chunks[0]) if context.points.lazy else [len(matrix)]
    if context.points.lazy:
        graph, keys = blocks_of(matrix)
        chunks = list(map(TaskRef, keys))
    if math.isnan(sum(lengths)):
        runner = context.runner
        runner.use_files(runner.shares_scratch and free_scratch_bytes() > free_bytes())
        counted = runner.map_graph(_count, [(chunk,) for chunk in chunks], graph)
        graph, (chunks, lengths) = None, map(list, zip(*counted, strict=True))
    require_countable(n_rows := sum(lengths))
    require_one_each(context.points.weights, n_rows)
    return Source(chunks, lengths, graph, context.points.grid.with_rows(n_rows, lengths))


def usable_share(context: Context, source: Source) -> float:
    """Estimated from a small part of the rows."""
    if not context.points.lazy:
        rows = np.random.default_rng(0).integers(source.n_rows, size=1024)
        return count_usable(context.points.matrix[rows]) / len(rows)
    some = slice(len(source.chunks) // 16, None, len(source.chunks) // 8 + 1)
    jobs = [(chunk,) for chunk in source.chunks[some]]
    counts = context.runner.map_graph(_count_usable, jobs, source.graph)
    return sum(counts) / max(sum(source.lengths[some]), 1)


def read_points(context: Context, source: Source, spread: bool) -> Read:
    """Uses up the source's chunks."""
    points, sampled = context.points, sample_indices(source.n_rows)
    task = _Task(context.metric, points.matrix.shape[1], context.recipe.request.start, spread)
    if points.lazy or spread:
        pieces = _read_in_jobs(context, source, task, sampled)
    else:
        pieces = [_check(context.pool, task, source.chunks.pop(), points.weights, 0, sampled)]
    blocks, samples, parts, columns = zip(*pieces, strict=True)
    census = _merge(parts)
    require_enough(context, census.weight, census.findings.n_usable, census.findings.n_rows)
    require_measurable(census.findings, context.metric)
    lengths = [part.findings.n_usable for part in parts]
    return Read(list(blocks), lengths, join_rows(samples), census, table_of(columns))


def start_row(census: Census, start: int) -> int:
    """The default, 0, gives way to the first usable row."""
    require_start(start, census.has_start or not start, census.findings.n_rows)
    return start or census.first_usable


def require_start(start: int, is_usable: bool, n_rows: int) -> None:
    if not is_usable:
        raise ValueError(
            f"start={start} is not a usable row: there are {n_rows} rows, and it must be one "
            "without a NaN, a mask or an infinity."
        )


def _read_in_jobs(context: Context, source: Source, task: _Task, sampled: Any) -> list[_Piece]:
    """A job takes many tiny chunks at once, as each task costs as much as thousands of rows."""
    runner, weights = context.runner, context.points.weights
    chunks, lengths, graph, _ = source
    n_threads = sum(worker.n_threads for worker in runner.workers())
    longest = max(BLOCK_VALUES // task.n_features, 1)
    if not context.points.lazy:
        lengths = split(source.n_rows, longest)
        chunks = np.split(chunks.pop(), np.cumsum(lengths)[:-1])
    bounds = np.cumsum([0, *lengths]).tolist()
    if weights is None:
        counts: list[Any] = [None] * len(lengths)
    elif isinstance(weights, np.ndarray):
        counts = list(np.split(weights, bounds[1:-1]))
    else:
        weight_graph, keys = blocks_of(weights)
        graph, counts = with_tasks(graph, dict(weight_graph)), list(map(TaskRef, keys))
    jobs = []
    for group in groups(lengths, min(longest, -(-source.n_rows // (2 * n_threads)))):
        own = slice(*sampled.searchsorted([bounds[group.start], bounds[group.stop]]))
        parts = list(zip(chunks[group], counts[group], lengths[group], strict=True))
        jobs.append((task, parts, bounds[group.start], sampled[own], longest))
    chunks.clear()
    return list(itertools.chain(*runner.map_graph(_read, jobs, graph)))


def _count(_pool: Pool, chunk: np.ndarray) -> tuple[np.ndarray, int]:
    return keep(chunk), len(chunk)


def _count_usable(_pool: Pool, chunk: np.ndarray) -> int:
    return count_usable(chunk)


def _read(
    pool: Pool, task: _Task, parts: list[Any], first: int, sampled: np.ndarray, longest: int
) -> list[_Piece]:
    """`parts` are (chunk, weights, declared length)."""
    chunks, weights, lengths = zip(*parts, strict=True)
    for chunk, length, row in zip(chunks, lengths, np.cumsum([first, *lengths]), strict=False):
        if not isinstance(chunk, np.ndarray) or chunk.shape != (length, task.n_features):
            raise ValueError(
                f"The input declares a chunk of {length} rows and {task.n_features} features at "
                f"row {row}, but gave a {type(chunk).__name__} of shape {np.shape(chunk)}. Its "
                "chunks must be 2-D NumPy arrays; if their shapes are wrong, call "
                "compute_chunk_sizes() on it."
            )
    join = np.ma.concatenate if any(map(np.ma.isMaskedArray, chunks)) else np.concatenate
    block = join(chunks) if len(chunks) > 1 else chunks[0]
    counts = None if weights[0] is None else np.concatenate(weights)
    pieces = []
    for start, stop in itertools.pairwise(np.cumsum([0, *split(len(block), longest)]).tolist()):
        own = None if counts is None else counts[start:stop]
        piece = _check(pool, task, block[start:stop], own, first + start, sampled)
        pieces.append(piece._replace(rows=keep(piece.rows)))
    return pieces


def _check(
    pool: Pool, task: _Task, block: Any, weights: np.ndarray | None, first: int, sampled: np.ndarray
) -> _Piece:
    counts = None if weights is None else np.minimum(weights, MOST_SAMPLES).astype(np.int32)
    rows, findings = check_block(
        pool, block, first, counts, metric=task.metric, n_features=task.n_features
    )
    left_out, labels = findings.left_out - first, findings.left_out_labels
    weight, digest, by_row = findings.n_usable, 0, {}
    if weights is not None:
        weights = kernel_ready(weights)
        weight = int(weights.sum() - weights[left_out].sum())
        digest = sum(map(int, pool.run(sum_hashes, len(weights), weights, first)))
    if task.spread:
        codes = np.zeros(len(block), np.int8)
        codes[left_out] = labels
        by_row = {"codes": kept(codes)} | ({} if weights is None else {"weights": kept(weights)})
        findings = findings._replace(
            left_out=left_out[:0].copy(), left_out_labels=labels[:0].copy()
        )
    census = Census(
        findings,
        int(np.count_nonzero(labels == HAS_INFINITY)),
        int(rows.index[:1].min(initial=MOST_SAMPLES)),
        first <= task.start < first + len(block) and task.start - first not in left_out,
        weight,
        digest,
    )
    return _Piece(rows, rows.among(sampled), census, by_row)


def _merge(parts: Sequence[Census]) -> Census:
    findings, n_infinite, firsts, has_start, weight, digest = zip(*parts, strict=True)
    return Census(
        merge_findings(findings),
        sum(n_infinite),
        min(firsts),
        any(has_start),
        sum(weight),
        sum(digest) % 2**64,
    )


def require_enough(context: Context, weight: int, n_usable: int, n_rows: int) -> None:
    """`weight` is that of the usable rows. For DBSCAN, too few points are just noise."""
    min_samples, unit = context.recipe.request.min_samples, context.points.weight_unit or 1
    if weight >= min_samples or (n_usable and context.recipe.eps is not None):
        return
    found = f"The input has {n_usable or 'no'} usable rows"
    if weight != n_usable:
        found += f" that weigh {weight * unit:.6g}"
    if n_rows > n_usable:
        found += f" ({n_rows - n_usable} hold a NaN, a mask or an infinity, or weigh 0)"
    if not n_usable:
        raise ValueError(f"{found}; check the selection or filter that made it.")
    raise ValueError(
        f"{found}, fewer than min_samples={min_samples * unit:.0f}. Pass more rows, as "
        "min_samples (which defaults to min_cluster_size in hdbscan) must be at most that many."
    )
