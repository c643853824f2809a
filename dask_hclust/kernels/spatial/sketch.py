"""Points as shorts, for floors and ceilings on their Euclidean keys where no tree prunes.

Each point, centred and scaled, is rounded to a grid of its own, which moves it by a known e.
Products of shorts are exact, so the key K of two rounded points is |a|^2 + |b|^2 - 2ab, to the
precision of float32. Their distance is within e(a) + e(b) of its root, and so for any share s

    (1 - s) K - 2 (e(a)^2 + e(b)^2) / s  <=  key  <=  (1 + s) (K + 2 (e(a)^2 + e(b)^2) / s).

All but the product belongs to one point or the other, and is kept as that point's *norm*.

A point's *head* is its coordinates on the principal axes, and its *tail* after some of them is
the length of the rest. Then ab is at most the product of the heads plus that of the tails,
which gives a floor from far fewer terms.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.arrays import aligned
from dask_hclust.kernels.runtime.jit import as_int, inline, kernel
from dask_hclust.kernels.runtime.lanes import LANES, load_row, splat, store
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.tiles import ROWS
from dask_hclust.kernels.spatial.build import build_tree
from dask_hclust.kernels.spatial.tree import EUCLIDEAN, Tree

# The few directions along which points of many features vary most.
#
# They only speed up a filter, so they need not be the best ones, nor the same on every machine.

_STAGES = 8, 16, 32, 64, 128
SAMPLE, FEWEST_POINTS = 2048, 2048


class Axes(NamedTuple):
    directions: np.ndarray  # (feature, axis): orthonormal, the strongest first
    stages: np.ndarray  # ascending numbers of axes, after each of which a filter should look


def no_axes(n_features: int) -> Axes:
    return Axes(np.empty((n_features, 0)), np.empty(0, np.int64))


def principal_axes(sample: np.ndarray) -> Axes:
    """From centred points. There are none unless a few axes hold most of their spread."""
    n_features = sample.shape[1]
    stages = np.array([stage for stage in _STAGES if 3 * stage <= 2 * min(sample.shape)], np.int64)
    lengths = np.linalg.norm(sample, axis=1, keepdims=True)
    if not len(stages) or not (usual := np.median(lengths)):
        return no_axes(n_features)
    sample = sample / np.maximum(lengths, usual)  # or one outlier would take an axis
    fitted, held_out = np.delete(sample, slice(None, None, 8), axis=0), sample[::8]
    directions = _strongest(fitted, stages[-1])
    spread = np.square(held_out @ directions).sum(axis=0).cumsum()[stages - 1]
    left = 1 - spread / max(np.square(held_out).sum(), 1e-300)
    pays = np.flatnonzero((left < 0.5) & (left < 0.8 * np.append(1, left[:-1])))
    if not len(pays) or not _is_orthonormal(directions):
        return no_axes(n_features)
    return Axes(directions[:, : stages[pays[-1]]], stages[: pays[-1] + 1])


def _strongest(points: np.ndarray, count: int) -> np.ndarray:
    """By two steps of subspace iteration, whose cost is linear in the features."""
    points = (points / np.abs(points).max(initial=1e-300)).astype(np.float32)
    basis = points[:: max(len(points) // (count + 16), 1)][: count + 16].T
    basis = np.linalg.qr(points.T @ (points @ basis))[0]
    basis = np.linalg.qr((points.T @ (points @ basis)).astype(np.float64))[0]
    projected = points @ basis.astype(np.float32)
    spread = (projected.T @ projected).astype(np.float64)
    return basis @ np.linalg.eigh(spread)[1][:, : -count - 1 : -1]


def _is_orthonormal(directions: np.ndarray) -> bool:
    """To the precision on which the floors rely."""
    return bool(np.abs(directions.T @ directions - np.eye(directions.shape[1])).max() < 1e-13)


# The sketch itself.

SHARE = 2.0**-10
STEP, MARGIN, NORM, STAGES = range(4)  # the first items of an entry
_N_STEPS = 32000  # along a point's length, so that no short and no sum overflows
_ROUNDING = 2.0**-19  # of a squared length; twice what float32 loses on the way to a floor
_CLIP = 2.0**40  # clipping only brings points closer, and keeps float32 from overflowing
_UNDERFLOW = 2.0**-60  # more than float32 can lose on a product of clipped values
_TAIL_SLACK = 2.0**-24  # of a squared length; more than float64 loses in a projection
_ORDERING_AXES = 32


class Basis(NamedTuple):
    """How points are moved, scaled and turned. Sketches that meet must share one."""

    centre: np.ndarray
    factor: float
    axes: Axes


class Sketch(NamedTuple):
    """A point's *entry* is four-byte items: its grid's step, its part of the margin from a floor to
    a ceiling, its norm, a norm and a tail for each stage, and then as shorts its head and itself.
    """

    points: np.ndarray  # float64, by position
    entries: np.ndarray  # flat; by position, then a blank one that no filter lets by, and padding
    width: int  # of an entry
    stages: np.ndarray  # the items at which the head starts, and at which each of its stages ends
    scale: float  # from keys to the units of the floors
    order: np.ndarray  # of the positions, with near points together, so that tiles fail whole


def make_basis(tree: Tree) -> Basis:
    n_points, n_axes = len(tree.index), len(tree.coordinates)
    some = tree.coordinates[:, : n_points : max(n_points // 64, 16)].T
    centre = np.median(some, axis=0)
    spread = float(np.median(np.abs(some - centre).max(axis=1))) or 1.0
    factor = 2.0 ** -int(np.clip(np.frexp(spread)[1], -480, 480))
    if n_points < FEWEST_POINTS:
        return Basis(centre, factor, no_axes(n_axes))
    step = max(n_points // SAMPLE, 4)
    sample = np.clip((tree.coordinates[:, :n_points:step].T - centre) * factor, -_CLIP, _CLIP)
    return Basis(centre, factor, principal_axes(sample))


def make_sketch(pool: Pool, tree: Tree, basis: Basis) -> Sketch:
    n_points, n_axes = len(tree.index), len(tree.coordinates)
    n_head, stages = basis.axes.directions.shape[1], basis.axes.stages
    ends = STAGES + 2 * len(stages) + np.append(0, stages // 2)
    points, heads = np.empty((n_points, n_axes)), np.empty((n_points, min(n_head, _ORDERING_AXES)))
    width = int(ends[-1]) + (n_axes + 1) // 2
    flat = np.empty((n_points + 1) * width + LANES, np.float32)
    flat[n_points * width :] = np.nan
    directions = np.zeros((-(-n_head // LANES), n_axes, LANES))
    for group, part in enumerate(directions):
        columns = basis.axes.directions[:, group * LANES : (group + 1) * LANES]
        part[:, : columns.shape[1]] = columns

    def fill(span: tuple[int, int]) -> None:
        part, count = slice(*span), span[1] - span[0]
        scaled, head = np.empty((count + 2, n_axes)), np.empty((count + 2, len(directions) * LANES))
        scaled[count:] = 0
        _take_rows(tree.coordinates, span[0], basis.centre, basis.factor, points[part], scaled)
        for group, some in enumerate(directions):
            _project(scaled, some, group * LANES, head)
        heads[part] = head[:count, : heads.shape[1]]
        entries = flat[span[0] * width : span[1] * width]
        _write_entries(scaled[:count], head[:count, :n_head], stages, entries.reshape(count, width))

    length = min(max((1 << 16) // n_axes, 8), 1024) // 8 * 8
    pool.map(fill, pool.slices(n_points, length, length))
    order = (
        build_tree(pool, heads, EUCLIDEAN).index if n_head else np.arange(n_points, dtype=np.int32)
    )
    return Sketch(points, flat, width, ends, basis.factor**2, order)


class Sketcher:
    """Sketches a tree once, if it is ever sieved, and queries in the same basis."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._made: tuple[Basis, Sketch] | None = None

    def sketches(self, pool: Pool, queries: Tree) -> tuple[Sketch, Sketch]:
        """That of the queries, and that of the tree."""
        if self._made is None:
            basis = make_basis(self._tree)
            self._made = basis, make_sketch(pool, self._tree, basis)
        basis, own = self._made
        return own if queries is self._tree else make_sketch(pool, queries, basis), own


def _write_entries(
    scaled: np.ndarray, head: np.ndarray, stages: np.ndarray, entries: np.ndarray
) -> None:
    squares, weight = _squares(scaled), (2 * (1 - SHARE)) ** 0.5
    rests = squares[:, None] - np.square(head).cumsum(axis=1)[:, stages - 1]
    step = np.maximum(np.sqrt(squares) / _N_STEPS, _UNDERFLOW)
    shorts = entries[:, STAGES + 2 * len(stages) :].view(np.int16)
    shorts[:, -1] = 0

    def rounded(values: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
        """The values in whole steps, and what the norms allow for that and for float32."""
        values *= 1 / step[:, None]
        shorts[:, first : first + values.shape[1]] = whole = np.rint(values)
        values -= whole
        errors = 2 / SHARE * _squares(values) * step**2
        return whole, errors + _ROUNDING * squares + scaled.shape[1] * _UNDERFLOW

    whole, allowed = rounded(scaled, head.shape[1])
    entries[:, STEP] = step * weight
    entries[:, NORM] = (1 - SHARE) * _squares(whole) * step**2 - allowed
    entries[:, MARGIN] = np.where(squares < _CLIP**2, 2.1 * allowed, np.inf)
    whole, allowed = rounded(head, 0)
    kept = np.square(whole).cumsum(axis=1)[:, stages - 1] * step[:, None] ** 2
    by_stage = entries[:, STAGES : STAGES + 2 * len(stages)]
    by_stage[:, ::2] = (1 - SHARE) * (kept + rests) - allowed[:, None]
    by_stage[:, 1::2] = np.sqrt(np.maximum(rests + _TAIL_SLACK * squares[:, None], 0)) * weight


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("ij,ij->i", rows, rows))


def row_starts(sketch: Sketch, positions: np.ndarray) -> np.ndarray:
    """Where the entries of these positions start, with blank ones to fill the last tile."""
    filled = np.append(positions, np.full(-len(positions) % ROWS, len(sketch.points)))
    return filled.astype(np.int64) * sketch.width


def make_panels(pool: Pool, sketch: Sketch, positions: np.ndarray) -> np.ndarray:
    """These positions' entries as columns: flat, by (LANES of them, item of the entry, lane)."""
    filled = np.append(positions, np.full(-len(positions) % LANES, len(sketch.points)))
    panels = aligned(len(filled) * sketch.width, np.float32)
    by_panel = panels.reshape(-1, sketch.width, LANES)
    entries, members = sketch.entries[:-LANES].reshape(-1, sketch.width), filled.reshape(-1, LANES)

    def fill(span: tuple[int, int]) -> None:
        by_panel[slice(*span)] = entries[members[slice(*span)]].transpose(0, 2, 1)

    length = (1 << 14) // sketch.width + 1
    pool.map(fill, pool.slices(len(members), length, length))
    return panels


@inline
def ceiling(floor: float, one: Sketch, u: int, other: Sketch, v: int) -> float:
    """A key over that of two positions, from their floor on all axes."""
    margin = (
        float(one.entries[as_int(u) * one.width + MARGIN])
        + other.entries[as_int(v) * other.width + MARGIN]
    )
    return (max(floor, 0.0) + margin) * (1 + 3 * SHARE) / one.scale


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
