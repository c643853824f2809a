"""The spanning tree of data that no k-d tree prunes: seeds, and then one pass over the pairs.

Each stratum, from the densest on, meets all later points. An edge between two basins is of use
only if it is no heavier than the path that joins them already, so ever fewer pairs are measured.
"""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.mst.graph import Edges
from dask_hclust.kernels.mst.kruskal import EDGE, Bottlenecks, bottleneck, ends_of, lightest_forest
from dask_hclust.kernels.mst.seeds import Basins, basins_of
from dask_hclust.kernels.runtime.arrays import inverse, join_records
from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.runtime.lanes import LANES
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.tiles import (
    CONSECUTIVE,
    ROWS,
    any_within,
    by_column,
    by_row,
    load_tile,
    starts_at,
    where_within,
)
from dask_hclust.kernels.spatial.sieve import (
    BLOCK,
    CROWDED,
    Sieve,
    Sieved,
    Tiled,
    make_columns,
    make_sieve,
    passed_pair,
    sieve_tile,
)
from dask_hclust.kernels.spatial.sketch import Sketch, ceiling, exact_key


def dense_edges(
    pool: Pool, sieved: Sieved, core: np.ndarray, ceiling: float = np.inf
) -> tuple[Basins, Edges]:
    """The basins, and the edges that join them into a minimum spanning tree.

    Edges that are not under a `ceiling` are not searched for: others at that key stand for them.
    """
    sketch, core = sieved.sketch, core[: len(sieved.sketch.points)]
    strata, order = make_strata(core), sketch.order
    basins = basins_of(pool, find_links(pool, sieved, core, strata), steps=0)
    basin, n_basins = basins.basin, len(basins.peaks)
    place_of_peak = inverse(pool, order)[basins.peaks][basin]
    order = order[np.lexsort((place_of_peak[order], strata.of_point[order]))]
    columns = make_columns(pool, sketch, order)
    blocks = [
        make_block(columns, core, basin, first, min(first + BLOCK, stop))
        for start, stop in itertools.pairwise(strata.bounds)
        for first in range(start, stop, BLOCK)
    ]

    def search(pair: tuple[BasinColumns, BasinColumns], known: Bottlenecks) -> np.ndarray:
        found = edges_between(columns, *pair, known)
        return lightest_forest(found, basin, n_basins)[0] if len(found) > 2 * BLOCK else found

    edges = np.empty((n_basins - 1) * (ceiling < np.inf), EDGE)
    edges["key"], edges["ends"] = (
        ceiling,
        basins.peaks[1 : len(edges) + 1] | np.int64(basins.peaks[0]) << 32,
    )
    edges, known = lightest_forest(edges, basin, n_basins)
    for start, stop in itertools.pairwise(strata.bounds):
        heaviest = edges["key"].max(initial=-np.inf) if len(edges) == n_basins - 1 else np.inf
        live = [block for block in blocks if block.first >= start and block.core.min() <= heaviest]
        pairs = [(a, b) for a in live if a.first < stop for b in live if b.first >= a.first]
        found = pool.map(partial(search, known=known), pairs)
        edges, known = lightest_forest(join_records([edges, *found]), basin, n_basins)
    return basins, Edges(*ends_of(edges), edges["key"].copy())


# Seeds by sieving: each point's link to the densest point in its core ball.
#
# A point whose ball the search has not listed is sieved again. Points are dealt into *strata* by
# density. It meets them from the densest on, and is done with the first that has a point in its
# ball.

_SMALLEST_STRATUM, _LARGEST_STRATUM = 4 * LANES, 4 * BLOCK


class Strata(NamedTuple):
    rank: np.ndarray  # of each position, by core key and then by position
    of_point: np.ndarray
    bounds: list[int]  # of the ranks; whole panels, but for the last


class _Links(NamedTuple):
    core: np.ndarray
    rank: np.ndarray
    link: np.ndarray


def make_strata(core: np.ndarray) -> Strata:
    bounds = [0]
    while bounds[-1] < len(core):
        size = min(max(bounds[-1], _SMALLEST_STRATUM), _LARGEST_STRATUM)
        bounds.append(min(bounds[-1] + size, len(core)))
    rank = np.empty(len(core), np.int32)
    rank[np.argsort(core, kind="stable")] = np.arange(len(core))
    return Strata(rank, np.searchsorted(bounds, rank, "right") - 1, bounds)


def scaled(keys: np.ndarray, sketch: Sketch) -> np.ndarray:
    """Keys as the sieve takes them; padded."""
    with np.errstate(over="ignore"):
        return np.append(keys * sketch.scale, np.full(LANES, np.nan)).astype(np.float32)


def find_links(pool: Pool, sieved: Sieved, core: np.ndarray, strata: Strata) -> np.ndarray:
    """By position; a peak's is itself."""
    sketch, links = sieved.sketch, _Links(core, strata.rank, np.arange(len(core), dtype=np.int32))
    pool.map(lambda balls: _link_listed(sketch, links, *balls), sieved.balls)
    order = waiting = sketch.order
    if sieved.balls:
        waiting = np.concatenate([own[counts == CROWDED] for own, _, counts in sieved.balls])
    if not len(waiting):
        return links.link
    columns = make_columns(pool, sketch, order[np.argsort(strata.of_point[order], kind="stable")])

    def search(span: tuple[int, int], rows: np.ndarray, stratum: tuple[int, int]) -> None:
        sieve = make_sieve(sketch, rows[slice(*span)], columns)
        _link(sieve, scaled(core[sieve.rows], sketch), links, *stratum)

    for stratum in itertools.pairwise(strata.bounds):
        spans = pool.slices(len(waiting), BLOCK // 4, BLOCK)
        pool.map(partial(search, rows=waiting, stratum=stratum), spans)
        waiting = waiting[(links.link[waiting] == waiting) & (strata.rank[waiting] >= stratum[1])]
    return links.link


@inline
def _try_link(sketch: Sketch, links: _Links, u: int, v: int, floor: float) -> None:
    if links.rank[v] < links.rank[links.link[u]] and (
        ceiling(floor, sketch, u, sketch, v) <= links.core[u]
        or exact_key(sketch.points[u], sketch.points[v]) <= links.core[u]
    ):
        links.link[u] = v


@kernel
def _link_listed(
    sketch: Sketch, links: _Links, positions: np.ndarray, listed: np.ndarray, counts: np.ndarray
) -> None:
    for row in range(len(positions)):
        for place in range(counts[row]):
            point = listed[row, place]
            _try_link(sketch, links, positions[row], point.position, point.floor)


@kernel
def _link(sieve: Sieve, limits: np.ndarray, links: _Links, start: int, stop: int) -> None:
    columns = sieve.columns.positions
    for first_column in range(start, stop, LANES):
        for first_row in range(0, len(sieve.rows), ROWS):
            own = by_row(limits, CONSECUTIVE, first_row)
            for number in range(sieve_tile(sieve, first_row, first_column, own)):
                row, column, floor = passed_pair(sieve, number, first_row, first_column)
                _try_link(sieve.sketch, links, sieve.rows[row], columns[column], floor)


# The edges between two blocks of points that are no heavier than the paths known already.


class BasinColumns(NamedTuple):
    """Consecutive columns, grouped by basin."""

    first: int  # its place among the columns
    positions: np.ndarray
    core: np.ndarray
    scaled_core: np.ndarray  # padded
    basins: np.ndarray  # those that it has points of, each in a *slot*
    slot_bounds: np.ndarray  # a slot's points are slot_bounds[slot]:slot_bounds[slot + 1]
    slot: np.ndarray  # of each point
    limit_starts: np.ndarray  # where each point's row of limits starts; padded


class _Meeting(NamedTuple):
    rows: BasinColumns
    columns: BasinColumns
    known: Bottlenecks
    limits: np.ndarray  # for the sieve: flat, by (row's slot, column)
    found: np.ndarray  # the lightest edge between each two slots, from place 1 on
    found_at: np.ndarray  # its place, by the two slots; or 0


def make_block(
    columns: Tiled, core: np.ndarray, basin: np.ndarray, start: int, stop: int
) -> BasinColumns:
    positions = columns.positions[start:stop]
    core, basin = core[positions], basin[positions]
    opens_slot = np.diff(basin, prepend=-1) != 0
    slot, bounds = opens_slot.cumsum() - 1, np.flatnonzero(np.append(opens_slot, True))
    starts = np.append(slot, np.zeros(ROWS, np.int64)) * BLOCK
    scaled_core = scaled(core, columns.sketch)
    return BasinColumns(
        start, positions, core, scaled_core, basin[opens_slot], bounds, slot, starts
    )


def edges_between(
    everyone: Tiled, rows: BasinColumns, columns: BasinColumns, known: Bottlenecks
) -> np.ndarray:
    """The lightest edge between each two basins of the blocks, unless a known path is lighter."""
    limits = np.full((len(rows.basins), BLOCK), np.inf, np.float32)
    found_at = np.zeros((len(rows.basins), len(columns.basins)), np.int32)
    found = np.empty(found_at.size + 1, EDGE)
    meeting = _Meeting(rows, columns, known, limits.reshape(-1), found, found_at)
    places = known.place[rows.basins]
    by_place = np.argsort(places)
    following = places[by_place].searchsorted(known.place[columns.basins])
    _set_limits(meeting, by_place, following, everyone.sketch.scale)
    n_found = _sieve_blocks(make_sieve(everyone.sketch, rows.positions, everyone), meeting)
    return join_records([found[1 : n_found + 1]])


@inline
def _set_limit(meeting: _Meeting, a: int, b: int, limit: float) -> None:
    """Between slot a of the rows and slot b of the columns."""
    for column in range(meeting.columns.slot_bounds[b], meeting.columns.slot_bounds[b + 1]):
        meeting.limits[a * BLOCK + column] = limit


@inline
def _limit_by_way_of(meeting: _Meeting, a: int, via: int, scale: float) -> None:
    """Lower the limits of one slot of the rows to those of the paths through another."""
    basins = meeting.rows.basins
    step = np.float32(bottleneck(meeting.known, basins[a], basins[via]) * scale)
    own, onward = meeting.limits[a * BLOCK :], meeting.limits[via * BLOCK :]
    for column in range(BLOCK):
        own[column] = min(own[column], max(onward[column], step))


@kernel
def _set_limits(
    meeting: _Meeting, by_place: np.ndarray, following: np.ndarray, scale: float
) -> None:
    """Make each limit its bottleneck, without a query for each.

    With the basins in order of place, a column's path to a row is as heavy as one that passes
    all the rows between. So each column asks its two neighbours, and two sweeps do the rest.
    """
    for b in range(len(following)):
        for place in range(max(following[b] - 1, 0), min(following[b] + 1, len(by_place))):
            a = by_place[place]
            key = bottleneck(meeting.known, meeting.rows.basins[a], meeting.columns.basins[b])
            _set_limit(meeting, a, b, key * scale)
    for place in range(1, len(by_place)):
        _limit_by_way_of(meeting, by_place[place], by_place[place - 1], scale)
    for place in range(len(by_place) - 1, 0, -1):
        _limit_by_way_of(meeting, by_place[place - 1], by_place[place], scale)


@inline
def _offer(
    sketch: Sketch, meeting: _Meeting, row: int, column: int, floor: float, n_found: int
) -> int:
    """Keep a pair's edge if it is the first in order so far. Returns the new number of edges."""
    rows, columns = meeting.rows, meeting.columns
    a, u = rows.slot[row], rows.positions[row]
    b, v = columns.slot[column], columns.positions[column]
    key, ends = max(rows.core[row], columns.core[column]), np.int64(min(u, v)) << 32 | max(u, v)
    place = meeting.found_at[a, b]
    if place:
        to_beat = meeting.found[place].key, meeting.found[place].ends
    else:
        to_beat = bottleneck(meeting.known, rows.basins[a], columns.basins[b]), 2**63 - 1
    if (key, ends) < to_beat and key < ceiling(floor, sketch, u, sketch, v):
        key = max(key, exact_key(sketch.points[u], sketch.points[v]))
    if (key, ends) < to_beat:
        if not place:
            place = meeting.found_at[a, b] = n_found = n_found + 1
        meeting.found[place].key, meeting.found[place].ends = key, ends
        _set_limit(meeting, a, b, key * sketch.scale)
    return n_found


@kernel
def _sieve_blocks(sieve: Sieve, meeting: _Meeting) -> int:
    rows, columns, n_found = meeting.rows, meeting.columns, 0
    for first_column in range(0, len(columns.positions), LANES):
        for first_row in range(0, len(rows.positions), ROWS):
            limits = load_tile(
                meeting.limits, starts_at(rows.limit_starts, first_row), first_column
            )
            cores = by_row(rows.scaled_core, CONSECUTIVE, first_row)
            cores = max(cores, by_column(columns.scaled_core, first_column))
            if not any_within(cores, limits):
                continue
            limits = where_within(cores, limits, limits)
            for number in range(sieve_tile(sieve, first_row, columns.first + first_column, limits)):
                row, column, floor = passed_pair(sieve, number, first_row, first_column)
                if floor <= meeting.limits[rows.limit_starts[row] + column]:
                    n_found = _offer(sieve.sketch, meeting, row, column, floor, n_found)
    return n_found
