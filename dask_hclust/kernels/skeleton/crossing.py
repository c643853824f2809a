"""The edges between cells that the tree of all points may need, found from the cells' items."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.hierarchy.dendrogram import (
    build_dendrogram,
    loose_edges,
    root_at,
    sort_edges,
)
from dask_hclust.kernels.mst.graph import Edges
from dask_hclust.kernels.mst.kruskal import minimum_forest
from dask_hclust.kernels.mst.spanning import Method, span
from dask_hclust.kernels.runtime.arrays import gather, inverse
from dask_hclust.kernels.runtime.jit import as_int, inline, kernel
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.skeleton.items import Items
from dask_hclust.kernels.skeleton.levels import Levels, highest, make_levels, next_walls
from dask_hclust.kernels.spatial.build import build_tree
from dask_hclust.kernels.spatial.distance import between_boxes, point_to_box
from dask_hclust.kernels.spatial.tree import HIGH, LOW, ROOT, Norm, Tree, node_stack, padded


class Sites(NamedTuple):
    """Some points of several cells."""

    positions: np.ndarray  # among the points of all cells, one cell after another
    points: np.ndarray
    core: np.ndarray


class Outline(NamedTuple):
    """What the stand-ins tell."""

    edges: Edges  # between positions
    singles: Sites  # the doubtful items that are no patches
    opened: np.ndarray  # the ranges of positions of the doubtful patches


def joined_items(cells: list[Items], bounds: np.ndarray) -> Items:
    """All items, with positions among all points."""
    shifted = [
        items._replace(positions=items.positions + first, ranges=items.ranges + first)
        for items, first in zip(cells, bounds[:, None], strict=False)  # which makes them int64
    ]
    del cells
    return Items._make(map(np.concatenate, zip(*shifted, strict=True)))


def outline(pool: Pool, items: Items, bounds: np.ndarray, norm: Norm) -> Outline:
    """`bounds` are those of the cells' positions."""
    cell = _cells_of(items.positions, bounds)
    tree = build_tree(pool, items.points, norm)
    crossing = _crossing(pool, tree, items.core, cell)
    u, v, keys = _tree_of_items(pool, items.bars, cell, crossing)
    crosses = cell[u] != cell[v]
    edges = Edges(items.positions[u[crosses]], items.positions[v[crosses]], keys[crosses])

    rooted = root_at(pool, loose_edges(u, v, keys), np.arange(len(cell), dtype=np.int32), 0)
    del u, v, keys
    ranked = sort_edges(pool, rooted)
    del rooted
    _, ordering, bars = build_dendrogram(pool, ranked, with_linkage=False)
    del ranked
    doubtful = find_doubtful(pool, tree, items, cell, ordering, bars)
    singles = np.flatnonzero(doubtful & ~items.is_patch)
    sites = Sites(items.positions[singles], items.points[singles], items.core[singles])
    return Outline(edges, sites, items.ranges[doubtful[items.is_patch]])


def settle_doubts(pool: Pool, parts: Sequence[Sites], bounds: np.ndarray, norm: Norm) -> Edges:
    """The crossing edges among all points of the doubtful items."""
    positions, points, core = map(np.concatenate, zip(*parts, strict=True))
    u, v, keys = _crossing(pool, build_tree(pool, points, norm), core, _cells_of(positions, bounds))
    return Edges(positions[u], positions[v], keys)


def _cells_of(positions: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    return bounds[1:].searchsorted(positions, "right").astype(np.int32)


def _crossing(pool: Pool, tree: Tree, core: np.ndarray, cell: np.ndarray) -> Edges:
    """Of the spanning tree of some points, under their true core keys, the edges across cells."""
    found = span(pool, tree, padded(pool, gather(pool, core, tree.index)), Method(min_samples=2))
    own = gather(pool, cell, tree.index)
    crosses = np.flatnonzero(own != gather(pool, own, found.parent))
    return Edges(tree.index[crosses], tree.index[found.parent[crosses]], found.keys[crosses])


def _tree_of_items(pool: Pool, bars: np.ndarray, cell: np.ndarray, crossing: Edges) -> Edges:
    """A cell's tree, contracted to its stand-ins, is the path along its plot."""
    later = 1 + np.flatnonzero(cell[1:] == cell[:-1]).astype(np.int32)
    return minimum_forest(pool, len(cell), [Edges(later - 1, later, bars[later]), crossing])


# Which patches may have a lighter edge to another cell than their stand-ins have shown.

# Of an item: its component at its own reach is the run first:last + 1 of the plot. Of a node:
# the least reach and last, and the greatest first. So from the highest bar between `last` and
# `first`, all its items are joined as soon as an edge can reach them.
_SUMMARY = np.dtype([("reach", "f8"), ("first", "i4"), ("last", "i4"), ("cell", "i4")])
_SEVERAL = -1


class _Skeleton(NamedTuple):
    tree: Tree  # over the stand-ins, with boxes that hold the whole patches
    of_item: np.ndarray  # by position
    of_node: np.ndarray
    patch: np.ndarray  # by position: the item's number among the patches, or -1
    patch_boxes: np.ndarray
    levels: Levels


def find_doubtful(
    pool: Pool, tree: Tree, items: Items, cell: np.ndarray, ordering: np.ndarray, bars: np.ndarray
) -> np.ndarray:
    """Flags the items of each pair, a patch among them, that may lower the plot of the items.

    `tree` holds the stand-ins. Its boxes are overwritten.
    """
    levels = make_levels(bars)
    patch = np.where(items.is_patch, np.cumsum(items.is_patch, dtype=np.int32) - 1, -1)
    skeleton = _Skeleton(
        tree,
        _summarise_items(pool, tree.index, items.reach, cell, ordering, levels),
        np.empty(len(tree.nodes), _SUMMARY),
        gather(pool, patch, tree.index),
        items.boxes,
        levels,
    )
    pool.run_in_order(_summarise_nodes, len(tree.nodes), skeleton, backwards=True)
    doubtful, patches = np.zeros(len(cell), np.bool_), np.flatnonzero(skeleton.patch >= 0)
    pool.map(
        lambda span: _check(skeleton, patches[slice(*span)], node_stack(tree), doubtful),
        pool.slices(len(patches), shortest=256, longest=4096),
    )
    return doubtful


def _summarise_items(
    pool: Pool,
    index: np.ndarray,
    reach: np.ndarray,
    cell: np.ndarray,
    ordering: np.ndarray,
    levels: Levels,
) -> np.ndarray:
    summary, end = np.empty(len(index), _SUMMARY), len(index) - 1
    summary["reach"], summary["cell"] = gather(pool, reach, index), gather(pool, cell, index)
    places = gather(pool, inverse(pool, ordering), index)
    above = np.nextafter(summary["reach"], np.inf)
    summary["last"] = next_walls(pool, levels, places, above)[0] - 1
    mirrored = make_levels(np.append(np.inf, levels.bars[:0:-1]))
    summary["first"] = end + 1 - next_walls(pool, mirrored, end - places, above)[0]
    return summary


@inline
def _absorb(skeleton: _Skeleton, node: int, parts: np.ndarray, part: int) -> None:
    whole, other = skeleton.of_node[node], parts[part]
    whole.reach, whole.last = min(whole.reach, other.reach), min(whole.last, other.last)
    whole.first = max(whole.first, other.first)
    whole.cell = whole.cell if whole.cell == other.cell else _SEVERAL


@inline
def _widen(box: np.ndarray, other: np.ndarray) -> None:
    for axis in range(box.shape[1]):
        box[LOW, axis] = min(box[LOW, axis], other[LOW, axis])
        box[HIGH, axis] = max(box[HIGH, axis], other[HIGH, axis])


@kernel
def _summarise_nodes(skeleton: _Skeleton, start: int, stop: int) -> None:
    tree = skeleton.tree
    for number in range(stop - 1, start - 1, -1):
        node = tree.nodes[number]
        if node.left:
            skeleton.of_node[number] = skeleton.of_node[node.left]
            for child in range(node.left, node.left + 2):
                _absorb(skeleton, number, skeleton.of_node, child)
                _widen(tree.boxes[number], tree.boxes[child])
            continue
        skeleton.of_node[number] = skeleton.of_item[node.start]
        for position in range(node.start, node.stop):
            _absorb(skeleton, number, skeleton.of_item, position)
            if skeleton.patch[position] >= 0:
                _widen(tree.boxes[number], skeleton.patch_boxes[skeleton.patch[position]])


@inline
def _may_lower(skeleton: _Skeleton, patch: int, parts: np.ndarray, part: int, gap: float) -> bool:
    """Whether an edge of at least this gap may join a patch sooner to some of a part."""
    own, other = skeleton.of_item[patch], parts[part]
    if own.cell == other.cell:
        return False
    low, high = as_int(min(own.last, other.last)), as_int(max(own.first, other.first))
    return max(gap, max(own.reach, other.reach)) < highest(skeleton.levels, low, high)


@kernel
def _check(
    skeleton: _Skeleton, patches: np.ndarray, stack: np.ndarray, doubtful: np.ndarray
) -> None:
    tree, boxes = skeleton.tree, skeleton.patch_boxes
    for number in range(len(patches)):
        patch = patches[number]
        box = boxes[skeleton.patch[patch]]
        stack[0], top = ROOT, 1
        while top:
            top -= 1
            node = stack[top]
            gap = between_boxes(tree, box, tree.boxes[node])
            if not _may_lower(skeleton, patch, skeleton.of_node, node, gap):
                continue
            if tree.nodes[node].left:
                stack[top], stack[top + 1] = tree.nodes[node].left, tree.nodes[node].left + 1
                top += 2
                continue
            for other in range(tree.nodes[node].start, tree.nodes[node].stop):
                if skeleton.patch[other] >= 0:
                    gap = between_boxes(tree, box, boxes[skeleton.patch[other]])
                else:
                    gap = point_to_box(tree, other, box)
                if _may_lower(skeleton, patch, skeleton.of_item, other, gap):
                    doubtful[tree.index[patch]] = doubtful[tree.index[other]] = True
