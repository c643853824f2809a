"""Points as float32, for floors under their Euclidean keys where no tree prunes.

For points a and b, centred and scaled, the key is |a|^2 + |b|^2 - 2ab. Rounding to float32
and summing the products through a chain of c additions is off by at most
(c + 6) 2^-24 (|a|^2 + |b|^2). We take twice that off the norms, so a floor never exceeds the key.

A point's *head* is its coordinates on the principal axes, and its *tail* after some of them is
the length of the rest. Then ab is at most the product of the heads plus that of the tails,
which gives a floor from far fewer terms.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.arrays import aligned
from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.runtime.lanes import LANES, load_row, splat, store
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.tiles import ROWS
from dask_hclust.kernels.spatial import axes
from dask_hclust.kernels.spatial.build import build_tree
from dask_hclust.kernels.spatial.norms import EUCLIDEAN
from dask_hclust.kernels.spatial.tree import Tree

CHAIN = 256  # products are summed in runs of this many, which keeps the error small
_CLIP = 2.0**40  # clipping only brings points closer, and keeps float32 from overflowing
_UNDERFLOW = 2.0**-60  # more than float32 can lose on a product of clipped values
_TAIL_SLACK = 2.0**-24  # of a squared length; more than float64 loses in a projection
_ORDERING_AXES = 32


class Basis(NamedTuple):
    """How points are moved, scaled and turned. Sketches that meet must share one."""

    centre: np.ndarray
    factor: float
    axes: axes.Axes


class Sketch(NamedTuple):
    """A point's *entry* is its head, a tail for each stage, its norm, and its coordinates."""

    points: np.ndarray  # float64, by position
    entries: np.ndarray  # flat; by position, and then a blank one that no filter lets by
    width: int  # of an entry
    stages: np.ndarray
    first_tail: int
    norm_at: int
    scale: float  # from keys to the units of the floors


def make_frame(tree: Tree) -> Basis:
    n_points, n_axes = len(tree.index), len(tree.coordinates)
    some = tree.coordinates[:, : n_points : max(n_points // 64, 16)].T
    centre = np.median(some, axis=0)
    spread = float(np.median(np.abs(some - centre).max(axis=1))) or 1.0
    factor = 2.0 ** -int(np.clip(np.frexp(spread)[1], -480, 480))
    if n_points < axes.FEWEST_POINTS:
        return Basis(centre, factor, axes.no_axes(n_axes))
    step = max(n_points // axes.SAMPLE, 4)
    sample = np.clip((tree.coordinates[:, :n_points:step].T - centre) * factor, -_CLIP, _CLIP)
    return Basis(centre, factor, axes.principal_axes(sample))


def make_sketch(pool: Pool, tree: Tree, frame: Basis) -> Sketch:
    n_points, n_axes = len(tree.index), len(tree.coordinates)
    n_head, stages = frame.axes.directions.shape[1], frame.axes.stages
    norm_at = n_head + len(stages)
    points = np.empty((n_points, n_axes))
    entries = np.empty((n_points + 1, norm_at + 1 + n_axes), np.float32)
    entries[-1] = np.nan
    directions = np.zeros((-(-n_head // LANES), n_axes, LANES))
    for group, part in enumerate(directions):
        columns = frame.axes.directions[:, group * LANES : (group + 1) * LANES]
        part[:, : columns.shape[1]] = columns
    slack = (min(n_axes, CHAIN) + n_axes // CHAIN + 8) * 2.0**-23

    def fill(span: tuple[int, int]) -> None:
        part, count = slice(*span), span[1] - span[0]
        scaled, head = np.empty((count + 2, n_axes)), np.empty((count + 2, len(directions) * LANES))
        scaled[count:] = 0
        _take_rows(tree.coordinates, span[0], frame.centre, frame.factor, points[part], scaled)
        for group, some in enumerate(directions):
            _project(scaled, some, group * LANES, head)
        scaled, head = scaled[:count], head[:count, :n_head]
        norms = np.einsum("ij,ij->i", scaled, scaled)
        tails = norms[:, None] * (1 + _TAIL_SLACK) - np.square(head).cumsum(axis=1)[:, stages - 1]
        entries[part, :n_head], entries[part, n_head:norm_at] = head, np.sqrt(np.maximum(tails, 0))
        entries[part, norm_at] = norms * (1 - slack) - n_axes * _UNDERFLOW
        entries[part, norm_at + 1 :] = scaled

    length = min(max((1 << 16) // n_axes, 8), 1024) // 8 * 8
    pool.map(fill, pool.slices(n_points, length, length))
    return Sketch(
        points, entries.reshape(-1), entries.shape[1], stages, n_head, norm_at, frame.factor**2
    )


def near_together(pool: Pool, sketch: Sketch) -> np.ndarray:
    """The positions in an order that keeps near points together, so that tiles fail whole."""
    if not sketch.first_tail:
        return np.arange(len(sketch.points), dtype=np.int32)
    heads = sketch.entries.reshape(-1, sketch.width)[:-1, : min(sketch.first_tail, _ORDERING_AXES)]
    return build_tree(pool, heads.astype(np.float64), EUCLIDEAN).index


def row_starts(sketch: Sketch, positions: np.ndarray) -> np.ndarray:
    """Where the entries of these positions start, with blank ones to fill the last tile."""
    filled = np.append(positions, np.full(-len(positions) % ROWS, len(sketch.points)))
    return filled.astype(np.int64) * sketch.width


def make_panels(pool: Pool, sketch: Sketch, positions: np.ndarray) -> np.ndarray:
    """These positions' entries as columns: flat, by (LANES of them, item of the entry, lane)."""
    filled = np.append(positions, np.full(-len(positions) % LANES, len(sketch.points)))
    panels = aligned(len(filled) * sketch.width, np.float32)
    by_panel = panels.reshape(-1, sketch.width, LANES)
    entries, members = sketch.entries.reshape(-1, sketch.width), filled.reshape(-1, LANES)

    def fill(span: tuple[int, int]) -> None:
        by_panel[slice(*span)] = entries[members[slice(*span)]].transpose(0, 2, 1)

    length = (1 << 14) // sketch.width + 1
    pool.map(fill, pool.slices(len(members), length, length))
    return panels


@inline
def exact_key(a: np.ndarray, b: np.ndarray) -> float:
    """The same bits as in `distance.py`."""
    total = 0.0
    for axis in range(len(a)):
        gap = a[axis] - b[axis]
        total += gap * gap
    return total


@kernel
def _take_rows(
    coordinates: np.ndarray,
    first: int,
    centre: np.ndarray,
    factor: float,
    points: np.ndarray,
    scaled: np.ndarray,
) -> None:
    for start in range(0, len(points), 8):  # a cache line of each axis at a time
        for axis in range(len(coordinates)):
            for row in range(start, min(start + 8, len(points))):
                points[row, axis] = coordinates[axis, first + row]
    for row in range(len(points)):
        for axis in range(len(coordinates)):
            scaled[row, axis] = min(max((points[row, axis] - centre[axis]) * factor, -_CLIP), _CLIP)


@kernel
def _project(scaled: np.ndarray, directions: np.ndarray, first: int, head: np.ndarray) -> None:
    """Onto LANES directions, three rows at a time; the last two rows may be left out."""
    for row in range(0, len(scaled) - 2, 3):
        a = b = c = splat(0.0)
        for axis in range(len(directions)):
            along = load_row(directions, axis, 0)
            a = a + along * scaled[row, axis]
            b = b + along * scaled[row + 1, axis]
            c = c + along * scaled[row + 2, axis]
        store(head[row], first, a)
        store(head[row + 1], first, b)
        store(head[row + 2], first, c)
