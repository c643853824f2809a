"""`summary` against pandas' groupby, and against shapes whose centres are known."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from scipy import sparse
from scipy.spatial.distance import cdist

import dask_hclust as dh

RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(400, 3)) + RNG.uniform(-30, 30, (8, 3))[RNG.integers(8, size=400)]
POINTS[[3, 77], 1] = np.nan, np.inf
FRAME = pd.DataFrame(POINTS, columns=list("xyz"))


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr("dask_hclust.query.summary.VALUES_AT_ONCE", 120)


def as_one_cluster(points, boxsize=(), **options):
    result = dh.dbscan(points, eps=1e9, min_samples=1, **options)
    if boxsize:  # the fit would be the same, but would compile kernels for this box
        result = result.assign_attrs(boxsize=boxsize)
    return result.hclust.summary(points).squeeze("cluster")


@pytest.mark.parametrize("weights", [None, RNG.integers(0, 4, 400), RNG.integers(1, 9, 400) / 4])
def test_the_table_is_that_of_a_groupby(weights):
    result = dh.hdbscan(FRAME, min_cluster_size=10, sample_weight=weights)
    table = result.hclust.summary(FRAME)
    assert table.feature.values.tolist() == list("xyz")
    np.testing.assert_array_equal(table["size"], result.cluster_size)
    np.testing.assert_array_equal(table.stability, result.cluster_stability)
    for label in result.cluster.values:
        rows, own = np.flatnonzero(result.labels == label), table.sel(cluster=label)
        mean = np.average(POINTS[rows], axis=0, weights=None if weights is None else weights[rows])
        np.testing.assert_allclose(own.centroid, mean, rtol=1e-13)
        np.testing.assert_array_equal(own.minimum, POINTS[rows].min(axis=0))
        np.testing.assert_array_equal(own.maximum, POINTS[rows].max(axis=0))
        assert own.densest_row == rows[result.core_distances.values[rows].argmin()]
        birth = result.cluster_birth_distance[label]
        assert own.persistence == 1 / result.leave_distance[rows].min() - 1 / birth


def test_no_form_of_the_input_changes_a_bit(tmp_path):
    result = dh.hdbscan(FRAME, min_cluster_size=10, store=tmp_path / "result")
    expected, reopened = result.hclust.summary(FRAME), dh.open_result(tmp_path / "result")
    FRAME.to_parquet(tmp_path / "points.parquet")
    lazy = da.from_array(POINTS, (37, 2))
    uncounted = dd.from_pandas(FRAME, 5).to_dask_array()
    forms = [POINTS, lazy, uncounted, tmp_path / "points.parquet"]
    for form in [*forms, dd.from_pandas(FRAME[["z", "x", "y"]], 3)]:
        for of in (result, reopened):
            xr.testing.assert_identical(of.hclust.summary(form), expected)
    with dask.config.set(num_workers=1):
        xr.testing.assert_identical(result.hclust.summary(FRAME), expected)
    options = {"processes": False, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, protocol="tcp://", **options) as cluster, Client(cluster):
        for form in (lazy, FRAME):
            xr.testing.assert_identical(reopened.hclust.summary(form), expected)


def test_each_chunk_is_read_once():
    read = []
    lazy = da.from_array(POINTS, (100, 3)).map_blocks(
        lambda block: read.append(len(block)) or block, meta=POINTS[:0]
    )
    dh.hdbscan(POINTS).hclust.summary(lazy)
    assert read == [100] * 4


def test_an_offset_costs_no_digits():
    steps = RNG.integers(0, 2**20, (300, 1))
    centroid = as_one_cluster(2.0**40 + steps / 2**12).centroid.item()
    assert centroid == 2.0**40 + steps.mean() / 2**12


def test_the_frame_has_a_row_for_each_cluster():
    hclust = dh.hdbscan(FRAME, columns=["z", "x"], min_cluster_size=10).hclust
    frame, table = hclust.summary(FRAME, as_frame=True), hclust.summary(FRAME)
    assert frame.index.name == "cluster"
    assert " ".join(frame) == (
        "size stability persistence densest_row "
        "z_centroid x_centroid z_minimum x_minimum z_maximum x_maximum"
    )
    np.testing.assert_array_equal(frame.x_maximum, table.maximum.sel(feature="x"))
    pd.testing.assert_frame_equal(hclust.summary(as_frame=True), frame.iloc[:, :4])


def test_what_a_result_lacks_is_left_out():
    places = {"centroid", "minimum", "maximum"}
    assert set(dh.dbscan(POINTS, eps=2).hclust.summary(POINTS)) == {"size", *places}
    few = dh.hdbscan(POINTS, variables=["labels"]).hclust.summary(POINTS)
    assert set(few) == {"size", "stability", "persistence", *places}
    result = dh.hdbscan(POINTS)
    cut = result.assign(labels=result.hclust.cut(5)).hclust.summary(POINTS)
    assert set(cut) == {"size", "densest_row", *places}
    assert cut["size"][0] == (result.hclust.cut(5) == 0).sum()


@pytest.mark.parametrize("metric", ["euclidean", "great_circle", "cosine"])
def test_all_noise_gives_an_empty_table(metric):
    hclust = dh.hdbscan(POINTS[:, :2], min_cluster_size=300, metric=metric).hclust
    assert hclust.summary(POINTS[:, :2], as_frame=True).shape == (0, 10)


def test_cubes_masks_and_sparse_rows():
    cube = xr.DataArray(POINTS.reshape(20, 20, 3), {"band": list("xyz")}, ("a", "b", "band"))
    expected = dh.hdbscan(POINTS).hclust.summary(POINTS).centroid.values
    result = dh.hdbscan(cube.chunk(a=7, b=9), feature_dim="band")
    np.testing.assert_array_equal(result.hclust.summary(cube.chunk(b=6)).centroid, expected)
    masked = np.ma.array(np.nan_to_num(POINTS, posinf=0), mask=~np.isfinite(POINTS))
    np.testing.assert_array_equal(dh.hdbscan(masked).hclust.summary(masked).centroid, expected)
    wide = sparse.csr_array(np.c_[POINTS[100:150], np.zeros((50, 70))])
    found, dense = (dh.hdbscan(x).hclust.summary(x) for x in (wide, wide.toarray()))
    np.testing.assert_array_equal(found.centroid, dense.centroid)


def test_refusals():
    hclust, holed = dh.hdbscan(POINTS).hclust, POINTS.copy()
    holed[:200] = np.nan
    for other in (POINTS[::-1], POINTS[1:], POINTS[:, :2], POINTS + 1e-9, holed):
        with pytest.raises(ValueError, match="not the input of this result"):
            hclust.summary(other)
    with pytest.raises(ValueError, match="sliced"):
        dh.hdbscan(POINTS).isel(point=slice(None, None, -1)).hclust.summary(POINTS)
    with pytest.raises(ValueError, match="no sample_weight"):
        dh.hdbscan(POINTS, sample_weight=[2] * 400, variables="labels").hclust.summary(POINTS)
    distances = cdist(POINTS[100:], POINTS[100:])
    with pytest.raises(ValueError, match="measured between"):
        dh.hdbscan(distances, metric="precomputed").hclust.summary(distances[1:])


@pytest.mark.parametrize(
    ("longitudes", "west", "centre", "east"),
    [
        ([179, -179, -178, 178, -179.5, -179.5], 178, -179.8333, -178),
        ([179, 181, 182, 178, 180.5, 180.5], 178, 180.1667, 182),
        ([359, 1, 357], 357, 359, 1),
        ([-0.1, 0.3], -0.1, 0.1, 0.3),
        ([178, 180], 178, 179, 180),
        ([-170, 194, 192], 190, 192, 194),
        ([100, 170, -120], 100, 170, -120),
    ],
)
def test_longitudes_keep_their_convention_over_the_date_line(longitudes, west, centre, east):
    places = pd.DataFrame({"lon": longitudes, "lat": 0.0})
    found = as_one_cluster(places, metric="great_circle").sel(feature="lon")
    assert (found.minimum, found.maximum) == (west, east)
    assert found.centroid == pytest.approx(centre, abs=1e-3)
    in_radians = as_one_cluster(np.radians(places), metric="haversine").sel(feature="lon")
    assert in_radians.centroid == pytest.approx(np.radians(centre), abs=1e-4)


def test_a_ring_around_the_pole_has_its_centre_there():
    ring = np.c_[np.full(360, -88.0), np.arange(-180, 180)]
    found = as_one_cluster(ring, metric="great_circle")
    assert found.centroid[0] == pytest.approx(-90)
    assert (found.minimum.values.tolist(), found.maximum.values.tolist()) == (
        [-88, -180],
        [-88, 179],
    )


@pytest.mark.parametrize("seed", range(8))
def test_a_cluster_moves_with_its_points_in_a_periodic_box(seed):
    rng = np.random.default_rng(seed)
    points, shift = rng.random((200, 3)) ** 2 * rng.uniform(0, 9.5, 3), rng.uniform(0, 10, 3)
    edge = -5 * (seed % 2)

    def moved(values):
        return np.where([True, True, False], (values + shift - edge) % 10 + edge, values)

    points[:, 0] = np.linspace(0, 1, 200) ** 2 * 9.5  # far more than half way round
    points[:, 1] /= 2
    found = as_one_cluster(moved(points), boxsize=[10, 10, 0])
    for name, plain in {"centroid": np.mean, "minimum": np.min, "maximum": np.max}.items():
        np.testing.assert_allclose(found[name], moved(plain(points, axis=0)), atol=1e-12)


def test_a_cluster_all_the_way_round_has_its_centre_where_most_of_it_is():
    points = np.r_[np.linspace(0, 9.99, 200), np.full(200, 9.9)][:, None]
    found = as_one_cluster(points, boxsize=[10])
    assert found.centroid.item() == pytest.approx(9.9, abs=0.01)
    assert (found.minimum, found.maximum) == (0, 9.99)


def test_a_long_row_does_not_turn_the_centre_of_directions():
    found = as_one_cluster(np.array([[1.0, 0], [0, 99]]), metric="cosine")
    np.testing.assert_allclose(found.centroid, [50 / 2**0.5] * 2)
    alike = as_one_cluster(np.array([[1.0, 2, 3], [10, 20, 30]]), metric="correlation")
    np.testing.assert_allclose(alike.centroid, [5.5, 11, 16.5])


def test_the_estimators_centroid_on_the_date_line():
    spots = RNG.normal(0, 0.1, (100, 2)) + np.repeat([[180, 10], [20, 0]], [60, 40], axis=0)
    places = pd.DataFrame({"lon": (spots[:, 0] + 180) % 360 - 180, "lat": spots[:, 1]})
    model = dh.HDBSCAN(20, metric="great_circle", store_centers="centroid").fit(places)
    np.testing.assert_allclose(np.abs(model.centroids_), [[180, 10], [20, 0]], atol=0.1)


@pytest.fixture
def visits():
    """Two stays at one place on the date line, a day apart."""
    seconds = np.repeat([0, 86_400], [40, 30]) + np.r_[:40, :30]
    when = pd.Timestamp("2024-03-01 12:00", tz="Asia/Tokyo") + pd.to_timedelta(seconds, "s")
    return pd.DataFrame({"time": when, "lon": [179.9999, -179.9999] * 35, "lat": 5.0})


def test_times_come_back_as_times(visits):
    hclust = dh.hdbscan(visits, metric="earth", scale={"time": 0.5}, min_cluster_size=25).hclust
    frame = hclust.summary(dd.from_pandas(visits, 3), as_frame=True)
    assert frame.time_minimum.astype(str).tolist() == ["2024-03-01 03:00:00", "2024-03-02 03:00:00"]
    assert frame.time_centroid[0] == pd.Timestamp("2024-03-01 03:00:19.5")
    np.testing.assert_allclose(frame[["lat_centroid", "lon_centroid"]].abs(), [[5, 180]] * 2)
    assert hclust.summary(visits).maximum.sel(feature="time")[1] == visits.time.max().timestamp()
    assert "metric='earth'" in repr(dh.hdbscan(visits, metric="great_circle", resolution=1).hclust)


def test_centres_are_in_the_points_own_units():
    stretch = np.array([1, 1024, 1])
    for metric in ("euclidean", "cosine"):
        plain = dh.hdbscan(POINTS, metric=metric).hclust.summary(POINTS)
        scaled = dh.hdbscan(POINTS * stretch, metric=metric, scale=stretch).hclust
        np.testing.assert_array_equal(
            scaled.summary(POINTS * stretch).centroid, plain.centroid * stretch
        )


def test_the_estimators_centres_have_unix_times(visits):
    model = dh.HDBSCAN(25, metric="earth", store_centers="both").fit(visits)
    for centres in (model.centroids_, model.medoids_):
        assert centres[0, 0] - visits.time[0].timestamp() == pytest.approx(19.5, abs=1)


def test_each_cluster_names_its_group():
    frame = FRAME.assign(ship=["a", "b"] * 199 + ["tiny", None])
    result = dh.hdbscan(frame, by="ship", min_cluster_size=8)
    assert "groups      3" in repr(result.hclust)
    for of in (result, result.assign(labels=result.hclust.cut(3))):
        table, rows = of.hclust.summary(frame, as_frame=True), frame.groupby(of.labels.values)
        assert table.group.tolist() == rows.ship.first().loc[0:].tolist()
        np.testing.assert_allclose(table.x_centroid, rows.x.mean().loc[0:])
    unnamed = dh.hdbscan(POINTS, by=frame.ship.values, min_cluster_size=8).hclust
    new = unnamed.predict(POINTS[:9], fitted=POINTS, by=frame.ship.values[:9])
    np.testing.assert_array_equal(new.labels, result.labels[:9])
