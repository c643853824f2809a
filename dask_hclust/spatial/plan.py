"""The top of the k-d tree: splitters, chosen from a sample, that send each point to a bucket.

A plan depends on the points alone, never on chunks, workers or threads. That is why
every way of running a fit builds the same tree and finds the same edges.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.runtime.arrays import kernel_ready
from dask_hclust.runtime.jit import kernel

BUCKET_SIZES = 1 << 14, 1 << 16  # near what the second-level cache holds
SAMPLES_PER_BUCKET = 32
_LEAST_SHARE = 8  # a split leaves at least one part in this many on each side


class Plan(NamedTuple):
    """A binary tree. A point goes right if (coordinate, index) >= (cut, cut_index)."""

    left: np.ndarray  # the right child is left + 1; a bucket is its own left child
    axis: np.ndarray
    cut: np.ndarray
    cut_index: np.ndarray  # not 0 only where a pile of equal values has to be divided
    bucket: np.ndarray  # numbered from left to right; -1 for an inner node
    samples: np.ndarray  # how many sampled points fell in each bucket
    depth: int

    def for_kernels(self) -> "Plan":
        """The same plan, with writable arrays even if it has crossed a network."""
        return Plan._make([*map(kernel_ready, self[:-1]), self.depth])


def sample_indices(n_points: int) -> np.ndarray:
    """One index from each of many equal runs, jittered so that periodic data does not alias."""
    smallest, largest = BUCKET_SIZES
    bucket_size = min(max(n_points // 512, smallest), largest)
    if n_points <= bucket_size:
        return np.empty(0, np.int64)
    run = bucket_size // SAMPLES_PER_BUCKET
    starts = np.arange(n_points // run) * run
    return starts + np.random.default_rng(0).integers(run, size=len(starts))


def make_plan(sample: np.ndarray, indices: np.ndarray) -> Plan:
    """Split at the middle of the sample's widest side, moved as far as balance requires."""
    splits: list[tuple[int, int, float, int, int]] = [(0, 0, 0.0, 0, 0)]
    samples: list[int] = []
    pending = [(0, np.ascontiguousarray(sample.T), indices, 0)]
    deepest = 0
    while pending:
        node, columns, members, depth = pending.pop()
        if len(members) <= SAMPLES_PER_BUCKET:
            splits[node] = (node, 0, np.inf, 0, len(samples))
            samples.append(len(members))
            deepest = max(deepest, depth)
            continue
        axis = int(np.ptp(columns, axis=1).argmax())
        cut, cut_index = _choose_cut(columns[axis], members)
        right = (columns[axis] > cut) | ((columns[axis] == cut) & (members >= cut_index))
        child = len(splits)
        splits[node] = (child, axis, cut, cut_index, -1)
        splits += splits[:1] * 2
        pending.append((child + 1, columns.compress(right, 1), members[right], depth + 1))
        pending.append((child, columns.compress(~right, 1), members[~right], depth + 1))
    left, axes, cuts, cut_indices, buckets = map(np.array, zip(*splits, strict=True))
    return Plan(left, axes, cuts, cut_indices, buckets, np.array(samples), deepest)


def _choose_cut(values: np.ndarray, indices: np.ndarray) -> tuple[float, int]:
    ordered, margin = np.sort(values), len(values) // _LEAST_SHARE
    middle = ordered[0] / 2 + ordered[-1] / 2
    cut = float(min(max(middle, ordered[margin]), ordered[-margin]))
    below = int(ordered.searchsorted(cut))
    if below >= margin:
        return cut, 0
    tied = indices[values == cut]
    if len(values) - below - len(tied) >= margin:
        return float(np.nextafter(cut, np.inf)), 0
    return cut, int(tied[len(values) // 2 - below])


@kernel
def route(
    plan: Plan,
    points: np.ndarray,
    index: np.ndarray,
    bucket: np.ndarray,
    tally: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Write the bucket of each point of a slice, and count them."""
    # One level for a whole batch, so that the descents overlap.
    for first in range(start, stop, 128):
        last = min(first + 128, stop)
        rows, numbers, reached = points[first:last], index[first:last], bucket[first:last]
        for i in range(len(rows)):
            reached[i] = 0
        for _ in range(plan.depth):
            moved = False
            for i in range(len(rows)):
                node = np.uint32(reached[i])
                value, cut = rows[i, np.uint32(plan.axis[node])], plan.cut[node]
                right = (value > cut) | ((value == cut) & (numbers[i] >= plan.cut_index[node]))
                reached[i] = plan.left[node] + right
                moved |= reached[i] != node
            if not moved:
                break
        for i in range(len(rows)):
            reached[i] = plan.bucket[reached[i]]
            tally[reached[i]] += 1
