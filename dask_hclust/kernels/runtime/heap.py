"""A binary heap of keys, the greatest first, each with a value beside it."""

import numpy as np

from dask_hclust.kernels.runtime.jit import inline


@inline
def push(keys: np.ndarray, values: np.ndarray, size: int, key: float, value: float) -> int:
    """Add an entry, and return the new size."""
    place = size
    while place and keys[(place - 1) >> 1] < key:
        parent = (place - 1) >> 1
        keys[place], values[place] = keys[parent], values[parent]
        place = parent
    keys[place], values[place] = key, value
    return size + 1


@inline
def pop(keys: np.ndarray, values: np.ndarray, size: int) -> int:
    """Remove the first entry, and return the new size."""
    size -= 1
    place, child = 0, 1
    while child < size:
        child += keys[child + 1] > keys[child]  # past the end is the entry being moved
        if keys[child] <= keys[size]:
            break
        keys[place], values[place] = keys[child], values[child]
        place, child = child, 2 * child + 1
    keys[place], values[place] = keys[size], values[size]
    return size
