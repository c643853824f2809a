"""Finished jobs stay finished, in `hclust.scratch` or in a store that the workers reach."""

import gc
import itertools
import os
import pickle
import signal
import time
import uuid
import zlib
from pathlib import Path

import dask
import dask.array as da
import fsspec
import numpy as np
import pytest
from distributed import Client, WorkerPlugin

import dask_hclust as dh
from dask_hclust.blocks.runner import Job
from tests.shapes import make
from tests.stages.checks import assert_same_but_for_ties
from tests.stages.test_in_cells import random_case

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*pile of equal rows"),
    pytest.mark.usefixtures("small_buckets"),
]
POINTS = make("blobs", 500, 2)
LAZY = da.from_array(POINTS, (200, 2))
LOCAL = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
CALLS = {
    "hdbscan": lambda points, **options: dh.hdbscan(points, variables="all", **options),
    "dbscan": lambda points, **options: dh.dbscan(points, eps=0.4, **options),
    "sweep": lambda points, **options: dh.sweep(points, min_samples=[3, 6], **options),
}


@pytest.fixture
def scratch(tmp_path):
    with dask.config.set({"hclust.scratch": str(tmp_path / "scratch"), "hclust.cell-size": 130}):
        yield tmp_path / "scratch"


class Jobs:
    """Counts the jobs after the reading that end, and fails once `allowed` have started."""

    def __init__(self, monkeypatch):
        self.ended, self.allowed, run = 0, np.inf, Job.__call__

        def counted(job, *inputs):
            if job.record is None:
                return run(job, *inputs)
            if (allowed := self.allowed) <= 0:
                raise KeyboardInterrupt
            self.allowed = allowed - 1
            outcome = run(job, *inputs)
            self.ended += 1
            return outcome

        monkeypatch.setattr(Job, "__call__", counted)

    def stop_after(self, count, call, points=LAZY, **options):
        self.allowed = count
        with pytest.raises(KeyboardInterrupt):
            call(points, mst_on="cells", n_threads=1, **options)
        self.allowed = np.inf
        gc.collect()


@pytest.fixture
def jobs(monkeypatch):
    return Jobs(monkeypatch)


def files_in(folder):
    gc.collect()
    return [path for path in Path(folder).rglob("*") if path.is_file()]


@pytest.mark.parametrize("name", CALLS)
def test_a_job_that_is_stopped_again_and_again_runs_each_task_once(name, scratch, jobs):
    call, rng = CALLS[name], np.random.default_rng(0)
    expected = call(LAZY, mst_on="cells", n_threads=1).compute()
    total, jobs.ended = jobs.ended, 0
    while (left := total - jobs.ended) > 1:
        jobs.stop_after(rng.integers(1, min(left, total // 4)), call)
    result = call(LAZY, mst_on="cells", n_threads=3)  # with other workers
    assert jobs.ended == total
    assert result.compute().drop_attrs().identical(expected.drop_attrs())
    del result
    assert not files_in(scratch)


def test_the_result_tells_how_far_an_earlier_run_came(scratch, jobs, tmp_path):
    dh.hdbscan(LAZY, mst_on="cells", n_threads=1)
    total, told = jobs.ended, []
    for count in (1, total * 2 // 5, total - 1):
        jobs.stop_after(count, dh.hdbscan, store=tmp_path / f"{count}")
        told.append(dh.hdbscan(LAZY, mst_on="cells", store=tmp_path / f"{count}").resumed_from)
    assert told == ["tasks", "core_distances", "tree"]
    assert not files_in(scratch)


@pytest.mark.parametrize("change", [{"min_samples": 6}, {"sample_weight": np.arange(500) % 3}, {}])
def test_another_fit_neither_reads_nor_removes_what_was_left(scratch, jobs, change):
    jobs.stop_after(40, dh.hdbscan)
    left, points = files_in(scratch), POINTS if change else POINTS[::-1]
    result = dh.hdbscan(da.from_array(points, (200, 2)), mst_on="cells", **change).compute()
    assert "resumed_from" not in result.attrs
    assert_same_but_for_ties(result, dh.hdbscan(points, **change))
    assert files_in(scratch) == left


@pytest.mark.parametrize("harm", ["lost", "cut", "zeroed"])
@pytest.mark.parametrize("victims", ["done-*", "[0-9a-f]" * 32])
def test_damaged_leftovers_are_never_misread(scratch, jobs, harm, victims):
    jobs.stop_after(45, dh.hdbscan)
    for path in sorted(scratch.glob(f"*/{victims}"))[:: 1 + 3 * victims.startswith("done")]:
        data = path.read_bytes()
        path.write_bytes(data[: len(data) // 2].ljust(len(data) * (harm == "zeroed"), b"\0"))
        if harm == "lost":
            path.unlink()
    assert_same_but_for_ties(dh.hdbscan(LAZY, mst_on="cells"), dh.hdbscan(POINTS))
    assert not files_in(scratch)


def test_leftovers_are_private_and_run_no_code(scratch, jobs, tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    jobs.stop_after(20, dh.hdbscan)
    [folder], data = scratch.iterdir(), pickle.dumps(Payload())
    assert os.name == "nt" or not folder.stat().st_mode & 0o077
    for record in folder.glob("done-*"):
        record.write_bytes(zlib.crc32(data).to_bytes(4) + data)
    assert_same_but_for_ties(dh.hdbscan(LAZY, mst_on="cells"), dh.hdbscan(POINTS))
    assert not (tmp_path / "ran").exists()


def test_a_lazy_result_keeps_the_folder_of_the_dead_process_that_it_resumed(
    scratch, jobs, monkeypatch
):
    dh.hdbscan(LAZY, mst_on="cells", n_threads=1)
    with monkeypatch.context() as patch:
        patch.setattr(os, "getpid", lambda: 2**22 + 1)  # which no process has
        jobs.stop_after(jobs.ended - 1, dh.hdbscan)
    result = dh.hdbscan(LAZY, mst_on="cells")
    assert result.resumed_from == "tree"
    dh.hdbscan(LAZY[::2], mst_on="cells")  # which reclaims what the dead have left
    assert_same_but_for_ties(result, dh.hdbscan(POINTS))


def test_the_same_fit_twice_keeps_both_results(scratch):
    first, second = (dh.hdbscan(LAZY, mst_on="cells") for _ in range(2))
    del second
    gc.collect()
    assert_same_but_for_ties(first, dh.hdbscan(POINTS))


@pytest.mark.slow
def test_an_object_store_with_failing_and_slow_requests(s3_bucket, jobs, monkeypatch):
    import s3fs

    url, requests = f"{s3_bucket}/{uuid.uuid4().hex}", itertools.count()

    def unreliable(request):
        async def call(self, path, *arguments, **options):
            number = next(requests)
            time.sleep(0.05 * (number % 41 == 0))
            if number % 23 == 0:
                raise TimeoutError
            answer = await request(self, path, *arguments, **options)
            if number % 37 == 0:  # after the request has had its effect
                raise ConnectionResetError
            return answer

        return call

    for name in ("_pipe_file", "_cat_file"):
        monkeypatch.setattr(s3fs.S3FileSystem, name, unreliable(getattr(s3fs.S3FileSystem, name)))
    s3fs.S3FileSystem.clear_instance_cache()
    monkeypatch.setattr("dask_hclust.store.scratch._PAUSES", [0.01] * 5)
    with dask.config.set({"hclust.scratch": url, "hclust.cell-size": 260}):
        jobs.stop_after(15, dh.hdbscan, variables=["labels"])
        result = dh.hdbscan(LAZY, mst_on="cells", variables=["labels"]).compute()
    assert result.resumed_from
    assert_same_but_for_ties(result, dh.hdbscan(POINTS))
    gc.collect()
    assert not fsspec.filesystem("s3", use_listings_cache=False).find(url)
    s3fs.S3FileSystem.clear_instance_cache()


@pytest.mark.parametrize("name", ["r.zarr", "r.nc", "s3"])
def test_workers_elsewhere_resume_from_the_store(name, request, tmp_path):
    store = f"{request.getfixturevalue('s3_bucket')}/{uuid.uuid4().hex}" if name == "s3" else None
    options = {"store": store or str(tmp_path / name), "variables": ["labels"]}
    settings = {"hclust.shared-scratch": False, "hclust.cell-size": 260}
    with dask.config.set(settings), Client(n_workers=1, processes=False, **LOCAL):
        with pytest.MonkeyPatch.context() as patch:
            patch.delattr("dask_hclust.stages.join.join")
            with pytest.raises(AttributeError):
                dh.hdbscan(LAZY, mst_on="cells", **options)
        result = dh.hdbscan(LAZY, mst_on="cells", **options).compute()
    assert result.resumed_from == "core_distances"
    assert_same_but_for_ties(result, dh.hdbscan(POINTS))
    files, root = fsspec.url_to_fs(store or str(tmp_path), use_listings_cache=False)
    assert not [path for path in files.find(root) if "checkpoint" in path]


def test_a_scratch_that_a_worker_cannot_reach_is_refused(scratch, monkeypatch):
    monkeypatch.setattr("dask_hclust.blocks.scratch.Directory.is_reached", lambda _: False)
    with Client(n_workers=1, processes=False, **LOCAL), pytest.raises(OSError, match="all of them"):
        dh.hdbscan(LAZY, mst_on="cells")
    assert not list(scratch.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "place"), [("blobs", "store"), ("piles", "nowhere")])
def test_workers_that_are_killed_at_random_change_nothing(shape, place, tmp_path):
    class Killer(WorkerPlugin):
        def __init__(self, fatal):
            self.fatal = fatal

        def transition(self, key, start, finish, **_):
            if finish == "executing":
                with open(tmp_path / "tasks", "ab", buffering=0) as file:
                    file.write(b".")
                    if file.tell() in self.fatal:
                        os.kill(os.getpid(), signal.SIGKILL)

    def fit(name, fatal):
        (tmp_path / "tasks").write_bytes(b"")
        client.register_plugin(Killer(fatal), name="killer")
        store = tmp_path / name if place == "store" else None
        result = dh.hdbscan(
            da.from_array(points, (chunk, -1)), mst_on="cells", store=store, **options
        )
        count = (tmp_path / "tasks").stat().st_size
        assert_same_but_for_ties(result, dh.hdbscan(points, **options))
        return count

    points, options, _, chunk = random_case(shape, 1)
    settings = {"hclust.shared-scratch": False, "hclust.cell-size": 130}
    with dask.config.set(settings), Client(n_workers=2, threads_per_worker=1, **LOCAL) as client:
        clean = fit("clean", [])
        fatal = np.random.default_rng(len(shape)).integers(clean // 10, clean * 2 // 3, 2).tolist()
        killed = fit("killed", fatal)
    assert killed > max(fatal)
    assert place != "store" or killed <= 1.25 * clean
