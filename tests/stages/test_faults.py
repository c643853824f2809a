"""Killed workers, killed jobs and Ctrl-C, on real processes."""

import os
import signal
import subprocess
import sys
import textwrap

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import WorkerPlugin

import dask_hclust as dh
from dask_hclust.fit import one_node
from dask_hclust.fit.run import Checkpoint
from tests.shapes import assert_same_result, make
from tests.stages.checks import assert_same_but_for_ties

OPTIONS = {"min_cluster_size": 50, "min_samples": 8}


def run_python(code, *arguments):
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("victim", "mst_on", "shared"),
    [
        ("read", "auto", True),
        ("k-d-tree", "auto", True),
        ("core-distances", "auto", False),
        ("spanning-tree", "worker", False),
        ("spanning-tree", "cells", True),
        ("dendrogram", "cells", False),
        ("clustering", "cells", False),
    ],
)
def test_a_killed_worker_changes_nothing(
    expendable_client, stored, tmp_path, victim, mst_on, shared
):
    marker = tmp_path / "killed"

    class KillOnce(WorkerPlugin):
        def transition(self, key, start, finish, **_):
            if finish == "executing" and f"hclust-{victim}-" in str(key):
                try:
                    marker.touch(exist_ok=False)
                except FileExistsError:
                    return
                os.kill(os.getpid(), signal.SIGKILL)

    path, expected = stored
    expendable_client.register_plugin(KillOnce(), name="kill")
    settings = {"hclust.shared-scratch": shared, "hclust.cell-size": 75_000}
    with dask.config.set({"scheduler": expendable_client, **settings}):
        result = dh.hdbscan(path, mst_on=mst_on, **OPTIONS).compute()
    assert len(expendable_client.nthreads()) == 1
    (assert_same_but_for_ties if mst_on == "cells" else assert_same_result)(result, expected)


INTERRUPTED = """
    import os, signal, sys, threading, time
    import dask.array as da, numpy as np
    import dask_hclust as dh
    from dask_hclust.blocks import scheduler
    from dask_hclust.blocks import progress

    signal.signal(signal.SIGINT, signal.default_int_handler)
    way, points = sys.argv[1], da.from_zarr(sys.argv[2])
    options = {"min_cluster_size": 50, "min_samples": 8, "n_threads": 2}
    busy = lambda: scheduler._running
    if way == "memory":
        points = points.compute()
    if way == "cells":
        options["mst_on"] = "cells"
    if way == "worker":
        from distributed import Client
        client = Client(sys.argv[3])
        options["mst_on"], busy = "worker", lambda: any(client.run(
            lambda dask_worker: dask_worker.state.executing_count).values())

    calls, target = [], None
    def advance(self, *_):
        calls.append(self.current)
        if self.current == target and calls.count(target) == when:
            os.kill(os.getpid(), signal.SIGINT)
    progress.Progress.advance = advance
    expected = dh.hdbscan(points, **options).labels.values
    for target in list(dict.fromkeys(calls)):
        for when in (1, 2):
            calls.clear()
            try:
                dh.hdbscan(points, **options)
            except KeyboardInterrupt:
                print(target)
            assert not [t for t in threading.enumerate() if t.name.startswith("dask_hclust")]
            for _ in range(100 * (way == "worker")):
                if busy():
                    time.sleep(0.05)
            assert not busy(), target
    target = None
    assert (dh.hdbscan(points, **options).labels.values == expected).all()
"""


@pytest.mark.slow
@pytest.mark.parametrize("way", ["memory", "threads", "cells", "worker"])
def test_ctrl_c_in_any_phase_leaves_nothing_running_and_the_next_call_works(request, stored, way):
    address = request.getfixturevalue("local_client").scheduler.address if way == "worker" else ""
    outcome = run_python(INTERRUPTED, way, stored[0], address)
    assert outcome.returncode == 0, outcome.stderr
    phases = {"read", "k-d tree", "core distances", "spanning tree", "dendrogram", "clusters"}
    assert phases <= set(outcome.stdout.splitlines())


@pytest.mark.slow
def test_a_cancelled_task_stops_between_slices(local_client, tmp_path):
    def endless(started):
        import time

        from dask_hclust.blocks.scheduler import task_pool

        with task_pool("token") as pool:
            started.set()
            pool.map(time.sleep, [0.01] * 10**6)

    from distributed import Event

    started, worker = Event("started", client=local_client), next(iter(local_client.nthreads()))
    future = local_client.submit(endless, started, workers=[worker])
    assert started.wait(120)
    future.cancel()
    assert local_client.submit(int, "7", workers=[worker]).result(120) == 7  # its only thread


KILLED = """
    import os, signal, sys
    import dask_hclust as dh
    from dask_hclust.blocks import progress

    def advance(self, *_):
        if self.current == sys.argv[3]:
            os.kill(os.getpid(), signal.SIGKILL)
    progress.Progress.advance = advance
    path, store, _, mst_on = sys.argv[1:]
    dh.hdbscan(path, store=store, mst_on=mst_on, min_cluster_size=50, min_samples=8)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mst_on", "phase", "kept", "skipped"),
    [
        ("auto", "spanning tree", "core_distances", "fit.one_node.several_core_keys"),
        ("auto", "clusters", "tree", "fit.one_node.make_plan"),
        ("cells", "borders", "core_distances", "stages.core.search_cells"),
        ("cells", "clusters", "tree", "stages.core.make_plan"),
    ],
)
def test_a_killed_job_resumes_from_its_store(
    stored, tmp_path, monkeypatch, mst_on, phase, kept, skipped
):
    (path, expected), store = stored, tmp_path / "result.zarr"
    assert run_python(KILLED, path, store, phase, mst_on).returncode == -signal.SIGKILL
    with pytest.raises(dh.StoreError, match="unfinished"):
        dh.open_result(store)
    monkeypatch.delattr(f"dask_hclust.{skipped}")
    result = dh.hdbscan(path, store=store, mst_on=mst_on, **OPTIONS)
    assert result.attrs["resumed_from"] == kept
    (assert_same_but_for_ties if mst_on == "cells" else assert_same_result)(result, expected)
    assert not list(store.rglob("checkpoint*"))


POINTS = make("blobs", 500, 2)
NUDGED = np.vstack([POINTS[:-1], np.nextafter(POINTS[-1:], 9)])


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("points", "options", "resumes"),
    [
        (POINTS, {}, True),
        (NUDGED, {}, False),
        (POINTS[::-1], {}, False),
        (POINTS[:, ::-1], {}, False),
        (POINTS, {"min_samples": 6}, False),
        (POINTS, {"metric": "manhattan"}, False),
        (POINTS, {"sample_weight": np.arange(500) % 2 + 1}, False),
    ],
)
def test_only_the_same_job_resumes(tmp_path, monkeypatch, lazy, points, options, resumes):
    with monkeypatch.context() as patch:
        patch.setattr(one_node, "span", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            dh.hdbscan(da.from_array(POINTS, chunks=77), store=tmp_path)
    result = dh.hdbscan(da.from_array(points, 99) if lazy else points, store=tmp_path, **options)
    assert ("resumed_from" in result.attrs) == resumes
    assert_same_result(result, dh.hdbscan(points, **options))


def test_a_disk_too_full_for_a_checkpoint_stops_the_fit_early(tmp_path, monkeypatch):
    earlier = dh.hdbscan(POINTS, store=tmp_path)

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Checkpoint, "save", full)
    with pytest.raises(OSError, match="No space"):
        dh.hdbscan(NUDGED, store=tmp_path, overwrite=True)
    assert_same_result(dh.open_result(tmp_path), earlier)


@pytest.mark.parametrize("layout", [{"zarr_format": 2}, {"zarr_format": 3}, {"shards": (200, 2)}])
def test_any_zarr_by_a_relative_path_and_then_chdir(tmp_path, monkeypatch, layout):
    import zarr

    monkeypatch.chdir(tmp_path)
    zarr.create_array("points.zarr", shape=(500, 2), dtype="f8", chunks=(50, 1), **layout)[:] = (
        POINTS
    )
    with pytest.raises(ValueError, match="input"):
        dh.hdbscan("points.zarr", store="points.zarr", overwrite=True)
    result = dh.hdbscan("points.zarr", store="result.zarr")
    monkeypatch.chdir(tmp_path.parent)
    assert_same_result(result, dh.hdbscan(POINTS))
