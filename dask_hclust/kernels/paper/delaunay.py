"""Spanning trees in the plane, from SciPy's Delaunay triangulation.

Qhull works in floating point: it can drop or misjoin points that are close together for
their extent, and say nothing. So every tree is checked against the main path's weights.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.spatial import Delaunay, QhullError

from dask_hclust.kernels.mst.graph import Edges, Graph, make_graph
from dask_hclust.kernels.mst.kruskal import CANDIDATE
from dask_hclust.kernels.mst.memogfk import memogfk
from dask_hclust.kernels.mst.seeds import find_basins
from dask_hclust.kernels.paper.algorithms import GrowingForest
from dask_hclust.kernels.paper.wspd import edge_key
from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.knn import core_keys
from dask_hclust.kernels.spatial.tree import EUCLIDEAN, Tree

# Around the points, once those are scaled into [-1, 1]. With it collinear points have a
# triangulation too. It is outside every disk that has two of them as its diameter.
_FRAME = np.array([[-3.1, -2.9], [3.0, -3.2], [3.3, 3.0], [-2.8, 3.1]])
_SPARE_EDGES = 1 << 20  # beyond a few a point, for the points that Qhull drops
_TOO_FINE = (
    "algorithm='delaunay' cannot resolve these points: some are too close together, for the "
    "extent of all, to be triangulated in float64. Use algorithm='memogfk', which is exact on them."
)


def delaunay_edges(pool: Pool, tree: Tree, core: np.ndarray, min_samples: int) -> Edges:
    _require_plane(tree)
    graph, forest = make_graph(pool, tree, core), GrowingForest(pool, tree)
    sites, position, copies = _distinct(tree)
    neighbours = _triangulate(sites)
    pairs = np.column_stack(neighbours.nonzero())
    ends = [copies, position[pairs[pairs[:, 0] < pairs[:, 1]]]]
    batches = [_weigh(pool, graph, each) for each in ends]
    if min_samples > 3 and len(sites) > 1:
        # The heaviest edge of any spanning tree bounds the lengths that a minimum one needs.
        reach = float(forest.thin(batches)["key"].max())
        for pairs in higher_order_edges(pool, sites, neighbours, min_samples - 3, reach):
            batches.append(_weigh(pool, graph, position[pairs]))
            if sum(map(len, batches)) > 16 * len(tree.index) + _SPARE_EDGES:
                batches = [forest.thin(batches)]
    forest.join(batches)
    edges = forest.edges()
    if not np.array_equal(edges.keys, _minimum_keys(pool, graph, min_samples)):
        raise ValueError(_TOO_FINE)
    return edges


def _require_plane(tree: Tree) -> None:
    if tree.norm != EUCLIDEAN:
        found = "the metric is manhattan or chebyshev"
    elif len(tree.coordinates) != 2:
        found = f"these have {len(tree.coordinates)} dimensions (places on a sphere have 3)"
    else:
        return
    raise ValueError(
        f"algorithm='delaunay' needs 2-D points and a Euclidean metric, but {found}. "
        "Use algorithm='memogfk'."
    )


def _distinct(tree: Tree) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct points, a position of each, and edges that tie the other positions to those."""
    points = np.ascontiguousarray(tree.coordinates[:, : len(tree.index)].T)
    _, first, inverse = np.unique(points.view(np.complex128).ravel(), True, True)
    twins = np.column_stack([first[inverse], np.arange(len(points))])
    position = np.sort(first)  # the tree's order keeps neighbours close in memory
    return points[position], position, twins[twins[:, 0] != twins[:, 1]]


def _triangulate(sites: np.ndarray) -> csr_array:
    """The Delaunay graph's adjacency. A dropped point shares that of its nearest vertex."""
    n_sites = len(sites)
    centred = sites - (sites.min(axis=0) / 2 + sites.max(axis=0) / 2)
    try:
        mesh = Delaunay(np.vstack([centred / (np.abs(centred).max() or 1), _FRAME]))
    except QhullError as error:
        raise ValueError(_TOO_FINE) from error
    starts, others = mesh.vertex_neighbor_vertices
    framed = csr_array((np.ones(len(others), np.bool_), others, starts), (len(mesh.points),) * 2)
    neighbours = framed[:n_sites, :n_sites]
    dropped = mesh.coplanar[mesh.coplanar[:, 0] < n_sites]
    if not len(dropped):
        return neighbours
    vertex = np.arange(n_sites)
    vertex[dropped[:, 0]] = dropped[:, 2]
    neighbours = neighbours + eye_array(n_sites, dtype=np.bool_, format="csr")
    shares = np.bincount(vertex).astype(np.float64)
    if len(shares) > n_sites:
        raise ValueError(_TOO_FINE)
    shares = np.pad(shares, (0, n_sites - len(shares)))
    if shares @ (neighbours @ shares) > 32 * n_sites + _SPARE_EDGES:
        raise ValueError(_TOO_FINE)
    return neighbours[vertex][:, vertex]


def _weigh(pool: Pool, graph: Graph, ends: np.ndarray) -> np.ndarray:
    edges = np.empty(len(ends), CANDIDATE)
    edges["u"], edges["v"] = ends.T
    pool.run(_write_keys, len(edges), graph, edges)
    return edges


def _minimum_keys(pool: Pool, graph: Graph, min_samples: int) -> np.ndarray:
    """The sorted keys that all minimum spanning trees share."""
    if min_samples == 1:  # the nearest neighbour changes no weight, and gives seeds
        graph = make_graph(pool, graph.tree, core_keys(pool, graph.tree, 2))
    basins = find_basins(pool, graph)
    seeds = np.delete(graph.core[: len(basins.link)], basins.peaks)
    return np.sort(np.concatenate([seeds, memogfk(pool, graph, basins).keys]))


@kernel
def _write_keys(graph: Graph, edges: np.ndarray, start: int, stop: int) -> None:
    for i in range(start, stop):
        edge = edges[i]
        edge.key = edge_key(graph, edge.u, edge.v, 1.0)
        edge.pair = np.int64(edge.u) << 32 | edge.v


# Delaunay edges of order k: those with a circle through both ends around at most k points.
#
# A mutual reachability tree needs only the ones whose circle has the edge as its diameter. The
# points in any disk are connected in the ordinary triangulation, so a search from one end finds the
# other within k + 1 steps, all over points that are order-k neighbours themselves.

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
