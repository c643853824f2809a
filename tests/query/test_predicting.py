"""predict, nearest_cluster and membership, against dense tables of distances."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances

import dask_hclust as dh
from dask_hclust.kernels.runtime import system

pytestmark = pytest.mark.filterwarnings("ignore:.*pile of equal rows")

RNG = np.random.default_rng(0)
POINTS = np.vstack(
    [c + RNG.normal(size=(120, 2)) for c in [(20, 20), (25, 20), (22, 28)]]
    + [RNG.uniform(10, 36, (40, 2))]
)
NEW = RNG.uniform(12, 34, (500, 2))
ROUNDED = np.round(POINTS * 2) / 2
DISTANCES = {
    "euclidean": cdist,
    "manhattan": lambda a, b: cdist(a, b, "cityblock"),
    "chebyshev": lambda a, b: cdist(a, b, "chebyshev"),
    "cosine": lambda a, b: cdist(a, b, "cosine"),
    "great_circle": lambda a, b: 6_371_008.8 * haversine_distances(np.radians(a), np.radians(b)),
}


@pytest.fixture(scope="module")
def result():
    return dh.hdbscan(POINTS, min_cluster_size=20, min_samples=5)


def plain_arrival(result, table, counts=1):
    """(labels, join distances) from the distances of new rows to the fitted ones."""
    labels, leave = result.labels.values, result.leave_distance.values
    with_itself = np.column_stack([np.zeros(len(table)), np.repeat(table, counts, axis=1)])
    core = np.sort(with_itself, axis=1)[:, result.min_samples - 1]
    found, joins = [], []
    for distances, own_core in zip(table, core, strict=True):
        near = np.lexsort((labels, labels < 0, leave, distances))[0]
        joins.append(max(distances[near], own_core, leave[near]))
        inside = joins[-1] < result.cluster_birth_distance.values[labels[near]]
        found.append(labels[near] if inside else -1)
    return np.array(found), np.array(joins)


@pytest.mark.parametrize("metric", DISTANCES)
@pytest.mark.parametrize("min_samples", [1, 2, 6, 25])
def test_predict_follows_its_definition(metric, min_samples):
    counts = np.random.default_rng(1).integers(1, 4, len(POINTS))
    result = dh.hdbscan(
        POINTS, min_cluster_size=30, min_samples=min_samples, metric=metric, sample_weight=counts
    )
    labels, joins = plain_arrival(result, DISTANCES[metric](NEW, POINTS), counts)
    densest = result.node_last_distance.values[result.cluster_node.values][labels]
    predicted = result.hclust.predict(NEW, fitted=POINTS)
    assert (predicted.labels.values == labels).all()
    expected = np.minimum(densest / joins, 1) * (labels >= 0)
    np.testing.assert_allclose(predicted.probabilities, expected, rtol=1e-5)


def test_ties_do_not_depend_on_the_chunks():
    result, new = dh.hdbscan(ROUNDED, min_cluster_size=8, min_samples=3), np.round(NEW * 4) / 4
    chunked = da.from_array(new, chunks=(37, 1))
    expected, _ = plain_arrival(result, cdist(new, ROUNDED))
    assert (result.hclust.predict(new, fitted=ROUNDED).labels.values == expected).all()
    for ask in (result.hclust.predict, result.hclust.nearest_cluster, result.hclust.membership):
        xr.testing.assert_identical(ask(chunked, fitted=ROUNDED), ask(new, fitted=ROUNDED))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cluster_selection_method": "leaf"},
        {"cluster_selection_epsilon": 1.5},
        {"max_cluster_size": 60},
        {"resolution": 0.8},
        {"min_cluster_size": 200, "allow_single_cluster": True},
        {"min_cluster_size": 200, "allow_single_cluster": True, "cluster_selection_epsilon": 2},
        {"min_cluster_size": 1000},
        {"metric": "great_circle"},
        {"metric": "cosine"},
        {"sample_weight": np.arange(400) % 9 + 1},
    ],
    ids=lambda options: "-".join(options),
)
@pytest.mark.parametrize("points", [POINTS, ROUNDED, np.ones((400, 2))], ids=["", "ties", "equal"])
def test_fitted_rows_get_their_own_answers(points, options):
    points = points.copy()
    points[0, 0], points[7, 1] = np.nan, np.inf
    result = dh.hdbscan(points, **{"min_cluster_size": 10, "min_samples": 4, **options})
    predicted = result.hclust.predict(points, fitted=points)
    xr.testing.assert_equal(predicted, result[["labels", "probabilities", "outlier_scores"]])
    assert result.hclust.predict([[-60, 170]], fitted=points).labels.item() == -1

    usable, shares = result.labels > -2, result.hclust.membership(fitted=points)
    assert shares[~usable].isnull().all()
    assert (shares[usable] >= 0).all()
    np.testing.assert_allclose(shares[usable].sum("cluster", skipna=False), 1)
    assert (shares[usable].idxmax("cluster") == result.labels[usable]).all()

    filled = result.hclust.nearest_cluster(fitted=points).labels
    assert ((filled == result.labels) | (result.labels == -1)).all()
    assert (filled == -1).any() == (result.sizes["cluster"] == 0)


@pytest.mark.parametrize("metric", DISTANCES)
def test_nearest_cluster(metric):
    result = dh.hdbscan(POINTS, min_cluster_size=20, min_samples=5, metric=metric)
    members = result.labels.values >= 0
    table = DISTANCES[metric](NEW, POINTS[members])
    found = result.hclust.nearest_cluster(NEW, fitted=POINTS)
    assert (found.labels.values == result.labels.values[members][table.argmin(axis=1)]).all()
    np.testing.assert_allclose(found.distances, table.min(axis=1), rtol=1e-9, atol=1e-14)


def test_membership_follows_its_definition(result):
    table = cdist(NEW, POINTS)
    labels, joins = plain_arrival(result, table)
    gaps = np.array([table[:, result.labels == c].min(axis=1) for c in result.cluster.values])
    birth = result.cluster_birth_distance.values[gaps.argmin(axis=0)]
    noise = np.where(labels < 0, np.minimum(birth, joins), birth)
    weights = np.vstack([noise, joins + gaps - table.min(axis=1)]) ** -2
    shares = result.hclust.membership(NEW, fitted=POINTS)
    np.testing.assert_allclose(shares.T, weights / weights.sum(axis=0), rtol=1e-9)


def test_lazy_input_is_read_only_where_asked(result):
    reads = []
    new = da.from_array(NEW, chunks=(100, 2)).map_blocks(
        lambda block: reads.append(1) or block, meta=np.empty((0, 0))
    )
    predicted = result.hclust.predict(new, fitted=POINTS)
    assert not reads
    assert predicted.labels.chunks == ((100,) * 5,)
    predicted.isel(point=slice(100)).compute()
    assert len(reads) == 1


def test_unknown_lengths_and_empty_chunks(result):
    new = NEW[np.argsort(NEW[:, 0])]
    new[-150:, 1] = np.nan
    lazy = da.from_array(new, chunks=(100, 2))
    predicted = result.hclust.predict(lazy[lazy[:, 0] > 22], fitted=POINTS)
    xr.testing.assert_equal(predicted, result.hclust.predict(new[new[:, 0] > 22], fitted=POINTS))


def test_membership_of_a_lazy_result_comes_in_bounded_chunks(monkeypatch):
    monkeypatch.setattr("dask_hclust.query.answers.BLOCK_VALUES", 200)
    cube = xr.DataArray(POINTS.reshape(2, 200, 2), dims=("y", "x", "band"), coords={"y": [5, 6]})
    ask = {"fitted": cube, "feature_dim": "band"}
    result = dh.hdbscan(cube, feature_dim="band", min_cluster_size=20)
    shares = result.chunk().hclust.membership(**ask)
    assert shares.dims == ("y", "x", "cluster")
    assert np.prod(shares.data.chunksize) <= 200
    xr.testing.assert_identical(shares, result.hclust.membership(**ask))


def test_a_cube_from_zarr_against_a_fitted_matrix(result, tmp_path):
    cube = xr.DataArray(NEW.T.reshape(2, 20, 25), dims=("band", "y", "x"), coords={"y": range(20)})
    cube.chunk(y=7, band=1).to_dataset(name="v").to_zarr(tmp_path / "new", consolidated=False)
    predicted = result.hclust.predict(tmp_path / "new", fitted=POINTS, feature_dim="band")
    assert predicted.labels.dims == ("y", "x")
    assert predicted.y.equals(cube.y)
    expected = result.hclust.predict(NEW, fitted=POINTS).labels.values
    assert (predicted.labels.values.ravel() == expected).all()


def test_columns_are_matched_by_name(result):
    frame = pd.DataFrame(POINTS, columns=["a", "b"])
    new = pd.DataFrame({"b": NEW[:, 1], "note": "text", "a": NEW[:, 0]}, index=range(7, 507))
    named = dh.hdbscan(frame, min_cluster_size=20, min_samples=5)
    for fit, fitted in [(named, frame[["b", "a"]]), (named, POINTS), (result, frame)]:
        labels = fit.hclust.predict(new, fitted=fitted).labels
        assert labels.point[0] == 7
        assert (labels.values == result.hclust.predict(NEW, fitted=POINTS).labels.values).all()


def test_a_selection_from_optics_predicts(result):
    selected = dh.optics(POINTS, min_samples=5, start=9).hclust.select(min_cluster_size=20)
    expected = result.hclust.predict(NEW, fitted=POINTS)
    xr.testing.assert_identical(selected.hclust.predict(NEW, fitted=POINTS), expected)


@pytest.mark.parametrize(
    "fitted", [POINTS[::-1], POINTS[:, ::-1], POINTS[1:], POINTS.astype("f4"), NEW]
)
def test_the_wrong_fitted_is_refused(result, fitted):
    with pytest.raises(ValueError, match="not the input of this result"):
        result.hclust.predict(NEW, fitted=fitted)


def test_other_mistakes_are_named(result):
    with pytest.raises(ValueError, match="have 1 features"):
        result.hclust.predict(NEW[:, :1], fitted=POINTS)
    with pytest.raises(ValueError, match="feature_dim"):
        result.hclust.predict(NEW, fitted=POINTS, feature_dim="band")
    with pytest.raises(ValueError, match="overflow"):
        result.hclust.predict([[1e300, 0]], fitted=POINTS)
    with pytest.raises(ValueError, match="no labels"):
        dh.optics(POINTS).hclust.predict(NEW, fitted=POINTS)
    with pytest.raises(ValueError, match="attributes"):
        result.drop_attrs().hclust.membership(fitted=POINTS)
    with pytest.raises(ValueError, match="sliced"):
        result.isel(cluster=[1, 0]).hclust.predict(NEW, fitted=POINTS)


def test_an_empty_batch_gives_an_empty_answer(result, tmp_path):
    frame = pd.DataFrame(NEW, columns=["a", "b"])
    frame[:0].to_csv(tmp_path / "t.csv", index=False)
    filtered = dd.from_pandas(frame, 2).query("a < 0")
    for new in ([], NEW[:0], frame[:0], pd.DataFrame(), filtered, tmp_path / "t.csv"):
        assert result.hclust.predict(new, fitted=POINTS).labels.values.shape == (0,)
        assert result.hclust.membership(new, fitted=POINTS).values.shape == (0, 4)


def test_a_dask_frames_columns_wait_for_the_answer(result):
    reads, frame = [], dd.from_pandas(pd.DataFrame(NEW, columns=["a", "b"]), 2)
    frame["a"] = frame.a.map(lambda value: reads.append(1) or value, meta=("a", "f8"))
    labels = result.hclust.predict(frame, fitted=POINTS).labels
    assert not reads
    np.testing.assert_array_equal(labels, result.hclust.predict(NEW, fitted=POINTS).labels)


def test_chunks_that_are_not_as_declared_are_refused(result):
    for cut in (np.s_[:, :1], np.s_[1:]):
        wrong = da.from_array(NEW, (100, 2)).map_blocks(lambda b, cut=cut: b[cut], dtype=float)
        with pytest.raises(ValueError, match="declares"):
            result.hclust.predict(wrong, fitted=POINTS).compute()


def test_one_flat_row_is_not_told_to_become_a_column(result):
    with pytest.raises(ValueError, match=r"pass \[point\]") as refusal:
        result.hclust.predict(NEW[0], fitted=POINTS)
    assert "reshape" not in str(refusal.value)


def test_a_zero_row_is_left_out_under_cosine():
    points = np.vstack([[0, 0], POINTS])
    with pytest.warns(UserWarning, match="all zeros"):
        result = dh.hdbscan(points, metric="cosine")
    with pytest.warns(UserWarning, match="all zeros"):
        predicted = result.hclust.predict(points, fitted=points)
    expected = [-3, *dh.hdbscan(POINTS, metric="cosine").labels.values]
    assert result.labels.values.tolist() == predicted.labels.values.tolist() == expected


@pytest.mark.parametrize("question", ["predictor", "membership"])
def test_a_fit_too_large_to_hold_is_refused_unread(result, question, monkeypatch):
    room = system.Room(8 << 30, "this machine has free", "Free some")
    monkeypatch.setattr(system, "least_room", lambda: room)
    huge = result.assign_attrs(fingerprint="1000000000x2-0")
    with pytest.raises(MemoryError, match=r"needs about 1\d\d\.\d+ GiB.* free 8\.0 GiB"):
        getattr(huge.hclust, question)(*[NEW][: question == "membership"], fitted="never opened")


def test_a_table_too_large_is_refused_unless_it_is_lazy(result):
    new = np.tile(NEW, (40, 1))
    with dask.config.set({"hclust.query-memory": "200kB"}):
        with pytest.raises(MemoryError, match=r"The answer needs about .* allows 195"):
            result.hclust.membership(new, fitted=POINTS)
        assert result.hclust.membership(da.from_array(new), fitted=POINTS).shape == (20_000, 4)


def test_fitted_points_of_unknown_length_are_read_once(result):
    reads, meta = [], POINTS[:0]
    fitted = da.from_array(POINTS, (100, 2)).map_blocks(
        lambda block: (reads.append(1), block)[1], chunks=((np.nan,) * 4, (2,)), meta=meta
    )
    found = result.hclust.predict(NEW, fitted=fitted)
    assert len(reads) == 4
    xr.testing.assert_identical(found, result.hclust.predict(NEW, fitted=POINTS))
