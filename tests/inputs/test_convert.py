"""Bare arrays, DataFrames and weights."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from scipy import sparse

from dask_hclust.inputs.points import Reading
from dask_hclust.inputs.reading import as_points
from dask_hclust.inputs.weights import with_counts
from dask_hclust.metrics import get_metric

ROWS = np.random.default_rng(0).normal(size=(12, 3))
FRAME = pd.DataFrame(ROWS, columns=list("abc"), index=pd.Index(np.arange(12) * 10, name="id"))


def convert(data, metric="euclidean", **options):
    return as_points(data, metric=get_metric(metric), **options)


@pytest.mark.parametrize("array", [ROWS, np.asfortranarray(ROWS), ROWS.astype("f4"), ROWS > 0])
def test_numpy_is_not_copied(array):
    points = convert(array)
    assert points.matrix is array
    assert (points.grid.dims, points.grid.shape, points.lazy) == (("point",), (12,), False)
    assert points.single_precision == (array.dtype == "f4")


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_lists_and_matrices_become_plain_arrays():
    for data in (ROWS.tolist(), np.matrix(ROWS), np.ma.array(np.matrix(ROWS))):
        assert_array_equal(convert(data).matrix[0], ROWS[0], strict=True)


def test_masks_survive():
    masked = np.ma.masked_greater(ROWS, 1)
    assert_array_equal(convert(masked).matrix.mask, masked.mask)
    assert_array_equal(convert(list(masked)).matrix.mask, masked.mask)
    lazy = convert(da.from_array(masked, chunks=(5, 1))).matrix
    assert lazy.chunks == ((5, 5, 2), (3,))
    assert_array_equal(lazy.compute().mask, masked.mask)


def test_unknown_lengths_stay_unknown():
    array = da.from_array(ROWS, chunks=(5, 2))
    points = convert(array[array[:, 0] > 0])
    kept = ROWS[ROWS[:, 0] > 0]
    assert points.grid.shape is None
    assert points.matrix.chunks[1] == (3,)
    assert_array_equal(points.matrix.compute(), kept)
    assert points.grid.with_rows(len(kept)).shape == (len(kept),)
    with pytest.raises(ValueError, match="declares 12 rows"):
        convert(array).grid.with_rows(11)


def test_merging_long_columns_does_not_make_huge_blocks():
    matrix = convert(da.zeros((10**7, 50), chunks=(-1, 1))).matrix
    assert max(matrix.chunks[0]) * 50 * 8 <= 2**27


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
        (FRAME, {"like": Reading(("a", "z"))}, r"lack the features \['z'\]"),
        (ROWS, {"like": Reading(("a", "b"))}, "3 features, but the fit used 2"),
        (ROWS, {"metric": "great_circle"}, "needs 2 features"),
        (FRAME, {"metric": "great_circle"}, "Cannot tell which"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        convert(data, **options)


@pytest.mark.parametrize("wrap", [lambda frame: frame, lambda frame: dd.from_pandas(frame, 3)])
def test_a_frame_keeps_its_index_and_nulls_become_nan(wrap):
    frame = FRAME.assign(n=pd.array([None, *range(11)], "Int64"), note="text")
    points = convert(wrap(frame), like=Reading(("n", "a")))
    assert points.features == ("n", "a")
    assert_array_equal(points.matrix, np.c_[[np.nan, *range(11)], ROWS[:, 0]])
    assert_array_equal(xr.Dataset(coords=points.grid.coords).point, FRAME.index)
    assert FRAME.index.name == "id"


def test_a_filtered_dask_frame_with_empty_partitions():
    frame = dd.from_pandas(FRAME, 6)
    points, kept = convert(frame[frame.a > 0.5]), FRAME[FRAME.a > 0.5]
    assert_array_equal(points.matrix, kept)
    assert_array_equal(points.grid.coords["point"], kept.index)


def test_a_dask_frame_that_changes_order_is_refused():
    rng = np.random.default_rng(0)
    frame = dd.from_pandas(FRAME, 1).map_partitions(
        lambda part: part.iloc[rng.permutation(len(part))], meta=FRAME[:0]
    )
    with pytest.raises(ValueError, match="persist"):
        convert(frame).matrix.compute()


def test_a_multi_index_keeps_every_level():
    index = pd.MultiIndex.from_product([[1, 2], [3, 4], list("xyz")], names=["cluster", None, "k"])
    coords = xr.Dataset(coords=convert(FRAME.set_axis(index)).grid.coords)
    assert coords.indexes["point"].names == ["cluster", "point_level_1", "k"]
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
    points = convert(pd.DataFrame(ROWS[:, : len(columns)], columns=columns), "great_circle")
    assert_array_equal(points.matrix, ROWS[:, order])
    assert points.features == tuple(columns[at] for at in order)


def test_doubtful_latitudes_are_not_taken_silently():
    with pytest.raises(ValueError, match="Cannot tell"):
        convert(pd.DataFrame(ROWS, columns=["from_lat", "to_lat", "lon"]), "haversine")
    for names in (["p", "q"], ["east", "lat"], ["lat", "depth"]):
        frame = pd.DataFrame(ROWS[:, :2], columns=names)
        with pytest.raises(ValueError, match="Cannot tell"):
            convert(frame, "great_circle")
    frame = pd.DataFrame(ROWS[:, :2], columns=["p", "q"])
    assert_array_equal(convert(frame, "great_circle", columns=["q", "p"]).matrix, ROWS[:, 1::-1])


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
    points = with_counts(convert(FRAME, sample_weight=weights), min_samples=5)
    assert_array_equal(points.weights, COUNTS, strict=True)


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
        convert(FRAME, sample_weight=weights)


@pytest.mark.parametrize("wrap", [pd.Series, xr.DataArray, lambda s: dd.from_pandas(s, 2)])
def test_weights_are_not_paired_by_position_with_a_sorted_frame(wrap):
    frame = pd.DataFrame({"a": [3.0, 1, 2], "b": 0.0}).sort_values("a")
    with pytest.raises(ValueError, match="different labels"):
        convert(frame, sample_weight=wrap(pd.Series([1, 2, 3])))
