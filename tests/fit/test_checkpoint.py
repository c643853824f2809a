"""A checkpoint gives back exactly what this job saved, or nothing."""

import errno

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

from dask_hclust import open_result
from dask_hclust.fit.run import Checkpoint
from dask_hclust.store import datasets
from dask_hclust.store.location import Location
from tests.store.samples import save

KEY = {"input": "abc", "min_samples": 5, "shape": (40, 3), "limit": float("nan")}


@pytest.fixture
def tree(monkeypatch):
    monkeypatch.setattr(datasets, "CHUNK_ELEMENTS", 16)
    rng = np.random.default_rng(0)
    return {
        "edges": rng.integers(0, 40, (39, 2), dtype=np.int32),
        "weights": rng.random(78)[::2],
        "none": np.empty((0, 2)),
        "count": np.array(7),
    }


def assert_holds(loaded, arrays):
    assert list(loaded) == list(arrays)
    for name, array in loaded.items():
        np.testing.assert_array_equal(array, arrays[name], strict=True)
        assert array.flags.c_contiguous
        assert array.flags.writeable


def test_stages_are_kept_apart_until_a_result_is_saved(tmp_path, tree):
    checkpoint = Checkpoint(tmp_path / "out", KEY)
    assert checkpoint.load("tree") is None
    checkpoint.save("core_distances", {"core": np.ones(3)})
    checkpoint.save("tree", {"old": np.ones(3)})
    checkpoint.save("tree", tree)

    resumed = Checkpoint(tmp_path / "out", dict(reversed(KEY.items())) | {"shape": [40, 3]})
    assert_holds(resumed.load("tree"), tree)
    assert_holds(resumed.load("core_distances"), {"core": np.ones(3)})
    assert Checkpoint(tmp_path / "out", KEY | {"min_samples": 6}).load("tree") is None
    save(xr.Dataset({"labels": ("point", [0, 1])}), tmp_path / "out")
    assert not list((tmp_path / "out").rglob("checkpoint*"))


@pytest.mark.parametrize("name", ["out", "out.nc"])
def test_dask_arrays_come_back_in_their_chunks(tmp_path, tree, name):
    lazy = tree | {"edges": da.from_array(tree["edges"], ((5, 0, 30, 4), 2))}
    checkpoint = Checkpoint(tmp_path / name, KEY)
    checkpoint.save("tree", lazy)
    checkpoint.save("other", {"count": da.ones(4).sum()})
    assert_holds(checkpoint.load("tree"), tree)
    loaded = checkpoint.load("tree", dict)
    assert loaded["edges"].chunks == lazy["edges"].chunks
    assert_holds({key: np.array(array) for key, array in loaded.items()}, tree)
    assert checkpoint.load("other") == {"count": 4}


@pytest.mark.parametrize("file", ["*/checkpoint-*.json", "*/checkpoint-*/weights/c.1"])
@pytest.mark.parametrize("lost", [False, True])
def test_a_damaged_stage_is_not_resumed(tmp_path, tree, file, lost):
    checkpoint = Checkpoint(tmp_path, KEY)
    checkpoint.save("tree", tree)
    (path,) = tmp_path.glob(file)
    path.write_bytes(path.read_bytes()[:-1])
    if lost:
        path.unlink()
    assert checkpoint.load("tree") is None
    assert checkpoint.load("tree", dask.compute) is None


def test_a_failed_save_keeps_the_stage(tmp_path, tree, monkeypatch):
    def full(*args):
        raise OSError(errno.ENOSPC, "No space left on device")

    checkpoint = Checkpoint(tmp_path, KEY)
    checkpoint.save("tree", tree)
    monkeypatch.setattr(Location, "write_atomically", full)
    with pytest.raises(OSError, match="No space"):
        checkpoint.save("tree", {"edges": np.ones(3)})
    assert_holds(checkpoint.load("tree"), tree)


def test_an_earlier_result_is_unharmed(tmp_path, tree):
    save(xr.Dataset({"labels": ("point", [0, 1])}), tmp_path)
    opened = open_result(tmp_path)
    checkpoint = Checkpoint(tmp_path, KEY)
    checkpoint.save("tree", tree)
    assert open_result(tmp_path).labels.values.tolist() == [0, 1]
    assert opened.labels.values.tolist() == [0, 1]


def test_a_foreign_directory_is_not_written(tmp_path, tree):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(FileExistsError, match="not a dask_hclust store"):
        Checkpoint(tmp_path, KEY).save("tree", tree)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]
