"""The edges between cells that the tree of all points may need, found from the cells' items."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.hierarchy.dendrogram import build_dendrogram, sort_edges
from dask_hclust.kernels.hierarchy.rooting import loose_edges, root_at
from dask_hclust.kernels.mst.graph import Edges
from dask_hclust.kernels.mst.kruskal import minimum_forest
from dask_hclust.kernels.mst.spanning import Method, span
from dask_hclust.kernels.runtime.arrays import gather
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.skeleton.doubts import find_doubtful
from dask_hclust.kernels.skeleton.items import Items
from dask_hclust.kernels.spatial.build import build_tree
from dask_hclust.kernels.spatial.norms import Norm
from dask_hclust.kernels.spatial.tree import Tree, padded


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
