"""Checks of a large result that share no code with the package."""

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

_BLOCK = 1 << 20


def distances(points: np.ndarray, centre: np.ndarray) -> np.ndarray:
    return np.sqrt(
        sum((points[:, axis] - centre[..., axis]) ** 2 for axis in range(points.shape[1]))
    )


def check_core_distances(points: np.ndarray, core: np.ndarray, k: int, rows: np.ndarray) -> None:
    """By brute force: fewer than k points are nearer, and at least k are as near."""
    nearer, as_near = np.zeros((2, len(rows)), int)
    for start in range(0, len(points), _BLOCK):
        block = np.asfortranarray(points[start : start + _BLOCK])
        for i, row in enumerate(rows):
            found = distances(block, points[row])
            nearer[i] += np.count_nonzero(found < core[row])
            as_near[i] += np.count_nonzero(found <= core[row])
    assert (nearer < k).all()
    assert (as_near >= k).all()


def components(edges: np.ndarray, n_points: int) -> tuple[int, np.ndarray]:
    graph = coo_matrix((np.ones(len(edges), np.int8), tuple(edges.T)), (n_points, n_points))
    return connected_components(graph, directed=False)


def check_lightest_across_cuts(
    points: np.ndarray, core: np.ndarray, edges: np.ndarray, weights: np.ndarray, picks: np.ndarray
) -> None:
    """The tree spans, and no lighter edge joins the two sides of a picked one."""
    n_parts, part = components(np.delete(edges, picks, axis=0), len(points))
    links = part[edges[picks]]
    assert components(links, n_parts)[0] == 1
    for number, edge in enumerate(picks):
        (u, v), weight = edges[edge], weights[edge]
        assert weight == max(distances(points[[u]], points[v])[0], core[u], core[v])
        side = components(np.delete(links, number, axis=0), n_parts)[1].astype(bool)[part]
        if np.count_nonzero(side) > len(side) // 2:
            side = ~side
        inner = points[side & (core < weight)]
        if not len(inner):
            continue
        near = ~side & (core < weight)
        for axis, values in enumerate(inner.T):
            near &= (points[:, axis] > values.min() - weight) & (
                points[:, axis] < values.max() + weight
            )
        tree = KDTree(inner, balanced_tree=False)
        gaps, _ = tree.query(points[near], distance_upper_bound=weight, workers=-1)
        assert gaps.min(initial=np.inf) >= weight * (1 - 1e-12)
