"""Seeds by sieving: each point's link to the densest point in its core ball.

A point whose ball the search has not listed is sieved again. Points are dealt into *strata* by
density. It meets them from the densest on, and is done with the first that has a point in its ball.
"""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.runtime.lanes import LANES
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.tiles import CONSECUTIVE, ROWS, by_row
from dask_hclust.kernels.spatial.dense_search import CROWDED, Sieved
from dask_hclust.kernels.spatial.sieve import (
    BLOCK,
    Sieve,
    make_columns,
    make_sieve,
    passed_pair,
    sieve_tile,
)
from dask_hclust.kernels.spatial.sketch import Sketch, ceiling, exact_key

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
