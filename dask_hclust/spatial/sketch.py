"""Floors under Euclidean keys from a float32 matrix product, for data that no tree prunes.

For points a and b, centred and scaled, the key is |a|^2 + |b|^2 - 2ab. Rounding to float32
and summing d products in any order is off by at most (d + 2) 2^-24 (|a|^2 + |b|^2). We take
twice that off the norms, so a floor never exceeds the key. Floors only choose which pairs
are measured; every key that is kept comes from `exact_key`.
"""

import contextlib
import threading
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dask_hclust.runtime.jit import inline
from dask_hclust.runtime.lanes import LANES, Lanes, load, load_row
from dask_hclust.runtime.pool import Pool
from dask_hclust.spatial.tree import Tree

TILE = 1024  # columns of one product, which then stays in the second-level cache
_CLIP = 2.0**40  # clipping only brings points closer, and keeps float32 from overflowing
_UNDERFLOW = 2.0**-60  # more than float32 can lose on a product of clipped values


class Sketch(NamedTuple):
    """Points by row. `rounded` and `norms` are padded with LANES rows that no floor lets by."""

    points: np.ndarray
    rounded: np.ndarray
    norms: np.ndarray
    scale: float  # from keys to the units of the floors


def make_sketch(pool: Pool, tree: Tree, frame: Tree, order: np.ndarray | None = None) -> Sketch:
    """A tree's points, or those at some positions, centred and scaled to suit `frame`."""
    order = np.arange(len(tree.index)) if order is None else order
    n_points, n_axes = len(order), len(tree.coordinates)
    some = frame.coordinates[:, : len(frame.index) : len(frame.index) // 64 + 1].T
    centre = np.median(some, axis=0)
    spread = float(np.median(np.abs(some - centre).max(axis=1))) or 1.0
    factor = 2.0 ** -int(np.clip(np.frexp(spread)[1], -480, 480))
    sketch = Sketch(
        np.empty((n_points, n_axes)),
        np.zeros((n_points + LANES, n_axes), np.float32),
        np.full(n_points + LANES, np.inf),
        factor**2,
    )

    def fill(span: tuple[int, int]) -> None:
        part = slice(*span)
        sketch.points[part] = tree.coordinates[:, order[part]].T
        scaled = np.clip((sketch.points[part] - centre) * factor, -_CLIP, _CLIP)
        sketch.rounded[part] = scaled
        norms = np.einsum("ij,ij->i", scaled, scaled)
        sketch.norms[part] = norms * (1 - (n_axes + 8) * 2.0**-23) - n_axes * _UNDERFLOW

    pool.map(fill, pool.slices(n_points, shortest=256, longest=256))
    return sketch


def rows_per_slice(n_columns: int, n_axes: int) -> int:
    """Enough for the product to be fast, and no more, so that a slice ends soon."""
    return min(max((1 << 33) // (n_columns * n_axes), 32), 256 if n_axes < 256 else 512)


def products(rows: np.ndarray, columns: Sketch, start: int, stop: int) -> np.ndarray:
    """Of rounded rows with columns start:stop, and enough more to fill the last lanes."""
    return rows @ columns.rounded[start : stop + (start - stop) % LANES].T


@inline
def floors(tile: np.ndarray, row: int, offset: int, norm: float, norms: np.ndarray) -> Lanes:
    """From a row with this norm to the columns at `offset` and after, in scaled units."""
    return load(norms, offset) + norm - load_row(tile, row, offset) * 2.0


@inline
def exact_key(a: np.ndarray, b: np.ndarray) -> float:
    """The same bits as in `distance.py`."""
    total = 0.0
    for axis in range(len(a)):
        gap = a[axis] - b[axis]
        total += gap * gap
    return total


_blas_lock = threading.Lock()
_blas_users = 0
_blas_limits = contextlib.ExitStack()


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Our threads each call BLAS, so it must not start its own. Overlapping uses are counted."""
    from threadpoolctl import threadpool_limits

    global _blas_users
    with _blas_lock:
        if not _blas_users:
            _blas_limits.enter_context(threadpool_limits(1, "blas"))
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if not _blas_users:
                _blas_limits.close()
