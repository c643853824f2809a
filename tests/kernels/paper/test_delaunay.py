"""The Delaunay methods, above all on the points that triangulations dislike."""

import numpy as np
import pytest

from dask_hclust.kernels.paper import delaunay
from dask_hclust.kernels.paper.delaunay import higher_order_edges
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.tree import MANHATTAN
from tests.kernels.paper import plain

rng = np.random.default_rng(0)
CLOUD = rng.normal(size=(200, 2))
ANGLES = np.linspace(0, 2 * np.pi, 120, endpoint=False)
CIRCLE = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
SETS = {
    "cloud": CLOUD,
    "repeated": np.round(CLOUD * 2),
    "all-equal": np.full((40, 2), -2.0),
    "two-places": np.repeat(CLOUD[:2], 10, axis=0),
    "on-an-axis": CLOUD * [1, 0],
    "collinear": CLOUD[:, :1] * [1, 0.3],
    "nearly-collinear": CLOUD[:, :1] * [1, 2] + 1e-13 * CLOUD[:, ::-1],
    "circle": CIRCLE,
    "wheel": np.vstack([CIRCLE, 2 * CIRCLE, [[0, 0]]]),
    "lattice": np.indices((14, 13)).reshape(2, -1).T * 0.1,
    "map-offsets": CLOUD * 0.02 + [5e5, 5.4e6],
    "near-twins": np.vstack([CLOUD, CLOUD[:50] + 1e-15]),
    "one-huge-row": np.vstack([CLOUD, [[1e36, 1e36]]]),
    "tiny": CLOUD * 1e-25,
}


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("min_samples", [1, 3, 4, 12])
def test_the_tree_is_minimal(name, min_samples):
    edges = plain.run(SETS[name], "delaunay", min_samples)
    plain.assert_minimum(edges, plain.reachability(SETS[name], min_samples))


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5])
def test_few_points(size):
    for min_samples in {1, size}:
        edges = plain.run(CLOUD[:size], "delaunay", min_samples)
        plain.assert_minimum(edges, plain.reachability(CLOUD[:size], min_samples))


@pytest.mark.parametrize("order", [1, 2, 7])
def test_every_edge_with_few_points_in_its_disk_is_found(order):
    sites = CLOUD[:120]
    neighbours = delaunay._triangulate(sites)
    found = neighbours.toarray()
    for pairs in higher_order_edges(Pool(), sites, neighbours, order, np.inf):
        found[tuple(pairs.T)] = True
    spokes = sites[:, None] - sites
    inside = (np.einsum("uwx,vwx->uvw", spokes, spokes) < 0).sum(axis=2)
    wanted = np.triu(inside <= order, 1)
    assert found[wanted].all()
    assert np.triu(found).sum() < 2 * wanted.sum()


def test_threads_change_no_edge():
    points = np.round(np.random.default_rng(1).normal(size=(3000, 2)) * 30)
    one, three = (plain.run(points, "delaunay", 6, n_threads=n) for n in (1, 3))
    np.testing.assert_array_equal(one, three)


@pytest.mark.parametrize("scale", [1e-5, 1e-6, 1e-7, 1e-8, 1e-12])
@pytest.mark.parametrize("min_samples", [1, 5])
def test_a_fine_cluster_gives_the_exact_tree_or_an_error(scale, min_samples):
    points = np.vstack([CLOUD, 0.5 + scale * CLOUD])
    try:
        edges = plain.run(points, "delaunay", min_samples)
    except ValueError as error:
        edges, message = None, str(error)
    if edges is None:
        assert "memogfk" in message
    else:
        plain.assert_minimum(edges, plain.reachability(points, min_samples))


def test_a_wrong_triangulation_is_caught(monkeypatch):
    triangulate = delaunay._triangulate
    monkeypatch.setattr(delaunay, "_triangulate", lambda sites: triangulate(sites * [1, 30]))
    with pytest.raises(ValueError, match="cannot resolve"):
        plain.run(CLOUD, "delaunay")


def test_too_many_dropped_points_are_refused():
    points = np.vstack([np.random.default_rng(1).random((2000, 2)), [[1e30, 1e30]]])
    with pytest.raises(ValueError, match="cannot resolve"):
        plain.run(points, "delaunay")


def test_other_spaces_are_refused_by_name():
    with pytest.raises(ValueError, match=r"2-D.*3 dimensions"):
        plain.run(np.eye(3), "delaunay")
    with pytest.raises(ValueError, match=r"Euclidean.*manhattan"):
        plain.run(CLOUD, "delaunay", norm=MANHATTAN)
