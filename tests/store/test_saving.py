"""What is saved comes back identical, and nothing else is ever overwritten or opened."""

import datetime as dt
import functools
import json
import shutil
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import dask_hclust as dh
from dask_hclust import StoreError, open_result
from dask_hclust.store import check_target
from tests.store.samples import (
    COORDINATES,
    assert_same,
    assert_same_coordinate,
    make_result,
    objects,
    round_trip,
    save,
)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "result.zarr"


@pytest.fixture(params=["result.zarr", "result.nc"])
def either(request, tmp_path):
    return tmp_path / request.param


@pytest.mark.parametrize("chunks", [None, (50, 50, 50), (7, 0, 120, 23), (150,)])
def test_a_result_comes_back_lazy_identical_and_in_its_chunks(either, chunks):
    result = make_result()
    opened = round_trip(result if chunks is None else result.chunk(point=chunks), either)
    assert all(isinstance(variable.data, da.Array) for variable in opened.data_vars.values())
    assert opened.chunks["point"] == (chunks or (64, 64, 22))
    assert opened.labels[140:120:-9].values.tolist() == [1, 1, 0]


@pytest.mark.parametrize("seed", range(8))
def test_any_chunks_of_a_cube(either, seed):
    rng = np.random.default_rng(seed)
    values = rng.random(rng.integers(1, 12, 3))
    chunks = [np.diff([0, *np.sort(rng.integers(0, n, 2)), n]).tolist() for n in values.shape]
    cube = xr.Dataset(
        {"scores": (("z", "y", "x"), da.from_array(values, tuple(map(tuple, chunks))))}
    )
    assert round_trip(cube, either).chunks == cube.chunks


MORE_COORDINATES = {
    "cftime": xr.date_range("2001-02-29", periods=3, freq="36h", calendar="360_day").values,
    "NUL": objects("a\0", "\0b", ""),
    "half": np.array([0.5, np.nan, 2], np.float16),
    "names with a gap": pd.Categorical(["b", None, "a"]),
    "numbers with a gap": pd.Categorical([3, None, 2**60 + 1]),
    "times with a gap": pd.Categorical(pd.to_datetime(["2020", None, "2021"], utc=True)),
    "arrow text": pd.array(["a", None, "c"], "utf8[pyarrow]"),
}


@pytest.mark.parametrize("kind", COORDINATES | MORE_COORDINATES)
def test_any_coordinate(either, kind):
    column = (COORDINATES | MORE_COORDINATES)[kind]
    # pandas has no index of these.
    names = ["extra"] if kind in ("surrogate", "half") else ["extra", "point"]
    dataset = xr.Dataset(
        {"labels": ("point", np.arange(3))}, dict.fromkeys(names, ("point", column))
    )
    save(dataset, either)
    opened = open_result(either)
    for name in names:
        assert_same_coordinate(opened[name], dataset[name])
    assert {name: (type(index), index.dtype) for name, index in opened.indexes.items()} == {
        name: (pd.Index if kind == "range" else type(index), index.dtype)
        for name, index in dataset.indexes.items()
    }


def test_a_cube_with_lazy_scalar_and_oddly_named_coordinates(either):
    grid = np.arange(9 * 20).reshape(9, 20)
    cube = xr.Dataset(
        {"labels": (("y", "x"), grid), "Labels": (("x", "y"), -grid.T)},
        {
            "lat/lon": (("y", "x"), da.from_array(grid / 2, chunks=4)),
            "zarr.json": (("y", "x"), grid.astype(str)),
            "..": ("x", da.from_array(objects(*range(20)), chunks=3)),
            7: "scalar",
            "when": np.datetime64("2020-01-01", "ns"),
            "nothing": ((), np.array(None)),
            "tag": ("y", list("abcdefghi")),
        },
    ).set_xindex("tag")
    assert round_trip(cube, either).labels.sel(tag="b").values.tolist() == list(range(20, 40))


@pytest.mark.parametrize("value", [2.5, "word"])
def test_a_scalar_that_dask_has_yet_to_compute(either, value):
    round_trip(xr.Dataset({"one": ("x", [value, value])}).chunk(1).isel(x=1), either)


def test_one_element_of_a_categorical_keeps_its_value(either):
    save(xr.Dataset(coords={"kind": ("x", pd.Categorical(["a", "b"]))}).isel(x=1), either)
    assert open_result(either).kind.item() == "b"


def test_a_multiindex_still_selects_and_unstacks(either):
    cube = xr.Dataset(
        {"labels": (("y", "x"), np.arange(6).reshape(2, 3))},
        {"y": ("y", ["b", "a"], {"axis": "Y"}), "x": pd.date_range("2020", periods=3)[::-1]},
    )
    stacked = cube.stack(point=["y", "x"])
    opened = round_trip(stacked, either)
    assert opened.labels.sel(y="a").values.tolist() == [3, 4, 5]
    assert_same(opened.unstack(), stacked.unstack())


def test_a_multiindex_of_extension_arrays_with_gaps(either):
    levels = [COORDINATES[kind] for kind in ("categorical", "zoned", "string index")]
    index = pd.MultiIndex.from_arrays([*levels, [2.5, np.nan, 1]], names=list("abcd"))
    save(xr.Dataset(coords=xr.Coordinates.from_pandas_multiindex(index, "point")), either)
    opened = open_result(either).indexes["point"]
    pd.testing.assert_frame_equal(opened.to_frame(index=False), index.to_frame(index=False))


def test_attrs_keep_their_types_and_nothing_is_decoded(either):
    attrs = {
        "_FillValue": np.int16(0),
        "scale_factor": np.float32(0.5),
        "valid_range": np.array([0, 9], np.uint8),
        "transform": (1.0, float("inf")),
        "made": dt.datetime(2020, 1, 1, tzinfo=dt.UTC),
        "stamp": pd.Timestamp("2020-06-01 12:00", tz="Asia/Tokyo"),
        "nested": {1: {b"x"}, "type": Path("a")},
        "word": np.str_(""),
    }
    dataset = xr.Dataset({"labels": ("x", [0, 1])}, {"x": ("x", [0, 3], attrs)})
    dataset.x.encoding = {"chunks": (5,), "dtype": "int8", "compressor": object()}
    opened = round_trip(dataset, either)
    assert [type(v) for v in opened.x.attrs.values()] == [type(v) for v in attrs.values()]


def nested(depth):
    return functools.reduce(lambda inner, _: {"a": inner}, range(depth), 1)


def with_attribute(value):
    return xr.Dataset(coords={"x": ("x", [1], {"span": value})})


UNSAVABLE = {
    "'span' of 'x'.*range": with_attribute(range(2)),
    "'span'.*MaskedArray": with_attribute(np.ma.masked_equal([1, 2], 2)),
    "'span'.*more than 64 deep": with_attribute(nested(65)),
    "'x'.*range": xr.Dataset(coords={"x": ("point", objects(range(2), 1))}),
    "'x'.*IANA": xr.Dataset(
        coords={"x": pd.date_range("2020", periods=2, tz="dateutil/Europe/Rome")}
    ),
    "'x'.*drop_indexes": xr.Dataset(
        coords=xr.Coordinates.from_xindex(xr.indexes.RangeIndex.arange(3, dim="x"))
    ),
}


@pytest.mark.parametrize("cause", UNSAVABLE)
def test_what_would_not_come_back_is_refused_by_name_and_in_advance(store, cause):
    with pytest.raises(TypeError, match=cause):
        check_target(store, overwrite=False, source=None, known=UNSAVABLE[cause])
    with pytest.raises(TypeError, match=cause):
        save(UNSAVABLE[cause], store)
    assert not store.exists()


def test_a_fit_refuses_such_a_coordinate_before_it_reads_a_point(store):
    unreadable = da.zeros((2, 2)).map_blocks(lambda block: 1 // 0, meta=np.empty((0, 0)))
    points = xr.DataArray(unreadable, {"x": ("point", objects(range(2), 1))}, ("point", "axis"))
    with pytest.raises(TypeError, match=r"'x'.*range"):
        dh.hdbscan(points, feature_dim="axis", min_samples=1, store=store)


def test_attributes_at_the_greatest_depth_come_back(either):
    save(with_attribute(nested(64)), either)
    assert open_result(either).x.attrs == {"span": nested(64)}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("how", ["zarr", "unconsolidated", "netcdf"])
def test_plain_xarray_reads_it(tmp_path, how):
    coords = {
        "point": pd.date_range("2020", periods=150, unit="ns"),
        "name": ("point", objects(*"aé" * 75)),
        "wait": ("point", np.arange(150).astype("m8[ns]")),
        "day": ("point", xr.date_range("2001", periods=150, calendar="noleap").values),
        "kind": ("point", pd.Categorical(["x", "y", "z"] * 50)),
        "is_new": ("point", np.arange(150) > 9),
    }
    result = make_result().assign_coords(coords)
    save(result, path := tmp_path / ("r.nc" if how == "netcdf" else "r.zarr"))
    if how == "netcdf":
        plain = xr.load_dataset(path, engine="h5netcdf")
        assert json.loads(plain.attrs.pop("dask_hclust"))["format_version"] == 2
        assert plain.attrs == result.attrs | {"limit": "null", "seconds": '{"a": 0.5}'}
    else:
        plain = xr.open_zarr(path, **({} if how == "zarr" else {"consolidated": False})).compute()
        assert plain.attrs == result.attrs | {"dask_hclust": {"format_version": 2}}
    assert (set(plain.data_vars), set(plain.coords)) == (set(result.data_vars), set(coords))
    for name, variable in result.variables.items():
        assert (plain[name].dims, plain[name].attrs) == (variable.dims, variable.attrs)
        np.testing.assert_array_equal(plain[name].values, variable.values)
    assert (plain.labels.dtype, plain.is_new.dtype) == (np.int32, bool)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("opener", [open_result, xr.load_dataset])
def test_a_copy_by_to_zarr_opens_and_is_not_overwritten(either, opener, zarr_format):
    result = make_result().assign_attrs(one=["a"], two=["a", "b"], flag=False, word="null")
    save(result, either)
    copy = either.with_name("copy")
    opener(either).drop_encoding().to_zarr(copy, zarr_format=zarr_format)
    assert_same(open_result(copy), result)
    with pytest.raises(FileExistsError, match="not a dask_hclust store"):
        save(make_result(), copy, overwrite=True)


def test_what_plain_xarray_opened_can_be_saved_again(store, either):
    save(make_result(), first := store.with_name("first"))
    save(plain := xr.open_zarr(first), either)
    assert_same(open_result(either), make_result())
    assert "dask_hclust" in plain.attrs


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_zarr_store_of_other_data_is_no_result(store):
    make_result().drop_attrs().to_zarr(store)
    with pytest.raises(StoreError, match="not a dask_hclust store"):
        open_result(store)


def test_an_overwrite_removes_its_own_variables_and_nothing_else(store):
    save(make_result(), store)
    (store / "notes").write_text("mine")
    with pytest.raises(FileExistsError, match="'notes', which is no part"):
        save(make_result().assign(notes=1), store, overwrite=True)
    save(make_result()[["labels"]], store, overwrite=True)
    assert {path.name for path in store.iterdir()} == {
        "_dask_hclust",
        "labels",
        "notes",
        "zarr.json",
    }
    assert (store / "notes").read_text() == "mine"


def test_a_block_of_the_wrong_shape_is_refused(either):
    short = da.zeros(20, chunks=10).map_blocks(lambda block: block[:1], dtype=float)
    with pytest.raises(ValueError, match="not the declared"):
        save(xr.Dataset({"scores": ("point", short)}), either)


def test_a_result_is_replaced_only_on_request(store):
    save(make_result(1), store)
    (store / "notes.txt").write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        save(make_result(2), store)
    first = open_result(store)
    assert_same(first, make_result(1))

    save(make_result(2), store, overwrite=True)
    second = open_result(store)
    assert_same(second, make_result(2))
    assert second.labels.data.name != first.labels.data.name
    assert len(list(store.glob("*/result-*"))) == 1
    assert (store / "notes.txt").read_text() == "mine"
    with pytest.raises(StoreError, match="replaced after it was opened"):
        first.labels.compute()


def test_an_opened_result_can_be_saved_onto_its_own_store(either):
    opened = round_trip(make_result(), either)
    save(opened.assign(twice=opened.scores * 2), either, overwrite=True)
    assert_same(open_result(either), make_result().assign(twice=lambda ds: ds.scores * 2))


@pytest.mark.parametrize("target", ["in/points.zarr", "in", "in/points.zarr/out", "link/out"])
def test_the_input_is_never_a_target(tmp_path, target):
    source = tmp_path / "in" / "points.zarr"
    zarr.create_array(source, data=np.random.default_rng(0).random((20, 2)))
    (tmp_path / "link").symlink_to(source)
    with pytest.raises(ValueError, match="inside the input"):
        dh.hdbscan(f"file://{source}/", store=tmp_path / target, overwrite=True)
    assert "labels" in dh.hdbscan(source, store=f"{source}2")


@pytest.mark.parametrize("file", ["thesis.tex", "zarr.json", ""])
def test_foreign_files_are_neither_overwritten_nor_opened(store, file):
    (store / file).parent.mkdir(exist_ok=True)
    content = '{"zarr_format": 3, "node_type": "group", "attributes": {}}'
    (store / file).write_text(content)
    with pytest.raises(FileExistsError, match="not a dask_hclust store"):
        save(make_result(), store, overwrite=True)
    with pytest.raises(StoreError, match="not a dask_hclust store"):
        open_result(store)
    assert (store / file).read_text() == content


def test_a_missing_or_empty_store_is_named_and_can_be_written(store):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        open_result(store)
    check_target(store, overwrite=False, source=None)
    store.mkdir()
    with pytest.raises(FileNotFoundError, match="is empty"):
        open_result(store)
    round_trip(make_result(), store)


@pytest.mark.parametrize(
    ("target", "message"),
    [({}, "path or an fsspec URL"), ("", "empty"), ("simplecache::memory://a", "chained")],
)
def test_what_is_no_store(target, message):
    with pytest.raises((TypeError, ValueError), match=message):
        check_target(target, overwrite=False, source=None)


def test_a_newer_format_is_neither_opened_nor_overwritten(store):
    save(make_result(), store)
    marker = json.loads((store / "zarr.json").read_text())
    marker["attributes"]["dask_hclust"]["format_version"] = 3
    (store / "zarr.json").write_text(json.dumps(marker))
    with pytest.raises(StoreError, match=r"format 3, newer.*Upgrade"):
        open_result(store)
    with pytest.raises(StoreError, match="format 3, newer"):
        save(make_result(), store, overwrite=True)


def test_a_lost_chunk_is_named_before_and_after_opening(store):
    opened = round_trip(make_result(), store)
    (store / "labels/c.0").unlink()  # All zeros, and written all the same.
    with pytest.raises(StoreError, match=r"labels/c\.0 .* is lost"):
        opened.labels.compute()
    with pytest.raises(StoreError, match=r"labels/c\.0 .* is lost"):
        open_result(store)
    shutil.rmtree(store)
    with pytest.raises(StoreError, match="removed after it was opened"):
        opened.scores.compute()


@pytest.mark.parametrize("damage", ["flip", "truncate", "swap"])
def test_a_damaged_chunk_is_named(store, damage):
    opened = round_trip(make_result(), store)
    path = store / "scores/c.1"
    data = path.read_bytes()
    damaged = {
        "flip": data[:-1] + bytes([data[-1] ^ 1]),
        "truncate": b"",
        "swap": (store / "scores/c.0").read_bytes(),
    }
    path.write_bytes(damaged[damage])
    with pytest.raises(StoreError, match=r"scores/c\.1 .* is damaged"):
        opened.scores.compute()


@pytest.mark.parametrize(("old", "new"), [("<i4", "<f4"), ("{", "")])
def test_a_damaged_manifest_is_named(store, old, new):
    save(make_result(), store)
    (manifest,) = store.glob("*/result-*.json")
    manifest.write_text(manifest.read_text().replace(old, new))
    with pytest.raises(StoreError, match=r"manifest .* is damaged"):
        open_result(store)
    save(make_result(1), store, overwrite=True)
    assert_same(open_result(store), make_result(1))


def test_a_store_without_its_checksums_is_not_taken_for_a_copy(store):
    save(make_result(), store)
    next(store.glob("*/result-*.json")).unlink()
    with pytest.raises(StoreError, match=r"manifest .* is lost"):
        open_result(store)
    shutil.rmtree(store / "_dask_hclust")
    with pytest.raises(StoreError, match=r"_dask_hclust .* is lost"):
        open_result(store)


def test_a_relative_path_survives_chdir(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert check_target("out", overwrite=False, source=None) == str(tmp_path / "out")
    opened = round_trip(make_result(), "out")
    monkeypatch.chdir(tmp_path.parent)
    assert_same(opened, make_result())
