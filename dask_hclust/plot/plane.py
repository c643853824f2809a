"""The points and their spanning tree, in two of their dimensions."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from dask_hclust.inputs.points import FeatureDim
from dask_hclust.kernels.runtime.codes import NOISE
from dask_hclust.metrics import PRECOMPUTED
from dask_hclust.plot import style
from dask_hclust.plot.painting import HIDDEN, Paint
from dask_hclust.plot.projection import Features, Projection, project
from dask_hclust.plot.thinning import CELLS, Dots, View, bounds_of, ends_of, visible_dots
from dask_hclust.result.folding import is_dask
from dask_hclust.result.read import read, read_labels, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_POINTS, MOST_EDGES = 50_000, 30_000
_FIGURE = (7.5, 6)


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
    """Of many points, each small cell of the view shows one. To look closer, set its limits."""
    paint = Paint.checked(result, color, clusters)
    plane = project(result, points, feature_dim, features)
    codes = paint.codes(read_labels(result, lazily=is_dask(plane.x)))
    scores = read(result, color, lazily=is_dask(plane.x))[0] if paint.score else None
    bounds = bounds_of(plane, None if clusters is None else codes)
    if clusters is not None and np.isinf(bounds).any():
        raise ValueError(f"No point has any of the labels clusters={clusters!r}.")
    ax = style.axes_or_new(ax, _FIGURE)
    view, dots = _frame(ax, plane, bounds), Dots(plane.x, plane.y, codes, scores)
    shown = visible_dots(view, dots, MOST_POINTS, by_score=color == "outlier_scores")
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
    from matplotlib.collections import LineCollection

    view, paint = _frame(ax, plane, bounds_of(plane)), Paint()
    shown = visible_dots(view, Dots(plane.x, plane.y, paint.codes(labels)), MOST_POINTS)
    _draw_points(ax, shown, paint, shrink=0.6)
    [edges] = read(result, "mst_edges", lazily=is_dask(plane.x))
    if is_forest and "mst_weights" in result.variables:
        edges = edges[: read(result, "mst_weights")[0].searchsorted(np.inf)]
    n_edges, notes = len(edges), []
    if is_dask(plane.x):
        edges, ends, cut_short = ends_of(view, plane, labels, edges)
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
    colours = [style.PLAIN_COLOUR]
    if labels is not None:
        first, second = labels[edges.T]
        colours = style.colours(np.where(first == second, first, -1), style.BRANCH_COLOUR).tolist()
    tree = LineCollection(list(lines), colors=colours, linewidths=0.6, zorder=1.5)
    tree.set_rasterized(len(lines) > MOST_EDGES // 10)
    ax.add_collection(tree, autolim=False)
    return ax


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
    plain = np.zeros(len(x), int), [style.PLAIN_COLOUR]
    layers, colours = plain if codes is None else paint.layers(codes, scores)
    # Markers of one colour are drawn many times faster than a scatter of mixed ones.
    for layer in np.unique(layers):
        same = layers == layer
        look: Any = {"color": colours[layer], "ms": size, "mew": 0}
        (dots,) = ax.plot(x[same], y[same], "o", scalex=False, scaley=False, **look)
        dots.set(zorder=1 if codes is not None and layer <= NOISE - HIDDEN else 2)
        dots.set_rasterized(len(x) > MOST_POINTS // 10)
    if codes is not None and paint.score is None:
        style.number_clusters(ax, x, y, codes, lift=0.03)  # so as not to hide a compact one


def _visible_edges(view: View, plane: Projection, edges: np.ndarray) -> np.ndarray:
    """Drop the edges that their own markers cover, and those to one side of the view."""
    long, near = np.zeros(len(edges), bool), np.ones(len(edges), bool)
    for axis in view.in_cells(plane.x, plane.y):
        first, second = axis[edges[:, 0]], axis[edges[:, 1]]
        long |= np.abs(first - second) > 1.5
        near &= (np.maximum(first, second) >= 0) & (np.minimum(first, second) <= CELLS)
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
