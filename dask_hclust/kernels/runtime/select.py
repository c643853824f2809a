"""Selection of the k-th smallest value, in place."""

import numpy as np

from dask_hclust.kernels.runtime.jit import inline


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
