"""What is not certain is refused, and following the refusal's advice works."""

import decimal
import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars
import pytest
import xarray as xr
import zarr
from scipy import sparse
from scipy.spatial.distance import cdist, pdist

import dask_hclust as dh
from tests.inputs.reading import PLACES, ROWS, SPHERE, assert_reads, read

COUNTS = np.arange(30) % 4 + 1


@pytest.mark.parametrize(
    "name", ["id", "ID", "source_id", "userId", "index", "level_0", "Unnamed: 0", "cell_index"]
)
def test_identifiers_are_no_features(name):
    frame = PLACES.assign(**{name: np.arange(30)})
    frame.to_parquet("t.parquet")
    dataset = xr.Dataset({key: ("n", column) for key, column in frame.items()})
    for data in (frame, "t.parquet", dataset, dataset.to_dataarray("feature").astype(int)):
        with pytest.raises(ValueError, match=r"identify.*columns=\['lat', 'lon'\]"):
            read(data)
    with pytest.raises(ValueError, match="identify"):
        read(dataset, "earth")
    assert_reads(frame, frame.values, columns=list(frame))
    assert_reads(frame, metric=SPHERE)


def test_an_index_with_fractions_is_a_measure():
    assert_reads(PLACES.set_axis(["heat_index", "lipid"], axis=1))


@pytest.mark.parametrize("weights", [lambda f: f.n, lambda f: f.n * 2, lambda f: f.n.values])
def test_weights_are_no_feature(weights):
    frame = PLACES.assign(n=COUNTS)
    with pytest.raises(ValueError, match=r"sample_weight='n'.*columns="):
        read(frame, sample_weight=weights(frame))
    assert_reads(frame, sample_weight="n")
    assert_reads(frame, frame.values, sample_weight=weights(frame), columns=list(frame))


@pytest.mark.parametrize("name", ["lat_dir", "N/S", "hemisphere", "GPSLongitudeRef", "DE-"])
def test_a_hemisphere_apart_from_the_coordinates(name):
    frame = PLACES.assign(**{name: "S"})
    with pytest.raises(ValueError, match=r"hemisphere.*columns=\['lat', 'lon'\]"):
        read(frame, SPHERE)
    assert_reads(frame, metric=SPHERE, columns=["lat", "lon"])


def test_bare_values_after_a_fit_that_reordered_its_columns():
    frame = PLACES[["lon", "lat"]]
    result = dh.hdbscan(frame, metric=SPHERE)
    with pytest.raises(ValueError, match="no names"):
        result.hclust.predict(frame.values, fitted=frame)
    answer = result.hclust.predict(frame.values, fitted=frame.values)  # in the order of `fitted`
    np.testing.assert_array_equal(answer.labels, result.labels)


TICKS = 2**60 + np.arange(30)


@pytest.mark.parametrize(
    "data",
    [
        TICKS[:, None],
        da.from_array(TICKS[:, None], 7),
        [[int(tick), None] for tick in TICKS],
        pd.DataFrame({"a": TICKS, "b": TICKS}),
        pd.DataFrame({"a": pd.array([None, *TICKS[1:]], "Int64"), "b": 0.5}),
        pd.DataFrame({"a": [decimal.Decimal(int(tick)) for tick in TICKS]}),
        pd.DataFrame({"a": list(TICKS[:, None])}),
        polars.DataFrame({"a": [None, *TICKS[1:].tolist()]}),
        xr.Dataset({"a": ("n", TICKS), "b": ("n", ROWS[:, 0])}),
        xr.Dataset({"a": ("n", TICKS, {"nodata": -1})}),
    ],
    ids=range(10),
)
def test_integers_that_float64_would_round(data):
    with pytest.raises(ValueError, match=r"2\*\*53"):
        dh.dbscan(data, eps=2)


def test_large_integers_that_stay_apart():
    labels = dh.dbscan(2**60 + 1024 * np.c_[[0, 1, 2, 9]], eps=1024, min_samples=2).labels
    assert labels.values.tolist() == [0, 0, 0, -1]


def test_similarities_are_no_distances():
    alike = np.exp(-(distances := cdist(ROWS, ROWS)))
    nearest = np.argsort(distances, axis=1)[:, 1:9]
    lists = nearest, np.take_along_axis(alike, nearest, axis=1)
    for data in (alike, da.from_array(alike, 7), sparse.csr_array(alike * (alike > 0.1)), lists):
        with pytest.raises(ValueError, match="similarit"):
            dh.hdbscan(data, metric="precomputed")
    with pytest.raises(ValueError, match="similarit"):
        dh.hdbscan(ROWS, metric=lambda a, b: np.exp(-np.abs(a - b).sum()))
    with pytest.raises(ValueError, match="squareform"):
        dh.hdbscan(pdist(ROWS), metric="precomputed")
    np.fill_diagonal(distances, np.inf)
    labels = dh.hdbscan(distances, metric="precomputed").labels
    np.testing.assert_array_equal(labels, dh.hdbscan(ROWS).labels)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"metric": "chebyshev"},
        {"metric": "sqeuclidean"},
        {"by": [0] * 500},
        {"mst_on": "cells"},
    ],
    ids=str,
)
def test_points_exactly_eps_apart_after_scale_are_neighbours(options):
    steps = np.c_[np.zeros(500), 10 + 60 * np.r_[0:499, 500]]
    result = dh.dbscan(steps, eps=1, min_samples=2, scale=[1, 60], **options)
    assert result.labels.values.tolist() == [0] * 499 + [-1]
    cut = dh.hdbscan(steps, min_samples=2, scale=[1, 60], **options).hclust.cut(1)
    assert cut.values.tolist() == [0] * 499 + [-1]


def test_weights_and_keys_of_a_query_stay_with_their_rows():
    rng = np.random.default_rng(0)
    visits = polars.DataFrame({name: rng.integers(30, size=9000) for name in ("x", "y", "site")})
    query = visits.lazy().group_by("x", "y").agg(polars.len(), polars.col("site").min())
    options = {"min_samples": 30, "sample_weight": "len", "by": "site"}
    found = [np.sort(dh.core_distances(data, **options)) for data in (query, query.collect())]
    np.testing.assert_array_equal(*found)


@pytest.mark.parametrize(
    "options", [lambda f: {"sample_weight": "n"}, lambda f: {"by": f.n}, lambda f: {"by": f.n % 2}]
)
def test_a_dask_frame_whose_rows_move_under_the_same_index(options):
    rng, rows = np.random.default_rng(0), PLACES.assign(n=COUNTS)
    frame = dd.from_pandas(rows, 1).map_partitions(
        lambda part: part.iloc[rng.permutation(30)].reset_index(drop=True), meta=rows[:0]
    )
    with pytest.raises(ValueError, match="persist"):
        dh.hdbscan(frame, columns=["lat", "lon"], **options(frame))


@pytest.mark.parametrize(
    "wrap", [pd.DataFrame, polars.from_pandas, lambda f: dd.from_pandas(f, 2), xr.Dataset]
)
def test_a_pickled_estimator_holds_only_its_features(wrap):
    frame = PLACES.assign(note=[f"private {n}" for n in range(30)])
    model = dh.HDBSCAN(metric=SPHERE).fit(data := wrap(frame))
    pickled = pickle.dumps(model)
    assert b"private" not in pickled
    np.testing.assert_array_equal(pickle.loads(pickled).predict(data), model.labels_)


def test_read_options_are_checked_and_remembered():
    for options, message in (({"sep": ";"}, "for text files"), ({"colour": 1}, "takes only")):
        with pytest.raises(ValueError, match=message):
            read(ROWS, read_options=options)
    zarr.create_array("a.zarr", shape=(30, 2), chunks=(6, 2), dtype="f8")[:24] = ROWS[:24]
    result = dh.hdbscan("a.zarr", read_options={"absent_chunks": "missing"}, store="out")
    assert result.labels.values[24:].tolist() == [-3] * 6
    assert result.hclust.summary("a.zarr").sizes["feature"] == 2
    with pytest.raises(ValueError, match="absent"):
        result.hclust.predict("a.zarr", fitted="a.zarr")
    again = result.hclust.predict(
        "a.zarr", fitted="a.zarr", read_options={"absent_chunks": "missing"}
    )
    np.testing.assert_array_equal(again.labels, result.labels)
