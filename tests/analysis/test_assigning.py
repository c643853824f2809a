"""Labels go back onto the data by position, or are refused."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import dask_hclust as dh

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(90, 2)) + 20 * RNG.integers(3, size=(90, 1)), columns=[*"ab"])
LABELS = dh.hdbscan(FRAME, min_cluster_size=15).labels.values
CUBE = xr.DataArray(FRAME.values.reshape(9, 10, 2), {"y": np.arange(9)}, ("y", "x", "band"))
INDEXES = {
    "counter": FRAME.index,
    "repeats": pd.Index(np.arange(90) % 30),
    "shuffled": pd.Index(RNG.permutation(90)),
    "text": pd.Index([f"ship {n % 7}" for n in range(90)], name="ship"),
    "times": pd.date_range("2020", periods=90, tz="UTC"),
}


def fit(data, **options):
    return dh.hdbscan(data, min_cluster_size=15, **options)


def in_parts(frame, *stops):
    bounds = [0, *stops, len(frame)]
    return dd.from_map(lambda at: frame.iloc[bounds[at] : bounds[at + 1]], range(len(stops) + 1))


@pytest.mark.parametrize("index", INDEXES)
def test_frames_in_any_partitions(index, tmp_path):
    frame = FRAME.set_axis(INDEXES[index])
    lazy = fit(in_parts(frame, 30, 60), store=tmp_path / "store")
    for result in (fit(frame), lazy, dh.open_result(tmp_path / "store")):
        pd.testing.assert_frame_equal(result.hclust.assign(frame), frame.assign(labels=LABELS))
        for data in (in_parts(frame, 30, 60), in_parts(frame, 7, 7, 80)):
            joined = result.hclust.assign(data, {"labels": "c", "probabilities": "p"})
            assert joined.npartitions == data.npartitions
            assert joined.dtypes["c"] == np.int32
            assert_array_equal(joined.c.compute(), LABELS)
            assert_array_equal(joined.compute().p, result.probabilities)
    for moved in (frame.iloc[::-1], in_parts(frame.sort_values("a"), 40)):
        with pytest.raises(ValueError, match="another order"):
            lazy.hclust.assign(moved)
    assert_array_equal(lazy.hclust.assign(frame[::-1], check_order=False).labels, LABELS)


def test_an_index_that_only_counts_rows_shows_no_order_unless_the_fit_was_shuffled():
    for index in ("repeats", "text", "times"):
        result = fit(FRAME.set_axis(INDEXES[index]))
        assert_array_equal(result.hclust.assign(FRAME.a).labels, LABELS)
    with pytest.raises(ValueError, match="another order"):
        fit(FRAME.sort_values("a")).hclust.assign(FRAME)


def test_parquet_files_whose_index_starts_again(tmp_path):
    for part in range(3):
        FRAME[30 * part : 30 * part + 30].to_parquet(tmp_path / f"{part}.parquet", index=False)
    frame = dd.read_parquet(tmp_path)
    for result in (fit(frame), fit(tmp_path), fit(FRAME)):
        for data in (frame, frame[["a"]], frame.repartition(npartitions=2)):
            assert_array_equal(result.hclust.assign(data).labels.compute(), LABELS)
        for data in (frame.sort_values("a"), frame.set_index("a"), frame.sample(frac=1.0)):
            with pytest.raises(ValueError, match="another order"):
                result.hclust.assign(data)


def test_divisions_are_kept_and_a_frame_that_changes_is_refused():
    result, frame, order = fit(FRAME), dd.from_pandas(FRAME, 3), [1]
    assert result.hclust.assign(frame).divisions == frame.divisions
    joined = result.hclust.assign(dd.from_map(lambda _: FRAME.iloc[:: order[0]], [0]))
    order[0] = -1
    with pytest.raises(ValueError, match="persist"):
        joined.compute()


@pytest.mark.parametrize("lazy", [False, True])
def test_xarray_data(lazy):
    result = fit(CUBE if lazy else CUBE.chunk(y=2), feature_dim="band")
    cube = (CUBE.chunk(x=4) if lazy else CUBE).transpose("band", "x", "y")
    for data in (cube, cube.to_dataset("band")):
        labels = result.hclust.assign(data).labels
        assert labels.chunks == (((9,), (4, 4, 2)) if lazy else None)
        assert_array_equal(labels, LABELS.reshape(9, 10))
        assert labels.attrs == result.labels.attrs
    with pytest.raises(ValueError, match=r"coordinate 'y'.*another order"):
        result.hclust.assign(cube.sortby("y", ascending=False))
    with pytest.raises(ValueError, match="sizes"):
        result.hclust.assign(cube.isel(x=slice(9)))
    with pytest.raises(ValueError, match="one dimension"):
        result.hclust.assign(FRAME)


def test_the_answer_shares_nothing_with_the_result():
    result = fit(CUBE, feature_dim="band")
    result.hclust.assign(CUBE.to_dataset("band")).labels[...] = 9
    assert_array_equal(result.labels.values.ravel(), LABELS)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((FRAME.values,), "not ndarray"),
        ((FRAME[1:],), "89 rows, but the fit had 90"),
        ((in_parts(FRAME[1:], 9),), "89 rows"),
        ((FRAME.assign(labels=0),), "'labels' twice"),
        ((FRAME, "ordering"), "must name some of"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(FRAME).hclust.assign(*arguments)
