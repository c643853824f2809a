"""Reading the input once: each chunk becomes checked rows that stay where they were read."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from dask_hclust.execution.cancel import task_pool
from dask_hclust.execution.scheduler import Scheduler, constant, part, task
from dask_hclust.spatial.plan import Plan, make_plan, sample_indices
from dask_hclust.spatial.rows import Rows, join_rows

# (pool, block, its first row, its counts) -> (rows, a report on them)
Check = Callable[..., tuple[Rows, Any]]


class Chunks(NamedTuple):
    blocks: list[Delayed]
    lengths: list[int]


def chunks_of(scheduler: Scheduler, matrix: Any) -> Chunks:
    """The row chunks of a Dask matrix. Those of unknown length are computed and counted."""
    blocks, lengths = list(matrix.to_delayed().ravel()), list(matrix.chunks[0])
    if np.isnan(lengths).any():
        lengths, blocks = scheduler.run([task(len, block) for block in blocks], keep=blocks)
    return Chunks(blocks, lengths)


def read(
    scheduler: Scheduler, token: str, chunks: Chunks, counts: np.ndarray | None, check: Check
) -> tuple[Chunks, list[Any], Plan]:
    """(the chunks as Rows, the check's reports, the plan that a sample of them gives)"""
    bounds = np.cumsum([0, *chunks.lengths]).tolist()
    sampled = sample_indices(bounds[-1])
    shared, outcomes = constant(check), []
    for block, start, stop in zip(chunks.blocks, bounds, bounds[1:], strict=False):
        own_counts = None if counts is None else constant(counts[start:stop])
        own_sample = sampled[slice(*sampled.searchsorted([start, stop]))]
        outcomes.append(task(_read, token, shared, block, (start, stop), own_counts, own_sample))
    notes, kept = scheduler.run(
        [part(outcome, 1) for outcome in outcomes], keep=[part(outcome, 0) for outcome in outcomes]
    )
    reports, samples, lengths = zip(*notes, strict=True)
    sample = join_rows(samples)
    return Chunks(kept, list(lengths)), list(reports), make_plan(sample.points, sample.index)


def _read(
    token: str,
    check: Check,
    block: Any,
    span: tuple[int, int],
    counts: np.ndarray | None,
    sampled: np.ndarray,
) -> tuple[Rows, tuple[Any, Rows, int]]:
    start, stop = span
    if not isinstance(block, np.ndarray) or block.ndim != 2 or len(block) != stop - start:
        raise ValueError(
            f"The input declares a chunk of {stop - start} rows at row {start}, but gave a "
            f"{type(block).__name__} of shape {np.shape(block)}. Its chunks must be 2-D NumPy "
            "arrays; if their lengths are wrong, call compute_chunk_sizes() on it."
        )
    with task_pool(token) as pool:
        rows, report = check(pool, block, start, counts)
    return rows, (report, rows.among(sampled), len(rows.index))
