"""Flat clusters at one distance: the runs of the reachability plot with no bar above it.

A position's *join distance* is the least at which it is in a cluster. From there up to its own
bar it is the first position of one.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.blocks.exchange import scatter, sort_table
from dask_hclust.blocks.runner import Runner
from dask_hclust.blocks.spreads import (
    Block,
    Columns,
    Spread,
    block_jobs,
    kept,
    kept_all,
    map_blocks,
    table_of,
)
from dask_hclust.kernels.runtime.codes import NOISE
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.stages.clusters import Plot

_NO_ROW = 2**31 - 1


class Level(NamedTuple):
    """Of one distance."""

    n_under: int  # the clusters just under it
    n_at: int
    last_height: float  # the greatest bar or join distance under it
    next_change: float  # the least distance over it at which a cluster starts or ends


class _Run(NamedTuple):
    size: int
    first_row: int


def last_level_with(
    runner: Runner, bars: Spread, joins: Spread, wanted: int, most: int
) -> tuple[float | None, int]:
    """(the distance from which on there are fewer clusters, the most that there ever are)

    The distance is None if there are never so many.
    """
    changes = map_blocks(runner, _changes, bars, joins)
    # At equal distances the ends go first, so that no count on the way is too high.
    events = table_of([ends for ends, _ in changes] + [starts for _, starts in changes])
    del changes
    if not len(events["steps"]):
        return None, 0
    major, minor = events.pop("major"), Spread(list(events["levels"].blocks))
    events = sort_table(runner, events, major, minor, most)
    before = np.cumsum([0, *map_blocks(runner, _total, events["steps"])]).tolist()
    jobs = [(own, n, wanted) for (_, own), n in zip(block_jobs(events), before, strict=False)]
    levels, peaks = zip(*runner.map(_last_drop, jobs), strict=True)
    return max((level for level in levels if level is not None), default=None), max(peaks)


def describe_level(runner: Runner, bars: Spread, joins: Spread, level: float) -> Level:
    under, at, last, following = zip(*map_blocks(runner, _level, bars, joins, level), strict=True)
    return Level(sum(under), sum(at), max(last), min(following))


def label_runs(runner: Runner, plot: Plot, joins: Spread, eps: float, most: int) -> Spread:
    """By row. Clusters are numbered from the largest, and equal sizes by their first row."""
    jobs = block_jobs(plot.ordering, plot.columns, joins, eps)
    # A block's last run goes on into the blocks after it, up to the first that starts a run.
    tails = [_Run(0, _NO_ROW)]
    for head, is_whole in reversed(runner.map(_head, jobs.copy())[1:]):
        rest = tails[-1] if is_whole else tails[0]
        tails.append(_Run(head.size + rest.size, min(head.first_row, rest.first_row)))
    runs = table_of(runner.map(_clusters, [(*job, plot.total, tails.pop()) for job in jobs]))
    del jobs
    if len(runs["starts"]):
        runs = sort_table(runner, runs, runs.pop("major"), runs.pop("minor"), most)
    numbers = table_of(map_blocks(runner, _numbers, runs["starts"]))
    at_starts = scatter(runner, numbers, runs.pop("starts"), plot.ordering.bounds)["labels"]

    jobs = block_jobs(plot.columns["bars"], at_starts, eps)
    carried = [NOISE]
    for last in runner.map(_last_label, jobs.copy())[:-1]:
        carried.append(carried[-1] if last is None else last)
    labels = Spread(runner.map(_fill, [(*job, c) for job, c in zip(jobs, carried, strict=True)]))
    del jobs, at_starts
    return scatter(runner, {"labels": labels}, plot.ordering, plot.codes)["labels"]


def _changes(_pool: Pool, _first: int, bars: np.ndarray, joins: np.ndarray) -> list[dict]:
    leads = joins < bars
    zeros = np.zeros(np.count_nonzero(leads), np.int32)
    return [
        kept_all({"levels": levels[leads], "steps": zeros + step, "major": zeros})
        for levels, step in ((bars, -1), (joins, 1))
    ]


def _total(_pool: Pool, _first: int, steps: np.ndarray) -> int:
    return int(steps.sum())


def _last_drop(_pool: Pool, events: Columns, before: int, wanted: int) -> tuple[float | None, int]:
    counts = before + np.cumsum(events["steps"])
    drops = np.flatnonzero((counts == wanted - 1) & (events["steps"] < 0))
    return float(events["levels"][drops[-1]]) if len(drops) else None, int(counts.max())


def _level(_pool: Pool, _first: int, bars: np.ndarray, joins: np.ndarray, level: float) -> Level:
    both, leads = (bars, joins), joins < bars
    return Level(
        int(np.count_nonzero((joins < level) & (level <= bars))),
        int(np.count_nonzero((joins <= level) & (level < bars))),
        max(float(h.max(where=h < level, initial=-np.inf)) for h in both),
        min(float(h.min(where=leads & (h > level), initial=np.inf)) for h in both),
    )


def _head(
    _pool: Pool, _first: int, rows: np.ndarray, plot: Columns, _joins: np.ndarray, eps: float
) -> tuple[_Run, bool]:
    """(what comes before the block's first start, whether that is the whole block)"""
    starts = plot["bars"] > eps
    length = int(starts.argmax()) if starts.any() else len(rows)
    size = int(plot["counts"][:length].sum()) if "counts" in plot else length
    return _Run(size, int(rows[:length].min(initial=_NO_ROW))), length == len(rows)


def _clusters(
    _pool: Pool,
    first: int,
    rows: np.ndarray,
    plot: Columns,
    joins: np.ndarray,
    eps: float,
    total: int,
    tail: _Run,
) -> dict[str, Block]:
    """Where the clusters start that do so in this block, and the keys that rank them."""
    starts = np.flatnonzero(plot["bars"] > eps)
    lengths = np.diff(starts, append=len(rows))
    sizes = np.add.reduceat(plot["counts"], starts) if "counts" in plot else lengths
    first_rows = np.minimum.reduceat(rows, starts)
    sizes[-1:] += tail.size
    first_rows[-1:] = np.minimum(first_rows[-1:], tail.first_row)
    chosen = joins[starts] <= eps
    # 53 bits of size and 31 of row, as the 31 and 53 bits that the sort takes.
    high, low = np.divmod(total - sizes[chosen], 1 << 22)
    keys = {"major": high.astype(np.int32), "minor": (low << 31 | first_rows[chosen]).astype(float)}
    return kept_all(keys | {"starts": (first + starts[chosen]).astype(np.int32)})


def _numbers(_pool: Pool, first: int, starts: np.ndarray) -> dict[str, Block]:
    return kept_all({"labels": np.arange(first, first + len(starts), dtype=np.int32)})


def _last_label(
    _pool: Pool, _first: int, bars: np.ndarray, at_starts: np.ndarray, eps: float
) -> int | None:
    return int(labels[-1]) if len(labels := at_starts[bars > eps]) else None


def _fill(
    _pool: Pool, _first: int, bars: np.ndarray, at_starts: np.ndarray, eps: float, carried: int
) -> Block:
    starts = np.flatnonzero(bars > eps)
    lengths = np.diff(starts, prepend=0, append=len(bars))
    return kept(np.repeat(np.append(np.int32(carried), at_starts[starts]), lengths))
