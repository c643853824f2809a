"""The two plots along Prim's order: the reachability and the dendrogram."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from dask_hclust.plot import style
from dask_hclust.result.reader import read, read_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_BARS, MOST_MERGES = 1000, 200
_MOST_NAMED_LEAVES = 40
_X_LABEL = "position in the ordering"


def plot_reachability(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Each point's reachability, in Prim's order: clusters are valleys.

    Where points share a bar, it is as high as the highest of them, and the highest that is in
    a cluster stands in front. An infinite bar is a dotted line.
    """
    _, bars, labels = _profile(result)
    ax = style.axes_or_new(ax)
    bounds = _even_bounds(len(bars), MOST_BARS)
    infinite = np.logical_or.reduceat(np.isposinf(bars), bounds[:-1])
    layers = [np.where(np.isposinf(bars), -np.inf, bars)]
    if labels is not None and len(bars) > MOST_BARS:
        layers.append(np.where(labels < 0, -np.inf, layers[0]))
    peaks = [_highest(layer, bounds) for layer in layers]
    heights = [layer[at] for layer, at in zip(layers, peaks, strict=True)]
    scale = style.DistanceScale.covering(np.concatenate(heights))
    for at, height in zip(peaks, heights, strict=True):
        colours = (
            np.full(len(at), style.PLAIN_COLOUR) if labels is None else style.colours(labels[at])
        )
        _draw_bars(ax, bounds - 0.5, height, colours)
    middles = (bounds[:-1] + bounds[1:] - 1) / 2
    ax.vlines(middles[infinite], scale.low, scale.high, style.BRANCH_COLOUR, "dotted", lw=1)
    _finish(ax, len(bars), labels, scale)
    scale.apply(ax, result, "reachability")
    if len(bars) > MOST_BARS:
        style.write_note(ax, f"{len(bars):,} points in {MOST_BARS:,} bars, each at its highest")
    return ax


def plot_dendrogram(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The dendrogram, with its leaves where `plot_reachability` has them.

    A large one keeps the highest merge of each stretch of the ordering, and a leaf then stands
    for all the points between two of those.
    """
    ordering, bars, labels = _profile(result)
    ax = style.axes_or_new(ax)
    from matplotlib.collections import LineCollection

    # The bar at a position is the height of the merge between it and the position before.
    cuts = 1 + _highest(bars[1:], _even_bounds(len(bars) - 1, MOST_MERGES))
    bounds = np.concatenate([[0], cuts, [len(bars)]])
    middles = (bounds[:-1] + bounds[1:] - 1) / 2
    scale = style.DistanceScale.covering(bars[cuts])
    leaf_labels = np.full(len(middles), -1) if labels is None else _majorities(labels, bounds)
    heights = np.clip(bars[cuts], scale.low, scale.high)
    links, link_labels = _links(middles, leaf_labels, heights, min(scale.low, 0))
    otherwise = style.PLAIN_COLOUR if labels is None else style.BRANCH_COLOUR
    colours = style.colours(link_labels, otherwise).tolist()
    ax.add_collection(LineCollection(links, colors=colours, linewidths=0.9), autolim=False)
    _finish(ax, len(bars), labels, scale)
    scale.apply(ax, result, "merge distance")
    if len(bars) <= _MOST_NAMED_LEAVES:
        ax.set_xticks(middles, list(map(str, ordering)), fontsize="small")
        ax.set_xlabel("row")
    if len(cuts) < len(bars) - 1:
        style.write_note(ax, f"{len(cuts)} of {len(bars) - 1:,} merges, each the highest nearby")
    return ax


def _profile(result: xr.Dataset) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Rows, bars and labels, by position."""
    ordering, bars = read(result, "ordering", "reachability")
    labels = read_labels(result)
    return ordering, bars[ordering], None if labels is None else labels[ordering]


def _even_bounds(length: int, most: int) -> np.ndarray:
    count = min(length, most)
    return np.arange(count + 1) * length // max(count, 1)


def _highest(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    spans = itertools.pairwise(bounds)
    return np.array([start + values[start:stop].argmax() for start, stop in spans], np.int64)


def _majorities(labels: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """The label of over half of each stretch, or -1. A cluster is a run, so it is the middle's."""
    lengths, middles = np.diff(bounds), labels[(bounds[:-1] + bounds[1:]) // 2]
    agreeing = np.add.reduceat(labels == np.repeat(middles, lengths), bounds[:-1], dtype=np.int64)
    return np.where(2 * agreeing > lengths, middles, -1)


def _draw_bars(ax: Axes, sides: np.ndarray, heights: np.ndarray, colours: np.ndarray) -> None:
    from matplotlib.collections import PolyCollection

    shown = np.isfinite(heights)
    shapes = [
        [(left, 0), (left, height), (right, height), (right, 0)]
        for left, right, height in zip(
            sides[:-1][shown], sides[1:][shown], heights[shown], strict=True
        )
    ]
    # The outline keeps a bar visible when it is narrower than a pixel.
    bars = PolyCollection(shapes, color=colours[shown].tolist(), linewidths=0.7)
    ax.add_collection(bars, autolim=False)


def _links(
    leaves: np.ndarray, labels: np.ndarray, heights: np.ndarray, foot: float
) -> tuple[list[list[tuple[float, float]]], np.ndarray]:
    """Join neighbours from the lowest gap up: a line from each subtree to its merge."""
    subtrees = [(x, foot, label) for x, label in zip(leaves, labels, strict=True)]
    gaps, links, link_labels = heights.tolist(), [], []
    while gaps:
        at = gaps.index(height := min(gaps))
        left, right = subtrees[at : at + 2]
        middle = (left[0] + right[0]) / 2
        for x, y, label in (left, right):
            links.append([(x, y), (x, height), (middle, height)])
            link_labels.append(label)
        subtrees[at : at + 2] = [(middle, height, left[2] if left[2] == right[2] else -1)]
        del gaps[at]
    return links, np.array(link_labels, np.int64)


def _finish(ax: Axes, length: int, labels: np.ndarray | None, scale: style.DistanceScale) -> None:
    margin = 0.5 + length / 200
    ax.set_xlim(-margin, length - 1 + margin)
    style.count_along_x(ax, _X_LABEL)
    if labels is None:
        return
    step = length // 10_000 + 1
    for label in range(style.MOST_NUMBERED):
        positions = step * np.flatnonzero(labels[::step] == label)
        if step * len(positions) > length / 40:  # wide enough for its number
            height = scale.from_share(np.array(0.035)).item()
            style.write_label(ax, label, float(np.median(positions)), height)
