"""The points and their spanning tree, in two of their dimensions.

Any number of them is thinned to few enough to draw, in a few passes over their blocks.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from dask_hclust.blocks.chunks import Region
from dask_hclust.inputs.points import FeatureDim
from dask_hclust.kernels.labels import NOISE
from dask_hclust.metrics import PRECOMPUTED
from dask_hclust.plot import style
from dask_hclust.plot.projection import Features, Projection, project
from dask_hclust.plot.style import HIDDEN, OTHER, Paint
from dask_hclust.query.overview import BRANCH_COLOUR, PLAIN_COLOUR, colours
from dask_hclust.result.backing import fold, is_dask, with_chunks
from dask_hclust.result.read import read, read_labels, require

BINS = 700  # along each axis; a bin is smaller than a marker
_SCORE_STEPS = 1 << 20
MOST_LOOKED_UP = 1_000_000  # edges of a large result whose ends are fetched
MOST_POINTS, MOST_EDGES = 50_000, 30_000
_FIGURE = (7.5, 6)


class View(NamedTuple):
    left: float
    right: float
    bottom: float
    top: float

    def in_bins(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Coordinates in which the view runs from 0 to BINS."""
        across = (x - self.left) * (BINS / (self.right - self.left))
        return across, (y - self.bottom) * (BINS / (self.top - self.bottom))

    def holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        x, y = self.in_bins(x, y)
        return (x >= 0) & (x <= BINS) & (y >= 0) & (y <= BINS)


class Dots(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    labels: Any  # None for a result without clusters
    scores: Any = None

    def take(self, which: np.ndarray) -> "Dots":
        return Dots._make(None if column is None else column[which] for column in self)

    def joined(self, more: "Dots") -> "Dots":
        pairs = zip(self, more, strict=True)
        return Dots._make(None if pair[0] is None else np.concatenate(pair) for pair in pairs)


def plot_points(
    result: xr.Dataset,
    points: Any,
    *,
    feature_dim: FeatureDim = None,
    features: Features = None,
    color: str = "labels",
    clusters: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Of many points, each small bin of the view shows one. To look closer, set its limits."""
    paint = Paint.checked(result, color, clusters)
    plane = project(result, points, feature_dim, features)
    codes = paint.codes(read_labels(result, lazily=is_dask(plane.x)))
    scores = read(result, color, lazily=is_dask(plane.x))[0] if paint.score else None
    bounds = _bounds_of(plane, None if clusters is None else codes)
    if clusters is not None and np.isinf(bounds).any():
        raise ValueError(f"No point has any of the labels clusters={clusters!r}.")
    ax = style.axes_or_new(ax, _FIGURE)
    view, dots = _frame(ax, plane, bounds), Dots(plane.x, plane.y, codes, scores)
    shown = _visible_dots(view, dots, MOST_POINTS, by_score=color == "outlier_scores")
    _draw_points(ax, shown, paint, shrink=1.0)
    paint.explain(ax)
    return ax


def plot_tree(
    result: xr.Dataset,
    points: Any,
    *,
    feature_dim: FeatureDim = None,
    features: Features = None,
    ax: Axes | None = None,
) -> Axes:
    """The spanning tree over the points, which are given as for `plot_points`.

    A large tree keeps the heaviest of the edges that are long enough to see.
    """
    # Groups, and the pieces of a graph, are joined by infinite edges, which link nothing.
    is_forest = "by" in result.attrs or result.attrs.get("metric") == PRECOMPUTED
    require(result, ["mst_edges"] + ["mst_weights"] * ("by" in result.attrs))
    plane = project(result, points, feature_dim, features)
    labels = read_labels(result, lazily=is_dask(plane.x))
    ax = style.axes_or_new(ax, _FIGURE)
    view, paint = _frame(ax, plane, _bounds_of(plane)), Paint()
    shown = _visible_dots(view, Dots(plane.x, plane.y, paint.codes(labels)), MOST_POINTS)
    _draw_points(ax, shown, paint, shrink=0.6)
    [edges] = read(result, "mst_edges", lazily=is_dask(plane.x))
    if is_forest and "mst_weights" in result.variables:
        edges = edges[: read(result, "mst_weights")[0].searchsorted(np.inf)]
    n_edges, notes = len(edges), []
    if is_dask(plane.x):
        edges, ends, cut_short = _ends_of(view, plane, labels, edges)
        plane, labels = plane._replace(x=ends.x, y=ends.y), ends.labels
        notes += [f"among the {len(edges):,} heaviest"] * cut_short
    if n_edges > MOST_EDGES:
        edges = _visible_edges(view, plane, edges)
    if len(edges) > MOST_EDGES:
        notes.insert(0, f"the {MOST_EDGES:,} heaviest of {len(edges):,} visible edges")
        edges = edges[-MOST_EDGES:]
    elif notes:
        notes.insert(0, "the visible edges")
    if notes:
        style.write_note(ax, " ".join(notes))
    lines, edges = _lines(plane, edges)
    fills = [PLAIN_COLOUR]
    if labels is not None:
        first, second = labels[edges.T]
        fills = colours(np.where(first == second, first, -1), BRANCH_COLOUR).tolist()
    tree = LineCollection(list(lines), colors=fills, linewidths=0.6, zorder=1.5)
    tree.set_rasterized(len(lines) > MOST_EDGES // 10)
    ax.add_collection(tree, autolim=False)
    return ax


def _bounds_of(plane: Projection, codes: Any = None) -> np.ndarray:
    """The lower left and the upper right corner of the finite points, or of the chosen ones."""
    least = fold(_bounds, np.minimum, plane.x, plane.y, codes)
    return least * [[1], [-1]]


def _bounds(_: Region, x: np.ndarray, y: np.ndarray, codes: Any) -> np.ndarray:
    finite = np.isfinite(x) & np.isfinite(y) & (codes is None or codes > OTHER)
    low = [axis.min(where=finite, initial=np.inf) for axis in (x, y)]
    return np.array([low, [-axis.max(where=finite, initial=-np.inf) for axis in (x, y)]])


def _visible_dots(view: View, every: Dots, most: int, by_score: bool = False) -> Dots:
    """All in view if they are no more than `most`, and otherwise one in each bin."""

    def thin(count: int, dots: Dots, rows: np.ndarray) -> tuple[int, Dots]:
        return count, dots.take(
            rows if count <= most else _one_in_a_bin(view, dots, rows, by_score)
        )

    def of_block(_: Region, *columns: Any) -> tuple[int, Dots]:
        dots = Dots(*columns)
        inside = view.holds(dots.x, dots.y)
        rows = np.flatnonzero(inside if dots.labels is None else inside & (dots.labels > HIDDEN))
        return thin(len(rows), dots, rows)

    def combine(first: tuple[int, Dots], second: tuple[int, Dots]) -> tuple[int, Dots]:
        dots = first[1].joined(second[1])
        return thin(first[0] + second[0], dots, np.arange(len(dots.x)))

    return fold(of_block, combine, *every)[1]


def _one_in_a_bin(view: View, dots: Dots, rows: np.ndarray, by_score: bool) -> np.ndarray:
    x, y = view.in_bins(dots.x, dots.y)
    bins = x[rows].astype(np.int32) * (BINS + 1) + y[rows].astype(np.int32)
    # The greatest label wins: a cluster over noise, and a small cluster over a large one.
    claims = 0 if dots.labels is None else dots.labels[rows].astype(np.int64) - HIDDEN
    if by_score:
        scores = (np.nan_to_num(dots.scores[rows]) * _SCORE_STEPS).astype(np.int64)
        claims = np.where(dots.labels[rows] == OTHER, 0, 1 + scores)
    ranks = claims * len(x) + rows
    winners = np.full((BINS + 1) ** 2, -1)
    np.maximum.at(winners, bins, ranks)
    return winners[winners >= 0] % len(x)


def _ends_of(
    view: View, plane: Projection, labels: Any, edges: Any
) -> tuple[np.ndarray, Dots, bool]:
    """The edges as pairs of dots, those dots, and whether lighter edges were left out.

    Looking up the ends of all edges would pair every block of them with every block of rows. So
    of many it takes the heaviest; where few points are in view, the heaviest that touch them.
    """
    cut_short, seen = len(edges) > MOST_LOOKED_UP, None
    if cut_short:
        seen = _last_found(partial(_rows_in, view), plane.x, plane.y)
        seen = seen if len(seen) < min(MOST_LOOKED_UP, len(plane.x)) else None
    if is_dask(edges):
        edges = with_chunks(edges, (edges.chunks[0], (2,)))
    edges = _last_found(partial(_edges_at, seen), edges)
    rows, pairs = np.unique(edges, return_inverse=True)
    dots = fold(partial(_dots_at, rows), Dots.joined, plane.x, plane.y, labels)
    return pairs.reshape(-1, 2), dots, cut_short and len(edges) == MOST_LOOKED_UP


def _last_found(find: Callable[..., np.ndarray], *arrays: Any) -> np.ndarray:
    most = MOST_LOOKED_UP
    return fold(
        lambda *blocks: find(*blocks)[-most:].copy(),
        lambda *parts: np.concatenate(parts)[-most:].copy(),
        *arrays,
    )


def _rows_in(view: View, region: Region, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return region[0].start + np.flatnonzero(view.holds(x, y))


def _edges_at(rows: np.ndarray | None, _: Region, edges: np.ndarray) -> np.ndarray:
    return edges if rows is None else edges[np.isin(edges, rows).any(axis=1)]


def _dots_at(rows: np.ndarray, region: Region, x: np.ndarray, y: np.ndarray, labels: Any) -> Dots:
    first, last = rows.searchsorted([region[0].start, region[0].stop])
    return Dots(x, y, labels).take(rows[first:last] - region[0].start)


def _frame(ax: Axes, plane: Projection, bounds: np.ndarray) -> View:
    """Fit the limits to the bounds, unless the caller has set them."""
    ax.set_xlabel(plane.names[0], parse_math=False, usetex=False)
    ax.set_ylabel(plane.names[1], parse_math=False, usetex=False)
    for formatter in (ax.xaxis.get_major_formatter(), ax.yaxis.get_major_formatter()):
        if hasattr(formatter, "set_useOffset"):  # a coordinate is hard to read in two parts
            formatter.set_useOffset(False)
    ax.update_datalim(bounds)
    ax.autoscale_view()
    for axis in itertools.compress((ax.xaxis, ax.yaxis), plane.are_dates):
        style.show_dates(axis)
    if plane.same_units:
        style.set_true_aspect(ax, plane.full_turn)
    return View(*ax.get_xlim(), *ax.get_ylim())


def _draw_points(ax: Axes, shown: Dots, paint: Paint, shrink: float) -> None:
    x, y, codes, scores = shown
    size = max(shrink * min(150 / np.sqrt(len(x) + 1), 6), 1.2)
    plain = np.zeros(len(x), int), [PLAIN_COLOUR]
    layers, fills = plain if codes is None else paint.layers(codes, scores)
    # Markers of one colour are drawn many times faster than a scatter of mixed ones.
    for layer in np.unique(layers):
        same = layers == layer
        look: Any = {"color": fills[layer], "ms": size, "mew": 0}
        (dots,) = ax.plot(x[same], y[same], "o", scalex=False, scaley=False, **look)
        dots.set(zorder=1 if codes is not None and layer <= NOISE - HIDDEN else 2)
        dots.set_rasterized(len(x) > MOST_POINTS // 10)
    if codes is not None and paint.score is None:
        style.number_clusters(ax, x, y, codes, lift=0.03)  # so as not to hide a compact one


def _visible_edges(view: View, plane: Projection, edges: np.ndarray) -> np.ndarray:
    """Drop the edges that their own markers cover, and those to one side of the view."""
    long, near = np.zeros(len(edges), bool), np.ones(len(edges), bool)
    for axis in view.in_bins(plane.x, plane.y):
        first, second = axis[edges[:, 0]], axis[edges[:, 1]]
        long |= np.abs(first - second) > 1.5
        near &= (np.maximum(first, second) >= 0) & (np.minimum(first, second) <= BINS)
    return edges[long & near]


def _lines(plane: Projection, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lines and their edges. An edge across the date line leaves the map at both sides."""
    lines = np.stack([plane.x[edges], plane.y[edges]], axis=-1)
    if plane.full_turn is None:
        return lines, edges
    shift = plane.full_turn * np.rint((lines[:, 1, 0] - lines[:, 0, 0]) / plane.full_turn)
    crosses = np.abs(shift) > 0
    lines[:, 1, 0] -= shift
    other_halves = lines[crosses]
    other_halves[:, :, 0] += shift[crosses, None]
    return np.concatenate([lines, other_halves]), np.concatenate([edges, edges[crosses]])
