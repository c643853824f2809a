"""Fits on a cluster whose workers die, come late or have other work."""

import builtins
import gc
import os
import threading
import time
from concurrent.futures import CancelledError

import dask
import dask.array as da
import numpy as np
import pytest
from dask.utils import key_split
from distributed import Client, Event, get_task_stream, get_worker, wait

import dask_hclust as dh
from dask_hclust.blocks.cluster import open_runner
from dask_hclust.blocks.columns import even_bounds
from dask_hclust.blocks.progress import Phases
from dask_hclust.blocks.runner import keep
from dask_hclust.result import backing
from tests.shapes import make

POINTS = make("blobs", 900, 2)
LAZY = da.from_array(POINTS, (300, 2))
LOCAL = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
IN_FUTURES = {"hclust.shared-scratch": False}


@pytest.fixture(autouse=True)
def scratch(tmp_path):
    with dask.config.set({"temporary-directory": str(tmp_path), "hclust.cell-size": 500}):
        yield tmp_path


@pytest.fixture
def client():
    with Client(n_workers=2, threads_per_worker=3, processes=False, **LOCAL) as client:
        yield client


def assert_right(result):
    np.testing.assert_array_equal(result.probabilities.compute(), dh.hdbscan(POINTS).probabilities)


def until(condition):
    for _ in range(1200):
        if condition():
            return
        time.sleep(0.05)
    raise TimeoutError


def tasks_of(client):
    return dict(client.cluster.scheduler.tasks)


def test_stages_have_plain_names_and_the_users_futures_are_unharmed(client, tmp_path):
    own = client.submit(abs, -3)
    with dask.config.set(IN_FUTURES), get_task_stream() as stream:
        assert_right(dh.hdbscan(LAZY, mst_on="cells", store=tmp_path / "result"))
    names = {key_split(task["key"]) for task in stream.data}
    stages = "read", "k-d-tree", "core-distances", "spanning-tree", "dendrogram", "clustering"
    assert {f"hclust-{stage}" for stage in stages} <= names
    until(lambda: set(tasks_of(client)) == {own.key})
    assert own.result() == 3


@pytest.mark.parametrize("through_files", [False, True])
def test_each_worker_runs_one_job_at_a_time_on_all_its_threads(client, through_files):
    def job(pool, _value):
        worker, most = get_worker(), 0
        for _ in range(5):
            time.sleep(0.01)
            running = (key_split(task.key) for task in list(worker.state.executing))
            most = max(most, sum(name == "hclust-query" for name in running))
        return worker.address, pool.n_threads, most

    with open_runner(None, Phases()) as runner:
        runner.use_files(through_files)
        [value] = runner.map(lambda: keep(np.ones(10**6)), [()])  # all on one worker
        addresses, _, _ = zip(*runner.map(job, [(value,)] * 2), strict=True)
        assert len(set(addresses)) == 2
        _, threads, at_once = zip(*runner.map(job, [(value,)] * 6), strict=True)
        assert (set(threads), set(at_once)) == ({3}, {1})


@pytest.mark.parametrize("failure", [KeyboardInterrupt, ZeroDivisionError])
def test_a_failure_ends_the_running_jobs_and_drops_the_waiting(client, failure):
    started, ended = Event(), Event()

    def job(pool):
        if failure is ZeroDivisionError and get_worker().name == 0:
            return started.wait(60) / 0
        started.set()
        try:
            pool.map(time.sleep, [0.01] * 6000)
        except CancelledError:
            ended.set()

    class Interrupting(Phases):
        def advance(self, *_):
            if failure is KeyboardInterrupt and started.is_set():
                raise KeyboardInterrupt

    # Caught inside `open_runner`, which would itself stop the workers of this process.
    with open_runner(None, Interrupting()) as runner:
        with pytest.raises(failure) as caught:
            runner.map(job, [()] * 6)
        assert ended.wait(60)
        until(lambda: not tasks_of(client))
    assert caught.traceback  # which still refers to the futures


@pytest.mark.parametrize(
    ("mst_on", "shared"), [("auto", True), ("cells", True), ("cells", False), ("worker", False)]
)
def test_a_fit_outlives_its_only_worker(mst_on, shared, monkeypatch):
    phase, advance = "spanning tree" if mst_on != "auto" else "core distances", Phases.advance

    def replace_the_worker():
        client.cluster.scale(0)
        until(lambda: not client.cluster.workers)
        client.cluster.scale(1)

    def advancing(self, *counts):
        # Once the stage's tasks are with the worker, or done.
        if self.current == phase and not replacing.ident and next(calls):
            replacing.start()
            until(lambda: first not in client.cluster.scheduler.workers)
        advance(self, *counts)

    replacing, calls = threading.Thread(target=replace_the_worker), iter([False, True])
    monkeypatch.setattr("dask_hclust.blocks.progress.Progress.advance", advancing)
    with (
        dask.config.set({"hclust.shared-scratch": shared}),
        Client(n_workers=1, threads_per_worker=2, processes=False, **LOCAL) as client,
    ):
        [first] = client.nthreads()
        assert_right(dh.hdbscan(LAZY, mst_on=mst_on))
        replacing.join()


def test_an_adaptive_cluster_starts_from_nothing_and_sees_the_backlog():
    def job():
        until(lambda: len(get_worker().client.nthreads()) > 1)

    with Client(n_workers=0, threads_per_worker=1, processes=False, **LOCAL) as client:
        client.cluster.adapt(maximum=2, interval="50ms", target_duration="1ms", wait_count=10**4)
        with open_runner(None, Phases()) as runner:
            runner.map(job, [()] * 4)


def test_blocks_of_equal_length_agree_although_a_worker_joins(client):
    with open_runner(None, Phases()) as runner:
        before = even_bounds(runner, 900, 1000)
        client.cluster.scale(3)
        client.wait_for_workers(3, 60)
        np.testing.assert_array_equal(even_bounds(runner, 900, 1000), before)


@pytest.mark.slow
def test_a_worker_that_cannot_see_the_scratch_serves_a_fit_and_a_result(scratch, monkeypatch):
    def blind(folder):
        def hiding(function):
            def hidden(path, *arguments, **options):
                if str(path).startswith(folder):
                    raise FileNotFoundError(path)
                return function(path, *arguments, **options)

            return hidden

        os.stat, builtins.open = hiding(os.stat), hiding(builtins.open)

    def go_blind(self, *_):
        if self.current == "k-d tree" and not blinded:
            blinded.append(client.run(blind, str(scratch / "dask-hclust-")))

    blinded = []
    monkeypatch.setattr(backing, "_MAX_BYTES_IN_GRAPH", 0)
    with Client(n_workers=1, threads_per_worker=1, **LOCAL) as client:
        earlier = dh.hdbscan(LAZY)
        monkeypatch.setattr("dask_hclust.blocks.progress.Progress.advance", go_blind)
        assert_right(dh.hdbscan(LAZY, mst_on="cells"))
        assert blinded
        assert_right(earlier)


@pytest.mark.parametrize("mst_on", ["auto", "cells"])
def test_a_result_may_be_dropped_while_tasks_wait_to_read_it(client, scratch, monkeypatch, mst_on):
    monkeypatch.setattr(backing, "_MAX_BYTES_IN_GRAPH", 0)
    # As for a scheduler in another process, whose copy of a graph owns no file.
    monkeypatch.setattr("dask_hclust.blocks.scratch._OWNERS.get", lambda _: None)
    values, go = dh.hdbscan(LAZY, mst_on=mst_on).probabilities.data, Event()
    busy = [client.submit(go.wait, 60, workers=w, pure=False) for w in [*client.nthreads()] * 3]
    until(lambda: all(w.state.executing_count == 3 for w in client.cluster.workers.values()))
    persisted = (values.persist() + 0).persist()
    del values
    gc.collect()
    go.set()
    wait(busy)
    np.testing.assert_array_equal(persisted, dh.hdbscan(POINTS).probabilities)
    del persisted
    until(lambda: (gc.collect(), list(scratch.glob("dask-hclust-*")))[1] == [])


def test_values_that_the_caller_holds_are_read_without_tasks(client):
    labels, expected = dh.hdbscan(LAZY).labels, dh.hdbscan(POINTS).labels.values
    n_tasks = client.cluster.scheduler.n_tasks
    labels.values[:] = -7  # a copy, as from any Dask array
    np.testing.assert_array_equal(labels.values, expected, strict=True)
    assert client.cluster.scheduler.n_tasks == n_tasks
    labels[:3] = expected[:3] = 9
    np.testing.assert_array_equal(labels.values, expected)


def test_fits_in_tasks_that_queue_for_a_resource_of_the_users():
    def fit(_):
        return dh.hdbscan(LAZY).compute()

    with Client(n_workers=1, processes=False, resources={"licence": 1}, **LOCAL) as client:
        for future in client.map(fit, range(2), resources={"licence": 1}):
            assert_right(future.result(120))


def test_jobs_that_preferred_a_lost_worker_go_to_its_successor():
    def job():
        worker = get_worker()
        until(lambda: worker.address != first or worker.status.name != "running")
        return worker.address

    class Replacing(Phases):
        def advance(self, *_):
            if first in scheduler.workers and scheduler.workers[first].processing:
                client.cluster.scale(0)
                until(lambda: scheduler.unrunnable and not client.cluster.workers)
                client.cluster.scale(1)
            assert time.monotonic() < deadline, "the jobs wait for ever"

    deadline = time.monotonic() + 120
    with Client(n_workers=1, threads_per_worker=2, processes=False, **LOCAL) as client:
        [first], scheduler = client.nthreads(), client.cluster.scheduler
        with open_runner(None, Replacing()) as runner:
            assert set(runner.map(job, [()] * 3)) == set(client.nthreads())
