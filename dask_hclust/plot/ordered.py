"""The two plots along Prim's order: the reachability and the dendrogram."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from dask_hclust.plot import style
from dask_hclust.plot.profile import Sampled, open_profile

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
    with open_profile(result) as profile:
        n_points, sampled = profile.length, profile.sampled_labels()
        bounds = _even_bounds(n_points, MOST_BARS)
        infinite = np.isposinf(profile.peaks(bounds, "all").heights)
        layers = [profile.peaks(bounds, "finite")]
        if sampled is not None and n_points > MOST_BARS:
            layers.append(profile.peaks(bounds, "clustered"))
    ax = style.axes_or_new(ax)
    scale = style.DistanceScale.covering(np.concatenate([layer.heights for layer in layers]))
    for _, heights, labels in layers:
        plain = np.full(len(heights), style.PLAIN_COLOUR)
        _draw_bars(ax, bounds - 0.5, heights, plain if sampled is None else style.colours(labels))
    middles = (bounds[:-1] + bounds[1:] - 1) / 2
    ax.vlines(middles[infinite], scale.low, scale.high, style.BRANCH_COLOUR, "dotted", lw=1)
    _finish(ax, n_points, sampled, scale)
    scale.apply(ax, result, "reachability")
    if n_points > MOST_BARS:
        style.write_note(ax, f"{n_points:,} points in {MOST_BARS:,} bars, each at its highest")
    return ax


def plot_dendrogram(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The dendrogram, with its leaves where `plot_reachability` has them.

    A large one keeps the highest merge of each stretch of the ordering, and a leaf then stands
    for all the points between two of those.
    """
    with open_profile(result) as profile:
        n_points, sampled = profile.length, profile.sampled_labels()
        # The bar at a position is the height of the merge between it and the position before.
        cuts, heights, _ = profile.peaks(1 + _even_bounds(n_points - 1, MOST_MERGES), "all")
        bounds = np.concatenate([[0], cuts, [n_points]])
        leaf_labels = profile.majorities(bounds)
        named = profile.rows() if n_points <= _MOST_NAMED_LEAVES else None
    ax = style.axes_or_new(ax)
    from matplotlib.collections import LineCollection

    middles = (bounds[:-1] + bounds[1:] - 1) / 2
    scale = style.DistanceScale.covering(heights)
    heights = np.clip(heights, scale.low, scale.high)
    links, link_labels = _links(middles, leaf_labels, heights, min(scale.low, 0))
    otherwise = style.PLAIN_COLOUR if sampled is None else style.BRANCH_COLOUR
    colours = style.colours(link_labels, otherwise).tolist()
    ax.add_collection(LineCollection(links, colors=colours, linewidths=0.9), autolim=False)
    _finish(ax, n_points, sampled, scale)
    scale.apply(ax, result, "merge distance")
    if named is not None:
        ax.set_xticks(middles, list(map(str, named)), fontsize="small")
        ax.set_xlabel("row")
    if len(cuts) < n_points - 1:
        style.write_note(ax, f"{len(cuts)} of {n_points - 1:,} merges, each the highest nearby")
    return ax


def _even_bounds(length: int, most: int) -> np.ndarray:
    count = min(length, most)
    return np.arange(count + 1) * length // max(count, 1)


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


def _finish(ax: Axes, length: int, sampled: Sampled | None, scale: style.DistanceScale) -> None:
    margin = 0.5 + length / 200
    ax.set_xlim(-margin, length - 1 + margin)
    style.count_along_x(ax, _X_LABEL)
    if sampled is None:
        return
    for label in range(style.MOST_NUMBERED):
        positions = sampled.step * np.flatnonzero(sampled.labels == label)
        if sampled.step * len(positions) > length / 40:  # wide enough for its number
            height = scale.from_share(np.array(0.035)).item()
            style.write_label(ax, label, float(np.median(positions)), height)
