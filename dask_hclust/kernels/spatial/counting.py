"""The k-th nearest point for a large k, by counting the rough keys under ever closer thresholds.

A point's k-th distance differs from another's by no more than they are apart. So the leaf before
gives each leaf a shell to search, and the nodes inside the shell are only counted.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.jit import as_int, inline, kernel
from dask_hclust.kernels.runtime.lanes import (
    LANES,
    Lanes,
    greatest,
    least,
    load,
    splat,
    store,
    where,
)
from dask_hclust.kernels.runtime.singles import (
    Singles,
    choose,
    load_singles,
    splat_single,
    store_singles,
)
from dask_hclust.kernels.spatial.distance import across_boxes, point_to_lanes
from dask_hclust.kernels.spatial.heaps import Wanted
from dask_hclust.kernels.spatial.rough import (
    FAINT,
    LEAST_UNIT,
    SLACK,
    Listed,
    keys_over,
    make_listed,
    measure,
    rough_over,
    settle,
)
from dask_hclust.kernels.spatial.tree import lanes_of
from dask_hclust.kernels.spatial.walk import (
    NONE_SKIPPED,
    Walk,
    begin_walk,
    is_over,
    next_points,
    node_of_k,
)

_MOST_LISTED = 1 << 23  # float32 counts exactly up to twice as many
_FEW, _TIED = 4.0, 2.0**-14  # a bracket is closed at so many points, or so narrow
_CROWDED = -1
_IN_VAIN, _RETRY = 3, 8  # after so many crowds in a row, only one leaf in so many is tried


class _Bracket(NamedTuple):
    """Rough keys on either side of each lane's k-th, and how many listed points are under them."""

    low: Singles
    n_low: Singles
    high: Singles
    n_high: Singles


def count_leaves(
    walk: Walk, wanted: Wanted, bounds: np.ndarray, leaves: np.ndarray, most_steps: int
) -> np.ndarray:
    """Answer for some leaves of the queries. Returns those that met a crowd, and have no answer."""
    room = min(6 * wanted.k + 2 * LANES * min(wanted.k, 2048), _MOST_LISTED)
    listed, power = make_listed(room + len(walk.points)), float(walk.tree.norm.power)
    return leaves[: _count_leaves(walk, wanted, bounds, listed, power, leaves, most_steps)]


@inline
def _narrowed(old: _Bracket, ks: Singles, threshold: Singles, n_under: Singles) -> _Bracket:
    is_low = n_under < ks
    is_high = ~is_low & (threshold < old.high)
    return _Bracket(
        choose(is_low, threshold, old.low),
        choose(is_low, n_under, old.n_low),
        choose(is_high, threshold, old.high),
        choose(is_high, n_under, old.n_high),
    )


@inline
def _counted(counts: Singles, mask: int) -> Singles:
    """Taking away zero changes no bit, so this needs no blend, and only one masked operation."""
    return counts - choose(mask, splat_single(-1.0), splat_single(0.0))


@inline
def _quartered(listed: Listed, count: int, ks: Singles, old: _Bracket, a: Singles) -> _Bracket:
    """After a pass with three thresholds, evenly from `a` up."""
    step = (old.high - a) * splat_single(1 / 3)
    b, c = a + step, old.high - step
    n_a = n_b = n_c = splat_single(0.0)
    for place in range(count):
        keys = load_singles(listed.keys, place)
        n_a, n_b, n_c = _counted(n_a, keys < a), _counted(n_b, keys < b), _counted(n_c, keys < c)
    return _narrowed(_narrowed(_narrowed(old, ks, a, n_a), ks, b, n_b), ks, c, n_c)


@inline
def _first_quarter(bracket: _Bracket) -> Singles:
    return bracket.low + (bracket.high - bracket.low) * splat_single(0.25)


@inline
def _keep_between(listed: Listed, count: int, low: Singles, high: Singles) -> int:
    """List only the points that are in some lane's bracket, and none as under it. Their count."""
    kept = 0
    for place in range(count):
        keys = load_singles(listed.keys, place)
        keys = choose(keys < low, splat_single(np.inf), keys)
        store_singles(listed.keys, kept, keys)
        listed.positions[kept] = listed.positions[place]
        kept += (keys < high) != 0
    return kept


@inline
def _opened(high: Singles) -> _Bracket:
    return _Bracket(splat_single(0.0), splat_single(0.0), high, splat_single(np.inf))


@inline
def _list_shell(
    walk: Walk, listed: Listed, k: int, floor: float, bounds: Lanes, unit: float, most_steps: int
) -> tuple[int, Singles]:
    """Returns (how many points are listed, or _CROWDED; rough keys over each lane's k-th)."""
    state, room = walk.state[0], len(listed.positions) - len(walk.points)
    count, due, high = as_int(0), min(3 * k, room), rough_over(bounds, unit)
    while not is_over(walk) and state.steps <= most_steps:
        if count >= due:
            ks, bracket = splat_single(k - state.n_inside), _opened(high)
            for _ in range(2):
                bracket = _quartered(listed, count, ks, bracket, _first_quarter(bracket))
            high, bounds = bracket.high, min(bounds, keys_over(bracket.high, unit))
            count = _keep_between(listed, count, splat_single(0.0), high)
            if 4 * count > 3 * room:
                return _CROWDED, high
            due = min(max(count + count // 2, 2 * k), room)
        n_points, before = next_points(walk, bounds, floor, NONE_SKIPPED), count
        measure(walk, n_points, unit, listed, before)
        for place in range(n_points):
            keys = load_singles(listed.keys, before + place)
            listed.positions[count] = listed.positions[before + place]
            store_singles(listed.keys, count, keys)
            count += (keys < high) != 0
    return count, high


@inline
def _mark(listed: Listed, count: int, limits: Singles, used: np.ndarray) -> None:
    for place in range(count * (len(used) > 0)):
        if load_singles(listed.keys, place) < limits:
            used[listed.positions[place]] = True


@inline
def _find_keys(
    walk: Walk, listed: Listed, count: int, k: int, floor: float, high: Singles, used: np.ndarray
) -> bool:
    """Put the keys to the k-th listed points in `found`; `floor` is rough. False in a crowd."""
    lanes, ks, zero = lanes_of(walk.queries, walk.state[0].leaf), splat_single(k), splat_single(0.0)
    bracket = _quartered(listed, count, ks, _opened(high), min(high, splat_single(floor + FAINT)))
    is_open = lanes
    while is_open:
        bracket = _quartered(listed, count, ks, bracket, _first_quarter(bracket))
        low, n_low, high, n_high = bracket
        _mark(listed, count, low, used)
        count = _keep_between(listed, count, low, high)
        ks, bracket = ks - n_low, _Bracket(low, zero, high, n_high - n_low)
        is_wide = low * splat_single(1 + _TIED) + splat_single(2 * FAINT) < high
        is_open &= is_wide & (splat_single(_FEW) < bracket.n_high)
    _mark(listed, count, bracket.high, used)
    return settle(walk, listed, count, lanes, ks, bracket.low, bracket.high)


@inline
def _shell(walk: Walk, leaf: int, before: int, keys: Lanes, power: float) -> tuple[float, float]:
    """Keys under and over the k-th ones of a leaf, from those of the leaf before."""
    queries, apart, own = walk.queries, splat(np.inf), lanes_of(walk.queries, before)
    for position in range(queries.nodes[before].start, queries.nodes[before].stop):
        apart = min(
            apart, point_to_lanes(queries, position, queries, as_int(queries.nodes[leaf].start))
        )
    step = greatest(where(lanes_of(queries, leaf), apart, 0.0)) ** (1 / power)
    inner = least(where(own, keys, np.inf)) ** (1 / power) / SLACK - step * SLACK
    outer = greatest(where(own, keys, 0.0)) ** (1 / power) + step
    return max(inner, 0.0) ** power, (outer * SLACK) ** power


@kernel
def _count_leaves(
    walk: Walk,
    wanted: Wanted,
    found: np.ndarray,
    listed: Listed,
    power: float,
    leaves: np.ndarray,
    most_steps: int,
) -> int:
    queries, k, n_crowded, before = walk.queries, wanted.k, 0, -1
    n_in_vain = 0
    for number in range(len(leaves)):
        leaf = as_int(leaves[number])
        first, lanes = as_int(queries.nodes[leaf].start), lanes_of(queries, leaf)
        floor, reach = 0.0, across_boxes(queries, leaf, walk.tree, node_of_k(walk, leaf, k)) * SLACK
        if before >= 0:
            floor, outer = _shell(
                walk, leaf, before, load(found, queries.nodes[before].start), power
            )
            floor, reach = floor * (len(wanted.used) == 0), min(reach, outer)
        given, unit, is_done = load(found, first), max(reach, LEAST_UNIT), False
        bounds = where(lanes, min(given, unit), 0.0)
        begin_walk(walk, leaf)
        store(listed.found, 0, splat(np.inf))
        # With no reach, the leaf is in a pile of equal rows.
        if reach > LEAST_UNIT and (n_in_vain < _IN_VAIN or number % _RETRY == 0):
            count, high = _list_shell(walk, listed, k, floor, bounds, unit, most_steps)
            n_left = k - walk.state[0].n_inside
            is_done = count != _CROWDED and n_left > 0
            is_done = is_done and _find_keys(
                walk, listed, count, n_left, floor / unit, high, wanted.used
            )
            n_in_vain = 0 if is_done else n_in_vain + 1
        # The shell is checked and not trusted, as its ends were rounded.
        keys = load(listed.found, 0)
        is_outside = (keys < floor) | ~((keys < unit) | (given <= unit))
        if is_done and not lanes & is_outside:
            before = -1 if lanes & (given <= keys) else leaf
            for position in range(first, queries.nodes[leaf].stop):
                found[position] = min(found[position], listed.found[position - first])
        else:
            leaves[n_crowded], n_crowded, before = leaf, n_crowded + 1, -1
    return n_crowded
