"""What a release saved opens in every later one. Neither these stores nor their contents change."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dask_hclust import StoreError, hdbscan, open_result
from tests.shapes import make
from tests.store.samples import (
    COORDINATES,
    assert_same,
    assert_same_coordinate,
    make_result,
    objects,
    save,
)

HERE = Path(__file__).parent


def frozen(version):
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
        {"format_version": version, "seconds": {"mst": 0.25}},
    )
    return cube.stack(point=["y", "x"], create_index=True)


def coordinates():
    """Each kind as a plain coordinate, and text as an index too."""
    coords = {kind: ("point", column) for kind, column in COORDINATES.items()}
    return xr.Dataset(coords=coords | {"point": COORDINATES["string index"]})


@pytest.mark.parametrize(
    ("name", "version"), [("format_1.zarr", 1), ("format_2.zarr", 2), ("format_2.nc", 2)]
)
def test_every_format_opens(name, version):
    opened = open_result(HERE / name)
    assert_same(opened, frozen(version))
    assert opened.chunks["edge"] == (32, 8)


def test_every_coordinate_of_format_1_opens():
    opened, expected = open_result(HERE / "format_1_coordinates.zarr"), coordinates()
    expected["big-endian"] = expected["big-endian"].astype("<i4")  # as format 1 recorded it
    if expected["string"].dtype == object:  # older xarray converts what it is given
        opened["string"] = opened["string"].astype(object)
    for name in expected.coords:
        assert_same_coordinate(opened[name], expected[name])
    assert list(opened.indexes["point"]) == ["a", "b", "c"]


@pytest.mark.parametrize("name", ["old.zarr", "old.nc"])
def test_format_1_is_overwritten_on_request(tmp_path, name):
    store = shutil.copytree(HERE / "format_1.zarr", tmp_path / name)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        save(make_result(), store)
    save(open_result(store), store, overwrite=True)
    assert_same(open_result(store), frozen(2))
    assert xr.open_zarr(store).labels.values.tolist() == frozen(2).labels.values.tolist()
    assert not list(store.glob("result-*"))


def test_a_damaged_chunk_of_format_1_is_named(tmp_path):
    store = shutil.copytree(HERE / "format_1.zarr", tmp_path / "old")
    next(store.glob("*/labels/c.0")).write_bytes(b"")
    with pytest.raises(StoreError, match=r"labels/c\.0 .* is damaged"):
        open_result(store).labels.compute()


@pytest.mark.filterwarnings("error")
def test_the_examples_of_the_page_on_the_store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (HERE.parents[1] / "docs" / "store.md").read_text()
    saving, with_points, upgrading = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    names = {"points": (points := make("blobs", 200, 2)), "result": (result := hdbscan(points))}
    exec(saving, names)
    xr.testing.assert_identical(names["checked"], result)
    xr.testing.assert_equal(names["plain"], result)
    exec(with_points, names)
    assert names["clusters"].equals(result.hclust.summary(points, as_frame=True))
    exec(upgrading, names)
    xr.testing.assert_identical(open_result("result.zarr"), result)
