"""Zarr, .npy and Parquet input."""

import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from dask_hclust.inputs.reading import as_points
from dask_hclust.metrics import get_metric

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

ROWS = np.round(np.random.default_rng(0).uniform(1, 9, size=(24, 2)), 2)
GAPPY = np.where(np.arange(24)[:, None] == 5, np.nan, ROWS)
PACKED = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 5.0, "_FillValue": -999}


def convert(data, **options):
    return as_points(data, metric=get_metric("euclidean"), **options)


@pytest.mark.parametrize("layout", [{"zarr_format": 2}, {"zarr_format": 3}, {"shards": (10, 2)}])
def test_a_relative_array_survives_chdir(layout, tmp_path, monkeypatch):
    monkeypatch.setattr("dask_hclust.inputs.chunking.BLOCK_VALUES", 20)
    array = zarr.create_array("a.zarr", shape=ROWS.shape, dtype="f8", chunks=(5, 1), **layout)
    array[:] = ROWS  # Zarr 3.1.1 loses chunks of a shard that come as data=
    opened = [convert(data) for data in (array, "a.zarr", f"file://{tmp_path}/a.zarr")]
    monkeypatch.chdir(tmp_path.parent)
    for points in opened:
        assert points.source == (str(tmp_path / "a.zarr"),)
        assert points.matrix.chunks == ((10, 10, 4), (2,))
        assert_array_equal(points.matrix, ROWS)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_packed_values_are_decoded_by_every_route(zarr_format, tmp_path):
    dataset = xr.Dataset({"v": (("obs", "axis"), GAPPY)}, coords={"obs": np.arange(24) + 100})
    dataset.to_zarr("g.zarr", zarr_format=zarr_format, encoding={"v": PACKED})
    group = zarr.open_group("g.zarr")
    routes = ["g.zarr", "g.zarr/v", group, group["v"], xr.open_zarr("g.zarr")]
    routes += [xr.open_zarr("g.zarr").v, xr.open_zarr("g.zarr", chunks=None).v]
    for data in routes:
        points, again = convert(data, feature_dim="axis"), convert(data, feature_dim="axis")
        assert points.lazy
        assert points.source[0].startswith(str(tmp_path / "g.zarr"))
        assert_allclose(points.matrix, GAPPY)
        assert_array_equal(points.grid.coords["obs"], dataset.obs)
        if not isinstance(data, xr.DataArray | xr.Dataset):
            assert not set(points.matrix.dask) & set(again.matrix.dask)
    assert_allclose(convert("g.zarr/v").matrix, GAPPY)


@pytest.mark.parametrize("encoding", [PACKED, {"_FillValue": -1.5}])
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_an_array_moved_out_of_its_group_is_still_decoded(zarr_format, encoding, tmp_path):
    dataset = xr.Dataset({"v": (("obs", "axis"), GAPPY)})
    dataset.to_zarr("g.zarr", zarr_format=zarr_format, encoding={"v": encoding})
    assert_allclose(convert((tmp_path / "g.zarr/v").rename("alone")).matrix, GAPPY)


def test_a_groups_variables_come_in_alphabetical_order():
    dataset = xr.Dataset({name: ("n", ROWS[:, 0] + ord(name)) for name in "zuwva"})
    dataset.to_zarr("g.zarr", group="inner")
    points = convert("g.zarr/inner")
    assert points.features == tuple("auvwz")
    assert_array_equal(points.matrix, ROWS[:, :1] + list(b"auvwz"))


def test_a_url_and_a_store_in_memory(tmp_path):
    url = f"memory://{tmp_path.name}/a.zarr"
    zarr.create_array(url, data=ROWS, chunks=(5, 2))
    points = convert(url)
    assert points.source == (url,)
    assert_array_equal(points.matrix, ROWS)
    assert convert(zarr.array(ROWS)).source == ()


@pytest.mark.parametrize("opener", [str, da.from_zarr, zarr.open])
def test_absent_rows_are_refused_until_their_meaning_is_given(opener, tmp_path):
    zarr.create_array("a.zarr", shape=(24, 2), chunks=(6, 2), dtype="f8")[:18] = ROWS[:18]
    with pytest.raises(ValueError, match=r"rows 18 to 23 are absent.*absent_chunks"):
        convert(opener("a.zarr"))
    for meaning, value in (("fill", 0.0), ("missing", np.nan)):
        points = convert(opener("a.zarr"), read_options={"absent_chunks": meaning})
        assert points.source == (str(tmp_path / "a.zarr"),)
        assert_array_equal(points.matrix, np.r_[ROWS[:18], np.full((6, 2), value)])


def test_only_whole_rows_of_fill_values_are_refused(tmp_path):
    counts = np.rint(ROWS).astype(int)
    xr.Dataset({"a": ("n", counts[:, 0]), "b": ("n", counts[:, 1])}).chunk(6).to_zarr("g.zarr")
    (tmp_path / "g.zarr/b/c/2").unlink()  # as Zarr leaves out a chunk of zeros
    counts[12:18, 1] = 0
    assert_array_equal(convert("g.zarr").matrix, counts)
    (tmp_path / "g.zarr/a/c/2").unlink()
    with pytest.raises(ValueError, match="rows 12 to 17 are absent"):
        convert("g.zarr")
    zarr.create_array("nan.zarr", shape=(24, 2), chunks=(6, 2), dtype="f8", fill_value=np.nan)
    assert np.isnan(convert("nan.zarr").matrix).all()
    zarr.create_array("image.zarr", shape=(2, 8, 8), chunks=(2, 4, 4), dtype="u1")[:, :4] = 7
    assert np.sum(convert("image.zarr", feature_dim=0).matrix) == 7 * 64


def test_npy_is_read_in_the_tasks(tmp_path):
    rows = np.asfortranarray(np.tile(ROWS, (1000, 1)), dtype="f4")
    np.save("a.npy", rows)
    points = convert("a.npy")
    assert (points.single_precision, points.source) == (True, (str(tmp_path / "a.npy"),))
    assert len(pickle.dumps(points.matrix)) < rows.nbytes / 10
    assert_array_equal(points.matrix, rows)


def test_parquet_keeps_a_stored_index_and_sees_a_rewrite():
    frame = pd.DataFrame(ROWS, columns=["a", "b"], index=pd.Index(np.arange(24) * 3, name="id"))
    for scale in (1, 2):
        (frame * scale).to_parquet("t.parquet")
        points = convert("t.parquet")
        assert_array_equal(points.matrix, ROWS * scale)
        assert_array_equal(points.grid.coords["point"], frame.index)
    dd.from_pandas(frame, 12).to_parquet("parts", write_index=False)
    points = convert("parts")
    assert_array_equal(points.matrix, ROWS)
    assert not points.grid.coords


def test_bad_paths_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"nowhere\.zarr"):
        convert("nowhere.zarr")
    with pytest.raises(FileNotFoundError, match="nowhere"):
        convert("memory://nowhere")
    for name, message in (("a.json", "is JSON"), ("a.npy", "not a whole")):
        (tmp_path / name).write_text("[1,2]" if name == "a.json" else "1,2")
        with pytest.raises(ValueError, match=message):
            convert(name)
    zarr.open_group("g.zarr").create_array("xyz", data=ROWS)
    with pytest.raises(ValueError, match=r"members: \['xyz'\]"):
        convert("g.zarr")
    assert_array_equal(convert("g.zarr/xyz").matrix, ROWS)
