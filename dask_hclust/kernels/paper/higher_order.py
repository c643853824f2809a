"""Delaunay edges of order k: those with a circle through both ends around at most k points.

A mutual reachability tree needs only the ones whose circle has the edge as its diameter.
The points in any disk are connected in the ordinary triangulation, so a search from one end
finds the other within k + 1 steps, all over points that are order-k neighbours themselves.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.runtime.pool import Pool

_MARGIN = 1e-9  # a point this near a circle does not count, which can only add edges
_SPAN = 1 << 10  # sites in one task
_WAVE = 64  # tasks run together
_STEPS = 1 << 23  # points tested against a disk in one call
_BATCH = 1 << 16  # edges after which a call returns


class _Mesh(NamedTuple):
    sites: np.ndarray
    starts: np.ndarray  # site s has the neighbours others[starts[s]:starts[s + 1]]
    others: np.ndarray
    order: int
    reach: float  # the squared length over which no edge is wanted


def higher_order_edges(
    pool: Pool, sites: np.ndarray, neighbours: csr_array, order: int, reach: float
) -> Iterator[np.ndarray]:
    """Batches of (u, v), u < v: all such edges that the triangulation lacks, and a few more."""
    starts, others = neighbours.indptr.astype(np.int64), neighbours.indices.astype(np.int32)
    mesh, n_sites = _Mesh(sites, starts, others, order, reach * (1 + _MARGIN)), len(sites)

    def search(span: tuple[int, int]) -> tuple[np.ndarray, tuple[int, int]]:
        # Only the pages that a search touches are ever mapped.
        seen_from, queue = np.zeros(n_sites, np.int32), np.empty(n_sites, np.int32)
        found = np.empty((_BATCH + n_sites, 2), np.int32)
        site, n_found = _search(mesh, seen_from, queue, found, *span)
        return found[:n_found].copy(), (site, span[1])

    spans = [(start, min(start + _SPAN, n_sites)) for start in range(0, n_sites, _SPAN)]
    while spans:
        batches, rests = zip(*pool.map(search, spans[-_WAVE:]), strict=True)
        spans[-_WAVE:] = [(start, stop) for start, stop in rests if start < stop]
        yield np.concatenate(batches)


@inline
def _squared_length(sites: np.ndarray, u: int, v: int) -> float:
    return (sites[v, 0] - sites[u, 0]) ** 2 + (sites[v, 1] - sites[u, 1]) ** 2


@inline
def _in_half_disks(sites: np.ndarray, u: int, v: int, among: np.ndarray) -> tuple[int, int]:
    """How many are left and right of uv, in the disk that has it as a diameter."""
    inside = -_MARGIN * _squared_length(sites, u, v)
    n_inside = n_left = 0
    for i in range(len(among)):
        w = np.uint32(among[i])
        ux, uy = sites[u, 0] - sites[w, 0], sites[u, 1] - sites[w, 1]
        vx, vy = sites[v, 0] - sites[w, 0], sites[v, 1] - sites[w, 1]
        within = ux * vx + uy * vy < inside
        n_inside += within
        n_left += within & (ux * vy > uy * vx)
    return n_left, n_inside - n_left


@kernel
def _search(
    mesh: _Mesh, seen_from: np.ndarray, queue: np.ndarray, found: np.ndarray, u: int, stop: int
) -> tuple[int, int]:
    """Breadth first from each site. Returns the first site not searched, and the edges found."""
    n_found = steps = 0
    while u < stop and n_found < _BATCH and steps < _STEPS:
        queue[0], seen_from[u] = u, u + 1
        head, tail = 0, 1
        for hops in range(mesh.order + 2):
            level_end = tail
            while head < level_end:
                v = queue[head]
                head += 1
                steps += tail
                n_left, n_right = _in_half_disks(mesh.sites, u, v, queue[:tail])
                if hops > 1 and u < v and n_left + n_right <= mesh.order:
                    found[n_found, 0], found[n_found, 1] = u, v
                    n_found += 1
                # Every circle through u and v goes around one of the two half disks.
                if hops > mesh.order or min(n_left, n_right) > mesh.order:
                    continue
                for place in range(mesh.starts[v], mesh.starts[v + 1]):
                    w = mesh.others[place]
                    if seen_from[w] != u + 1 and _squared_length(mesh.sites, u, w) <= mesh.reach:
                        queue[tail], seen_from[w] = w, u + 1
                        tail += 1
            if head == tail:
                break
        u += 1
    return u, n_found
