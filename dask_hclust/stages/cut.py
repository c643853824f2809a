"""Flat clusters at one distance: the runs of the reachability plot with no bar above it.

A position's *join distance* is the least at which it is in a cluster. From there up to its own
bar it is the first position of one.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.blocks.columns import (
    Arrays,
    Blocks,
    Each,
    columns_of,
    each,
    kept,
    map_blocks,
    map_columns,
    release,
)
from dask_hclust.blocks.exchange import scatter, sort_columns
from dask_hclust.kernels.hierarchy.condense import NO_ROW
from dask_hclust.kernels.labels import NOISE
from dask_hclust.stages.clusters import Plot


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
    bars: Blocks, joins: Blocks, wanted: int, most: int
) -> tuple[float | None, int]:
    """The distance from which on there are fewer clusters, and the most that there ever are.

    The distance is None if there are never so many.
    """
    ends, starts = zip(*each(_changes, bars, joins), strict=True)
    # At equal distances the ends go first, so that no count on the way is too high.
    events = columns_of(bars.runner, ends + starts)
    del ends, starts
    if not len(events["steps"]):
        return None, 0
    events["minor"] = events["levels"]
    events = sort_columns(release(events), most)
    before = Each(np.cumsum([0, *each(_total, events["steps"])]).tolist())
    levels, peaks = zip(*each(_last_drop, events, before, wanted), strict=True)
    return max((level for level in levels if level is not None), default=None), max(peaks)


def describe_level(bars: Blocks, joins: Blocks, level: float) -> Level:
    under, at, last, following = zip(*each(_level, bars, joins, level), strict=True)
    return Level(sum(under), sum(at), max(last), min(following))


def label_runs(plot: Plot, joins: Blocks, eps: float, most: int) -> Blocks:
    """The labels by row. Clusters are numbered from the largest, and then by their first row."""
    rows, bars = plot.ordering, plot.columns["bars"]
    # A block's last run goes on into the blocks after it, up to the first that starts a run.
    tails = [_Run(0, NO_ROW)]
    for head, is_whole in reversed(each(_head, rows, plot.columns, eps)[1:]):
        rest = tails[-1] if is_whole else tails[0]
        tails.append(_Run(head.size + rest.size, min(head.first_row, rest.first_row)))
    runs = map_columns(
        _clusters, rows, rows.starts, plot.columns, joins, eps, plot.total, Each(tails[::-1])
    )
    if len(runs["starts"]):
        runs = sort_columns(release(runs), most)
    numbers = map_columns(_numbers, runs["starts"], runs["starts"].starts)
    at_starts = scatter(release(numbers), runs.pop("starts"), rows.bounds)

    carried = [NOISE]
    for last in each(_last_label, bars, at_starts["labels"], eps)[:-1]:
        carried.append(carried[-1] if last is None else last)
    labels = map_blocks(_fill, bars, at_starts.pop("labels"), eps, Each(carried))
    return scatter({"labels": labels.release()}, rows, plot.codes)["labels"]


def _changes(bars: np.ndarray, joins: np.ndarray) -> list[dict]:
    leads = joins < bars
    zeros = np.zeros(np.count_nonzero(leads), np.int32)
    return [
        kept({"levels": levels[leads], "steps": zeros + step, "major": zeros})
        for levels, step in ((bars, -1), (joins, 1))
    ]


def _total(steps: np.ndarray) -> int:
    return int(steps.sum())


def _last_drop(events: Arrays, before: int, wanted: int) -> tuple[float | None, int]:
    counts = before + np.cumsum(events["steps"])
    drops = np.flatnonzero((counts == wanted - 1) & (events["steps"] < 0))
    return float(events["levels"][drops[-1]]) if len(drops) else None, int(counts.max())


def _level(bars: np.ndarray, joins: np.ndarray, level: float) -> Level:
    both, leads = (bars, joins), joins < bars
    return Level(
        int(np.count_nonzero((joins < level) & (level <= bars))),
        int(np.count_nonzero((joins <= level) & (level < bars))),
        max(float(h.max(where=h < level, initial=-np.inf)) for h in both),
        min(float(h.min(where=leads & (h > level), initial=np.inf)) for h in both),
    )


def _head(rows: np.ndarray, plot: Arrays, eps: float) -> tuple[_Run, bool]:
    """What comes before the block's first start, and whether that is the whole block."""
    starts = plot["bars"] > eps
    length = int(starts.argmax()) if starts.any() else len(rows)
    size = int(plot["counts"][:length].sum()) if "counts" in plot else length
    return _Run(size, int(rows[:length].min()) if length else NO_ROW), length == len(rows)


def _clusters(
    rows: np.ndarray,
    first: int,
    plot: Arrays,
    joins: np.ndarray,
    eps: float,
    total: int,
    tail: _Run,
) -> Arrays:
    """Where the clusters start that do so in this block, and the keys that rank them."""
    starts = np.flatnonzero(plot["bars"] > eps)
    lengths = np.diff(starts, append=len(rows))
    sizes = np.add.reduceat(plot["counts"], starts) if "counts" in plot else lengths
    first_rows = np.minimum.reduceat(rows, starts).astype(np.int64)
    sizes[-1:] += tail.size
    first_rows[-1:] = np.minimum(first_rows[-1:], tail.first_row)
    chosen = joins[starts] <= eps
    keys = {"major": total - sizes[chosen], "minor": first_rows[chosen].astype(np.float64)}
    return keys | {"starts": (first + starts[chosen]).astype(rows.dtype)}


def _numbers(starts: np.ndarray, first: int) -> Arrays:
    return {"labels": np.arange(first, first + len(starts), dtype=np.int32)}


def _last_label(bars: np.ndarray, at_starts: np.ndarray, eps: float) -> int | None:
    return int(labels[-1]) if len(labels := at_starts[bars > eps]) else None


def _fill(bars: np.ndarray, at_starts: np.ndarray, eps: float, carried: int) -> np.ndarray:
    starts = np.flatnonzero(bars > eps)
    lengths = np.diff(starts, prepend=0, append=len(bars))
    return np.repeat(np.append(np.int32(carried), at_starts[starts]), lengths)
