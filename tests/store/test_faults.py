"""A kill, a full disk, Ctrl-C or a second writer leaves one result whole, the old or the new."""

import errno
import itertools
import os
import shutil
import signal
import subprocess
import sys
import threading
import time

import dask.array as da
import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr

import dask_hclust as dh
from dask_hclust.fit.checkpoint import Checkpoint
from dask_hclust.store import StoreError, blocks, check_target, open_result, save_result
from dask_hclust.store.location import LocalDirectory, RemotePrefix
from tests.shapes import assert_same_result, make


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(blocks, "CHUNK_ELEMENTS", 50)


@pytest.fixture(scope="module")
def s3_bucket(tmp_path_factory):
    pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    options = {
        "key": "dummy",
        "secret": "dummy",
        "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "client_kwargs": {"region_name": "us-east-1"},
        "config_kwargs": {"proxies": {}},
    }
    nothing = str(tmp_path_factory.mktemp("aws") / "absent")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_CONFIG_FILE", nothing)
        patch.setenv("AWS_SHARED_CREDENTIALS_FILE", nothing)
        patch.delenv("AWS_PROFILE", raising=False)
        patch.setitem(fsspec.config.conf, "s3", options)
        fsspec.filesystem("s3").call_s3("create_bucket", Bucket="results")
        yield "s3://results"
    server.stop()


@pytest.fixture(params=["disk", pytest.param("s3", marks=pytest.mark.slow)])
def store(request, tmp_path):
    if request.param == "disk":
        return str(tmp_path / "out")
    return f"{request.getfixturevalue('s3_bucket')}/{tmp_path.name}/out"


@pytest.mark.slow
def test_a_fit_from_an_object_store_to_an_object_store(s3_bucket):
    points = make("blobs", 200, 2)
    zarr.create_array(f"{s3_bucket}/points.zarr", data=points, chunks=(60, 2))
    dh.hdbscan(f"{s3_bucket}/points.zarr", store=f"{s3_bucket}/fit.zarr")
    assert_same_result(open_result(f"{s3_bucket}/fit.zarr"), dh.hdbscan(points))


def numbered(number, rows=100):
    labels = np.arange(rows, dtype=np.int32) * number
    return xr.Dataset({"labels": ("point", labels)}, attrs={"number": number})


def number_in(store):
    """Which result the store holds, having checked that it is whole."""
    result = open_result(store).compute()
    xr.testing.assert_identical(result, numbered(result.attrs["number"]))
    return result.attrs["number"]


def names_in(store):
    fs, path = fsspec.url_to_fs(store, use_listings_cache=False)
    return sorted(name.rpartition("/")[2] for name in fs.ls(path, detail=False))


def fill_disk_at(patch, store, failing_write):
    """From that write on, each one fails; on a disk, after putting down half of its bytes."""
    on_s3 = store.startswith("s3://")
    owner, method = (RemotePrefix, "write_atomically") if on_s3 else (LocalDirectory, "write")
    write, count = getattr(owner, method), itertools.count()

    def write_until_full(self, key, data, **options):
        if next(count) < failing_write:
            return write(self, key, data, **options)
        if not on_s3:
            write(self, key, data[: len(data) // 2], **options)
        raise OSError(errno.ENOSPC, "No space left on device")

    patch.setattr(owner, method, write_until_full)


@pytest.mark.parametrize("earlier", [False, True])
def test_a_full_disk_at_each_write(store, earlier):
    if earlier:
        save_result(numbered(1), store)
        before = names_in(store)
    for failing_write in range(5):  # Group, array, two chunks, manifest.
        with pytest.MonkeyPatch.context() as patch:
            fill_disk_at(patch, store, failing_write)
            with pytest.raises(OSError, match="No space left"):
                save_result(numbered(2), store, overwrite=earlier)
        if earlier:
            assert (number_in(store), names_in(store)) == (1, before)
        else:
            with pytest.raises(OSError, match=r"no result|unfinished"):
                open_result(store)
    with pytest.MonkeyPatch.context() as patch:
        fill_disk_at(patch, store, 5)
        save_result(numbered(2), store, overwrite=earlier)
    assert number_in(store) == 2


# One interpreter forks a writer for each moment, which kills itself at that file operation.
KILLER = """
import itertools, os, shutil, signal, sys
import numpy as np, xarray as xr
from dask_hclust.store import blocks
from dask_hclust.store import datasets
from dask_hclust.store import save_result

blocks.CHUNK_ELEMENTS = 50
base, earlier = sys.argv[1:]
labels = np.arange(100, dtype=np.int32) * 2
result = xr.Dataset({"labels": ("point", labels)}, attrs={"number": 2})
save_result(result, f"{base}-warm-up")
for moment in itertools.count():
    store = f"{base}/{moment}"
    if os.path.exists(earlier):
        shutil.copytree(earlier, store)
    if (child := os.fork()) == 0:
        count = itertools.count()
        def die(event, _):
            changes = ("open", "os.mkdir", "os.rename", "os.remove", "os.rmdir", "os.listdir")
            if event in changes and next(count) == moment:
                os.kill(os.getpid(), signal.SIGKILL)
        sys.addaudithook(die)
        save_result(result, store, overwrite=True)
        os._exit(0)
    if (status := os.waitpid(child, 0)[1]) != signal.SIGKILL:
        print(moment)
        sys.exit(bool(status))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.parametrize("earlier", [False, True])
def test_sigkill_at_each_file_operation(tmp_path, earlier):
    if earlier:
        save_result(numbered(1), tmp_path / "earlier")
    command = [sys.executable, "-c", KILLER, tmp_path / "killed", tmp_path / "earlier"]
    moments = int(subprocess.check_output(command, timeout=120))
    outcomes = []
    for moment in range(moments):
        store = str(tmp_path / "killed" / str(moment))
        try:
            outcome = number_in(store)
        except OSError as error:
            outcome = "none" if "no result" in str(error) or "unfinished" in str(error) else error
        outcomes.append(outcome)
        save_result(numbered(3), store, overwrite=outcome != "none")
        assert number_in(store) == 3
        assert sum(name.startswith("result-") for name in names_in(store)) == 2
    assert moments > 15
    assert [key for key, _ in itertools.groupby(outcomes)] == [1 if earlier else "none", 2]


def test_ctrl_c_returns_at_once_and_keeps_the_earlier_result(tmp_path):
    save_result(numbered(1), tmp_path)
    write, count, pressed = LocalDirectory.write, itertools.count(), []

    def slow_write(*args, **options):
        if next(count) == 20:
            pressed.append(time.monotonic())
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.05)
        write(*args, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(LocalDirectory, "write", slow_write)
        previous = signal.signal(signal.SIGINT, signal.default_int_handler)
        with pytest.raises(KeyboardInterrupt):
            save_result(numbered(2, rows=100_000), tmp_path, overwrite=True)
        signal.signal(signal.SIGINT, previous)
    assert time.monotonic() - pressed[0] < 1
    for thread in threading.enumerate():
        if thread.name.startswith("hclust-store"):
            thread.join(0.5)
            assert not thread.is_alive()
    assert number_in(tmp_path) == 1
    save_result(numbered(3), tmp_path, overwrite=True)
    assert (number_in(tmp_path), len(os.listdir(tmp_path))) == (3, 3)


def during_a_save(action):
    """Result 2, which runs `action` while it is half saved."""

    def labels(block):
        action()
        return block

    lazy = da.from_array(numbered(2).labels.values)
    return numbered(2).copy(data={"labels": lazy.map_blocks(labels, meta=lazy._meta)})


def test_a_writer_that_is_overtaken_says_so(store):
    save_result(numbered(1), store)
    slow = during_a_save(lambda: save_result(numbered(3), store, overwrite=True))
    with pytest.raises(StoreError, match="at the same time"):
        save_result(slow, store, overwrite=True)
    assert (number_in(store), len(names_in(store))) == (3, 3)


def test_a_result_that_appears_during_a_save_is_not_overwritten(store):
    with pytest.raises(FileExistsError, match="already holds a result"):
        save_result(during_a_save(lambda: save_result(numbered(3), store)), store)
    assert (number_in(store), len(names_in(store))) == (3, 3)


@pytest.mark.filterwarnings("ignore:Could not remove")
def test_racing_writers_never_mix(tmp_path):
    def save(number, store, winners):
        try:
            save_result(numbered(number), store, overwrite=True)
            winners.append(number)
        except StoreError as error:
            winners.append(None if "at the same time" in str(error) else error)

    for attempt in range(10):
        store, winners = tmp_path / str(attempt), []
        threads = [threading.Thread(target=save, args=(n, store, winners)) for n in range(1, 5)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        assert len(winners) == 4
        assert number_in(store) in set(winners) <= {None, 1, 2, 3, 4}


def test_the_life_of_a_store(store):
    assert check_target(store + "/", overwrite=False, source=store + "-input") == store
    with pytest.raises(ValueError, match="inside the input"):
        check_target(store, overwrite=True, source=store + "/points")
    with pytest.raises(FileNotFoundError, match="no result"):
        open_result(store)
    checkpoint = Checkpoint(store, {"k": 1})
    checkpoint.save("tree", {"weights": np.arange(3.0)})
    assert checkpoint.load("tree")["weights"].tolist() == [0, 1, 2]
    with pytest.raises(StoreError, match="unfinished"):
        open_result(store)

    save_result(numbered(1), store)
    assert checkpoint.load("tree") is None
    first = open_result(store)
    save_result(first, store, overwrite=True)
    assert (number_in(store), len(names_in(store))) == (1, 3)
    with pytest.raises(StoreError, match="replaced"):
        first.compute()

    second = open_result(store)
    fs, path = fsspec.url_to_fs(store)
    fs.rm(f"{path}/{names_in(store)[0]}/labels/c.1")
    for attempt in (second.compute, lambda: open_result(store)):
        with pytest.raises(StoreError, match=r"labels/c\.1 .* is lost"):
            attempt()


@pytest.mark.slow
def test_foreign_objects_and_a_missing_bucket(s3_bucket):
    fsspec.filesystem("s3").pipe_file(f"{s3_bucket}/theirs/file", b"precious")
    for name in ("theirs", "theirs/file"):
        with pytest.raises(FileExistsError, match="not a dask_hclust store"):
            save_result(numbered(1), f"{s3_bucket}/{name}", overwrite=True)
    with pytest.raises(FileNotFoundError, match="bucket 'absent' was not found"):
        check_target("s3://absent/out", overwrite=False, source=None)


def test_a_result_that_was_copied_elsewhere_opens(tmp_path):
    save_result(numbered(1), tmp_path / "a")
    shutil.move(tmp_path / "a", tmp_path / "b [1]")
    assert number_in(tmp_path / "b [1]") == 1
