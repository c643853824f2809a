"""Keys between points and boxes.

Every function folds the gaps axis by axis, from the first, through `_fold`. So all get
the same bits for the same pair, and as rounding is monotone, a key to a box never
exceeds the key to a point inside it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dask_hclust.kernels.runtime.jit import as_int, inline
from dask_hclust.kernels.runtime.lanes import Lanes, load_row, raised, splat, stay_rolled
from dask_hclust.kernels.spatial.tree import HIGH, LOW, SUM, SUM_OF_SQUARES, Norm, Tree

_MOST_FACTORS = 8


@inline
def _fold(fold: int, exponent: float | None, total: Any, gap: Any) -> Any:
    """Add one axis's gap to a key; for floats and lanes alike."""
    stay_rolled()
    if fold == SUM_OF_SQUARES:
        return total + gap * gap
    if fold == SUM:
        return total + _raised(abs(gap), exponent)
    return max(total, abs(gap))


@inline
def add_gap(norm: Norm, total: float, gap: float) -> float:
    return _fold(norm.fold, norm.exponent, total, gap)


@inline
def _raised(gap: Any, exponent: float | None) -> Any:
    if exponent is None:
        return gap
    if exponent != int(exponent) or exponent > _MOST_FACTORS:
        return raised(gap, exponent)
    product = gap
    for _ in range(int(exponent) - 1):
        product = product * gap
    return product


@inline
def _shorter_way(periods: Any, axis: int, direct: Any, widest: Any) -> Any:
    """The direct gap along an axis, or the one around the box if that is less."""
    if periods is None:
        return direct
    return min(direct, widest * -1.0 + periods[axis])


@inline
def _around(periods: Any, axis: int, difference: Any) -> Any:
    """The gap between two values, with any sign."""
    if periods is None:
        return difference
    return _shorter_way(periods, axis, abs(difference), abs(difference))


@inline
def _to_range(periods: Any, axis: int, values: Any, low: float, high: float) -> Any:
    """The gap from values to the nearest place between low and high, with any sign."""
    direct = values - min(max(values, low), high)
    if periods is None:
        return direct
    return _shorter_way(periods, axis, abs(direct), max(abs(values - low), abs(values - high)))


def specialised(function: Callable[..., Any]) -> Callable[..., Any]:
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
    return add_gap(tree.norm, 0.0, gap)


@specialised
def _query_to_point(fold: int, n_axes: int, queries: Tree, a: int, tree: Tree, b: int) -> float:
    total = 0.0
    for axis in range(n_axes):
        gap = queries.coordinates[axis, a] - tree.coordinates[axis, b]
        total = _fold(fold, tree.norm.exponent, total, _around(tree.norm.periods, axis, gap))
    return total


@inline
def query_to_point(queries: Tree, a: int, tree: Tree, b: int) -> float:
    return _query_to_point(tree, (queries, as_int(a), tree, as_int(b)))


@inline
def point_to_point(tree: Tree, a: int, b: int) -> float:
    return query_to_point(tree, a, tree, b)


@specialised
def _point_to_lanes(
    fold: int, n_axes: int, queries: Tree, position: int, tree: Tree, start: int
) -> Lanes:
    total = splat(0.0)
    for axis in range(n_axes):
        gap = splat(queries.coordinates[axis, position]) - load_row(tree.coordinates, axis, start)
        total = _fold(fold, tree.norm.exponent, total, _around(tree.norm.periods, axis, gap))
    return total


@inline
def point_to_lanes(queries: Tree, position: int, tree: Tree, start: int) -> Lanes:
    """From one query to the points of the tree at `start` and after."""
    return _point_to_lanes(tree, (queries, as_int(position), tree, as_int(start)))


@inline
def _add_axis(
    fold: int, tree: Tree, position: int, axis: int, values: Lanes, total: Lanes
) -> Lanes:
    gap = _around(tree.norm.periods, axis, values - tree.coordinates[axis, position])
    return _fold(fold, tree.norm.exponent, total, gap)


@specialised
def _lanes_to_four(
    fold: int, n_axes: int, queries: Tree, start: int, tree: Tree, positions: tuple
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    a = b = c = d = splat(0.0)
    for axis in range(n_axes):
        values = load_row(queries.coordinates, axis, start)
        a = _add_axis(fold, tree, positions[0], axis, values, a)
        b = _add_axis(fold, tree, positions[1], axis, values, b)
        c = _add_axis(fold, tree, positions[2], axis, values, c)
        d = _add_axis(fold, tree, positions[3], axis, values, d)
    return a, b, c, d


@inline
def lanes_to_four(queries: Tree, start: int, tree: Tree, positions: tuple) -> tuple:
    """From the queries at `start` and after to each of four points, whose sums then overlap."""
    return _lanes_to_four(tree, (queries, start, tree, positions))


@specialised
def _lanes_to_box(
    fold: int, n_axes: int, queries: Tree, start: int, tree: Tree, node: int
) -> Lanes:
    total = splat(0.0)
    for axis in range(n_axes):
        values = load_row(queries.coordinates, axis, start)
        low, high = tree.boxes[node, LOW, axis], tree.boxes[node, HIGH, axis]
        gap = _to_range(tree.norm.periods, axis, values, low, high)
        total = _fold(fold, tree.norm.exponent, total, gap)
    return total


@inline
def lanes_to_box(queries: Tree, start: int, tree: Tree, node: int) -> Lanes:
    """From the queries at `start` and after to the nearest place in a node's box."""
    return _lanes_to_box(tree, (queries, as_int(start), tree, as_int(node)))


@inline
def point_to_box(tree: Tree, position: int, box: np.ndarray) -> float:
    total = 0.0
    for axis in range(len(tree.coordinates)):
        value, low, high = tree.coordinates[axis, position], box[LOW, axis], box[HIGH, axis]
        total = add_gap(tree.norm, total, _to_range(tree.norm.periods, axis, value, low, high))
    return total


@inline
def point_to_side(tree: Tree, position: int, axis: int, box: np.ndarray) -> float:
    """A floor under `point_to_box`, from one axis."""
    value, low, high = tree.coordinates[axis, position], box[LOW, axis], box[HIGH, axis]
    return key_of_gap(tree, _to_range(tree.norm.periods, axis, value, low, high))


@inline
def gap_along(queries: Tree, a: int, tree: Tree, b: int, axis: int) -> float:
    """How far apart two boxes are along an axis; negative where they overlap."""
    ahead = queries.boxes[a, LOW, axis] - tree.boxes[b, HIGH, axis]
    behind = tree.boxes[b, LOW, axis] - queries.boxes[a, HIGH, axis]
    return _shorter_way(tree.norm.periods, axis, max(ahead, behind), -min(ahead, behind))


@specialised
def _box_to_box(fold: int, n_axes: int, tree: Tree, a: int, b: int) -> float:
    total = 0.0
    for axis in range(n_axes):
        total = _fold(fold, tree.norm.exponent, total, max(gap_along(tree, a, tree, b, axis), 0.0))
    return total


@inline
def box_to_box(tree: Tree, a: int, b: int) -> float:
    return _box_to_box(tree, (tree, as_int(a), as_int(b)))


@inline
def between_boxes(tree: Tree, first: np.ndarray, second: np.ndarray) -> float:
    """As `box_to_box`, for any two boxes. Infinite if one is inside out."""
    total = 0.0
    for axis in range(len(tree.coordinates)):
        ahead, behind = first[LOW, axis] - second[HIGH, axis], second[LOW, axis] - first[HIGH, axis]
        gap = _shorter_way(tree.norm.periods, axis, max(ahead, behind), -min(ahead, behind))
        total = add_gap(tree.norm, total, max(gap, 0.0))
    return total


@inline
def across_boxes(queries: Tree, a: int, tree: Tree, b: int) -> float:
    """A key that no point of one node exceeds to any of the other."""
    total = 0.0
    for axis in range(len(tree.coordinates)):
        reach = max(
            queries.boxes[a, HIGH, axis] - tree.boxes[b, LOW, axis],
            tree.boxes[b, HIGH, axis] - queries.boxes[a, LOW, axis],
        )
        total = add_gap(tree.norm, total, reach)
    return total


@inline
def diameter(tree: Tree, node: int) -> float:
    """The key across a node's box, which no pair of its points exceeds."""
    total = 0.0
    for axis in range(len(tree.coordinates)):
        total = add_gap(
            tree.norm, total, tree.boxes[node, HIGH, axis] - tree.boxes[node, LOW, axis]
        )
    return total
