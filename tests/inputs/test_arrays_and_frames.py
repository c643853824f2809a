"""Bare arrays, DataFrames and weights."""

import tracemalloc

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from scipy import sparse

import dask_hclust as dh
from tests.inputs.reading import assert_reads, assert_reads_like_the_fit, fit

ROWS = np.random.default_rng(0).normal(size=(12, 3))
FRAME = pd.DataFrame(ROWS, columns=list("abc"), index=pd.Index(np.arange(12) * 10, name="id"))


@pytest.mark.parametrize("array", [ROWS, np.asfortranarray(ROWS), ROWS.astype("f4"), ROWS > 0])
def test_any_numpy_array(array):
    assert_reads(array, array)
    labels = fit(array).labels
    assert (dict(labels.sizes), labels.chunks) == ({"point": 12}, None)


def test_an_array_is_not_copied_whole():
    """But for the k-d tree's own copy, which has its boxes beside it."""
    rows = np.linspace(0, np.arange(40.0), 100_000)
    dh.core_distances(rows[:5000])  # compiles
    tracemalloc.start()
    with pytest.raises(MemoryError):
        fit(rows, memory_limit=1000)
    when_refused = tracemalloc.get_traced_memory()[1]
    dh.core_distances(rows, n_threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert when_refused < rows.nbytes / 2
    assert peak < 2 * rows.nbytes


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_lists_and_matrices():
    for data in (ROWS.tolist(), np.matrix(ROWS), np.ma.array(np.matrix(ROWS))):
        assert_reads(data, ROWS)


def test_masks_survive():
    masked = np.ma.masked_greater(ROWS, 1)
    lazy = da.from_array(masked, chunks=(5, 1))
    for data in (masked, list(masked), lazy):
        assert_reads(data, masked.filled(np.nan))
    assert fit(lazy).labels.chunks == ((5, 5, 2),)


def test_unknown_lengths_are_counted():
    array = da.from_array(ROWS, chunks=(5, 2))
    assert_reads(array[array[:, 0] > 0], ROWS[ROWS[:, 0] > 0])
    with pytest.raises(ValueError, match=r"declares a chunk of \d rows"):
        fit(array.rechunk((5, 3)).map_blocks(lambda block: block[1:], meta=ROWS[:0]))


def test_merging_long_columns_does_not_make_huge_blocks():
    fitted, new = np.eye(50), da.zeros((10**7, 50), chunks=(-1, 1))
    labels = fit(fitted).hclust.predict(new, fitted=fitted).labels
    assert sum("hclust-answer" in str(key) for key in labels.data.dask) >= new.nbytes / 2**27


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (ROWS[:, 0], {}, r"reshape\(-1, 1\)"),
        (FRAME.a, {}, "to_frame"),
        (np.ones((2, 2, 2)), {}, "feature_dim"),
        (ROWS[:0], {}, "no rows"),
        ([], {}, "no rows"),
        (FRAME[:0], {}, "no rows"),
        (ROWS[:, :0], {}, "no features"),
        (FRAME[[]], {}, "no features"),
        ([[1, 2], [3]], {}, "same length"),
        ([["a", "b"]], {}, "text"),
        (ROWS.astype(complex), {}, "complex"),
        ([[1, 2], [3, "n/a"]], {}, "row 1 has 'n/a'"),
        (np.zeros((3, 2), "M8[s]"), {}, "dates"),
        (sparse.eye_array(99).tocsr(), {"columns": [0]}, "no named columns"),
        ({"a": 1}, {}, "from a dict"),
        (ROWS, {"feature_dim": "band"}, "no meaning"),
        (FRAME, {"feature_dim": "a"}, "no meaning"),
        (FRAME.assign(city="Oslo"), {}, "'city' holds text"),
        (FRAME.assign(kind=pd.Categorical([1] * 12)), {}, "'kind' holds categories"),
        (ROWS, {"metric": "great_circle"}, "needs 2 features"),
        (FRAME, {"metric": "great_circle"}, "Cannot tell which"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(data, **options)


@pytest.mark.parametrize(
    ("data", "features", "message"),
    [
        (FRAME, ["a", "z"], r"lack the features \['z'\]"),
        (ROWS, ["a", "b"], "3 features, but the fit used 2"),
    ],
)
def test_new_points_must_have_the_fits_features(data, features, message):
    fitted = pd.DataFrame(ROWS[:, :2], columns=features)
    with pytest.raises(ValueError, match=message):
        fit(fitted).hclust.predict(data, fitted=fitted)


@pytest.mark.parametrize("wrap", [lambda frame: frame, lambda frame: dd.from_pandas(frame, 3)])
def test_a_frame_keeps_its_index_and_nulls_become_nan(wrap):
    frame = wrap(FRAME.assign(n=pd.array([None, *range(11)], "Int64"), note="text"))
    assert_reads(frame, np.c_[[np.nan, *range(11)], ROWS[:, 0]], columns=["n", "a"])
    assert_reads_like_the_fit(frame, frame[["n", "a"]])
    result = fit(frame, columns=["n", "a"])
    assert result.features == ["n", "a"]
    assert_array_equal(result.point, FRAME.index)
    assert FRAME.index.name == "id"


def test_a_filtered_dask_frame_with_empty_partitions():
    frame, kept = dd.from_pandas(FRAME, 6), FRAME[FRAME.a > 0.5]
    assert_reads(frame[frame.a > 0.5], kept)
    assert_array_equal(fit(frame[frame.a > 0.5]).point, kept.index)


def test_a_dask_frame_that_changes_order_is_refused():
    rng = np.random.default_rng(0)
    frame = dd.from_pandas(FRAME, 1).map_partitions(
        lambda part: part.iloc[rng.permutation(len(part))], meta=FRAME[:0]
    )
    with pytest.raises(ValueError, match="persist"):
        fit(frame)


def test_a_multi_index_keeps_every_level():
    index = pd.MultiIndex.from_product([[1, 2], [3, 4], list("xyz")], names=["run", None, "k"])
    coords = fit(FRAME.set_axis(index))
    assert coords.indexes["point"].names == ["run", "point_level_1", "k"]
    assert coords.indexes["point"].tolist() == index.tolist()


@pytest.mark.parametrize(
    ("columns", "order"),
    [
        (["lon", "lat"], [1, 0]),
        (["Longitude", "name", "LATITUDE"], [2, 0]),
        (["pickup_lng", "population", "pickupLat"], [2, 0]),
        (["x_lon", "lat"], [1, 0]),
        (["0", "1"], [0, 1]),
    ],
)
def test_latitude_and_longitude_are_found_by_name(columns, order):
    frame = pd.DataFrame(ROWS[:, : len(columns)], columns=columns)
    assert_reads(frame, ROWS[:, order], "great_circle")
    assert fit(frame, "great_circle").features == [columns[at] for at in order]


def test_doubtful_latitudes_are_not_taken_silently():
    with pytest.raises(ValueError, match="Cannot tell"):
        fit(pd.DataFrame(ROWS, columns=["from_lat", "to_lat", "lon"]), "haversine")
    for names in (["p", "q"], ["east", "lat"], ["lat", "depth"]):
        frame = pd.DataFrame(ROWS[:, :2], columns=names)
        with pytest.raises(ValueError, match="Cannot tell"):
            fit(frame, "great_circle")
    frame = pd.DataFrame(ROWS[:, :2], columns=["p", "q"])
    assert_reads(frame, ROWS[:, 1::-1], "great_circle", columns=["q", "p"])


COUNTS = np.arange(1, 13)


@pytest.mark.parametrize(
    "weights",
    [
        COUNTS.tolist(),
        COUNTS.astype("f4"),
        da.from_array(COUNTS, 5),
        pd.Series(COUNTS, dtype="Int64"),
        pd.Series(COUNTS, FRAME.index),
        pd.Series(COUNTS, FRAME.index)[::-1],
        dd.from_pandas(pd.Series(COUNTS, FRAME.index)[::-1], 2, sort=False),
        dd.from_pandas(pd.Series(COUNTS, FRAME.index), 2),
        xr.DataArray(COUNTS),
    ],
)
def test_weights_become_counts(weights):
    assert_array_equal(fit(FRAME, sample_weight=weights).sample_weight.values, COUNTS, strict=True)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (-COUNTS, "negative"),
        (np.ma.masked_equal(COUNTS, 4), "row 3.*NaN"),
        (COUNTS[:5], r"shape \(12,\)"),
        (2, "shape"),
        (COUNTS * 1e18, "Scale"),
        (["a"] * 12, "text"),
        (pd.Series(COUNTS, FRAME.index + 1), "different labels"),
    ],
)
def test_bad_weights_are_named(weights, message):
    with pytest.raises((TypeError, ValueError), match=f"sample_weight.*{message}"):
        fit(FRAME, sample_weight=weights)


@pytest.mark.parametrize("wrap", [pd.Series, xr.DataArray, lambda s: dd.from_pandas(s, 2)])
def test_weights_are_not_paired_by_position_with_a_sorted_frame(wrap):
    frame = pd.DataFrame({"a": [3.0, 1, 2], "b": 0.0}).sort_values("a")
    with pytest.raises(ValueError, match="different labels"):
        fit(frame, sample_weight=wrap(pd.Series([1, 2, 3])))
