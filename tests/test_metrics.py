import pickle

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from sklearn.metrics.pairwise import haversine_distances

from dask_hclust.kernels.spatial.tree import CHEBYSHEV, EUCLIDEAN, MANHATTAN
from dask_hclust.metrics import EARTH_RADIUS_METRES, get_metric

NAMES = ["euclidean", "manhattan", "chebyshev", "cosine", "haversine", "great_circle"]
KEYS = {EUCLIDEAN: "sqeuclidean", MANHATTAN: "cityblock", CHEBYSHEV: "chebyshev"}


def embed(name, rows):
    return get_metric(name).embed(np.array(rows, dtype=float), lambda index: index + 100)


def distances(name, rows):
    metric = get_metric(name)
    return metric.to_distance(pdist(embed(name, rows), KEYS[metric.norm]))


@pytest.mark.parametrize("name", ["euclidean", "cityblock", "chebyshev", "cosine"])
def test_distances_equal_scipy(name):
    rows = np.random.default_rng(0).normal(size=(40, 5))
    np.testing.assert_allclose(distances(name, rows), pdist(rows, name), rtol=1e-12)


def test_spherical_distances_equal_scikit_learn():
    degrees = np.random.default_rng(0).uniform((-90, -180), (90, 360), size=(60, 2))
    arcs = haversine_distances(np.radians(degrees))[np.triu_indices(60, 1)]
    np.testing.assert_allclose(distances("haversine", np.radians(degrees)), arcs, rtol=1e-11)
    metres = arcs * EARTH_RADIUS_METRES
    np.testing.assert_allclose(distances("great_circle", degrees), metres, rtol=1e-11)


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("great_circle", [(12.3, 180), (12.3, -180), (12.3, 540)]),
        ("great_circle", [(-5, 0), (-5, 360), (-5, -0.0)]),
        ("great_circle", [(40, 315), (40, -45)]),
        ("great_circle", [(40, 350.1), (40, 350.1 - 360)]),
        ("great_circle", [(90, 0), (90, 123.4), (90, -77)]),
        ("haversine", [(-np.pi / 2, 1), (-np.pi / 2, -2), (np.float32(-np.pi / 2), 3)]),
        ("haversine", [(0.3, np.pi), (0.3, -np.pi)]),
        ("cosine", [(3, 4, 0), (9, 12, -0.0), (3 * 2.0**700, 4 * 2.0**700, 0)]),
    ],
)
def test_one_place_has_one_set_of_bits(name, rows):
    assert len({row.tobytes() for row in embed(name, rows)}) == 1


@pytest.mark.parametrize("scale", [1e200, 1e-200, 5e-324])
def test_cosine_takes_any_scale(scale):
    np.testing.assert_allclose(embed("cosine", [(3 * scale, -4 * scale)]), [(0.6, -0.8)])


@pytest.mark.parametrize(("name", "width"), [*((name, 2) for name in NAMES), ("cosine", 300)])
def test_a_row_does_not_depend_on_its_block(name, width):
    rows = np.random.default_rng(1).uniform(-1.5, 1.5, size=(67, width))
    rows.flags.writeable = False
    metric = pickle.loads(pickle.dumps(get_metric(name)))
    whole = metric.embed(rows, int)
    assert whole.flags.c_contiguous
    assert whole.shape == (67, metric.embedded_features(width))
    pieces = [metric.embed(piece, int) for piece in np.split(rows, [0, 1, 4, 21])]
    assert np.vstack(pieces).tobytes() == whole.tobytes()


@pytest.mark.parametrize("name", NAMES)
def test_to_distance_is_monotone_and_keeps_infinity(name):
    starts = np.random.default_rng(2).uniform(0, 4, 200)
    neighbours = (starts.view(np.int64)[:, None] + np.arange(200)).view(np.float64)
    keys = np.sort(np.r_[0, neighbours.ravel(), 4, 4.0000001, np.inf])
    keys.flags.writeable = False
    found = get_metric(name).to_distance(keys)
    assert (np.diff(found) >= 0).all()
    assert (found[0], found[-1]) == (0, np.inf)
    assert get_metric(name).to_distance(keys[7]) == found[7]


@pytest.mark.parametrize(
    ("name", "rows", "message"),
    [
        ("haversine", [(0, 0), (48.8, 2.3)], "Row 101.*great_circle"),
        ("haversine", [(0.5, 100)], "Row 100.*great_circle"),
        ("great_circle", [(120, 30)], "Row 100.*swapped"),
        ("great_circle", [(10, -9999)], "NaN"),
        ("great_circle", [(1, 2, 3)], "needs 2 features"),
    ],
)
def test_rows_outside_the_domain_are_named(name, rows, message):
    with pytest.raises(ValueError, match=message):
        embed(name, rows)


def test_coordinate_step_is_in_the_metrics_units():
    assert get_metric("euclidean").coordinate_step(np.array([5e5, 5.4e6])) == 0.5
    assert get_metric("great_circle").coordinate_step(np.array([50, 170])) == pytest.approx(
        1.697, abs=1e-3
    )
    assert get_metric("haversine").coordinate_step(np.array([1.0, 3.0])) == 2.0**-22
    assert get_metric("cosine").coordinate_step(np.array([1e9])) == 2.0**-47


def test_names():
    assert [get_metric(alias).name for alias in ("l2", "l1")] == ["euclidean", "manhattan"]
    for unknown in ("nearness", "callable", ["l2"]):
        with pytest.raises(ValueError, match=r"euclidean.*great_circle"):
            get_metric(unknown)
