"""`emst`, `single_linkage`, `optics` and the paper's other algorithms, as a user calls them."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy.cluster import hierarchy
from scipy.spatial.distance import cdist, squareform

import dask_hclust as dh
from tests import reference

rng = np.random.default_rng(0)
PLANE = rng.normal(size=(180, 2)) + 5 * rng.integers(0, 2, (180, 2))
SOLID = np.column_stack([PLANE, rng.normal(size=180)])
DEGREES = np.column_stack([rng.uniform(-89, 89, 180), rng.uniform(-180, 180, 180)])
INPUTS = dict.fromkeys(["euclidean", "manhattan", "chebyshev", "cosine"], SOLID)
INPUTS |= {"haversine": np.radians(DEGREES), "great_circle": DEGREES}
every_metric = pytest.mark.parametrize("metric", INPUTS)


def distances(metric, min_samples=1):
    if metric in ("haversine", "great_circle"):
        lat, lon = np.radians(DEGREES).T
        north, east = (np.sin(np.subtract.outer(x, x) / 2) ** 2 for x in (lat, lon))
        arcs = 2 * np.arcsin(np.sqrt(north + np.outer(np.cos(lat), np.cos(lat)) * east))
        matrix = arcs * (6_371_008.8 if metric == "great_circle" else 1)
    else:
        matrix = cdist(SOLID, SOLID, metric.replace("manhattan", "cityblock"))
    core = np.sort(matrix)[:, min_samples - 1]
    return np.maximum(matrix, np.maximum.outer(core, core))


def single(matrix):
    return hierarchy.linkage(squareform(matrix, checks=False), "single")


def close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-9)


@every_metric
@pytest.mark.parametrize("algorithm", ["memogfk", "gfk", "naive", "boruvka"])
def test_emst(metric, algorithm):
    result, matrix = dh.emst(INPUTS[metric], algorithm=algorithm, metric=metric), distances(metric)
    assert set(result) == {"mst_edges", "mst_weights"}
    close(result.mst_weights, single(matrix)[:, 2])
    close(result.mst_weights, matrix[tuple(result.mst_edges.values.T)])


@every_metric
def test_single_linkage_equals_scipy(metric):
    result = dh.single_linkage(INPUTS[metric], metric=metric, start=11)
    linkage = result.linkage.values
    close(hierarchy.cophenet(linkage), hierarchy.cophenet(single(distances(metric))))
    assert hierarchy.fcluster(linkage, 4, "maxclust").max() == 4
    assert hierarchy.dendrogram(linkage, no_plot=True)["leaves"] == result.ordering.values.tolist()
    assert result.ordering[0] == 11


@every_metric
@pytest.mark.parametrize("start", [0, 179])
def test_optics_takes_the_nearest_unvisited_row_each_time(metric, start):
    result = dh.optics(INPUTS[metric], min_samples=6, start=start, metric=metric)
    ordering, matrix = result.ordering.values, distances(metric, 6)
    bars, ordered = result.reachability.values[ordering], matrix[np.ix_(ordering, ordering)]
    assert (ordering[0], bars[0]) == (start, np.inf)
    close(result.core_distances, matrix.diagonal())
    close(bars[1:], [ordered[:i, i].min() for i in range(1, len(bars))])
    close(bars[1:], [ordered[:i, i:].min() for i in range(1, len(bars))])


@every_metric
@pytest.mark.parametrize("rho", [0.01, 0.125, 3.0])
def test_approximate_optics_keeps_its_bound(metric, rho):
    exact = single(distances(metric, 3))[:, 2]
    weights = dh.optics(INPUTS[metric], min_samples=3, rho=rho, metric=metric).mst_weights.values
    assert (weights <= exact * (1 + 1e-9)).all()
    assert (weights * (1 + rho) >= exact * (1 - 1e-9)).all()
    assert (weights < exact * (1 - 1e-9)).any()


@pytest.mark.parametrize("algorithm", ["gantao", "delaunay"])
@pytest.mark.parametrize("most", [1, 3])
def test_hdbscan_by_another_algorithm_matches_the_definition(algorithm, most):
    counts = np.random.default_rng(1).integers(1, most + 1, len(PLANE))
    result = dh.hdbscan(
        PLANE, min_cluster_size=15, min_samples=8, algorithm=algorithm, sample_weight=counts
    )
    edges, weights, _ = reference.spanning_tree(np.repeat(PLANE, counts, axis=0), 8)
    labels, probabilities, _ = reference.flat_clustering(edges, weights, 15)
    np.testing.assert_array_equal(np.repeat(result.labels.values, counts), labels)
    close(np.repeat(result.probabilities.values, counts), probabilities)


@pytest.mark.parametrize(
    ("call", "options"),
    [
        *((dh.emst, {"algorithm": a}) for a in ("memogfk", "gfk", "naive", "boruvka", "delaunay")),
        (dh.single_linkage, {"start": 5}),
        (dh.optics, {"start": 5}),
        (dh.optics, {"rho": 0.5}),
        (dh.hdbscan, {"algorithm": "gantao"}),
    ],
)
def test_dask_input_with_missing_rows_gives_the_same(call, options):
    points = PLANE.copy()
    points[[0, 70], 1] = np.nan, np.inf
    result = call(da.from_array(points, chunks=(50, 1)), **options)
    assert isinstance(result.mst_weights.data, da.Array)
    xr.testing.assert_equal(result.compute(), call(points, **options))
    usable = np.delete(np.arange(len(points)), [0, 70])
    np.testing.assert_array_equal(np.unique(result.mst_edges), usable)


def test_all_algorithms_agree_on_a_tree_of_several_buckets():
    points = np.round(np.random.default_rng(2).normal(size=(17_000, 2)), 3)
    expected = dh.emst(points).mst_weights
    for algorithm in ("gfk", "naive", "boruvka", "delaunay"):
        xr.testing.assert_equal(dh.emst(points, algorithm=algorithm).mst_weights, expected)
    expected = dh.optics(points).mst_weights
    xr.testing.assert_equal(dh.hdbscan(points, algorithm="gantao").mst_weights, expected)


@pytest.mark.parametrize("algorithm", ["memogfk", "gfk", "naive", "boruvka", "delaunay"])
def test_one_and_two_rows(algorithm):
    assert dh.emst([[1.0, 2.0]], algorithm=algorithm).mst_edges.shape == (0, 2)
    assert dh.emst([[0.0, 0.0], [3.0, 4.0]], algorithm=algorithm).mst_weights.item() == 5


@pytest.mark.parametrize(
    ("call", "points", "options", "named"),
    [
        (dh.emst, PLANE, {"algorithm": "gantao"}, "boruvka"),
        (dh.emst, SOLID, {"algorithm": "delaunay"}, "2-D"),
        (dh.emst, DEGREES, {"algorithm": "delaunay", "metric": "great_circle"}, "sphere"),
        (dh.hdbscan, PLANE, {"algorithm": "delaunay", "metric": "chebyshev"}, "chebyshev"),
        (dh.optics, PLANE, {"rho": -0.1}, "rho"),
        (dh.optics, PLANE, {"start": 180}, "start"),
        (dh.single_linkage, PLANE, {"start": -1}, "start"),
    ],
)
def test_bad_options_are_named(call, points, options, named):
    with pytest.raises(ValueError, match=named):
        call(points, **options)
