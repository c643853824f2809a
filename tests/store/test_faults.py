"""A kill, a full disk, Ctrl-C or a second writer leaves one result whole, the old or the new."""

import contextlib
import errno
import gc
import itertools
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
from dask_hclust import StoreError, open_result
from dask_hclust.fit.run import Checkpoint
from dask_hclust.store import check_target
from dask_hclust.store.location import Location, locate
from tests.shapes import assert_same_result, make
from tests.store.samples import save
from tests.store.sftp_server import PASSWORD


@pytest.fixture(
    params=[
        "disk",
        "memory",
        *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("s3", "sftp")),
    ]
)
def store(request, tmp_path):
    """Its name would be a pattern to fsspec."""
    if request.param == "disk":
        return str(tmp_path / "out[1]")
    fixture = {"s3": "s3_bucket", "sftp": "sftp_url"}.get(request.param)
    return f"{request.getfixturevalue(fixture) if fixture else 'memory:/'}/{tmp_path.name}/out[1]"


@pytest.mark.slow
def test_a_fit_from_an_object_store_to_an_object_store(s3_bucket):
    points = make("blobs", 200, 2)
    zarr.create_array(f"{s3_bucket}/points.zarr", data=points, chunks=(60, 2))
    dh.hdbscan(f"{s3_bucket}/points.zarr", store=f"{s3_bucket}/fit.zarr")
    assert_same_result(open_result(f"{s3_bucket}/fit.zarr"), dh.hdbscan(points))


def numbered(number, rows=100):
    labels = np.arange(rows, dtype=np.int32) * number
    return xr.Dataset(
        {"labels": ("point", labels), f"only_{number}": number}, attrs={"number": number}
    )


def number_in(store):
    """Which result the store holds, having checked that it is whole."""
    result = open_result(store).compute()
    xr.testing.assert_identical(result, numbered(result.attrs["number"]))
    return result.attrs["number"]


def number_for_xarray(store):
    """The same for a reader that checks nothing; None if it finds nothing."""
    files = {key: locate(store).read(key) for key in locate(store).keys_under()}
    if "zarr.json" not in files:
        return None
    buffer = zarr.core.buffer.default_buffer_prototype().buffer
    copy = zarr.storage.MemoryStore({key: buffer.from_bytes(data) for key, data in files.items()})
    plain = xr.open_zarr(copy).compute()
    xr.testing.assert_equal(plain, numbered(plain.attrs["number"]))
    return plain.attrs["number"]


def assert_holds_only(store, number):
    assert number_in(store) == number_for_xarray(store) == number
    tops = {key.partition("/")[0] for key in locate(store).keys_under()}
    assert tops == {"_dask_hclust", "labels", f"only_{number}", "zarr.json"}
    assert len(locate(store).keys_under("_dask_hclust")) == 2


def outcome_in(store):
    try:
        return number_in(store)
    except OSError as error:
        return None if "no result" in str(error) or "unfinished" in str(error) else error


class Killed(BaseException):
    """Nothing cleans up after it."""


def fail_from(patch, moment, error):
    """From that change on, each one fails; on a disk, a write puts down half of its bytes first."""
    count = itertools.count()

    def failing(change):
        def attempt(self, key, *more, **options):
            if next(count) < moment:
                return change(self, key, *more, **options)
            if change.__name__ == "write" and self.can_rename:
                change(self, key, more[0][: len(more[0]) // 2])
            raise error

        return attempt

    changes = ["write", "transfer", "remove"] if isinstance(error, Killed) else ["write"]
    for name in changes:
        patch.setattr(Location, name, failing(getattr(Location, name)))


@pytest.mark.parametrize("earlier", [False, True])
def test_a_full_disk_at_each_write(store, earlier):
    if earlier:
        save(numbered(1), store)
    full = OSError(errno.ENOSPC, "No space left on device")
    for moment in range(7):  # The group, two arrays, three chunks, the manifest.
        with pytest.MonkeyPatch.context() as patch:
            fail_from(patch, moment, full)
            with pytest.raises(OSError, match="No space left"):
                save(numbered(2), store, overwrite=earlier)
        assert outcome_in(store) == (1 if earlier else None)
    if earlier:
        assert_holds_only(store, 1)
    with pytest.MonkeyPatch.context() as patch:
        fail_from(patch, 7, full)
        with pytest.raises(StoreError, match="only open_result finds it"):
            save(numbered(2), store, overwrite=earlier)
    assert (number_in(store), number_for_xarray(store)) == (2, None)


def test_an_overwrite_that_stops_at_each_change(store):
    """Each attempt also mends what the last one left."""
    outcomes = []
    for moment in itertools.count(5):
        save(numbered(1), store, overwrite=True)
        assert number_for_xarray(store) == 1
        with pytest.MonkeyPatch.context() as patch, contextlib.suppress(Killed):
            fail_from(patch, moment, Killed())
            save(numbered(2), store, overwrite=True)
            break
        outcomes.append((number_in(store), number_for_xarray(store)))
    assert [key for key, _ in itertools.groupby(outcomes)] == [(1, 1), (2, 1), (2, None), (2, 2)]
    assert_holds_only(store, 2)


@pytest.mark.parametrize("store", ["disk", "memory"], indirect=True)
def test_a_writer_that_stalls_at_each_change_spoils_no_later_result(store, monkeypatch):
    count, moment = itertools.count(), -1

    def stalling(change):
        def attempt(*arguments):
            if next(count) == moment:
                save(numbered(3), store, overwrite=True)
            return change(*arguments)

        return attempt

    for name in ("transfer", "remove"):
        monkeypatch.setattr(Location, name, stalling(getattr(Location, name)))
    for stall in range(10):
        moment = -1
        save(numbered(1), store, overwrite=True)
        count, moment = itertools.count(), stall
        try:
            save(numbered(2), store, overwrite=True)
        except StoreError as error:
            assert "at the same time" in str(error)  # noqa: PT017
        assert number_in(store) == 3
        if locate(store).can_rename:
            assert number_for_xarray(store) == 3


# One interpreter forks a writer for each moment, which kills itself at that file operation.
KILLER = """
import itertools, os, shutil, signal, sys
import numpy as np, xarray as xr
from dask_hclust.store import datasets

datasets.CHUNK_ELEMENTS = 50
base, earlier = sys.argv[1:]
labels = np.arange(100, dtype=np.int32) * 2
result = xr.Dataset({"labels": ("point", labels), "only_2": 2}, attrs={"number": 2})
result.hclust.save(f"{base}-warm-up")
for moment in itertools.count():
    store = f"{base}/{moment}"
    if os.path.exists(earlier):
        shutil.copytree(earlier, store)
    if (child := os.fork()) == 0:
        count = itertools.count()
        def die(event, details):
            changes = event in ("os.mkdir", "os.rename", "os.remove", "os.rmdir")
            if (changes or (event == "open" and "w" in str(details[1]))) and next(count) == moment:
                os.kill(os.getpid(), signal.SIGKILL)
        sys.addaudithook(die)
        result.hclust.save(store, overwrite=True)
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
        save(numbered(1), tmp_path / "earlier")
    command = [sys.executable, "-c", KILLER, tmp_path / "killed", tmp_path / "earlier"]
    moments = int(subprocess.check_output(command, timeout=120))
    outcomes = []
    for moment in range(moments):
        store = str(tmp_path / "killed" / str(moment))
        outcomes.append(outcome := outcome_in(store))
        assert number_for_xarray(store) in (None, outcome, 1 if earlier else None)
        save(numbered(3), store, overwrite=outcome is not None)
        assert_holds_only(store, 3)
    assert moments > 15
    assert [key for key, _ in itertools.groupby(outcomes)] == [1 if earlier else None, 2]


def test_ctrl_c_returns_at_once_and_keeps_the_earlier_result(tmp_path):
    save(numbered(1), tmp_path)
    write, count, pressed = Location.write, itertools.count(), []

    def slow_write(*args, **options):
        if next(count) == 20:
            pressed.append(time.monotonic())
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.05)
        write(*args, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Location, "write", slow_write)
        previous = signal.signal(signal.SIGINT, signal.default_int_handler)
        with pytest.raises(KeyboardInterrupt):
            save(numbered(2, rows=100_000), tmp_path, overwrite=True)
        signal.signal(signal.SIGINT, previous)
    assert time.monotonic() - pressed[0] < 1
    for thread in threading.enumerate():
        if thread.name.startswith("hclust-store"):
            thread.join(0.5)
            assert not thread.is_alive()
    assert number_in(tmp_path) == 1
    save(numbered(3), tmp_path, overwrite=True)
    assert_holds_only(tmp_path, 3)


def during_a_save(action):
    """Result 2, which runs `action` while it is half saved."""

    def labels(block):
        if next(calls) == 0:
            action()
        return block

    lazy, calls = da.from_array(numbered(2).labels.values), itertools.count()
    return numbered(2).assign(labels=("point", lazy.map_blocks(labels, meta=lazy._meta)))


def test_a_writer_that_is_overtaken_says_so(store):
    save(numbered(1), store)
    slow = during_a_save(lambda: save(numbered(3), store, overwrite=True))
    with pytest.raises(StoreError, match="at the same time"):
        save(slow, store, overwrite=True)
    assert_holds_only(store, 3)


def test_a_result_that_appears_during_a_save_is_not_overwritten(store):
    with pytest.raises(FileExistsError, match="already holds a result"):
        save(during_a_save(lambda: save(numbered(3), store)), store)
    assert_holds_only(store, 3)


def test_a_rival_that_keeps_adding_to_its_folder_is_stopped(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:  # committed, and yet to put its arrays in place
        patch.setattr("dask_hclust.store.zarr_store.publish", lambda *_: None)
        save(numbered(1), tmp_path)
    remove, tries = Location.remove, itertools.count()

    def contested(location, key):
        if "result-00000001" in key and next(tries) < 4:
            raise OSError(errno.ENOTEMPTY, "Directory not empty")
        remove(location, key)

    monkeypatch.setattr(Location, "remove", contested)
    save(numbered(2), tmp_path, overwrite=True)
    assert number_for_xarray(tmp_path) == number_in(tmp_path) == 2


@pytest.mark.filterwarnings("ignore:Could not remove")
def test_racing_writers_never_mix(tmp_path):
    def write(number, store, winners):
        try:
            save(numbered(number), store, overwrite=True)
            winners.append(number)
        except StoreError as error:
            winners.append(None if "at the same time" in str(error) else error)

    for attempt in range(10):
        store, winners = tmp_path / str(attempt), []
        threads = [threading.Thread(target=write, args=(n, store, winners)) for n in range(1, 5)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        assert len(winners) == 4
        assert number_in(store) in set(winners) <= {None, 1, 2, 3, 4}
        assert number_for_xarray(store) == number_in(store)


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

    save(numbered(1), store)
    assert checkpoint.load("tree") is None
    first = open_result(store)
    save(numbered(2), store, overwrite=True)
    assert_holds_only(store, 2)
    with pytest.raises(StoreError, match="replaced"):
        first.compute()

    second = open_result(store)
    locate(store).remove("labels/c.1")
    for attempt in (second.compute, lambda: open_result(store)):
        with pytest.raises(StoreError, match=r"labels/c\.1 .* is lost") as caught:
            attempt()
        assert PASSWORD not in str(caught.value)


def test_the_life_of_a_netcdf_file(store):
    path, parent = f"{store}.nc", locate(store.rpartition("/")[0])
    checkpoint = Checkpoint(path, {"k": 1})
    checkpoint.save("tree", {"weights": np.arange(3.0)})
    assert checkpoint.load("tree")["weights"].tolist() == [0, 1, 2]
    with pytest.raises(StoreError, match="unfinished"):
        open_result(path)
    save(numbered(1), path)
    first = open_result(path)
    with pytest.raises(FileExistsError, match="overwrite=True") as caught:
        save(numbered(2), path)
    assert PASSWORD not in str(caught.value)
    with pytest.raises(ZeroDivisionError):
        save(during_a_save(lambda: 1 / 0), path, overwrite=True)
    assert number_in(path) == 1
    save(numbered(2), path, overwrite=True)
    assert (number_in(path), parent.keys_under()) == (2, {"out[1].nc"})
    with pytest.raises(StoreError, match="replaced"):
        first.labels.compute()

    content, labels = parent.read("out[1].nc"), numbered(2).labels.values.tobytes()
    parent.write("out[1].nc", content.replace(labels, bytes(len(labels))))
    with pytest.raises(StoreError, match=r"labels/c\.\d .* is damaged"):
        open_result(path).labels.compute()
    for other in (content[:-100], b"precious"):
        parent.write("out[1].nc", other)
        with pytest.raises(StoreError, match="another program's file, or is damaged"):
            open_result(path)
        with pytest.raises(FileExistsError, match="never overwritten"):
            save(numbered(1), path, overwrite=True)


@pytest.mark.slow
def test_no_garbage_is_collected_while_h5py_waits_for_an_object_store(s3_bucket, monkeypatch):
    from s3fs import S3File

    fetch, collecting = S3File._fetch_range, set()
    monkeypatch.setattr(
        S3File, "_fetch_range", lambda *span: collecting.add(gc.isenabled()) or fetch(*span)
    )
    save(numbered(1), path := f"{s3_bucket}/garbage.nc")
    assert (number_in(path), collecting, gc.isenabled()) == (1, {False}, True)


def test_a_netcdf_writer_that_is_overtaken_says_so(tmp_path):
    slow = during_a_save(lambda: save(numbered(3), tmp_path / "r.nc"))
    with pytest.raises(StoreError, match="at the same time"):
        save(slow, tmp_path / "r.nc", overwrite=True)
    assert (number_in(tmp_path / "r.nc"), locate(tmp_path).names()) == (3, ["r.nc"])


def test_netcdf_without_its_extra_is_refused_before_the_fit(tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "dask_hclust.store.netcdf_file", raising=False)
    monkeypatch.delattr("dask_hclust.store.netcdf_file", raising=False)
    monkeypatch.setitem(sys.modules, "h5netcdf", None)
    with pytest.raises(ImportError, match="pip install h5netcdf h5py"):
        check_target(tmp_path / "r.nc", overwrite=False, source=None)


@pytest.mark.slow
def test_storage_options_reach_the_file_system(sftp_url):
    url, options = sftp_url.replace(f":{PASSWORD}", "") + "/options", {"password": PASSWORD}
    save(numbered(1), url, storage_options=options)
    xr.testing.assert_identical(open_result(url, storage_options=options).compute(), numbered(1))
    with pytest.raises(ValueError, match="inside the input") as caught:
        check_target(url, overwrite=True, source=["/elsewhere", f"{sftp_url}/options/points"])
    assert PASSWORD not in str(caught.value)


@pytest.mark.slow
def test_foreign_objects_and_a_missing_bucket(s3_bucket):
    fsspec.filesystem("s3").pipe_file(f"{s3_bucket}/theirs/file", b"precious")
    for name in ("theirs", "theirs/file"):
        with pytest.raises(FileExistsError, match="not a dask_hclust store"):
            save(numbered(1), f"{s3_bucket}/{name}", overwrite=True)
    with pytest.raises(FileNotFoundError, match="bucket 'absent' was not found"):
        check_target("s3://absent/out", overwrite=False, source=None)


def test_a_result_that_was_copied_elsewhere_opens(tmp_path):
    save(numbered(1), tmp_path / "a")
    shutil.move(tmp_path / "a", tmp_path / "b [1]")
    assert number_in(tmp_path / "b [1]") == 1
