"""Reading the input once: each block becomes checked rows that stay where they were read."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from dask_hclust.blocks.chunks import BLOCK_VALUES, groups, split
from dask_hclust.blocks.columns import Arrays, Block, Columns, columns_of, kept, release
from dask_hclust.blocks.dask_private import optimised_together
from dask_hclust.blocks.runner import keep
from dask_hclust.fit.memory import require_memory
from dask_hclust.fit.run import Run
from dask_hclust.inputs.by_row import require_one_each
from dask_hclust.inputs.checks import (
    Findings,
    check_block,
    count_usable,
    merge_findings,
    require_measurable,
)
from dask_hclust.inputs.limits import ORDINARY_BYTES, require_countable
from dask_hclust.inputs.points import Grid, is_lazy
from dask_hclust.kernels.hierarchy.condense import NO_ROW
from dask_hclust.kernels.labels import HAS_NAN, RowNumbers
from dask_hclust.kernels.runtime.arrays import kernel_ready
from dask_hclust.kernels.runtime.digest import sum_hashes
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.system import free_bytes
from dask_hclust.kernels.spatial.plan import Rows, join_rows, sample_indices
from dask_hclust.metrics import Metric
from dask_hclust.metrics.apart import Apart
from dask_hclust.options import MOST_SAMPLES
from dask_hclust.stages.core import as_columns, as_rows

_USUAL_THREADS = 16


class InputChunks(NamedTuple):
    """The input's chunks, counted. A chunk is an array, a handle, or a TaskRef into the graph."""

    chunks: list[Any]
    lengths: list[int]
    graph: Any
    grid: Grid
    beside: dict[str, list[Any]]  # the TaskRefs of the points' lazy "weights" and "chosen"

    @property
    def n_rows(self) -> int:
        return sum(self.lengths)


class Census(NamedTuple):
    """Of a block, or of the whole input."""

    findings: Findings
    first_usable: int
    has_start: bool
    weight: int  # of the usable rows
    beside_digest: int  # of the weights, the groups and the mask of `where`


class Read(NamedTuple):
    grid: Grid
    metric: Metric  # of the keys; under `by`, one that keeps the groups apart
    blocks: list[Any]  # of the rows as columns, or of their handles
    lengths: list[int]
    sample: Rows  # for the plan
    census: Census
    start: int  # the row
    by_row: Columns  # in cells: "codes", and any "sample_weight" and "point_group"

    @property
    def numbers(self) -> RowNumbers:
        findings = self.census.findings
        return RowNumbers(findings.n_rows, findings.left_out, findings.left_out_labels)

    @property
    def far_key(self) -> float:
        """One that lies between two groups; without groups, infinity."""
        return 2 * self.metric.ceiling if isinstance(self.metric, Apart) else np.inf

    def largest_key(self, eps: float) -> float:
        """The greatest key between two points that are within `eps`."""
        within = self.metric.within if isinstance(self.metric, Apart) else self.metric
        key = within.largest_key(within.widened(eps, self.census.findings.rounding))
        return min(key, self.far_key / 2)

    def take_blocks(self, run: Run) -> list[Rows]:
        """All the rows, in this process, which this then no longer holds."""
        blocks = release(self.blocks)
        return as_rows(run.runner.fetch(blocks) if run.points.lazy else blocks)


class _Task(NamedTuple):
    metric: Metric
    n_features: int
    start: int
    spread: bool  # whether the caller is to get nothing that is as long as the rows
    apart: Apart | None  # if the rows are to get an axis for their groups


class _Beside(NamedTuple):
    """By row, or None."""

    weights: Any
    chosen: Any
    groups: Any


class _Piece(NamedTuple):
    rows: Arrays
    sample: Rows
    census: Census
    by_row: dict[str, Block]


def open_chunks(run: Run) -> InputChunks:
    """Chunks of unknown length are computed, and kept so that each is computed only once."""
    limit, chunk_bytes = run.memory_limit, run.points.chunk_bytes
    if isinstance(limit, int) and chunk_bytes > ORDINARY_BYTES:
        require_memory(chunk_bytes, limit, subject="Reading the input's largest chunk")
    matrix, graph, chunks = run.points.matrix, None, [run.points.matrix]
    lengths = list(matrix.chunks[0]) if run.points.lazy else [len(matrix)]
    names = [name for name in ("weights", "chosen") if is_lazy(getattr(run.points, name))]
    beside: list[list[Any]] = []
    if run.points.lazy:  # in one graph, so that a block of a table is read once for all three
        graph, keys = optimised_together([matrix, *(getattr(run.points, name) for name in names)])
        chunks, *beside = (list(map(TaskRef, own)) for own in keys)
    if math.isnan(sum(lengths)):
        runner = run.runner
        runner.use_files(runner.shares_scratch and runner.scratch.free_bytes() > free_bytes())
        counted = runner.map_graph(_count, [(chunk,) for chunk in chunks], graph)
        graph, (chunks, lengths) = None, map(list, zip(*counted, strict=True))
    require_countable(n_rows := sum(lengths))
    require_one_each(run.points.weights, n_rows)
    return InputChunks(
        chunks,
        lengths,
        graph,
        run.points.grid.with_rows(n_rows, lengths),
        dict(zip(names, beside, strict=True)),
    )


def usable_share(run: Run, given: InputChunks) -> float:
    """Estimated from a small part of the rows."""
    chosen = run.points.chosen
    if not run.points.lazy:
        rows = np.random.default_rng(0).integers(given.n_rows, size=1024)
        return count_usable(
            run.points.matrix[rows], None if chosen is None else chosen[rows]
        ) / len(rows)
    some = slice(len(given.chunks) // 16, None, len(given.chunks) // 8 + 1)
    masks = given.beside.get("chosen") or _split(chosen, given.lengths)
    jobs = list(zip(given.chunks[some], masks[some], strict=True))
    counts = run.runner.map_graph(count_usable, jobs, given.graph)
    return sum(counts) / max(sum(given.lengths[some]), 1)


def read_points(run: Run, given: InputChunks, spread: bool, in_cells: bool) -> Read:
    """The checked rows, which replace the chunks. Those `in_cells` get an axis for any groups."""
    points, sampled, metric = run.points, sample_indices(given.n_rows), run.metric
    groups = apart = None
    if points.groups is not None:
        points.groups.require_length(given.n_rows)
        groups = points.groups.numbers
        metric = apart = Apart.of(metric, points.n_features, points.groups.n_groups)
    start = run.request.method.start
    task = _Task(run.metric, points.n_features, start, spread, apart if in_cells else None)
    if points.lazy or spread:
        pieces = _read_in_jobs(run, given, task, sampled, groups)
    else:
        beside = _Beside(points.weights, points.chosen, groups)
        pieces = [_check(run.pool, task, given.chunks.pop(), beside, 0, sampled)]
    blocks, samples, parts, columns = zip(*pieces, strict=True)
    census = _merge(parts)
    findings, lengths = census.findings, [part.findings.n_usable for part in parts]
    require_enough(run, census.weight, findings.n_usable, findings.n_rows)
    require_measurable(findings, run.metric)
    if apart is not None and findings.largest > apart.largest_input(points.n_features + 1):
        raise ValueError(
            f"The points have a coordinate of magnitude {findings.largest:.3g}, which leaves no "
            "room in float64 to keep the groups of by apart. Divide the points by a large factor, "
            "or set placeholders for missing values to NaN."
        )
    require_start(start, census.has_start or not start, findings.n_rows)
    start = start or census.first_usable  # the default, 0, gives way to the first usable row
    sample, by_row = join_rows(samples), columns_of(run.runner, columns) if spread else {}
    return Read(given.grid, metric, list(blocks), lengths, sample, census, start, by_row)


def require_start(start: int, is_usable: bool, n_rows: int) -> None:
    if not is_usable:
        raise ValueError(
            f"start={start} is not a usable row: there are {n_rows} rows, and it must be one "
            "without a NaN, a mask or an infinity."
        )


def _read_in_jobs(
    run: Run, given: InputChunks, task: _Task, sampled: Any, numbers: np.ndarray | None
) -> list[_Piece]:
    """A job takes many tiny chunks at once, as each task costs as much as thousands of rows."""
    runner = run.runner
    chunks, lengths, graph, _, lazy = given
    n_threads = sum(worker.n_threads for worker in runner.workers())
    if runner.root is not None:  # a fit that resumes needs the same blocks, whatever its workers
        n_threads = _USUAL_THREADS
    longest = max(BLOCK_VALUES // task.n_features, 1)
    if not run.points.lazy:
        lengths = split(given.n_rows, longest)
        chunks = np.split(chunks.pop(), np.cumsum(lengths)[:-1])
    bounds = np.cumsum([0, *lengths]).tolist()
    counts = lazy.get("weights") or _split(run.points.weights, lengths)
    masks = lazy.get("chosen") or _split(run.points.chosen, lengths)
    jobs = []
    for group in groups(lengths, min(longest, -(-given.n_rows // (2 * n_threads)))):
        own = slice(*sampled.searchsorted([bounds[group.start], bounds[group.stop]]))
        parts = list(zip(chunks[group], counts[group], masks[group], lengths[group], strict=True))
        own_groups = None if numbers is None else numbers[bounds[group.start] : bounds[group.stop]]
        jobs.append((task, parts, own_groups, bounds[group.start], sampled[own], longest))
    chunks.clear()
    return list(itertools.chain(*runner.map_graph(_read, jobs, graph)))


def _split(values: np.ndarray | None, lengths: Sequence[int]) -> list[Any]:
    return [None] * len(lengths) if values is None else np.split(values, np.cumsum(lengths)[:-1])


def _count(chunk: np.ndarray) -> tuple[np.ndarray, int]:
    return keep(chunk), len(chunk)


def _read(
    pool: Pool,
    task: _Task,
    parts: list[Any],
    groups: Any,
    first: int,
    sampled: np.ndarray,
    longest: int,
) -> list[_Piece]:
    """`parts` are (chunk, weights, mask of `where`, declared length)."""
    chunks, weights, masks, lengths = zip(*parts, strict=True)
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
    beside = [None if own[0] is None else np.concatenate(own) for own in (weights, masks)]
    pieces = []
    for start, stop in itertools.pairwise(np.cumsum([0, *split(len(block), longest)]).tolist()):
        own = _Beside(*(None if v is None else v[start:stop] for v in (*beside, groups)))
        piece = _check(pool, task, block[start:stop], own, first + start, sampled)
        pieces.append(piece._replace(rows=keep(piece.rows)))
    return pieces


def _check(
    pool: Pool, task: _Task, block: Any, given: _Beside, first: int, sampled: np.ndarray
) -> _Piece:
    weights, chosen, groups = given
    counts = None if weights is None else np.minimum(weights, MOST_SAMPLES).astype(np.int32)
    rows, findings = check_block(
        pool, block, first, counts, metric=task.metric, n_features=task.n_features, chosen=chosen
    )
    beside = {"sample_weight": weights, "point_group": groups}
    beside = {name: kernel_ready(values) for name, values in beside.items() if values is not None}
    if groups is not None:
        rows, findings = _with_groups(rows, findings, groups, first, task.apart)
    left_out, labels = findings.left_out - first, findings.left_out_labels
    weight = findings.n_usable if weights is None else int(weights.sum() - weights[left_out].sum())
    hashed = [*beside.values(), *([] if chosen is None else [chosen.astype(np.int32)])]
    hashes = (pool.run(sum_hashes, len(values), values, first) for values in hashed)
    digest, by_row = sum((at + 1) * sum(map(int, own)) for at, own in enumerate(hashes)), {}
    if task.spread:
        codes = np.zeros(len(block), np.int8)
        codes[left_out] = labels
        by_row = kept({"codes": codes} | beside)
        findings = findings._replace(
            left_out=left_out[:0].copy(), left_out_labels=labels[:0].copy()
        )
    census = Census(
        findings,
        int(rows.index[0]) if len(rows.index) else NO_ROW,
        first <= task.start < first + len(block) and task.start - first not in left_out,
        weight,
        digest,
    )
    return _Piece(as_columns(rows, weights is not None), rows.among(sampled), census, by_row)


def _with_groups(
    rows: Rows, findings: Findings, groups: np.ndarray, first: int, apart: Apart | None
) -> tuple[Rows, Findings]:
    """A row without a key is left out, as one with a NaN is."""
    if (is_keyless := groups < 0).any():
        labels = np.zeros(len(groups), np.int8)
        labels[findings.left_out - first], labels[is_keyless] = findings.left_out_labels, HAS_NAN
        rows, left_out = (
            rows.take(np.flatnonzero(~is_keyless[rows.index - first])),
            labels.nonzero()[0],
        )
        findings = findings._replace(
            n_usable=len(rows.index),
            left_out=(first + left_out).astype(findings.left_out.dtype),
            left_out_labels=labels[left_out],
        )
    if apart is not None:
        rows = rows._replace(points=apart.with_axis(rows.points, groups[rows.index - first]))
    return rows, findings


def _merge(parts: Sequence[Census]) -> Census:
    findings, firsts, has_start, weight, digest = zip(*parts, strict=True)
    return Census(
        merge_findings(findings),
        min(firsts),
        any(has_start),
        sum(weight),
        sum(digest) % 2**64,
    )


def require_enough(run: Run, weight: int, n_usable: int, n_rows: int) -> None:
    """`weight` is that of the usable rows. For DBSCAN, too few points are just noise."""
    min_samples, unit = run.methods[0].min_samples, run.points.weight_unit or 1
    if weight >= min_samples or (n_usable and run.request.eps is not None):
        return
    found = f"The input has {n_usable or 'no'} usable rows"
    if weight != n_usable:
        found += f" that weigh {weight * unit:.6g}"
    if n_rows > n_usable:
        other = "" if run.points.chosen is None else "are left out by where=, "
        found += f" ({n_rows - n_usable} {other}hold a NaN, a mask or an infinity, or weigh 0)"
    if not n_usable:
        raise ValueError(f"{found}; check the selection or filter that made it.")
    raise ValueError(
        f"{found}, fewer than min_samples={min_samples * unit:.0f}. Pass more rows, as "
        "min_samples (which HDBSCAN* takes from min_cluster_size) must be at most that many."
    )
