"""The two plots along Prim's order: the reachability and the dendrogram.

An ordering of any length is drawn from a few figures for each stretch of its positions.
"""

import contextlib
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection

from dask_hclust.blocks.columns import Arrays, Blocks, Columns, each, overlaps
from dask_hclust.kernels.labels import NOISE
from dask_hclust.plot import style
from dask_hclust.query.overview import BRANCH_COLOUR, PLAIN_COLOUR, colours
from dask_hclust.result.read import in_blocks, read_labels

MOST_BARS, MOST_MERGES = 1000, 200
_MOST_NAMED_LEAVES = 40
_MOST_SAMPLED = 10_000

Among = Literal["all", "finite", "clustered"]  # the last are finite too


class Peaks(NamedTuple):
    """The first highest bar of each stretch. The height is -inf where no bar counts."""

    positions: np.ndarray
    heights: np.ndarray
    labels: np.ndarray


def plot_reachability(result: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Each point's reachability, in Prim's order: clusters are valleys.

    Where points share a bar, it is as high as the highest of them, and the highest that is in
    a cluster stands in front. An infinite bar is a dotted line.
    """
    with _by_position(result) as columns:
        n_points, sampled = len(columns["rows"]), _sampled_labels(columns)
        bounds = _even_bounds(n_points, MOST_BARS)
        infinite = np.isposinf(_peaks(columns, bounds, "all").heights)
        layers = [_peaks(columns, bounds, "finite")]
        if sampled is not None and n_points > MOST_BARS:
            layers.append(_peaks(columns, bounds, "clustered"))
    ax = style.axes_or_new(ax)
    scale = style.DistanceScale.covering(np.concatenate([layer.heights for layer in layers]))
    for _, heights, labels in layers:
        plain = np.full(len(heights), PLAIN_COLOUR)
        _draw_bars(ax, bounds - 0.5, heights, plain if sampled is None else colours(labels))
    middles = (bounds[:-1] + bounds[1:] - 1) / 2
    ax.vlines(middles[infinite], scale.low, scale.high, BRANCH_COLOUR, "dotted", lw=1)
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
    with _by_position(result) as columns:
        n_points, sampled = len(columns["rows"]), _sampled_labels(columns)
        # The bar at a position is the height of the merge between it and the position before.
        cuts, heights, _ = _peaks(columns, 1 + _even_bounds(n_points - 1, MOST_MERGES), "all")
        bounds = np.concatenate([[0], cuts, [n_points]])
        leaf_labels = _majorities(columns.get("labels"), bounds)
        is_short = n_points <= _MOST_NAMED_LEAVES
        named = _at(columns["rows"], np.arange(n_points)) if is_short else None
    ax = style.axes_or_new(ax)
    middles = (bounds[:-1] + bounds[1:] - 1) / 2
    scale = style.DistanceScale.covering(heights)
    heights = np.clip(heights, scale.low, scale.high)
    links, link_labels = _links(middles, leaf_labels, heights, min(scale.low, 0))
    otherwise = PLAIN_COLOUR if sampled is None else BRANCH_COLOUR
    fills = colours(link_labels, otherwise).tolist()
    ax.add_collection(LineCollection(links, colors=fills, linewidths=0.9), autolim=False)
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


def _draw_bars(ax: Axes, sides: np.ndarray, heights: np.ndarray, fills: np.ndarray) -> None:
    shown = np.isfinite(heights)
    shapes = [
        [(left, 0), (left, height), (right, height), (right, 0)]
        for left, right, height in zip(
            sides[:-1][shown], sides[1:][shown], heights[shown], strict=True
        )
    ]
    # The outline keeps a bar visible when it is narrower than a pixel.
    bars = PolyCollection(shapes, color=fills[shown].tolist(), linewidths=0.7)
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


def _finish(ax: Axes, length: int, sampled: np.ndarray | None, scale: style.DistanceScale) -> None:
    margin = 0.5 + length / 200
    ax.set_xlim(-margin, length - 1 + margin)
    style.count_along_x(ax, "position in the ordering")
    if sampled is None:
        return
    step = _sample_step(length)
    for label in range(style.MOST_NUMBERED):
        positions = step * np.flatnonzero(sampled == label)
        if step * len(positions) > length / 40:  # wide enough for its number
            height = scale.from_share(np.array(0.035)).item()
            style.write_label(ax, label, float(np.median(positions)), height)


@contextlib.contextmanager
def _by_position(result: xr.Dataset) -> Iterator[Columns]:
    """The columns "rows", "bars" and, if the result has clusters, "labels"."""
    with in_blocks(result) as held:
        ordering, bars = held.read("ordering", "reachability").values()
        rows, labels = held.hold(ordering), read_labels(result, held.is_large)
        by_row = {"bars": bars} | ({} if labels is None else {"labels": labels})
        yield held.by_position(rows, by_row) | {"rows": rows}


def _sample_step(length: int) -> int:
    return length // _MOST_SAMPLED + 1


def _sampled_labels(columns: Columns) -> np.ndarray | None:
    if (labels := columns.get("labels")) is None:
        return None
    return _at(labels, np.arange(0, len(labels), _sample_step(len(labels))))


def _peaks(columns: Columns, bounds: np.ndarray, among: Among) -> Peaks:
    peaks = Peaks(bounds[:-1].copy(), *(np.full(len(bounds) - 1, v) for v in (-np.inf, NOISE)))
    for found in each(_peaks_of_block, columns["rows"].starts, columns, bounds, among):
        for stretch, (position, height, label) in found.items():
            if height > peaks.heights[stretch]:
                peaks.positions[stretch], peaks.heights[stretch] = position, height
                peaks.labels[stretch] = label
    return peaks


def _majorities(labels: Blocks | None, bounds: np.ndarray) -> np.ndarray:
    """The label of over half of each stretch, or -1. Clusters are runs: it is the middle's."""
    if labels is None:
        return np.full(len(bounds) - 1, NOISE)
    middles = _at(labels, (bounds[:-1] + bounds[1:]) // 2)
    agreeing = sum(each(_agreeing, labels.starts, labels, bounds, middles))
    return np.where(2 * agreeing > np.diff(bounds), middles, NOISE)


def _at(column: Blocks, positions: np.ndarray) -> np.ndarray:
    return np.concatenate(each(_values_at, column.starts, column, positions))


def _stretches(bounds: np.ndarray, first: int, length: int) -> Iterator[tuple[int, slice]]:
    """Each stretch that a block has some of, and which part of the block that is."""
    for stretch, cut in overlaps(bounds, max(first, bounds[0]), min(first + length, bounds[-1])):
        offset = bounds[stretch] - first
        yield stretch, slice(offset + cut.start, offset + cut.stop)


def _peaks_of_block(
    first: int, columns: Arrays, bounds: np.ndarray, among: Among
) -> dict[int, tuple[int, float, int]]:
    bars, labels = columns["bars"], columns.get("labels")
    if among != "all":
        bars = np.where(np.isposinf(bars), -np.inf, bars)
    if among == "clustered":
        bars[columns["labels"] < 0] = -np.inf
    found = {}
    for stretch, part in _stretches(bounds, first, len(bars)):
        at = part.start + bars[part].argmax()
        found[stretch] = first + at, bars[at], NOISE if labels is None else labels[at]
    return found


def _agreeing(
    first: int, labels: np.ndarray, bounds: np.ndarray, expected: np.ndarray
) -> np.ndarray:
    counts = np.zeros(len(expected), np.int64)
    for stretch, part in _stretches(bounds, first, len(labels)):
        counts[stretch] = np.count_nonzero(labels[part] == expected[stretch])
    return counts


def _values_at(first: int, values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    return values[positions[(positions >= first) & (positions < first + len(values))] - first]
