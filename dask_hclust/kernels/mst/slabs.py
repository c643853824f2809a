"""The last edges, between a few far components, where boxes of many axes prune badly.

Along any direction, the gap between two components is a floor under their edges. Gilbert's steps
turn the direction towards that of their closest pair, until only a thin slab of each is in reach.
"""

from typing import Any, NamedTuple

import numpy as np

from dask_hclust.kernels.mst.graph import Graph, edges_to_lanes
from dask_hclust.kernels.mst.kruskal import CANDIDATE, kruskal
from dask_hclust.kernels.runtime.jit import as_int, inline, kernel
from dask_hclust.kernels.runtime.lanes import (
    LANES,
    Lanes,
    count_lanes,
    differing,
    first_lane,
    greatest,
    least,
    load,
    load_row,
    splat,
    stay_rolled,
    store,
    where,
)
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.union_find import singletons
from dask_hclust.kernels.spatial.tree import EUCLIDEAN, LOW, ROOT, Tree

_FEWEST_AXES, _MOST_COMPONENTS = 10, 256
_PATIENCE, _FEW_POINTS = 6, 8  # turns that thin no slab, and a slab that is thin enough
_STEPS_OF_A_RUN = 512  # that the pairs between two slabs may take
_PAIRS_A_COMPONENT = 16  # that may be solved, before we take the floors to be of no use
_STEPS_OF_A_ROUNDS, _GIVEN_UP = 3, -1  # steps here that take as long as one there
_STEPS_OF_A_CALL = 1000  # that take as long as Python does to start on a pair
_SAMPLE = 64  # points that give a component's centre
# Of the width of all the points, and of underflow: far more than a projection or a key can err.
_MARGIN, _LEAST_MARGIN = 1e-10, 1e-140
# Points of one component, among the LANES from `start` on.
_RUN = np.dtype([("start", "i4"), ("lanes", "i4"), ("component", "i4")])


class _Side(NamedTuple):
    runs: np.ndarray  # overwritten with those that are still in reach
    along: np.ndarray  # a vector for each


def may_have_slabs(tree: Tree, n_components: int) -> bool:
    is_wide = len(tree.coordinates) >= _FEWEST_AXES
    return tree.norm == EUCLIDEAN and is_wide and 1 < n_components <= _MOST_COMPONENTS


def edges_by_slabs(
    pool: Pool, graph: Graph, component: np.ndarray, count: int, most_steps: float
) -> np.ndarray | None:
    """The tree of the components, numbered by position and padded. None if some are entangled.

    Or if it takes longer than `most_steps` of a round would.
    The lightest tree of the floors is solved, again and again, until it has only exact edges.
    """
    tree, runs = graph.tree, np.empty(len(graph.tree.index), _RUN)
    runs = runs[: _list_runs(tree, component, runs)]
    left = _STEPS_OF_A_ROUNDS * most_steps - count * len(runs)
    if left < 0:
        return None
    runs = runs[np.argsort(runs["component"], kind="stable")]
    parts = np.split(runs, runs["component"].searchsorted(np.arange(1, count)))
    margin = _MARGIN * graph.diameters[ROOT] ** 0.5 + _LEAST_MARGIN
    centres = np.array([_centre(tree, part) for part in parts])

    def extents(own: int) -> np.ndarray:
        found = np.empty(count)
        _find_extents(tree, parts[own], centres - centres[own], found)
        return found

    def solve(at: int) -> int:
        one, other = (
            _Side(parts[own].copy(), np.empty(len(parts[own]) * LANES)) for own in (a[at], b[at])
        )
        patience = float(min(_STEPS_OF_A_RUN * (len(one.runs) + len(other.runs)), left / count))
        return _find_edge(
            graph, one, other, centres[b[at]] - centres[a[at]], margin, patience, edges[at:]
        )

    towards, (a, b) = np.array(pool.map(extents, range(count))), np.triu_indices(count, 1)
    edges = np.empty(len(a), CANDIDATE)
    edges["key"] = np.maximum(-(towards + towards.T)[a, b] - margin, 0.0) ** 2
    if (edges["key"] == 0).sum() >= _PAIRS_A_COMPONENT * count:  # each would have to be solved
        return None
    # Until an edge is solved, u is negative and v is its own number.
    edges["pair"], edges["u"], edges["v"] = a << 32 | b, -1, np.arange(len(a))
    while (edges["u"] >= 0).sum() < _PAIRS_A_COMPONENT * count:
        lightest = kruskal(Pool(), singletons(count), edges)
        unsolved = lightest["v"][lightest["u"] < 0]
        if not len(unsolved):
            return lightest
        steps = pool.map(solve, unsolved.tolist())
        left -= sum(steps) + _STEPS_OF_A_CALL * len(steps)
        if min(steps) == _GIVEN_UP or left < 0:
            break
    return None


def _centre(tree: Tree, runs: np.ndarray) -> np.ndarray:
    some = runs[:: len(runs) // _SAMPLE + 1]
    lowest_lanes = np.frexp(some["lanes"] & -some["lanes"])[1] - 1
    return np.asarray(
        tree.coordinates[:, some["start"] + lowest_lanes].cumsum(axis=1)[:, -1] / len(some)
    )


@kernel
def _list_runs(tree: Tree, component: np.ndarray, runs: np.ndarray) -> int:
    count = 0
    for node in tree.nodes:
        lanes = 0 if node.left else (1 << node.stop - node.start) - 1
        while lanes:
            run, own = runs[count], component[node.start + first_lane(lanes)]
            others = lanes & differing(component, node.start, own)
            run.start, run.lanes, run.component = node.start, lanes & ~others, own
            count, lanes = count + 1, others
    return count


@inline
def _over_length(direction: np.ndarray) -> float:
    """What makes it a unit vector; 0 if it is too short for that."""
    total = 0.0
    for value in direction:
        total += value * value
    return 1 / np.sqrt(total) if total > _LEAST_MARGIN**2 else 0.0


@inline
def _projected(tree: Tree, run: Any, direction: np.ndarray, scale: float) -> Lanes:
    total = splat(0.0)
    for axis in range(len(direction)):
        stay_rolled()
        values = load_row(tree.coordinates, axis, run.start) - tree.boxes[ROOT, LOW, axis]
        total = total + values * direction[axis]
    return where(run.lanes, total * scale, -np.inf)


@kernel
def _find_extents(tree: Tree, runs: np.ndarray, directions: np.ndarray, found: np.ndarray) -> None:
    """How far the points reach in each direction."""
    for number in range(len(found)):
        scale, farthest = _over_length(directions[number]), splat(-np.inf)
        for run in runs:
            farthest = max(farthest, _projected(tree, run, directions[number], scale))
        found[number] = greatest(farthest)


@inline
def _front(
    tree: Tree, side: _Side, count: int, direction: np.ndarray, scale: float
) -> tuple[int, float]:
    """Project a side. Returns (its foremost point, how far along that is)."""
    position, extent = 0, -np.inf
    for number in range(count):
        along = _projected(tree, side.runs[number], direction, scale)
        store(side.along, number * LANES, along)
        if splat(extent) < along:
            extent = greatest(along)
            position = side.runs[number].start + first_lane(splat(extent) <= along)
    return position, extent


@inline
def _keep_from(side: _Side, count: int, depth: float) -> int:
    kept = 0
    for number in range(count):
        lanes = splat(depth) <= load(side.along, number * LANES)
        side.runs[kept].start, side.runs[kept].lanes = side.runs[number].start, lanes
        kept += lanes != 0
    return kept


@inline
def _offer_from(graph: Graph, u: int, runs: np.ndarray, edge: Any) -> int:
    """Lower the edge by those from a point to some runs, and return the lightest one's end."""
    lightest, v = np.inf, 0
    for run in runs:
        keys = where(run.lanes, edges_to_lanes(graph, u, as_int(run.start)), np.inf)
        if keys < lightest:
            lightest = least(keys)
            v = run.start + first_lane(keys <= lightest)
    if lightest < edge.key:
        edge.key, edge.u, edge.v = lightest, u, v
    return v


@inline
def _turn(tree: Tree, between: np.ndarray, u: int, v: int) -> None:
    """Gilbert's step: shorten a vector between two hulls, by mixing in that from u to v."""
    along = length = 0.0
    for axis in range(len(between)):
        step = tree.coordinates[axis, v] - tree.coordinates[axis, u] - between[axis]
        along, length = along - between[axis] * step, length + step * step
    share = min(max(along / length, 0.0), 1.0) if length else 0.0
    for axis in range(len(between)):
        between[axis] += share * (
            tree.coordinates[axis, v] - tree.coordinates[axis, u] - between[axis]
        )


@kernel
def _find_edge(
    graph: Graph,
    one: _Side,
    other: _Side,
    between: np.ndarray,
    margin: float,
    most_steps: float,
    out: np.ndarray,
) -> int:
    """Write the lightest edge between two sides to out[0]. Returns the steps, or _GIVEN_UP."""
    tree, edge, n_one, n_other = graph.tree, out[0], len(one.runs), len(other.runs)
    edge.key, n_idle, n_points, steps = np.inf, 0, LANES * n_one, 0
    # A turn costs about as much as going through the other side for a few points.
    while n_idle < _PATIENCE and n_points > _FEW_POINTS:
        scale, steps = _over_length(between), steps + n_one + n_other
        u, ahead = _front(tree, one, n_one, between, scale)
        v, behind = _front(tree, other, n_other, between, -scale)
        if edge.key == np.inf or n_idle == 1:
            _offer_from(
                graph, _offer_from(graph, u, other.runs[:n_other], edge), one.runs[:n_one], edge
            )
        reach, before = np.sqrt(edge.key) + margin, n_points * n_other
        n_one = _keep_from(one, n_one, -behind - reach)
        n_other = _keep_from(other, n_other, -ahead - reach)
        n_points = 0
        for run in one.runs[:n_one]:
            n_points += count_lanes(run.lanes)
        n_idle = 0 if 16 * n_points * n_other < 15 * before else n_idle + 1
        _turn(tree, between, u, v)
    steps += n_points * n_other
    if steps > most_steps:
        return _GIVEN_UP
    for run in one.runs[:n_one]:
        for lane in range(LANES):
            if run.lanes >> lane & 1:
                _offer_from(graph, run.start + lane, other.runs[:n_other], edge)
    return steps
