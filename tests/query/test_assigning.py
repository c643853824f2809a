"""Labels go back onto the data by its labels or by position, or are refused."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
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
        if frame.index.is_unique:
            joined = dask.compute(lazy.hclust.assign(moved))[0]
            assert_array_equal(joined.labels[frame.index], LABELS)
        else:
            with pytest.raises(ValueError, match="another order"):
                lazy.hclust.assign(moved)
    assert_array_equal(lazy.hclust.assign(frame[::-1], check_order=False).labels, LABELS)


def test_an_index_that_only_counts_rows_shows_no_order_unless_the_fit_was_shuffled():
    for index in ("repeats", "text", "times"):
        result = fit(FRAME.set_axis(INDEXES[index]))
        assert_array_equal(result.hclust.assign(FRAME.a).labels, LABELS)
    shuffled = fit(FRAME.sort_values("a"))
    assert_array_equal(shuffled.hclust.assign(FRAME).labels, shuffled.labels.sortby("point"))
    with pytest.raises(ValueError, match="another order"):
        shuffled.hclust.assign(pd.DataFrame({"text": ["a"] * 90}))


@pytest.mark.parametrize("fitted", [FRAME, FRAME.values, FRAME.astype("f4")], ids=range(3))
@pytest.mark.parametrize("wrap", [lambda frame: frame, lambda frame: in_parts(frame, 40)])
def test_rows_that_only_their_values_show_to_be_moved(fitted, wrap):
    result, data = fit(fitted), FRAME.assign(truth=LABELS, note="text")
    moved = data.sort_values("a")
    for each in (moved, moved[["b", "truth"]].rename(columns={"b": "renamed"})):
        with pytest.raises(ValueError, match="another order"):
            result.hclust.assign(wrap(each.reset_index(drop=True)))
    [joined] = dask.compute(result.hclust.assign(wrap(moved)))
    assert_array_equal(joined.labels, joined.truth)
    scaled = wrap((FRAME - FRAME.mean()).assign(note="text"))  # the same names, but other values
    assert_array_equal(dask.compute(result.hclust.assign(scaled))[0].labels, LABELS)


def test_values_overrule_an_index_that_was_reset_before_the_fit():
    moved = FRAME.sort_values("a")
    result = fit(moved.reset_index(drop=True))
    assert_array_equal(result.hclust.assign(moved).labels, result.labels)


def test_a_column_of_vectors_shows_the_order():
    documents = pd.DataFrame({"text": range(90), "vector": list(FRAME.values)})
    result = fit(np.stack(documents.vector))
    assert_array_equal(result.hclust.assign(documents[["text"]][::-1]).labels, LABELS)
    with pytest.raises(ValueError, match="another order"):
        result.hclust.assign(documents[::-1].reset_index(drop=True))


def test_a_result_without_digests_checks_its_fingerprint():
    result = fit(FRAME)
    del result.attrs["feature_digests"]
    assert_array_equal(result.hclust.assign(FRAME).labels, LABELS)
    assert_array_equal(result.hclust.assign(FRAME[::-1]).labels, LABELS[::-1])
    with pytest.raises(ValueError, match="another order"):
        result.hclust.assign(FRAME[::-1].reset_index(drop=True))


def test_plots_pair_rows_as_assign_does():
    def drawn(result, points):
        lines = result.hclust.plot_points(points, ax=Figure().subplots()).lines
        return [sorted(line.get_xydata().tolist()) for line in lines]

    for result in (fit(FRAME), fit(FRAME.values)):
        assert drawn(result, FRAME.sort_values("a")) == drawn(result, FRAME)
        with pytest.raises(ValueError, match="another order"):
            drawn(result, FRAME.values[::-1])
        assert drawn(result, FRAME.values * 2)  # other coordinates pair by position
    result = fit(CUBE, feature_dim="band")
    assert drawn(result, CUBE[::-1]) == drawn(result, CUBE)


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
    flipped = result.hclust.assign(cube.sortby("y", ascending=False))
    assert_array_equal(flipped.labels, LABELS.reshape(9, 10)[::-1])
    for moved in (cube.assign_coords(y=cube.y + 0.5), cube.isel(x=slice(None, None, -1))):
        with pytest.raises(ValueError, match="another order"):
            result.hclust.assign(moved)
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
