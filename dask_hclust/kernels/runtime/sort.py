"""Stable parallel partitioning and sorting, whose results do not depend on the threads."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.arrays import empty
from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.runtime.pool import Pool

_BUCKET_SIZE = 1 << 13  # sorted within the second-level cache
_MOST_BUCKETS = 1 << 10
_SHORT_RUN = 24  # left to insertion sort
_MOST_DIGITS = 1 << 14
_MAGNITUDE = 2**63 - 1  # clears the sign of a negative zero

Pass = Callable[[np.ndarray, int, int], object]


class _Table(NamedTuple):
    low: int
    shift: int
    buckets: np.ndarray  # by (key - low) >> shift


def partition(
    pool: Pool, count: int, n_buckets: int, classify: Pass, move: Pass, width: int = 1
) -> np.ndarray:
    """Group items by bucket, keeping their order, and return the buckets' bounds.

    `classify(tally, start, stop)` counts a slice's items into tally[bucket].
    `move(cursor, start, stop)` then writes each at cursor[bucket], which it advances.
    An item has `width` values.
    """
    spans = list(enumerate(pool.slices(count, width=width)))
    tallies = np.zeros((len(spans), n_buckets), np.int64)
    pool.map(lambda span: classify(tallies[span[0]], *span[1]), spans)
    bounds = np.concatenate([[0], np.cumsum(tallies.sum(axis=0))])
    cursors = np.cumsum(tallies, axis=0) - tallies + bounds[:-1]
    pool.map(lambda span: move(cursors[span[0]], *span[1]), spans)
    return bounds


def sort(pool: Pool, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values ascending, and their stable int32 argsort. They are float64, from zero up."""
    keys = values.view(np.int64)  # such floats sort as their bits do
    count = len(keys)
    n_buckets = min(count // _BUCKET_SIZE, _MOST_BUCKETS)
    if n_buckets <= 2:
        ordered, order = keys & _MAGNITUDE, np.arange(count, dtype=np.int32)
        _sort_buckets(ordered, order, np.array([0, count]))
        return ordered.view(np.float64), order

    table = _bucket_table(keys, n_buckets)
    bucket = np.empty(count, np.int16)
    ordered, order = empty(pool, count, np.int64), empty(pool, count, np.int32)
    bounds = partition(
        pool,
        count,
        n_buckets,
        lambda *part: _classify(keys, table, bucket, *part),
        lambda *part: _move(keys, bucket, ordered, order, *part),
    )
    pool.map(
        lambda span: _sort_buckets(ordered, order, bounds[span[0] : span[1] + 1]),
        pool.slices(n_buckets, shortest=max(n_buckets // 96, 2), longest=32),
    )
    return ordered.view(np.float64), order


def _bucket_table(keys: np.ndarray, n_buckets: int) -> _Table:
    """Deal equal ranges of bits to the buckets so that a sample is spread evenly."""
    sample = np.sort(keys[:: len(keys) // (16 * n_buckets)] & _MAGNITUDE)
    # A float's bits put zero very far from the rest.
    low, high = sample[min(int(sample.searchsorted(1)), len(sample) - 1)], sample[-2]
    low = min(low, high)
    shift = int((high - low) // (64 * n_buckets)).bit_length()
    floors = low + (np.arange(((high - low) >> shift) + 1) << shift)
    buckets = sample.searchsorted(floors) * n_buckets // len(sample)
    return _Table(int(low), shift, buckets.astype(np.int16))


def _sort_buckets(keys: np.ndarray, order: np.ndarray, bounds: np.ndarray) -> None:
    longest = int(np.diff(bounds).max())
    spare_keys, spare_order = np.empty(longest, np.int64), np.empty(longest, np.int32)
    tally = np.empty(_MOST_DIGITS + 1, np.int32)
    pending = np.empty((longest // _SHORT_RUN + 1, 2), np.int64)  # disjoint runs, none short
    _radix_sort(keys, order, bounds, spare_keys, spare_order, tally, pending)


@kernel
def _classify(
    keys: np.ndarray, table: _Table, bucket: np.ndarray, tally: np.ndarray, start: int, stop: int
) -> None:
    for i in range(start, stop):
        digit = min(
            max((keys[i] & _MAGNITUDE) - table.low, 0) >> table.shift, len(table.buckets) - 1
        )
        bucket[i] = table.buckets[digit]
        tally[bucket[i]] += 1


@kernel
def _move(
    keys: np.ndarray,
    bucket: np.ndarray,
    ordered: np.ndarray,
    order: np.ndarray,
    cursor: np.ndarray,
    start: int,
    stop: int,
) -> None:
    for i in range(start, stop):
        slot = cursor[bucket[i]]
        cursor[bucket[i]] = slot + 1
        ordered[slot], order[slot] = keys[i] & _MAGNITUDE, i


@inline
def _insertion_sort(keys: np.ndarray, order: np.ndarray) -> None:
    for i in range(1, len(keys)):
        key, item, slot = keys[i], order[i], i
        while slot > 0 and keys[slot - 1] > key:
            keys[slot], order[slot] = keys[slot - 1], order[slot - 1]
            slot -= 1
        keys[slot], order[slot] = key, item


@kernel
def _radix_sort(
    keys: np.ndarray,
    order: np.ndarray,
    bounds: np.ndarray,
    spare_keys: np.ndarray,
    spare_order: np.ndarray,
    tally: np.ndarray,
    pending: np.ndarray,
) -> None:
    """Spread each run by the top bits that vary in it, until only short runs are unsorted."""
    for bucket in range(len(bounds) - 1):
        pending[0, 0], pending[0, 1] = bounds[bucket], bounds[bucket + 1]
        top = int(bounds[bucket + 1] - bounds[bucket] > _SHORT_RUN)
        while top:
            top -= 1
            start, stop = pending[top, 0], pending[top, 1]
            run, items = keys[start:stop], order[start:stop]
            low = high = run[0]
            for i in range(len(run)):
                low, high = min(low, run[i]), max(high, run[i])
            if low == high:
                continue
            shift = 0
            while (high - low) >> shift >= min(2 * len(run), _MOST_DIGITS):
                shift += 1
            n_digits = ((high - low) >> shift) + 1
            for digit in range(n_digits):
                tally[digit] = 0
            for i in range(len(run)):
                spare_keys[i], spare_order[i] = run[i], items[i]
                tally[(run[i] - low) >> shift] += 1
            slot = 0
            for digit in range(n_digits):
                size = tally[digit]
                if size > _SHORT_RUN:
                    pending[top, 0], pending[top, 1] = start + slot, start + slot + size
                    top += 1
                tally[digit] = slot
                slot += size
            for i in range(len(run)):
                digit = (spare_keys[i] - low) >> shift
                slot = tally[digit]
                tally[digit] = slot + 1
                run[slot], items[slot] = spare_keys[i], spare_order[i]
        start, stop = bounds[bucket], bounds[bucket + 1]
        _insertion_sort(keys[start:stop], order[start:stop])


# Selection of the k-th smallest value, in place.


@inline
def _move_lesser_forward(values: np.ndarray, start: int, stop: int, limit: float) -> int:
    """Put the values under the limit first, without a branch, and return where they end."""
    boundary = start
    for i in range(start, stop):
        value = values[i]
        values[i] = values[boundary]
        values[boundary] = value
        boundary += value < limit
    return boundary


@inline
def select(values: np.ndarray, start: int, stop: int, wanted: int) -> float:
    """Reorder values[start:stop] around the one that sorts to index `wanted`, and return it."""
    state = stop
    while stop - start > 1:
        # Scattered probes: sorted and organ-pipe runs defeat fixed ones.
        state = (state * 1103515245 + 12345) & 0x7FFFFFFF
        a = values[start + (state * (stop - start) >> 31)]
        b, c = values[wanted], values[(start + stop) >> 1]
        pivot = max(min(a, b), min(max(a, b), c))
        boundary = _move_lesser_forward(values, start, stop, pivot)
        if wanted < boundary:
            stop = boundary
        elif boundary > start:
            start = boundary
        else:  # the pivot is the least value: step over all its copies
            for i in range(start, stop):
                value = values[i]
                values[i] = values[start]
                values[start] = value
                start += value <= pivot
            if wanted < start:
                break
    return values[wanted]
