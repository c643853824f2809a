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
from dask_hclust.kernels.labels import RowNumbers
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

# A run of rows: its "points", and any "sample_weight", "point_group" and mask of the "chosen".
# Each is an array, a handle, or a TaskRef into the input's graph.
Chunk = dict[str, Any]


class InputChunks(NamedTuple):
    chunks: list[Chunk]
    lengths: list[int]
    graph: Any
    grid: Grid

    @property
    def n_rows(self) -> int:
        return sum(self.lengths)


class Census(NamedTuple):
    """What the checks have found in a block, or in the whole input."""

    findings: Findings
    first_usable: int
    has_start: bool
    weight: int  # of the usable rows
    beside_digest: int  # of the weights, the groups and the mask of `where`


class Read(NamedTuple):
    """The usable rows, in blocks, and what is known of them."""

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


class _Rules(NamedTuple):
    """For checking every block."""

    metric: Metric
    n_features: int
    start: int
    spread: bool  # whether the caller is to get nothing that is as long as the rows
    apart: Apart | None  # if the rows are to get an axis for their groups

    @property
    def longest(self) -> int:
        return max(BLOCK_VALUES // self.n_features, 1)


class _Checked(NamedTuple):
    rows: Arrays
    sample: Rows
    census: Census
    by_row: dict[str, Block]


def open_chunks(run: Run) -> InputChunks:
    """The input's chunks, counted. Those of unknown length are computed for that, and kept."""
    points, limit = run.points, run.memory_limit
    if isinstance(limit, int) and points.chunk_bytes > ORDINARY_BYTES:
        require_memory(points.chunk_bytes, limit, subject="Reading the input's largest chunk")
    given = {"points": points.matrix, "sample_weight": points.weights, "chosen": points.chosen}
    lengths = list(points.matrix.chunks[0]) if points.lazy else [len(points.matrix)]
    graph, parts = None, dict[str, list[Any]]()
    # In one graph, so that a block of a table is read once for all three.
    if lazy := {name: values for name, values in given.items() if is_lazy(values)}:
        graph, keys = optimised_together(list(lazy.values()))
        parts = {name: list(map(TaskRef, own)) for name, own in zip(lazy, keys, strict=True)}
    if math.isnan(sum(lengths)):
        runner = run.runner
        runner.use_files(runner.shares_scratch and runner.scratch.free_bytes() > free_bytes())
        counted = runner.map_graph(_count, [(chunk,) for chunk in parts["points"]], graph)
        graph, (parts["points"], lengths) = None, map(list, zip(*counted, strict=True))
    require_countable(n_rows := sum(lengths))
    require_one_each(points.weights, n_rows)
    held = {n: values for n, values in given.items() if values is not None and n not in lazy}
    chunks = [
        chunk | {name: own[at] for name, own in parts.items()}
        for at, chunk in enumerate(_cut(held, lengths))
    ]
    return InputChunks(chunks, lengths, graph, points.grid.with_rows(n_rows, lengths))


def usable_share(run: Run, given: InputChunks) -> float:
    """Estimated from a small part of the rows."""
    if not run.points.lazy:
        rows = np.random.default_rng(0).integers(given.n_rows, size=1024)
        return _count_usable({n: values[rows] for n, values in given.chunks[0].items()}) / len(rows)
    some = slice(len(given.chunks) // 16, None, len(given.chunks) // 8 + 1)
    counts = run.runner.map_graph(_count_usable, [(c,) for c in given.chunks[some]], given.graph)
    return sum(counts) / max(sum(given.lengths[some]), 1)


def read_points(run: Run, given: InputChunks, spread: bool, in_cells: bool) -> Read:
    """The checked rows, which replace the chunks. Those `in_cells` get an axis for any groups."""
    points, metric, apart = run.points, run.metric, None
    sampled = sample_indices(given.n_rows, run.n_axes)
    if points.groups is not None:
        points.groups.require_length(given.n_rows)
        metric = apart = Apart.of(metric, points.n_features, points.groups.n_groups)
        for at, own in enumerate(_cut({"point_group": points.groups.numbers}, given.lengths)):
            given.chunks[at] |= own
    start = run.request.method.start
    rules = _Rules(run.metric, points.n_features, start, spread, apart if in_cells else None)
    if points.lazy or spread:
        checked = _read_in_jobs(run, given, rules, sampled)
    else:
        checked = [_check(run.pool, rules, given.chunks.pop(), 0, sampled)]
    blocks, samples, parts, columns = zip(*checked, strict=True)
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
    run: Run, given: InputChunks, rules: _Rules, sampled: np.ndarray
) -> list[_Checked]:
    """A job takes many tiny chunks at once, as each task costs as much as thousands of rows."""
    runner, chunks, lengths = run.runner, release(given.chunks), given.lengths
    if not run.points.lazy:
        lengths = split(given.n_rows, rules.longest)
        chunks = _cut(chunks[0], lengths)
    # A fit that resumes needs the same blocks, whatever its workers.
    n_threads = runner.all_threads() if runner.root is None else _USUAL_THREADS
    bounds, jobs = np.cumsum([0, *lengths]).tolist(), []
    for group in groups(lengths, min(rules.longest, -(-given.n_rows // (2 * n_threads)))):
        own = slice(*sampled.searchsorted([bounds[group.start], bounds[group.stop]]))
        jobs.append((rules, chunks[group], lengths[group], bounds[group.start], sampled[own]))
    return list(itertools.chain(*runner.map_graph(_read, jobs, given.graph)))


def _cut(chunk: Chunk, lengths: Sequence[int]) -> list[Chunk]:
    spans = itertools.pairwise(itertools.accumulate(lengths, initial=0))
    return [{name: values[a:b] for name, values in chunk.items()} for a, b in spans]


def _count(points: np.ndarray) -> tuple[np.ndarray, int]:
    return keep(points), len(points)


def _count_usable(chunk: Chunk) -> int:
    return count_usable(chunk["points"], chunk.get("chosen"))


def _read(
    pool: Pool, rules: _Rules, chunks: list[Chunk], lengths: list[int], first: int, sampled: Any
) -> list[_Checked]:
    """The chunks, which should have these lengths, as checked blocks that stay here."""
    for chunk, length, row in zip(chunks, lengths, np.cumsum([first, *lengths]), strict=False):
        points = chunk["points"]
        if not isinstance(points, np.ndarray) or points.shape != (length, rules.n_features):
            raise ValueError(
                f"The input declares a chunk of {length} rows and {rules.n_features} features at "
                f"row {row}, but gave a {type(points).__name__} of shape {np.shape(points)}. Its "
                "chunks must be 2-D NumPy arrays; if their shapes are wrong, call "
                "compute_chunk_sizes() on it."
            )
    whole = {name: _joined([chunk[name] for chunk in chunks]) for name in chunks[0]}
    blocks = []
    for chunk in _cut(whole, split(sum(lengths), rules.longest)):
        checked = _check(pool, rules, chunk, first, sampled)
        blocks.append(checked._replace(rows=keep(checked.rows)))
        first += len(chunk["points"])
    return blocks


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    join = np.ma.concatenate if any(map(np.ma.isMaskedArray, parts)) else np.concatenate
    return join(parts) if len(parts) > 1 else parts[0]


def _check(pool: Pool, rules: _Rules, chunk: Chunk, first: int, sampled: np.ndarray) -> _Checked:
    block, chosen = chunk["points"], chunk.get("chosen")
    beside = {n: kernel_ready(chunk[n]) for n in ("sample_weight", "point_group") if n in chunk}
    hashed = [*beside.values(), *([] if chosen is None else [chosen.astype(np.int32)])]
    hashes = (pool.run(sum_hashes, len(values), values, first) for values in hashed)
    digest = sum((at + 1) * sum(map(int, own)) for at, own in enumerate(hashes))
    weights, groups = beside.get("sample_weight"), beside.get("point_group")
    if groups is not None:  # a row without a key is left out, as one with a NaN is
        chosen = (groups >= 0) if chosen is None else (groups >= 0) & chosen
    counts = None if weights is None else np.minimum(weights, MOST_SAMPLES).astype(np.int32)
    rows, findings = check_block(
        pool, block, first, counts, metric=rules.metric, n_features=rules.n_features, chosen=chosen
    )
    if groups is not None and rules.apart is not None:
        rows = rows._replace(points=rules.apart.with_axis(rows.points, groups[rows.index - first]))
    left_out, by_row = findings.left_out - first, {}
    if rules.spread:
        findings, codes = findings.apart_from_codes(first)
        by_row = kept({"codes": codes} | beside)
    census = Census(
        findings,
        int(rows.index[0]) if len(rows.index) else NO_ROW,
        first <= rules.start < first + len(block) and rules.start - first not in left_out,
        findings.n_usable if weights is None else int(weights.sum() - weights[left_out].sum()),
        digest,
    )
    return _Checked(as_columns(rows, weights is not None), rows.among(sampled), census, by_row)


def _merge(parts: Sequence[Census]) -> Census:
    findings, firsts, has_start, weight, digest = zip(*parts, strict=True)
    return Census(
        merge_findings(findings), min(firsts), any(has_start), sum(weight), sum(digest) % 2**64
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
