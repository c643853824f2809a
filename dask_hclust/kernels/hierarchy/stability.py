"""The size, stability and last distances of each node of a condensed tree."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from dask_hclust.kernels.hierarchy.condense import CONDENSED_NODE, NO_ROW, Reachability, count_at
from dask_hclust.kernels.runtime.arrays import places_where
from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.runtime.pool import SHORTEST_SLICE, Pool

# The sums over a *run*: consecutive positions that leave one node.
_RUN = np.dtype(
    [
        ("total", "f8"),
        ("error", "f8"),
        ("last", "f8"),
        ("size", "i8"),
        ("first_row", "i8"),
        ("node", "i8"),
    ]
)


class Leavers(NamedTuple):
    """By position: the last node that holds each point, where it leaves that, and its row."""

    node: np.ndarray
    distance: np.ndarray
    row: np.ndarray


def sum_runs(pool: Pool, plot: Reachability, leavers: Leavers, nodes: np.ndarray) -> np.ndarray:
    """The runs of the plot, or of one block of it."""
    n_points, node = len(leavers.row), leavers.node

    def ends_run(start: int, stop: int) -> np.ndarray:
        ends = node[start:stop] != node[start + 1 : stop + 1]
        ends[-start % SHORTEST_SLICE :: SHORTEST_SLICE] = True  # so that threads share a long one
        return ends

    bounds = np.concatenate([[0], places_where(pool, ends_run, n_points - 1) + 1, [n_points]])
    runs = np.empty(len(bounds) - 1, _RUN)
    pool.run(
        lambda *span: _sum_runs(plot, leavers, nodes, bounds, runs, *bounds.searchsorted(span)),
        n_points,
    )
    return runs


def merged_runs(runs: np.ndarray, n_nodes: int) -> np.ndarray:
    """One run for each node that has any."""
    nodes, errors = np.zeros(n_nodes, CONDENSED_NODE), np.zeros(n_nodes)
    nodes["first_row"], nodes["last"] = NO_ROW, np.inf
    _add_runs(runs, nodes, errors)
    numbers = np.flatnonzero(nodes["size"])
    merged = np.empty(len(numbers), _RUN)
    merged["total"], merged["error"] = nodes["stability"][numbers], errors[numbers]
    merged["node"] = numbers
    for name in ("last", "size", "first_row"):
        merged[name] = nodes[name][numbers]
    return merged


def add_runs(parts: Iterable[np.ndarray], nodes: np.ndarray) -> None:
    """Complete the nodes, from the runs of all blocks of the plot."""
    errors = np.zeros(len(nodes))
    for runs in parts:
        _add_runs(runs, nodes, errors)
    _sum_children(nodes, errors)


def deepest_below(parent: np.ndarray, last: np.ndarray) -> np.ndarray:
    """By node, the least `last` in its subtree. Parents come first."""
    deepest = last.copy()
    _pass_up(parent, deepest)
    return deepest


@kernel
def _pass_up(parent: np.ndarray, values: np.ndarray) -> None:
    for node in range(len(parent) - 1, 0, -1):
        values[parent[node]] = min(values[parent[node]], values[node])


@kernel
def _sum_runs(
    plot: Reachability,
    leavers: Leavers,
    nodes: np.ndarray,
    bounds: np.ndarray,
    runs: np.ndarray,
    start: int,
    stop: int,
) -> None:
    for number in range(start, stop):
        run = runs[number]
        run.node = leavers.node[bounds[number]]
        total, error, birth_level = 0.0, 0.0, 1 / nodes[run.node].birth
        size, first_row, last = 0, leavers.row[bounds[number]], np.inf
        for position in range(bounds[number], bounds[number + 1]):
            distance, count = leavers.distance[position], count_at(plot, position)
            if count == 1:
                total, error = add(total, error, 1 / distance - birth_level)
            else:
                total, error = add_copies(total, error, 1 / distance - birth_level, float(count))
            size, first_row = size + count, min(first_row, leavers.row[position])
            last = min(last, distance if distance > 0 else np.inf)
        run.total = total
        run.error = error
        run.last = last
        run.size = size
        run.first_row = first_row


@kernel
def _add_runs(runs: np.ndarray, nodes: np.ndarray, errors: np.ndarray) -> None:
    for number in range(len(runs)):
        run = runs[number]
        node = nodes[run.node]
        node.stability, errors[run.node] = add(
            node.stability, errors[run.node] + run.error, run.total
        )
        node.size += run.size
        node.first_row, node.last = min(node.first_row, run.first_row), min(node.last, run.last)


@kernel
def _sum_children(nodes: np.ndarray, errors: np.ndarray) -> None:
    for number in range(len(nodes)):
        nodes[number].stability = finish(nodes[number].stability, errors[number])
    in_children = errors  # has served; sizes below 2**53 are exact in it
    for number in range(len(nodes)):
        in_children[number] = 0
    for number in range(len(nodes) - 1, -1, -1):
        node = nodes[number]
        if node.split:
            node.stability += in_children[number] * (1 / node.split - 1 / node.birth)
        node.size += np.int64(in_children[number])
        node.deepest = min(node.deepest, node.last)
        if number:
            parent = nodes[node.parent]
            in_children[node.parent] += node.size
            parent.first_row = min(parent.first_row, node.first_row)
            parent.deepest = min(parent.deepest, node.deepest)


# Sums kept as two floats, so that their rounded value does not depend on the terms' order.


@intrinsic
def _fused_multiply_add(_typer: Any, _a: Any, _b: Any, _c: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.fma(*values)

    return types.float64(types.float64, types.float64, types.float64), emit


@inline
def add(total: float, error: float, term: float) -> tuple[float, float]:
    """Knuth's two-sum: the new total, and all that rounding has taken from it so far."""
    rounded = total + term
    taken = rounded - total
    return rounded, error + ((total - (rounded - taken)) + (term - taken))


@inline
def add_copies(total: float, error: float, term: float, copies: float) -> tuple[float, float]:
    """As `add`, that many times over."""
    product = term * copies
    return add(total, error + _fused_multiply_add(term, copies, -product), product)


@inline
def finish(total: float, error: float) -> float:
    return total + error if error == error else total  # an infinite total leaves NaN behind
