"""What we rely on in Dask's internals. If one of these fails, Dask has changed under us."""

import gc
import os
import subprocess
import sys
import time
import weakref

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from dask.task_spec import Task, TaskRef
from distributed import Client, Event

from dask_hclust.blocks import dask_private as private

VALUES = np.arange(12.0).reshape(4, 3)
FRAME = pd.DataFrame(VALUES, columns=list("xyz"))


def test_an_array_from_tasks_over_the_blocks_of_another():
    source = da.from_array(VALUES, (2, 3))
    blocks = enumerate(private.block_keys(source))
    tasks = {("new", n, 0): Task(("new", n, 0), np.negative, TaskRef(key)) for n, key in blocks}
    array = private.array_from_tasks("new", tasks, source.chunks, float, [source])
    np.testing.assert_array_equal(array, -VALUES)


def test_tasks_join_an_optimised_graph_whose_annotations_stay():
    with dask.annotate(retries=7):
        array = da.from_array(VALUES, 2) + 1
    with dask.config.set({"optimization.fuse.active": False}):
        graph, keys = private.blocks_of(array)
    graph = private.with_tasks(graph, {"last": Task("last", np.sum, TaskRef(keys[1]))})
    assert dask.get(graph, "last") == (VALUES[:2, 2:] + 1).sum()
    assert {"retries": 7} in [layer.annotations for layer in graph.layers.values()]


@pytest.mark.parametrize("chunks", [-1, 2])
def test_a_delayed_from_tasks(chunks):
    array = da.from_array(VALUES, chunks)
    task = Task("first", np.min, TaskRef(private.block_keys(array)[0]))
    assert private.delayed_from_tasks([task], [array]).compute() == 0


def test_what_an_array_reads_from(tmp_path):
    assert np.ma.isMaskedArray(private.block_type(da.ma.masked_less(da.from_array(VALUES), 2)))
    xr.Dataset({"a": (("y", "x"), VALUES)}).to_zarr(tmp_path, consolidated=False)
    stored = zarr.open_array(tmp_path / "a")
    lazy = da.from_array(stored)
    assert private.wrapped_arrays(lazy + 1) == {lazy.name: stored}
    for chunks in (None, {}):
        variable = xr.open_zarr(tmp_path, chunks=chunks, consolidated=False).a.variable
        assert [type(array) for array in private.stored_arrays(variable)] == [zarr.Array]


def test_a_frame_keeps_the_partitions_of_its_files(tmp_path):
    dd.from_pandas(FRAME, 4).to_parquet(tmp_path)
    frame = dd.read_parquet(tmp_path)[["x"]]
    parts = private.partitions_of(frame)
    assert [len(part.compute()) for part in parts] == [1] * 4
    assert private.has_separate_index(frame)
    assert not private.has_separate_index(frame.shuffle("x"))

    def assign(part):
        return part.assign(label=1)

    tasks = [Task(("new", n), assign, TaskRef(part.key)) for n, part in enumerate(parts)]
    columns = {"label": np.empty(0, int)}
    labelled = private.frame_from_tasks(frame, columns, tasks, private.graph_of(parts))
    assert labelled.compute().to_dict("list") == {"x": [0, 3, 6, 9], "label": [1] * 4}


def test_a_task_sees_its_state_and_its_argument_is_held_while_it_runs(monkeypatch):
    monkeypatch.setattr(private, "_PICKLERS", (*private._PICKLERS, __name__.split(".")[0]))

    class Argument:
        def __reduce__(self):
            private.hold_while_client_waits(self)
            return int, ()

    def state_once(released, _):
        released.wait(60)
        return private.state_of_task().state, private.own_threads()

    options = {"processes": False, "n_workers": 1, "threads_per_worker": 3, "host": "127.0.0.1"}
    with Client(**options, protocol="tcp", dashboard_address="127.0.0.1:0") as client:
        assert private.state_of_task() is None
        held = weakref.ref(value := Argument())
        future = client.submit(state_once, released := Event(), value, pure=False)
        del value
        assert next(private.as_they_end(client, [future], 0.1)) is None
        gc.collect()
        assert held() is not None
        released.set()
        assert future.result() == ("executing", 3)
        for _ in range(600):
            time.sleep(0.1 * (held() is not None))
        gc.collect()
        assert held() is None


@pytest.mark.slow
def test_array_query_planning(tmp_path):
    code = """if True:
        import sys, dask.array as da, numpy as np, dask_hclust as dh
        assert da.array_expr_enabled()
        points = np.random.default_rng(0).random((500, 2))
        expected = dh.hdbscan(points)
        for mst_on in ("auto", "cells"):
            for store in (None, f"{sys.argv[1]}/{mst_on}"):
                result = dh.hdbscan(da.from_array(points, 200) + 0, mst_on=mst_on, store=store)
                for ask in (
                    lambda r: r.labels,
                    lambda r: r.hclust.select(min_cluster_size=9).labels,
                    lambda r: r.hclust.cut(0.05),
                ):
                    assert (ask(result).compute() == ask(expected)).all()
        groups, weights, chosen = np.arange(500) % 3, np.arange(500) % 2 + 1, points[:, 0] > 0.1
        for by_row, scale in ({"by": groups}, None), ({"sample_weight": weights}, "std"):
            by_row["where"] = chosen
            lazily = {name: da.from_array(values, 200) for name, values in by_row.items()}
            found = dh.hdbscan(da.from_array(points, 200), scale=scale, **lazily).labels.compute()
            assert (found == dh.hdbscan(points, scale=scale, **by_row).labels).all()
    """
    environment = os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"}
    subprocess.run([sys.executable, "-c", code, tmp_path], env=environment, check=True)
