"""The points and their spanning tree, in two of their dimensions."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from dask_hclust.inputs.convert import FeatureDim
from dask_hclust.plot import style
from dask_hclust.plot.projection import Features, Projection, project
from dask_hclust.plot.thinning import CELLS, Dots, View, bounds_of, ends_of, visible_dots
from dask_hclust.result.folding import is_dask
from dask_hclust.result.reader import read, read_labels, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_POINTS, MOST_EDGES = 50_000, 30_000
_FIGURE = (7.5, 6)
_MOST_STRETCH = 5  # the ratio of the spans up to which both axes get one scale


def plot_points(
    result: xr.Dataset,
    points: Any,
    *,
    feature_dim: FeatureDim = None,
    features: Features = None,
    ax: Axes | None = None,
) -> Axes:
    """The points in their clusters' colours, with noise in grey.

    `points` are the fitted rows, or other coordinates for them. `features` are the columns to
    draw across and up, by name or number: by default the first two, or longitude and latitude.
    Of many points, each small cell of the view shows one, from the smallest cluster there. To
    look closer, set the limits of `ax` first.
    """
    plane = project(result, points, feature_dim, features)
    labels = read_labels(result, lazily=is_dask(plane.x))
    ax = style.axes_or_new(ax, _FIGURE)
    view = _frame(ax, plane)
    _draw_points(ax, visible_dots(view, plane, labels, MOST_POINTS), shrink=1.0)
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
    require(result, ["mst_edges"])
    plane = project(result, points, feature_dim, features)
    labels = read_labels(result, lazily=is_dask(plane.x))
    ax = style.axes_or_new(ax, _FIGURE)
    from matplotlib.collections import LineCollection

    view = _frame(ax, plane)
    _draw_points(ax, visible_dots(view, plane, labels, MOST_POINTS), shrink=0.6)
    [edges] = read(result, "mst_edges", lazily=is_dask(plane.x))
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


def _frame(ax: Axes, plane: Projection) -> View:
    """Fit the limits to all the points, unless the caller has set them."""
    ax.set_xlabel(plane.names[0], parse_math=False, usetex=False)
    ax.set_ylabel(plane.names[1], parse_math=False, usetex=False)
    ax.update_datalim(bounds_of(plane))
    ax.autoscale_view()
    aspect = 1.0
    if plane.full_turn:  # a degree of longitude shrinks towards the poles
        aspect /= max(np.cos(np.mean(ax.get_ylim()) / plane.full_turn * 2 * np.pi), 0.1)
    stretch = aspect * np.ptp(ax.get_ylim()) / np.ptp(ax.get_xlim())
    if 1 / _MOST_STRETCH < stretch < _MOST_STRETCH and plane.names[1] != "row":
        ax.set_aspect(aspect)
    return View(*ax.get_xlim(), *ax.get_ylim())


def _draw_points(ax: Axes, shown: Dots, shrink: float) -> None:
    x, y, labels = shown
    size = max(shrink * min(150 / np.sqrt(len(x) + 1), 6), 1.2)
    colours = np.full(len(x), style.PLAIN_COLOUR) if labels is None else style.colours(labels)
    # Markers of one colour are drawn many times faster than a scatter of mixed ones.
    for colour in np.unique(colours):
        same = colours == colour
        (dots,) = ax.plot(x[same], y[same], "o", color=colour, ms=size, mew=0)
        dots.set(zorder=1 if colour == style.NOISE_COLOUR else 2)
        dots.set_rasterized(len(x) > MOST_POINTS // 10)
    if labels is not None:
        _number_clusters(ax, x, y, labels)


def _number_clusters(ax: Axes, x: np.ndarray, y: np.ndarray, labels: np.ndarray) -> None:
    """Just above the largest clusters, so as not to hide a compact one, and never overlapping."""
    width, height = np.ptp(ax.get_xlim()), np.ptp(ax.get_ylim())
    taken: list[tuple[float, float]] = []
    for label in np.unique(labels[labels >= 0])[: style.MOST_NUMBERED]:
        members = np.flatnonzero(labels == label)
        across, up = x[members] / width, y[members] / height
        central = np.hypot(across - np.median(across), up - np.median(up)).argmin()
        spot = (across[central], up[central] + 0.03)
        if all(np.hypot(spot[0] - other[0], spot[1] - other[1]) > 0.04 for other in taken):
            taken.append(spot)
            style.write_label(ax, label, spot[0] * width, spot[1] * height)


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
