"""What is saved comes back identical, and nothing else is ever overwritten or opened."""

import datetime as dt
import decimal
import json
import shutil
import subprocess
import sys
import uuid
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dask_hclust.store import StoreError, blocks, check_target, open_result, save_result

FORMAT_1_STORE = Path(__file__).parent / "format_1.zarr"


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(blocks, "CHUNK_ELEMENTS", 64)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "result.zarr"


def make_result(seed=0, rows=150):
    rng = np.random.default_rng(seed)
    scores = rng.random(rows)
    scores[:3] = np.nan, np.inf, -np.inf
    return xr.Dataset(
        {
            "labels": ("point", np.where(np.arange(rows) < 130, 0, seed + 1).astype(np.int32)),
            "scores": ("point", scores, {"long_name": "GLOSH"}),
            "mst_edges": (("edge", "end"), rng.integers(0, rows, (rows - 1, 2))),
            "cluster_size": ("cluster", np.empty(0, np.int64)),
            "total": ((), 2.5),
        },
        attrs={"format_version": 1, "seed": seed, "limit": None, "seconds": {"mst": 0.25}},
    )


def assert_same(opened, expected):
    xr.testing.assert_identical(opened.compute(), expected.compute())
    for name, variable in expected.variables.items():
        assert opened[name].dtype == opened[name].compute().dtype == variable.dtype, name
    assert {k: type(v) for k, v in opened.xindexes.items()} == {
        k: type(v) for k, v in expected.xindexes.items()
    }


def round_trip(dataset, store):
    save_result(dataset, store)
    opened = open_result(store)
    assert_same(opened, dataset)
    return opened


def chunk_file(store, array, name):
    (path,) = store.glob(f"result-*/{array}/{name}")
    return path


def objects(*items):
    return np.fromiter(items, object)


@pytest.mark.parametrize("chunks", [None, 7])
def test_a_result_comes_back_lazy_and_identical(store, chunks):
    result = make_result()
    opened = round_trip(result if chunks is None else result.chunk(chunks), store)
    assert all(isinstance(variable.data, da.Array) for variable in opened.data_vars.values())
    assert opened.chunks["point"] == (64, 64, 22)
    assert opened.labels[140:120:-9].values.tolist() == [1, 1, 0]


COORDINATES = {
    "unicode": np.array(["a", "", "été"]),
    "surrogate": np.array(["a", "\udcff", "c"]),
    "bytes": np.array([b"a", b"\xff", b""]),
    "numpy strings": np.array(["a", "bb", ""], dtype="T"),
    "object strings": objects("a", "b", "c"),
    "mixed": objects(1, "1", None),
    "tuples": objects((1, 2), (3, "x"), (4.5, None)),
    "dates": objects(dt.date(2020, 1, 2), dt.date(1, 1, 1), dt.date(9999, 1, 1)),
    "rare": objects(decimal.Decimal("1.10"), uuid.UUID(int=5), dt.timedelta(1, 2, 3)),
    "datetime": np.array(["2020-01-01T00:00:00.000000001", "NaT", "1900"], "M8[ns]"),
    "seconds": np.array(["0001-01-01", "2020", "9000"], "M8[s]"),
    "timedelta": np.array([1, "NaT", -3], "m8[ms]"),
    "big-endian": np.array([1, 2, 3], ">i4"),
    "uint64": np.array([0, 1, 2**64 - 1], np.uint64),
    "complex": np.array([1j, 2, 3]),
    "bool": np.array([True, False, True]),
    "range": pd.RangeIndex(5, 11, 2),
    "categorical": pd.Categorical(["b", None, "a"], ["c", "b", "a"], ordered=True),
    "binned": pd.cut([1, 5, 9], 2),
    "zoned": pd.date_range("2021-03-27", periods=3, tz="Europe/Paris"),
    "offset": pd.date_range("2021", periods=3, tz=dt.timezone(dt.timedelta(hours=-3))),
    "period": pd.period_range("2020-01", periods=3, freq="M"),
    "interval": pd.interval_range(0, 3, closed="left"),
    "Int64": pd.array([2**62 + 1, None, 0], "Int64"),
    "Float32": pd.array([0.5, None, 0], "Float32"),
    "boolean": pd.array([True, None, False], "boolean"),
    "string": pd.array(["a", None, ""], "string"),
    "string index": pd.Index(["a", "b", "c"]),
    "arrow": pd.array([1, None, 3], "int32[pyarrow]"),
}


@pytest.mark.parametrize("name", ["point", "extra"], ids=["index", "plain"])
@pytest.mark.parametrize("kind", COORDINATES)
def test_any_coordinate(store, kind, name):
    coords = {name: ("point", COORDINATES[kind])}
    if (kind, name) == ("surrogate", "point"):
        pytest.skip("pandas cannot index such strings with pyarrow")
    dataset = xr.Dataset({"labels": ("point", np.arange(3))}, coords)
    save_result(dataset, store)
    opened = open_result(store)
    # xarray cannot compare pd.NA, even with itself.
    if kind not in ("boolean", "string"):
        assert_same(opened, dataset)
    assert opened[name].dtype == dataset[name].dtype
    assert repr(list(opened[name].compute().data)) == repr(list(dataset[name].compute().data))
    if name == "point":
        assert opened.indexes[name].dtype == dataset.indexes[name].dtype


def test_a_cube_with_lazy_scalar_and_oddly_named_coordinates(store):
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
    assert round_trip(cube, store).labels.sel(tag="b").values.tolist() == list(range(20, 40))


def test_one_element_of_a_categorical_keeps_its_value(store):
    save_result(xr.Dataset(coords={"kind": ("x", pd.Categorical(["a", "b"]))}).isel(x=1), store)
    assert open_result(store).kind.item() == "b"


def test_a_multiindex_still_selects_and_unstacks(store):
    cube = xr.Dataset(
        {"labels": (("y", "x"), np.arange(6).reshape(2, 3))},
        {"y": ("y", ["b", "a"], {"axis": "Y"}), "x": pd.date_range("2020", periods=3)[::-1]},
    )
    stacked = cube.stack(point=["y", "x"])
    opened = round_trip(stacked, store)
    assert opened.labels.sel(y="a").values.tolist() == [3, 4, 5]
    assert_same(opened.unstack(), stacked.unstack())


def test_attrs_keep_their_types_and_nothing_is_decoded(store):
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
    opened = round_trip(dataset, store)
    assert [type(v) for v in opened.x.attrs.values()] == [type(v) for v in attrs.values()]


def test_an_unknown_object_is_saved_as_text_with_a_warning(store):
    with pytest.warns(UserWarning, match="range, which is saved as its text"):
        save_result(xr.Dataset(coords={"x": ("x", [1], {"span": range(2)})}), store)
    assert open_result(store).x.attrs == {"span": "range(0, 2)"}


@pytest.mark.filterwarnings("error")
def test_plain_xarray_reads_the_group(store):
    times = pd.date_range("2020", periods=150, unit="ns")
    result = make_result().assign_coords(point=times, name=("point", objects(*"ab" * 75)))
    save_result(result, store)
    (manifest,) = store.glob("result-*.json")
    plain = xr.open_zarr(store / manifest.stem).compute()
    xr.testing.assert_identical(plain.assign_coords(name=plain.name.astype(object)), result)
    assert plain.labels.dtype == np.int32


def format_1_dataset():
    """What `format_1.zarr` holds. Neither may ever change."""
    cube = xr.Dataset(
        {
            "labels": (("y", "x"), np.array([[0, 0, -1], [1, -3, 0]], np.int32)),
            "scores": (("y", "x"), [[0.5, np.inf, 1.0], [0.0, np.nan, 0.25]]),
            "mst_edges": (("edge", "end"), np.arange(80).reshape(40, 2)),
            "cluster_size": ("cluster", np.empty(0, np.int64)),
        },
        {
            "y": ["b", "a"],
            "x": ("x", np.array([3, 2, 1], "M8[s]"), {"range": (np.float32(1), None)}),
            "end": pd.CategoricalIndex(pd.Categorical.from_codes([1, 0], [20, 10])),
            "note": ("end", objects(1, "one")),
        },
        {"format_version": 1, "seconds": {"mst": 0.25}},
    )
    return cube.stack(point=["y", "x"], create_index=True)


def test_format_1_always_opens():
    assert_same(open_result(FORMAT_1_STORE), format_1_dataset())


def test_a_result_is_replaced_only_on_request(store):
    save_result(make_result(1), store)
    (store / "notes.txt").write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        save_result(make_result(2), store)
    first = open_result(store)
    assert_same(first, make_result(1))

    save_result(make_result(2), store, overwrite=True)
    second = open_result(store)
    assert_same(second, make_result(2))
    assert second.labels.data.name != first.labels.data.name
    assert len(list(store.glob("result-*"))) == 2
    assert (store / "notes.txt").read_text() == "mine"
    with pytest.raises(StoreError, match="replaced after it was opened"):
        first.labels.compute()


def test_an_opened_result_can_be_saved_onto_its_own_store(store):
    opened = round_trip(make_result(), store)
    save_result(opened.assign(twice=opened.scores * 2), store, overwrite=True)
    assert_same(open_result(store), make_result().assign(twice=lambda ds: ds.scores * 2))


@pytest.mark.parametrize("target", ["in/points.zarr", "in", "in/points.zarr/out", "link/out"])
def test_the_input_is_never_a_target(tmp_path, target):
    source = tmp_path / "in" / "points.zarr"
    source.mkdir(parents=True)
    (tmp_path / "link").symlink_to(source)
    with pytest.raises(ValueError, match="inside the input"):
        save_result(make_result(), tmp_path / target, overwrite=True, source=f"file://{source}/")
    assert check_target(f"{source}2", overwrite=False, source=str(source)) == f"{source}2"


@pytest.mark.parametrize("file", ["thesis.tex", "zarr.json", ""])
def test_foreign_files_are_neither_overwritten_nor_opened(store, file):
    (store / file).parent.mkdir(exist_ok=True)
    content = '{"zarr_format": 3, "node_type": "group", "attributes": {}}'
    (store / file).write_text(content)
    with pytest.raises(FileExistsError, match="not a dask_hclust store"):
        save_result(make_result(), store, overwrite=True)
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
    save_result(make_result(), store)
    marker = json.loads((store / "zarr.json").read_text())
    marker["attributes"]["dask_hclust"]["format_version"] = 2
    (store / "zarr.json").write_text(json.dumps(marker))
    with pytest.raises(StoreError, match=r"format 2, newer.*Upgrade"):
        open_result(store)
    with pytest.raises(StoreError, match="format 2, newer"):
        save_result(make_result(), store, overwrite=True)


def test_a_lost_chunk_is_named_before_and_after_opening(store):
    opened = round_trip(make_result(), store)
    chunk_file(store, "labels", "c.0").unlink()  # All zeros, and written all the same.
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
    path = chunk_file(store, "scores", "c.1")
    data = path.read_bytes()
    damaged = {
        "flip": data[:-1] + bytes([data[-1] ^ 1]),
        "truncate": b"",
        "swap": chunk_file(store, "scores", "c.0").read_bytes(),
    }
    path.write_bytes(damaged[damage])
    with pytest.raises(StoreError, match=r"scores/c\.1 .* is damaged"):
        opened.scores.compute()


@pytest.mark.parametrize(("old", "new"), [("<i4", "<f4"), ("{", "")])
def test_a_damaged_manifest_is_named(store, old, new):
    save_result(make_result(), store)
    (manifest,) = store.glob("result-*.json")
    manifest.write_text(manifest.read_text().replace(old, new))
    with pytest.raises(StoreError, match=r"manifest .* is damaged"):
        open_result(store)


def test_a_relative_path_survives_chdir(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert check_target("out", overwrite=False, source=None) == str(tmp_path / "out")
    opened = round_trip(make_result(), "out")
    monkeypatch.chdir(tmp_path.parent)
    assert_same(opened, make_result())


@pytest.mark.slow
def test_importing_is_cheap():
    code = (
        "import sys, dask_hclust; before = set(sys.modules);"
        "import dask_hclust.result.backing, dask_hclust.fit.checkpoint;"
        "print({'zarr', 'fsspec', 'dask', 'xarray', 'pandas'} & (set(sys.modules) - before))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
