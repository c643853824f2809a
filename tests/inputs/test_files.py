"""Zarr, .npy and Parquet input."""

import cloudpickle
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

from tests.inputs.reading import assert_reads, fit, read

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

ROWS = np.round(np.random.default_rng(0).uniform(1, 9, size=(24, 2)), 2)
GAPPY = np.where(np.arange(24)[:, None] == 5, np.nan, ROWS)
PACKED = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 5.0, "_FillValue": -999}


def assert_is_guarded(data, place, **options):
    """The fit knows where its input lies, so it refuses to save there."""
    with pytest.raises(ValueError, match="somewhere else"):
        fit(data, **options).hclust.save(place, overwrite=True)


@pytest.mark.parametrize("layout", [{"zarr_format": 2}, {"zarr_format": 3}, {"shards": (10, 2)}])
def test_a_relative_array_survives_chdir(layout, tmp_path, monkeypatch):
    monkeypatch.setattr("dask_hclust.inputs.arrays.BLOCK_VALUES", 20)
    array = zarr.create_array("a.zarr", shape=ROWS.shape, dtype="f8", chunks=(5, 1), **layout)
    array[:] = ROWS  # Zarr 3.1.1 loses chunks of a shard that come as data=
    fitted, routes = fit(ROWS), (array, "a.zarr", f"file://{tmp_path}/a.zarr")
    answers = [fitted.hclust.predict(data, fitted=ROWS).labels for data in routes]
    for data in routes:
        assert_is_guarded(data, tmp_path / "a.zarr")
    monkeypatch.chdir(tmp_path.parent)
    for labels in answers:
        assert labels.chunks == ((10, 10, 4),)
        assert_array_equal(labels, fitted.labels)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_packed_values_are_decoded_by_every_route(zarr_format, tmp_path):
    dataset = xr.Dataset({"v": (("obs", "axis"), GAPPY)}, coords={"obs": np.arange(24) + 100})
    dataset.to_zarr("g.zarr", zarr_format=zarr_format, encoding={"v": PACKED})
    group = zarr.open_group("g.zarr")
    routes = ["g.zarr", "g.zarr/v", group, group["v"], xr.open_zarr("g.zarr")]
    routes += [xr.open_zarr("g.zarr").v, xr.open_zarr("g.zarr", chunks=None).v]
    for data in routes:
        assert_reads(data, GAPPY, feature_dim="axis")
        assert_is_guarded(data, tmp_path / "g.zarr", feature_dim="axis")
        labels = fit(data, feature_dim="axis").labels
        assert labels.chunks
        assert_array_equal(labels.obs, dataset.obs)
    assert_reads("g.zarr/v", GAPPY)


@pytest.mark.parametrize("encoding", [PACKED, {"_FillValue": -1.5}])
@pytest.mark.parametrize("zarr_format", [2, 3])
def test_an_array_moved_out_of_its_group_is_still_decoded(zarr_format, encoding, tmp_path):
    dataset = xr.Dataset({"v": (("obs", "axis"), GAPPY)})
    dataset.to_zarr("g.zarr", zarr_format=zarr_format, encoding={"v": encoding})
    assert_reads((tmp_path / "g.zarr/v").rename("alone"), GAPPY)


def test_a_groups_variables_come_in_alphabetical_order():
    dataset = xr.Dataset({name: ("n", ROWS[:, 0] + ord(name)) for name in "zuwva"})
    dataset.to_zarr("g.zarr", group="inner")
    assert fit("g.zarr/inner").features == list("auvwz")
    assert_reads("g.zarr/inner", ROWS[:, :1] + list(b"auvwz"))


def test_a_url_and_a_store_in_memory(tmp_path):
    url = f"memory://{tmp_path.name}/a.zarr"
    zarr.create_array(url, data=ROWS, chunks=(5, 2))
    assert_reads(url, ROWS)
    assert_is_guarded(url, url)
    assert_reads(zarr.array(ROWS), ROWS)


@pytest.mark.parametrize("opener", [str, da.from_zarr, zarr.open])
def test_absent_rows_are_refused_until_their_meaning_is_given(opener, tmp_path):
    zarr.create_array("a.zarr", shape=(24, 2), chunks=(6, 2), dtype="f8")[:18] = ROWS[:18]
    with pytest.raises(ValueError, match=r"rows 18 to 23 are absent.*absent_chunks"):
        fit(opener("a.zarr"))
    for meaning, value in (("fill", 0.0), ("missing", np.nan)):
        options = {"read_options": {"absent_chunks": meaning}}
        assert_reads(opener("a.zarr"), np.r_[ROWS[:18], np.full((6, 2), value)], **options)
        assert_is_guarded(opener("a.zarr"), tmp_path / "a.zarr", **options)


def test_only_whole_rows_of_fill_values_are_refused(tmp_path):
    counts = np.rint(ROWS).astype(int)
    xr.Dataset({"a": ("n", counts[:, 0]), "b": ("n", counts[:, 1])}).chunk(6).to_zarr("g.zarr")
    (tmp_path / "g.zarr/b/c/2").unlink()  # as Zarr leaves out a chunk of zeros
    counts[12:18, 1] = 0
    assert_reads("g.zarr", counts)
    (tmp_path / "g.zarr/a/c/2").unlink()
    with pytest.raises(ValueError, match="rows 12 to 17 are absent"):
        fit("g.zarr")
    zarr.create_array("nan.zarr", shape=(24, 2), chunks=(6, 2), dtype="f8", fill_value=np.nan)
    with pytest.raises(ValueError, match="no usable rows"):
        fit("nan.zarr")
    zarr.create_array("image.zarr", shape=(2, 8, 8), chunks=(2, 4, 4), dtype="u1")[:, :4] = 7
    assert read("image.zarr", feature_dim=0).sum() == 7 * 64


def test_npy_is_read_in_the_tasks(tmp_path):
    rows = np.asfortranarray(np.tile(ROWS, (1000, 1)), dtype="f4")
    np.save("a.npy", rows)
    assert_reads("a.npy", rows)
    assert_is_guarded("a.npy", tmp_path / "a.npy")
    answer = fit(ROWS).hclust.predict("a.npy", fitted=ROWS).labels
    assert len(cloudpickle.dumps(dict(answer.data.dask))) < rows.nbytes / 10


def test_parquet_keeps_a_stored_index_and_sees_a_rewrite():
    frame = pd.DataFrame(ROWS, columns=["a", "b"], index=pd.Index(np.arange(24) * 3, name="id"))
    for scale in (1, 2):
        (frame * scale).to_parquet("t.parquet")
        assert_reads("t.parquet", ROWS * scale)
        assert_array_equal(fit("t.parquet").point, frame.index)
    dd.from_pandas(frame, 12).to_parquet("parts", write_index=False)
    assert_reads("parts", ROWS)
    assert not fit("parts").labels.coords


def test_bad_paths_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"nowhere\.zarr"):
        fit("nowhere.zarr")
    with pytest.raises(FileNotFoundError, match="nowhere"):
        fit("memory://nowhere")
    for name, message in (("a.json", "is JSON"), ("a.npy", "not a whole")):
        (tmp_path / name).write_text("[1,2]" if name == "a.json" else "1,2")
        with pytest.raises(ValueError, match=message):
            fit(name)
    zarr.open_group("g.zarr").create_array("xyz", data=ROWS)
    with pytest.raises(ValueError, match=r"members: \['xyz'\]"):
        fit("g.zarr")
    assert_reads("g.zarr/xyz", ROWS)
