"""Checks of labels and probabilities in two passes over the chunks, by code of their own.

A cluster is the part of the mutual reachability graph that hangs together below its birth. That,
and its probabilities and stability, depend only on the points near it, however many others exist.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numba
import numpy as np
import xarray as xr
from scipy.spatial import KDTree

_LARGEST_CHECKED, _ON_BORDERS, _ANYWHERE = 30_000, 40, 10
_CLOSE = 1e-12
_PASS_ROWS = 4_000_000

CellOf = Callable[[np.ndarray], np.ndarray]  # only for choosing where to look


class Rows(NamedTuple):
    points: np.ndarray
    labels: np.ndarray
    probabilities: np.ndarray


def audit(points: Any, result: xr.Dataset, cell_of: CellOf) -> str:
    """Raises AssertionError, or says what holds."""
    tables = result[[name for name in result if str(name).startswith(("cluster_", "node_"))]]
    tables = tables.compute()
    _check_selection(tables)
    boxes = _check_sizes(_chunks(points, result), tables.cluster_size.values, points.shape[1])
    small = np.flatnonzero(tables.cluster_size.values <= _LARGEST_CHECKED)
    small = np.random.default_rng(0).permutation(small)
    straddles = cell_of(boxes[small, 0]) != cell_of(boxes[small, 1])
    picks = np.append(small[straddles][:_ON_BORDERS], small[~straddles][:_ANYWHERE])
    # One birth distance holds the cluster's neighbours, and a second their own nearest points.
    margins = 2.01 * tables.cluster_birth_distance.values[picks, None, None] * [[-1], [1]]
    n_rows = n_divided = 0
    for label, near in zip(picks, _within(points, result, boxes[picks] + margins), strict=True):
        _check_cluster(near, label, tables.sel(cluster=label))
        members = near.points[near.labels == label]
        n_rows, n_divided = n_rows + len(members), n_divided + (np.ptp(cell_of(members)) > 0)
    assert n_divided, "no checked cluster lies in several cells"
    return (
        f"All {tables.sizes['cluster']:,} cluster sizes and the selection hold. {len(picks)} "
        f"clusters, {n_divided} of them in several cells, with {n_rows:,} points in all, have the "
        "members, birth, stability and probabilities that Prim's algorithm gives."
    )


def _chunks(points: Any, result: xr.Dataset) -> Iterator[Rows]:
    arrays = points, result.labels.data, result.probabilities.data
    for start in range(0, len(points), _PASS_ROWS):
        yield Rows._make(np.asarray(array[start : start + _PASS_ROWS]) for array in arrays)


def _check_selection(tables: xr.Dataset) -> None:
    """The clusters are the most stable antichain below the root."""
    parent, own = tables.node_parent.values.tolist(), tables.node_stability.values.tolist()
    below = [0.0] * len(own)
    for node in range(len(own) - 1, 0, -1):
        below[parent[node]] += max(own[node], below[node])
    is_taken, chosen = [False] * len(own), []
    for node in range(1, len(own)):
        is_taken[node] = is_taken[parent[node]] or own[node] >= below[node]
        chosen += [node] * (is_taken[node] and not is_taken[parent[node]])
    np.testing.assert_array_equal(np.sort(tables.cluster_node), chosen)


def _check_sizes(chunks: Iterator[Rows], sizes: np.ndarray, n_features: int) -> np.ndarray:
    """Gives each cluster's box."""
    counts, boxes = np.zeros(len(sizes) + 1, int), np.empty((len(sizes) + 1, 2, n_features))
    boxes[:] = [[np.inf], [-np.inf]]
    for points, labels, probabilities in chunks:
        assert np.array_equal((probabilities > 0) & (probabilities <= 1), labels >= 0)
        counts += np.bincount(labels + 1, minlength=len(counts))
        _widen(boxes, points, labels + 1)
    np.testing.assert_array_equal(counts[1:], sizes)
    return boxes[1:]


def _within(points: Any, result: xr.Dataset, boxes: np.ndarray) -> list[Rows]:
    """The rows in each box."""
    parts = []
    for rows in _chunks(points, result):
        some = np.flatnonzero(_in_any(boxes, rows.points))
        parts.append([array[some] for array in rows])
    found = Rows._make(map(np.concatenate, zip(*parts, strict=True)))
    return [Rows._make(a[_in_any(box[None], found.points)] for a in found) for box in boxes]


def _check_cluster(near: Rows, label: int, table: xr.Dataset) -> None:
    birth, options = float(table.cluster_birth_distance), table.attrs
    members = near.labels == label
    gaps, _ = KDTree(near.points[members]).query(near.points, distance_upper_bound=1.001 * birth)
    reached = np.flatnonzero(np.isfinite(gaps))
    core = KDTree(near.points).query(near.points[reached], [options["min_samples"]])[0][:, 0]
    start = int(np.argmax(members[reached]))
    order, parents, weights = _prim(near.points[reached], core, start, birth * (1 - _CLOSE))
    rows = reached[order]
    np.testing.assert_array_equal(np.sort(rows), np.flatnonzero(members))
    np.testing.assert_allclose(weights[0], birth, rtol=_CLOSE)

    leave, split = _leave_distances(parents, weights, options["min_cluster_size"])
    stay = np.maximum(leave, split)
    np.testing.assert_allclose(near.probabilities[rows], stay.min() / stay, rtol=_CLOSE)
    np.testing.assert_allclose(table.cluster_stability, np.sum(1 / stay - 1 / birth), rtol=1e-9)


def _leave_distances(parents: np.ndarray, weights: np.ndarray, least: int) -> tuple[Any, float]:
    """(the level from which each point is one of `least`, the last at which two such sets join)"""
    leave, split = np.full(len(parents), np.inf), 0.0
    members, group = [[point] for point in range(len(parents))], np.arange(len(parents))
    since = leave.copy()  # by group: the level from which it, or a part of it, is large enough
    for point in 1 + np.argsort(weights[1:]):
        level = weights[point]
        small, large = sorted(group[[point, parents[point]]], key=lambda one: len(members[one]))
        split = level if max(since[small], since[large]) < level else split
        if len(members[small]) + len(members[large]) >= least:
            for one in (small, large):
                leave[members[one] if len(members[one]) < least else []] = level
            since[large] = min(since[small], since[large], level)
        members[large] += members[small]
        group[members[small]] = large
    return leave, split


@numba.njit
def _prim(points: np.ndarray, core: np.ndarray, start: int, limit: float) -> Any:
    """(the points reached below the limit, the step that each hangs on, the edges' weights)

    The first weight is that of the lightest edge that leads on.
    """
    best, source = np.full(len(points), np.inf), np.zeros(len(points), np.int64)
    is_left, order = np.ones(len(points), np.bool_), [start]
    while True:
        last, lightest, following = order[-1], np.inf, -1
        is_left[last] = False
        for other in range(len(points)):
            if is_left[other]:
                square = 0.0
                for axis in range(points.shape[1]):
                    square += (points[other, axis] - points[last, axis]) ** 2
                weight = max(np.sqrt(square), core[other], core[last])
                if weight < best[other]:
                    best[other], source[other] = weight, len(order) - 1
                if best[other] < lightest:
                    lightest, following = best[other], other
        if lightest >= limit:
            best[start], found = lightest, np.array(order)
            return found, source[found], best[found]
        order.append(following)


@numba.njit
def _widen(boxes: np.ndarray, points: np.ndarray, numbers: np.ndarray) -> None:
    for row, number in enumerate(numbers):
        for axis in range(points.shape[1]):
            boxes[number, 0, axis] = min(boxes[number, 0, axis], points[row, axis])
            boxes[number, 1, axis] = max(boxes[number, 1, axis], points[row, axis])


@numba.njit
def _in_any(boxes: np.ndarray, points: np.ndarray) -> np.ndarray:
    found = np.zeros(len(points), np.bool_)
    for row in range(len(points)):
        for box in range(len(boxes)):
            is_inside = True
            for axis in range(points.shape[1]):
                value = points[row, axis]
                is_inside &= (boxes[box, 0, axis] <= value) & (value <= boxes[box, 1, axis])
            found[row] |= is_inside
    return found
