"""Keys between points and boxes.

Every function folds the gaps axis by axis, from the first, through `_fold`. So all get
the same bits for the same pair, and as rounding is monotone, a key to a box never
exceeds the key to a point inside it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dask_hclust.runtime.jit import as_int, inline
from dask_hclust.runtime.lanes import Lanes, load_row, splat, stay_rolled
from dask_hclust.spatial.norms import SUM, SUM_OF_SQUARES
from dask_hclust.spatial.tree import HIGH, LOW, Tree


@inline
def _fold(fold: int, total: Any, gap: Any) -> Any:
    """Add one axis's gap to a key; for floats and lanes alike."""
    stay_rolled()
    if fold == SUM_OF_SQUARES:
        return total + gap * gap
    if fold == SUM:
        return total + abs(gap)
    return max(total, abs(gap))


def _specialised(function: Callable[..., Any]) -> Callable[..., Any]:
    """Supply a function's first two arguments, the fold and the number of axes, from a tree.

    The commonest are passed as constants, which compiles to loops without a branch.
    """
    general = inline(function)

    def dispatch(tree: Tree, arguments: tuple) -> Any:
        n_axes, squares = len(tree.coordinates), as_int(SUM_OF_SQUARES)
        if tree.norm.fold != squares:
            return general(tree.norm.fold, n_axes, *arguments)
        if n_axes == 2:
            return general(squares, as_int(2), *arguments)
        if n_axes == 3:
            return general(squares, as_int(3), *arguments)
        return general(squares, n_axes, *arguments)

    return inline(dispatch)


@inline
def key_of_gap(tree: Tree, gap: float) -> float:
    """The least key of two points that are this far apart along one axis."""
    return _fold(tree.norm.fold, 0.0, gap)


@inline
def point_to_point(tree: Tree, a: int, b: int) -> float:
    total = 0.0
    for axis in range(len(tree.coordinates)):
        total = _fold(tree.norm.fold, total, tree.coordinates[axis, a] - tree.coordinates[axis, b])
    return total


@_specialised
def _point_to_lanes(
    fold: int, n_axes: int, queries: Tree, position: int, tree: Tree, start: int
) -> Lanes:
    total = splat(0.0)
    for axis in range(n_axes):
        gap = load_row(tree.coordinates, axis, start) - queries.coordinates[axis, position]
        total = _fold(fold, total, gap)
    return total


@inline
def point_to_lanes(queries: Tree, position: int, tree: Tree, start: int) -> Lanes:
    """From one query to the points of the tree at `start` and after."""
    return _point_to_lanes(tree, (queries, position, tree, start))


@_specialised
def _lanes_to_box(
    fold: int, n_axes: int, queries: Tree, start: int, tree: Tree, node: int
) -> Lanes:
    total = splat(0.0)
    for axis in range(n_axes):
        values = load_row(queries.coordinates, axis, start)
        nearest = min(max(values, tree.boxes[node, LOW, axis]), tree.boxes[node, HIGH, axis])
        total = _fold(fold, total, values - nearest)
    return total


@inline
def lanes_to_box(queries: Tree, start: int, tree: Tree, node: int) -> Lanes:
    """From the queries at `start` and after to the nearest place in a node's box."""
    return _lanes_to_box(tree, (queries, start, tree, node))


@inline
def point_to_box(tree: Tree, position: int, box: np.ndarray) -> float:
    total = 0.0
    for axis in range(len(tree.coordinates)):
        value = tree.coordinates[axis, position]
        total = _fold(
            tree.norm.fold, total, value - min(max(value, box[LOW, axis]), box[HIGH, axis])
        )
    return total


@inline
def gap_along(queries: Tree, a: int, tree: Tree, b: int, axis: int) -> float:
    """How far apart two boxes are along an axis; negative where they overlap."""
    return max(
        queries.boxes[a, LOW, axis] - tree.boxes[b, HIGH, axis],
        tree.boxes[b, LOW, axis] - queries.boxes[a, HIGH, axis],
    )


@_specialised
def _box_to_box(fold: int, n_axes: int, tree: Tree, a: int, b: int) -> float:
    total = 0.0
    for axis in range(n_axes):
        total = _fold(fold, total, max(gap_along(tree, a, tree, b, axis), 0.0))
    return total


@inline
def box_to_box(tree: Tree, a: int, b: int) -> float:
    return _box_to_box(tree, (tree, a, b))


@inline
def between_boxes(tree: Tree, first: np.ndarray, second: np.ndarray) -> float:
    """As `box_to_box`, for any two boxes. Infinite if one is inside out."""
    total = 0.0
    for axis in range(len(tree.coordinates)):
        gap = max(first[LOW, axis] - second[HIGH, axis], second[LOW, axis] - first[HIGH, axis])
        total = _fold(tree.norm.fold, total, max(gap, 0.0))
    return total


@inline
def across_boxes(tree: Tree, a: int, b: int) -> float:
    """A key that no point of one node exceeds to any of the other."""
    total = 0.0
    for axis in range(len(tree.coordinates)):
        reach = max(
            tree.boxes[a, HIGH, axis] - tree.boxes[b, LOW, axis],
            tree.boxes[b, HIGH, axis] - tree.boxes[a, LOW, axis],
        )
        total = _fold(tree.norm.fold, total, reach)
    return total


@inline
def diameter(tree: Tree, node: int) -> float:
    """The key across a node's box, which no pair of its points exceeds."""
    total = 0.0
    for axis in range(len(tree.coordinates)):
        total = _fold(
            tree.norm.fold, total, tree.boxes[node, HIGH, axis] - tree.boxes[node, LOW, axis]
        )
    return total
