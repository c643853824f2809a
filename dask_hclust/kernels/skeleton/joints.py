"""The tree of all points, in outline: which of the cells' edges go, and how the rest hang together.

A cell's *joints* are the ends of its crossing edges and the forks of the paths between them. Each
path from one joint to the next counts as its heaviest edge, the only one that a cycle can remove.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.hierarchy.dendrogram import (
    RootedTree,
    build_dendrogram,
    sort_edges,
    sorted_tree,
)
from dask_hclust.kernels.mst.graph import Edges
from dask_hclust.kernels.mst.kruskal import minimum_forest
from dask_hclust.kernels.runtime.arrays import count_from, gather, inverse, scatter
from dask_hclust.kernels.runtime.jit import as_int, kernel
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.skeleton.levels import Levels, next_wall

_UNSEEN, _ON_PATH, _JOINT = range(3)


class CellTree(NamedTuple):
    """A cell's own tree. A vertex has the rank of the edge to its parent; the root is last."""

    parent: np.ndarray
    keys: np.ndarray
    positions: np.ndarray


class Joints(NamedTuple):
    """In the order of their paths' heaviest edges; the root, which has none, is last."""

    vertices: np.ndarray
    positions: np.ndarray
    rows: np.ndarray
    parent: np.ndarray  # the next joint towards the root
    heaviest: np.ndarray  # the edge on the way there
    keys: np.ndarray


class Cuts(NamedTuple):
    """What a cell needs to take its place in the tree. Its removed edges leave it in pieces."""

    removed: np.ndarray
    entries: np.ndarray  # each piece's vertex nearest to the start
    entry_keys: np.ndarray
    entered_from: np.ndarray  # a row of another cell
    joints: np.ndarray
    places: np.ndarray  # of the joints, in Prim's order of all joints


def find_joints(pool: Pool, tree: CellTree, rows: np.ndarray, ends: np.ndarray) -> Joints:
    """`rows` are by position, and `ends` the positions that must be joints."""
    marks = np.zeros(len(rows), np.int8)
    _mark(tree.parent, inverse(pool, tree.positions)[ends], marks)
    vertices = np.flatnonzero(marks == _JOINT).astype(np.int32)
    above, heaviest = np.empty((2, len(vertices)), np.int32)
    pool.run(_climb, len(vertices), tree.parent, marks, vertices, above, heaviest)
    order = np.argsort(heaviest).astype(np.int32)
    parent = inverse(pool, order)[vertices.searchsorted(above[order])]
    vertices, heaviest = vertices[order], heaviest[order]
    positions = tree.positions[vertices]
    return Joints(vertices, positions, rows[positions], parent, heaviest, tree.keys[heaviest])


def join_cells(
    pool: Pool, cells: Sequence[Joints], bounds: np.ndarray, crossing: Edges, start: int
) -> tuple[list[Cuts], np.ndarray]:
    """Each cell's cuts, and the bars of the joints in Prim's order from the row `start`.

    `crossing` joins positions among all points, which the cells divide at `bounds`.
    """
    firsts = np.cumsum([0, *(len(joints.rows) for joints in cells)])
    cell = np.repeat(np.arange(len(cells), dtype=np.int32), np.diff(firsts))
    joints = Joints._make(map(np.concatenate, zip(*cells, strict=True)))
    numbers, above = np.arange(len(cell), dtype=np.int32), joints.parent + firsts[cell]
    has_path = above != numbers
    paths = Edges(numbers[has_path], above[has_path], joints.keys[has_path])
    positions = joints.positions + bounds[cell]
    by_position = np.argsort(positions)
    a, b = (by_position[positions[by_position].searchsorted(end)] for end in crossing[:2])
    u, v, keys = minimum_forest(pool, len(cell), [paths, Edges(a, b, crossing.keys)])
    is_removed = has_path
    is_removed[u[cell[u] == cell[v]]] = False

    root = int(np.flatnonzero(joints.rows == start)[0])
    ranked = sorted_tree(pool, len(cell), u, v, keys, root)  # ties fall as they do in each cell
    parent = scatter(pool, gather(pool, ranked.index, ranked.predecessor), ranked.index)
    _, ordering, bars = build_dendrogram(pool, ranked, with_linkage=False)
    places = inverse(pool, ordering)
    is_entry = (cell != cell[parent]) | (numbers == root)

    def cuts_of(own: np.ndarray) -> Cuts:
        entries = own[is_entry[own]]
        return Cuts(
            joints.heaviest[own[is_removed[own]]],
            joints.vertices[entries],
            bars[places[entries]],
            joints.rows[parent[entries]],
            joints.vertices[own],
            places[own],
        )

    return [cuts_of(own) for own in np.split(numbers, firsts[1:-1])], bars


@kernel
def _mark(parent: np.ndarray, ends: np.ndarray, marks: np.ndarray) -> None:
    """Follow each end towards the root, up to the fork where an earlier one has passed."""
    marks[len(marks) - 1] = _JOINT
    for number in range(len(ends)):
        vertex = ends[number]
        while marks[vertex] == _UNSEEN:
            marks[vertex], vertex = _ON_PATH, parent[vertex]
        marks[vertex] = marks[ends[number]] = _JOINT


@kernel
def _climb(
    parent: np.ndarray,
    marks: np.ndarray,
    joints: np.ndarray,
    above: np.ndarray,
    heaviest: np.ndarray,
    start: int,
    stop: int,
) -> None:
    for number in range(start, stop):
        edge, vertex = as_int(joints[number]), parent[joints[number]]
        while marks[vertex] != _JOINT:
            edge, vertex = max(edge, vertex), parent[vertex]
        above[number], heaviest[number] = vertex, edge


# A cell's points in Prim's order, each with the key that sorts it among the other cells' points.
#
# Between two joints, the points up to the highest bar are *spurs*: each is taken as soon as all
# joints that it meets at a lower level have been. The rest lead to the second joint, and go with
# it.


class CellPlot(NamedTuple):
    """The cell's pieces one after another, each in Prim's order from its entry."""

    positions: np.ndarray
    bars: np.ndarray
    parent_rows: np.ndarray  # empty unless asked for
    # Twice a joint's place for those that go with it; one more for spurs after it.
    slots: np.ndarray
    heights: np.ndarray  # sorts the spurs within a slot


def plot_cell(
    pool: Pool, tree: CellTree, rows: np.ndarray, cuts: Cuts, skeleton: Levels, with_parents: bool
) -> CellPlot:
    """`rows` are by position, and `skeleton` is the plot of the joints of all cells."""
    n_points = len(rows)
    parent, edge = tree.parent.copy(), np.arange(n_points, dtype=float)
    parent[cuts.removed] = cuts.removed
    _reverse_paths(cuts.entries, parent, edge)
    # One tree for the dendrogram: the pieces hang on the last, by edges heavier than all others.
    parent[cuts.entries] = cuts.entries[-1]
    edge[cuts.entries] = n_points + np.arange(len(cuts.entries))
    ranked = sort_edges(pool, RootedTree(parent, edge, count_from(pool, 0, n_points)))
    del edge
    _, vertices, edges = build_dendrogram(pool, ranked, with_linkage=False)
    del ranked
    bars = gather(pool, np.append(tree.keys, cuts.entry_keys), edges.astype(np.int32))

    place = inverse(pool, vertices)
    parent_rows = np.empty(0, np.int32)
    if with_parents:
        parent_rows = gather(pool, rows, gather(pool, tree.positions, parent))
        parent_rows[cuts.entries] = cuts.entered_from
        parent_rows = gather(pool, parent_rows, vertices)
    in_order = np.argsort(place[cuts.joints])
    joints = place[cuts.joints[in_order]]
    plot = CellPlot(
        gather(pool, tree.positions, vertices),
        bars,
        parent_rows,
        np.empty(n_points, np.int32),
        np.zeros(n_points),
    )
    _key_points(plot, joints, cuts.places[in_order], edges[joints] >= n_points, skeleton)
    return plot


@kernel
def _reverse_paths(entries: np.ndarray, parent: np.ndarray, edge: np.ndarray) -> None:
    """Make each entry the root of its piece. An edge stays with the end further from it."""
    for number in range(len(entries)):
        vertex = below = entries[number]
        carried = np.inf
        while True:
            above, parent[vertex] = parent[vertex], below
            carried, edge[vertex] = edge[vertex], carried
            if above == vertex:
                break
            vertex, below = above, vertex


@kernel
def _key_points(
    plot: CellPlot, joints: np.ndarray, places: np.ndarray, is_entry: np.ndarray, skeleton: Levels
) -> None:
    """`joints` are places in the cell's plot, ascending, and `places` theirs in the skeleton's."""
    bars, stop = plot.bars, len(plot.bars)
    for number in range(len(joints) - 1, -1, -1):
        joint, wall, height = as_int(joints[number]), as_int(places[number]) + 1, 0.0
        for spur in range(joint + 1, stop):
            height = max(height, bars[spur])
            if wall < len(skeleton.bars) and skeleton.bars[wall] < height:
                wall = next_wall(skeleton, wall, height)
            plot.slots[spur], plot.heights[spur] = 2 * wall - 1, height
        stop = joint
        if not is_entry[number]:
            for earlier in range(joint - 1, joints[number - 1], -1):
                stop = earlier if bars[earlier] > bars[stop] else stop
        for leading in range(stop, joint + 1):
            plot.slots[leading] = 2 * places[number]
