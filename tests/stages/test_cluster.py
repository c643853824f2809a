"""Fits on a distributed cluster, and where their spanning tree is found."""

import gc
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array as da
import numpy as np
import pytest
from dask.utils import key_split
from distributed import Client, LocalCluster, get_task_stream

import dask_hclust as dh
from dask_hclust.blocks import progress
from dask_hclust.blocks.cluster import ClusterRunner
from dask_hclust.blocks.runner import keep
from dask_hclust.fit import cells, one_node
from dask_hclust.stages import ordering
from tests.shapes import assert_same_result, make
from tests.stages.checks import assert_same_but_for_ties

pytestmark = pytest.mark.slow
OPTIONS = {"min_cluster_size": 50, "min_samples": 8}


@pytest.fixture
def client(commanded_client):
    """Whose workers share no disk with the caller, as far as the fit knows."""
    with dask.config.set({"scheduler": commanded_client, "hclust.shared-scratch": False}):
        yield commanded_client


@pytest.fixture
def runner(client):
    return ClusterRunner(client, 1, progress.Phases())


def address_of(client, name):
    workers = client.scheduler_info()["workers"]
    return next(address for address, worker in workers.items() if worker["name"] == name)


def tasks_left(client):
    for _ in range(200):
        if not (left := client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))):
            break
        time.sleep(0.05)
    return left


def spans_run_by(client):
    def count(dask_worker):
        return sum(
            "hclust-spanning-tree-" in str(key) and event == "put-in-memory"
            for key, event, *_ in dask_worker.state.log
        )

    return client.run(count)


@pytest.mark.filterwarnings("error:Sending large graph")
def test_a_result_reads_quietly_and_outlives_its_local_cluster(stored):
    path, expected = stored
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        result = dh.hdbscan(path, **OPTIONS)
        assert_same_result(result.compute(), expected)
        assert not any(spans_run_by(client).values())
    assert_same_result(result, expected)


@pytest.mark.parametrize(("mst_on", "name"), [("worker", "large"), ("small", "small")])
def test_the_tree_is_found_on_the_worker_asked_for(client, stored, monkeypatch, mst_on, name):
    path, expected = stored
    address, before = address_of(client, name), spans_run_by(client)
    gathered, gather = [], client.gather

    def measuring(futures, **options):
        values = gather(futures, **options)
        if not options.get("asynchronous"):  # as the spanning tree comes
            gathered.extend(type(value).__name__ for value in values)
        return values

    monkeypatch.setattr(client, "gather", measuring)
    result = dh.hdbscan(path, mst_on=address if mst_on == "small" else mst_on, **OPTIONS)
    assert not {"Branches", "Rows", "ndarray"} & set(gathered)  # no points pass through the client
    monkeypatch.undo()
    assert spans_run_by(client) == {**before, address: before[address] + 1}
    assert "spanning tree" in result.attrs["seconds"]
    assert_same_result(result, expected)


@pytest.mark.parametrize(
    ("settings", "in_tasks"),
    [({}, False), ({"hclust.cell-size": 75_000}, True), ({"hclust.shared-scratch": False}, True)],
)
def test_workers_on_this_host_only_read_unless_cells_are_set(
    commanded_client, stored, settings, in_tasks
):
    path, expected = stored
    with (
        dask.config.set({"scheduler": commanded_client, **settings}),
        get_task_stream(commanded_client) as stream,
    ):
        assert_same_result(dh.hdbscan(path, **OPTIONS), expected)
    names = {key_split(task["key"]) for task in stream.data}
    assert "hclust-read" in names
    assert ("hclust-core-distances" in names) == in_tasks


def test_auto_takes_the_largest_worker_of_a_cluster_elsewhere(client, runner, monkeypatch):
    monkeypatch.setattr("socket.gethostname", lambda: "laptop")
    assert cells.choose_worker(runner, "auto").address == address_of(client, "large")
    assert cells.choose_worker(runner, "client") is None


def test_an_unknown_address_is_refused_with_the_known_ones(client, stored):
    with pytest.raises(ValueError, match=address_of(client, "small")):
        dh.hdbscan(stored[0], mst_on="tcp://127.0.0.1:1")


def test_a_workers_own_limit_is_checked_before_the_heavy_work(client):
    points = da.ones((8 * 10**6, 3), chunks=(10**5, 3))  # under the limit, but Dask would pause
    with pytest.raises(MemoryError, match=r"about 10\d\d MiB in worker .* 1\.0 GiB.* use 819 MiB"):
        dh.hdbscan(points, mst_on=address_of(client, "small"))


def test_a_worker_is_never_asked_for_more_than_a_part_of_its_memory(client, runner, monkeypatch):
    asked, gather = [], client.gather

    def counting(futures, **options):
        asked.append(len(futures))
        return gather(futures, **options)

    handles = runner.map(lambda n: keep(np.full(24 << 20, n, "i1")), [(n,) for n in range(8)])
    monkeypatch.setattr(client, "gather", counting)
    values = runner.fetch(handles)
    assert [value[0] for value in values] == list(range(8))
    assert max(asked) <= 3


def test_kept_values_are_taken_apart_before_other_tasks_run(client, runner):
    [(_, future)] = runner.map(lambda: (keep(0), keep(1)), [()])
    assert future.result() == 1
    priority = client.run_on_scheduler(
        lambda key, dask_scheduler: dask_scheduler.tasks[key].priority, future.key
    )
    assert priority[0] < 0


def test_progress_on_a_worker_reaches_the_client(client, monkeypatch):
    seen = set()
    monkeypatch.setattr(progress.Progress, "advance", lambda self, *_: seen.add(self.current))
    monkeypatch.setattr("dask_hclust.blocks.cluster.TICK_SECONDS", 0.01)
    dh.emst(da.random.default_rng(0).random((60_000, 7), chunks=(20_000, 7)), mst_on="worker")
    assert {"core distances", "spanning tree"} <= seen


def test_weights_missing_rows_and_unknown_lengths(client, small_buckets):
    points, counts = make("blobs", 900, 2), np.arange(900) % 4 + 1
    points[::7] = np.nan
    lazy = da.from_array(points, chunks=200)[da.ones(900, dtype=bool, chunks=200)]
    expected = dh.hdbscan(points, sample_weight=counts, metric="cosine", **OPTIONS)
    result = dh.hdbscan(lazy, sample_weight=counts, metric="cosine", mst_on="worker", **OPTIONS)
    assert_same_result(result, expected)


def test_an_error_in_a_task_is_the_callers_and_leaves_nothing_behind(client):
    with pytest.raises(ValueError, match="vanish"):
        dh.hdbscan(da.from_array(make("blobs", 900, 2) * 1e-170, chunks=200))
    gc.collect()
    assert not tasks_left(client)


def test_the_workers_let_go_before_the_hierarchy_needs_the_room(client, stored, monkeypatch):
    left = []
    monkeypatch.setattr(
        one_node, "build_dendrogram", lambda *_, **__: left.append(tasks_left(client)) or 1 / 0
    )
    gc.collect()
    gc.disable()
    try:
        with pytest.raises(ZeroDivisionError):
            dh.hdbscan(stored[0], **OPTIONS)
    finally:
        gc.enable()
    assert left == [0]


def test_a_store_rewritten_between_two_fits(client, tmp_path):
    for seed in (0, 1):
        points = make("blobs", 600, 2, seed)
        da.from_array(points, chunks=200).to_zarr(tmp_path / "points.zarr", overwrite=True)
        assert_same_result(dh.hdbscan(tmp_path / "points.zarr"), dh.hdbscan(points))


@pytest.mark.parametrize("shared", [False, True])
def test_a_fit_in_cells_and_its_questions(client, stored, tmp_path, shared):
    (path, expected), finer = stored, {"min_cluster_size": 20, "cluster_selection_method": "leaf"}
    with dask.config.set({"hclust.shared-scratch": shared, "hclust.cell-size": 40_000}):
        result = dh.hdbscan(path, mst_on="cells", store=tmp_path / "result.zarr", **OPTIONS)
        assert_same_but_for_ties(result, expected)
        labels = result.hclust.select(**finer).labels
        np.testing.assert_array_equal(labels, expected.hclust.select(**finer).labels)
        np.testing.assert_array_equal(result.hclust.cut(0.2), expected.hclust.cut(0.2))
    del labels
    gc.collect()
    assert not tasks_left(client)


@pytest.mark.parametrize("scheduler", [None, "threads"])
@pytest.mark.parametrize("mst_on", ["auto", "cells"])
def test_fits_inside_tasks_on_every_thread(client, scheduler, mst_on):
    points = make("blobs", 600, 2)

    def fit(_):
        with dask.config.set({"scheduler": scheduler} if scheduler else {}):
            return dh.hdbscan(da.from_array(points, 200), mst_on=mst_on).labels.values

    for future in client.map(fit, range(2 if scheduler else 4), pure=False):
        np.testing.assert_array_equal(future.result(120), dh.hdbscan(points).labels)


@pytest.mark.parametrize("mst_on", ["auto", "cells"])
def test_an_executor_as_the_scheduler(mst_on):
    points = make("blobs", 600, 2)
    with ThreadPoolExecutor(2) as executor, dask.config.set(scheduler=executor):
        result = dh.hdbscan(da.from_array(points, 200), mst_on=mst_on)
        assert_same_but_for_ties(result, dh.hdbscan(points))


@pytest.mark.parametrize("mst_on", ["auto", "cells"])
def test_a_result_that_is_persisted_may_be_dropped_at_once(local_client, stored, mst_on):
    path, expected = stored
    with dask.config.set(scheduler=local_client):
        persisted = dh.hdbscan(path, mst_on=mst_on, **OPTIONS).persist()
        np.testing.assert_array_equal(persisted.probabilities, expected.probabilities)


def test_scratch_files_go_as_the_fit_proceeds(local_client, stored, tmp_path, monkeypatch):
    sizes, score = [], ordering.scores_by_row

    def measuring(*arguments):
        sizes.append(sum(file.stat().st_size for file in (tmp_path / "scratch").glob("*/*")))
        return score(*arguments)

    monkeypatch.setattr(ordering, "scores_by_row", measuring)
    with dask.config.set({"scheduler": local_client, "temporary-directory": tmp_path / "scratch"}):
        dh.hdbscan(stored[0], mst_on="cells", variables=["labels"], store=tmp_path / "r", **OPTIONS)
    assert 0 < sizes[0] < 30 * stored[1].labels.size
    assert not list((tmp_path / "scratch").iterdir())


def test_a_restart_during_a_fit_is_explained(local_client):
    def stalled(block):
        time.sleep(60)
        return block

    points = da.ones((100, 2), chunks=50).map_blocks(stalled, meta=np.empty((0, 0)))

    def restart_once_running():
        while not any(local_client.processing().values()):
            time.sleep(0.05)
        local_client.restart(timeout=120)

    restarting = threading.Thread(target=restart_once_running)
    restarting.start()
    with dask.config.set(scheduler=local_client), pytest.raises(RuntimeError, match="restarted"):
        dh.hdbscan(points)
    restarting.join()


@pytest.mark.parametrize("shares_scratch", [True, False])
def test_a_sweep_on_a_cluster(commanded_client, shares_scratch):
    points = make("blobs", 2000, 3)
    settings = {"min_samples": [2, 5, 9], "min_cluster_size": [10, 80]}
    expected = dh.sweep(points, **settings)
    config = {"hclust.shared-scratch": shares_scratch, "hclust.query-memory": 1000}
    with dask.config.set(config, scheduler=commanded_client):
        swept = dh.sweep(da.from_array(points, (600, 3)), **settings)
        assert swept.labels.chunks is not None
        assert swept.compute().identical(expected)
