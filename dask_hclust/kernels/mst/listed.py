"""The edges that lists of each point's nearest neighbours give, and which of them they prove.

An edge that is in neither end's list weighs at least the *reach* of both. So the lightest listed
edge out of a component is in the tree, unless it is over the component's least reach. What is left
is the tree of a graph that has the reaches for its core keys, in which few points are active.
"""

import numpy as np

from dask_hclust.kernels.mst.kruskal import (
    CANDIDATE,
    Candidates,
    empty_candidates,
    in_order,
    kruskal,
    offer,
)
from dask_hclust.kernels.mst.memogfk import Start
from dask_hclust.kernels.mst.seeds import Basins, basins_of
from dask_hclust.kernels.runtime.arrays import join_records
from dask_hclust.kernels.runtime.jit import as_int, inline, kernel
from dask_hclust.kernels.runtime.lanes import LANES, append_lanes, first_lane, stay_rolled
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.union_find import find, singletons, unite
from dask_hclust.kernels.spatial.distance import point_to_point
from dask_hclust.kernels.spatial.heaps import Neighbours
from dask_hclust.kernels.spatial.tree import Tree

_BATCH, _PART = 64, 1 << 15  # points; no result depends on the first


def listed_start(
    pool: Pool, tree: Tree, core: np.ndarray, lists: Neighbours
) -> tuple[Basins, Start]:
    """The basins, and the listed edges between them. Each reach is raised to its core key."""
    n_points, n_listed = lists.members.shape
    link = np.empty(n_points, np.int32)
    pool.run(_link, n_points, tree, core, lists, link)
    basins = basins_of(pool, link, n_points * len(tree.coordinates) // 2)
    n_basins = len(basins.peaks)

    def edges_of(span: tuple[int, int]) -> np.ndarray:
        found = empty_candidates((span[1] - span[0]) * n_listed)
        entries = np.empty((_BATCH + 1) * LANES, np.int32)
        _offer_crossing(
            tree, core, lists, basins.basin, found, entries, np.empty(len(entries)), *span
        )
        return kruskal(Pool(), singletons(n_basins), found.edges[: found.span[1]])

    edges = in_order(pool, join_records(pool.map(edges_of, pool.slices(n_points, _PART, _PART))))
    least = lists.reach[basins.peaks]
    _least_reaches(basins.basin, lists.reach, least)
    sets, proved = singletons(n_basins), np.empty(len(edges), CANDIDATE)
    sides = np.empty(len(edges), np.int32)
    n_proved, n_waiting = _prove(
        edges, singletons(n_basins), least.copy(), sets, least, proved, sides
    )
    waiting = edges[:n_waiting].copy()
    pauses = _pauses(waiting["key"], sides[:n_waiting], n_basins)
    return basins, Start(sets, least[sets < 0], proved[:n_proved], waiting, pauses)


def _pauses(keys: np.ndarray, sides: np.ndarray, n_basins: int) -> np.ndarray:
    """Keys by which most of the basins that are still apart have joined, again and again."""
    apart = sides[::-1].cumsum()
    shares = n_basins // 8 ** np.arange(1, 4)
    places = apart.searchsorted([*shares[4 * shares < apart[-1:].sum()], 0], "right")
    return np.nextafter(keys[::-1][places[places < len(keys)]], np.inf)


@kernel
def _link(
    tree: Tree, core: np.ndarray, lists: Neighbours, link: np.ndarray, start: int, stop: int
) -> None:
    """Link each point to its nearest denser neighbour, if that is in its core ball."""
    bits = core.view(np.int64)
    for point in range(start, stop):
        denser = 0
        for rank in range(lists.members.shape[1]):
            stay_rolled()
            other = lists.members[point, rank]
            denser |= as_int(bits[other] - (other < point) < bits[point]) << rank
        link[point] = lists.members[point, first_lane(denser | 1 << lists.members.shape[1] - 1)]
        link[point] = link[point] if denser else point
    for point in range(start, stop):
        stay_rolled()
        other = link[point]
        link[point] = other if point_to_point(tree, point, other) <= core[point] else point
        lists.reach[point] = max(lists.reach[point], core[point])


@kernel
def _offer_crossing(
    tree: Tree,
    core: np.ndarray,
    lists: Neighbours,
    basin: np.ndarray,
    found: Candidates,
    entries: np.ndarray,
    keys: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Offer the listed edges between basins, each from its end with the greater reach."""
    members, reach = lists
    for first in range(start, stop, _BATCH):
        n_crossing = n_kept = 0
        for point in range(first, min(first + _BATCH, stop)):
            crossing, own = 0, basin[point]
            for rank in range(members.shape[1]):
                stay_rolled()
                crossing |= as_int(basin[members[point, rank]] != own) << rank
            n_crossing = append_lanes(entries, n_crossing, crossing, (point - first) * LANES)
        for place in range(n_crossing):
            entries[n_kept] = entry = entries[place]
            point = first + (entry >> 4)
            n_kept += reach[members[point, entry & 15]] <= reach[point]
        # A loop that only reads keeps many cache misses in flight.
        for place in range(n_kept):
            u = first + (entries[place] >> 4)
            v = as_int(members[u, entries[place] & 15])
            keys[place] = max(point_to_point(tree, u, v), max(core[u], core[v]))
        for place in range(n_kept):
            u = first + (entries[place] >> 4)
            v = as_int(members[u, entries[place] & 15])
            offer(found, basin[u], basin[v], u, v, keys[place])


@kernel
def _least_reaches(basin: np.ndarray, reach: np.ndarray, least: np.ndarray) -> None:
    for point in range(len(basin)):
        least[basin[point]] = min(least[basin[point]], reach[point])


@inline
def _join(sets: np.ndarray, least: np.ndarray, a: int, b: int) -> None:
    """Two roots."""
    least[a] = least[b] = min(least[a], least[b])
    unite(sets, a, b)


@kernel
def _prove(
    edges: np.ndarray,
    by_any: np.ndarray,
    least_by_any: np.ndarray,
    by_proved: np.ndarray,
    least_by_proved: np.ndarray,
    proved: np.ndarray,
    lesser_side: np.ndarray,
) -> tuple[int, int]:
    """Kruskal's algorithm on ascending edges, which keeps there those that it cannot prove.

    Returns the counts of (the proved, those).
    """
    n_proved = n_waiting = 0
    for number in range(len(edges)):
        edge = edges[number]
        u, v = edge.pair >> 32, edge.pair & 0xFFFFFFFF
        a, b = find(by_any, u), find(by_any, v)
        if a == b:
            continue
        if edge.key <= max(least_by_any[a], least_by_any[b]):
            proved[n_proved], n_proved = edge, n_proved + 1
            _join(by_proved, least_by_proved, find(by_proved, u), find(by_proved, v))
        else:
            edges[n_waiting], lesser_side[n_waiting] = edge, -max(by_any[a], by_any[b])
            n_waiting += 1
        _join(by_any, least_by_any, a, b)
    return n_proved, n_waiting
