"""Every use of what Dask and distributed do not promise. Tests fail here if they change it."""

import contextlib
import inspect
import os
import pickle
import queue
import sys
import threading
import weakref
from collections.abc import Iterator, Mapping, Sequence
from types import FrameType
from typing import Any, Literal

import numpy as np
from dask import threaded
from dask.task_spec import DataNode, Task

from dask_hclust.kernels.runtime.system import free_bytes

JOB_RESOURCE = "hclust-job"  # of which each worker has one
_SPARE_BLOCKS = 16  # for which there must still be memory while a pickle grows
_held: dict[str, list[Any]] = {}  # by the id of a Client, on whose event loop alone it changes
_PICKLERS = ("dask", "distributed", "dask_hclust", "pickle", "cloudpickle")
_SUBMITTER = ("distributed.client", "_graph_to_futures")
_GRAPH_PICKLERS = {
    _SUBMITTER,  # for the scheduler
    ("distributed.protocol.core", "create_pickled_sub_frames"),  # from there for a worker
    ("dask.local", "fire_tasks"),  # for the scheduler "processes"
    ("dask.tokenize", "tokenize"),
}


def array_from_tasks(
    name: str, tasks: Mapping[Any, Any], chunks: tuple, dtype: Any, inputs: Sequence[Any] = ()
) -> Any:
    """The Dask array whose blocks are the tasks (name, i, ...), which may refer to `inputs`."""
    import dask.array as da
    from dask.highlevelgraph import HighLevelGraph

    meta = np.empty((0,) * len(chunks), dtype)
    if not da.array_expr_enabled():
        graph = HighLevelGraph.from_collections(name, dict(tasks), dependencies=inputs)
        return da.Array(graph, name, chunks, meta=meta)
    from dask.array._array_expr._collection import from_graph

    layer = {key: task for source in inputs for key, task in source.__dask_graph__().items()}
    keys = [(name, *place) for place in np.ndindex(*map(len, chunks))]
    return from_graph(_Named(layer | dict(tasks), name), meta, chunks, keys, name)


class _Named(dict):
    """A graph that an array expression need not hash."""

    def __init__(self, tasks: Mapping[Any, Any], name: str) -> None:
        super().__init__(tasks)
        self.name = name

    def __dask_tokenize__(self) -> str:
        return self.name


def blocks_of(array: Any) -> tuple[Any, list[Any]]:
    """A Dask array's optimised graph, and the keys of its blocks in C order."""
    graph, [keys] = optimised_together([array])
    return graph, keys


def delayed_blocks(array: Any) -> list[Any]:
    """As `to_delayed`, unoptimised and flat, which arrays lack under query planning."""
    from dask.delayed import Delayed

    if hasattr(array, "to_delayed"):
        return list(array.to_delayed(optimize_graph=False).ravel())
    graph = graph_of([array])
    return [Delayed(key, graph) for key in block_keys(array)]


def optimised_together(arrays: Sequence[Any]) -> tuple[Any, list[list[Any]]]:
    """As `blocks_of`, with one graph for several arrays."""
    from dask.highlevelgraph import HighLevelGraph

    graphs, keys = [array.__dask_graph__() for array in arrays], list(map(block_keys, arrays))
    if (optimize := getattr(arrays[0], "__dask_optimize__", None)) is None:
        return graph_of(arrays), keys
    return optimize(HighLevelGraph.merge(*graphs) if graphs[1:] else graphs[0], keys), keys


def with_tasks(graph: Any, tasks: Mapping[Any, Any], **annotations: Any) -> Any:
    """A graph, or None, with more tasks, which alone get the annotations. Others keep theirs."""
    from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

    if not isinstance(graph, HighLevelGraph):
        if not annotations:
            return {**(graph or {}), **tasks}
        graph = HighLevelGraph({"given": dict(graph or {})}, {"given": set()})
    name, layer = str(next(iter(tasks))), MaterializedLayer(dict(tasks), annotations or None)
    dependencies = {**graph.dependencies, name: set(graph.layers)}
    return HighLevelGraph({**graph.layers, name: layer}, dependencies)


def block_type(array: Any) -> Any:
    """An empty array of the class that a Dask array's blocks have; any other array itself."""
    return getattr(array, "_meta", array)


def wrapped_arrays(array: Any) -> dict[str, Any]:
    """What `from_array` was given anywhere in a Dask array's graph, by the name that it got."""
    if hasattr(array, "expr"):  # with query planning
        steps = (step for step in array.expr.walk() if type(step).__name__ == "FromArray")
        return {step._name: step.array for step in steps}
    layers = getattr(array.dask, "layers", {})
    return {
        name.removeprefix("original-"): layers[name].get(name)
        for name in layers
        if str(name).startswith("original-")
    }


def convert_directly(lazy: Any, values: np.ndarray) -> None:
    """Have `numpy.asarray` copy the values that a Dask array was made from, and run no task.

    A subclass would not do, as xarray refuses to compute arrays of two classes together.
    """
    name, own = lazy.name, weakref.ref(lazy)

    def convert(dtype: Any = None, **options: Any) -> np.ndarray:
        array: Any = own()
        if array.name == name:  # which an assignment to its items changes
            return np.array(values, dtype)
        return type(array).__array__(array, dtype, **options)

    lazy.__array__ = convert


def state_of_task() -> Any:
    """A distributed worker's record of the task that this thread runs, if it runs one."""
    if (distributed := sys.modules.get("distributed")) is None:
        return None
    try:
        worker = distributed.get_worker()
        return worker.state.tasks.get(worker.get_current_task())
    except (ValueError, KeyError):  # no worker here, or a thread that a task has started
        return None


def own_memory_limit() -> int | None:
    """In bytes, that of the distributed worker whose task this thread runs."""
    if state_of_task() is None:
        return None
    return sys.modules["distributed"].get_worker().memory_manager.memory_limit


def own_threads() -> int:
    """The threads of the distributed worker whose task this thread runs."""
    return sys.modules["distributed"].get_worker().state.nthreads


def declare_job_resource(client: Any) -> None:
    """Give each worker of a cluster one `JOB_RESOURCE`, and each that joins later too."""
    from distributed import SchedulerPlugin, WorkerPlugin

    # Local classes are pickled whole, so they cannot stop a worker that lacks this package.
    class OnWorker(WorkerPlugin):
        async def setup(self, worker: Any) -> None:
            await worker.set_resources(**{JOB_RESOURCE: 1})

    class OnScheduler(SchedulerPlugin):
        """Tasks without a worker are offered to a new one only once, and only if it is valid."""

        def start(self, scheduler: Any) -> None:
            self.scheduler = scheduler

        def add_worker(self, scheduler: Any, worker: str) -> None:
            scheduler.add_resources(worker, {JOB_RESOURCE: 1})  # the worker's own word is too late

        def transition(self, key: Any, _start: str, finish: str, *_: Any, **__: Any) -> None:
            if finish == "no-worker":
                task = self.scheduler.tasks[key]
                if task.loose_restrictions and JOB_RESOURCE in (task.resource_restrictions or ()):
                    task.worker_restrictions = None  # the preferred worker may never come back

    OnScheduler.idempotent = True
    client.register_plugin(OnScheduler(), name=JOB_RESOURCE)
    with contextlib.suppress(OSError):  # a worker has just died; the others have the plugin
        client.register_plugin(OnWorker(), name=JOB_RESOURCE)


def as_they_end(client: Any, futures: Sequence[Any], seconds: float) -> Iterator[Any]:
    """As `as_completed`, but with a None whenever no future has ended for so long."""
    from distributed import as_completed

    ended, left = as_completed(futures, loop=client.loop).queue, len(futures)
    while left:
        future = None
        with contextlib.suppress(queue.Empty):
            future, left = ended.get(timeout=seconds), left - 1
        yield future


def _pickling_frames() -> dict[tuple[str, str], FrameType]:
    """The callers by module and function, as far up as they belong to Dask or to pickling."""
    frames, frame = {}, inspect.currentframe().f_back  # type: ignore[union-attr]
    while frame and (frame := frame.f_back):  # a frame that held itself would need the collector
        if (module := frame.f_globals.get("__name__", "")).split(".")[0] not in _PICKLERS:
            break
        frames[module, frame.f_code.co_name] = frame
    return frames


def purpose_of_pickle() -> Literal["graph", "data", "user"]:
    """In `__reduce__`: whether Dask is sending a graph, or a task's value, or a user is pickling.

    The objects are the same in each case, so only the callers tell.
    """
    callers = set(_pickling_frames())
    if callers & _GRAPH_PICKLERS:
        return "graph"
    return "data" if any(name.startswith("distributed.") for name, _ in callers) else "user"


class Borrowing(Task):
    """A task that reads scratch files or futures. A pickle that may outlive them has its block."""

    __slots__ = ()

    def __reduce_ex__(self, protocol: Any) -> Any:
        purpose = purpose_of_pickle()
        # A worker sends data from its event loop, which cannot wait for a future.
        if purpose == "graph" or (purpose == "data" and self.dependencies):
            return super().__reduce_ex__(protocol)
        futures = [source for source in self.args if hasattr(source, "result")]
        block = self({future.key: future.result() for future in futures})
        if _SPARE_BLOCKS * block.nbytes > free_bytes():
            raise pickle.PicklingError(
                "A pickle holds the whole result, for which this process has too little memory. "
                "Keep it with result.hclust.save, or with store= in the fit."
            )
        return DataNode, (self.key, block)


def _forget_local_threads() -> None:
    """A forked child has none of the threads, but Dask would hand them tasks and wait for ever."""
    threaded.default_pool, threaded.pools_lock = None, threading.Lock()
    threaded.main_thread = threading.current_thread()
    threaded.pools.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_local_threads)


def retire_local_threads() -> list[threading.Thread]:
    """The threads that ran this thread's graphs under the threaded scheduler. They get no more."""
    caller = threading.current_thread()
    with threaded.pools_lock:
        pools = list(threaded.pools.pop(caller, {}).values())
        if caller is threaded.main_thread and threaded.default_pool is not None:
            pools.append(threaded.default_pool)
            threaded.default_pool = None
    for pool in pools:
        pool.shutdown(wait=False, cancel_futures=True)
    return [thread for pool in pools for thread in pool._threads]


def hold_while_client_waits(value: Any) -> None:
    """In `__reduce__`: keep a value until the Client that is sending it has no pending future.

    The graph's own futures are not enough, as a later graph may build on them and drop them.
    """
    if (frame := _pickling_frames().get(_SUBMITTER)) is not None:
        client = frame.f_locals["self"]
        client.loop.add_callback(_hold, client, value)


async def _hold(client: Any, value: Any) -> None:
    held = _held.setdefault(client.id, [])
    held.append(value)
    if len(held) == 1:
        try:
            while pending := [state for state in list(client.futures.values()) if not state.done()]:
                for state in pending:
                    await state.wait()
        finally:
            del _held[client.id]


def block_keys(array: Any) -> list[Any]:
    """The keys of a Dask array's blocks, in C order."""
    from dask.core import flatten

    return list(flatten(array.__dask_keys__()))


def graph_of(collections: Sequence[Any]) -> dict[Any, Any]:
    """All the tasks of arrays and Delayed objects, whose keys stay as they are."""
    return {key: task for each in collections for key, task in each.__dask_graph__().items()}


def delayed_from_tasks(tasks: Sequence[Any], inputs: Sequence[Any]) -> Any:
    """The last of some tasks, which may refer to each other and to the blocks of `inputs`."""
    from dask.delayed import Delayed

    graph = graph_of(inputs)
    # Dask fuses a lone block with its source, and warns if a key has meant two tasks.
    if lone := [array for array in inputs if len(block_keys(array)) == 1]:
        graph |= optimised_together(lone)[0]
    return Delayed(tasks[-1].key, graph | {task.key: task for task in tasks})


def frame_from_tasks(
    frame: Any, columns: Mapping[Any, np.ndarray], tasks: Sequence[Any], graph: Mapping[Any, Any]
) -> Any:
    """A Dask frame like `frame` with further, empty `columns`; a task makes each partition."""
    from dask.dataframe import from_graph

    layer = {task.key: task for task in tasks}
    meta = frame._meta.assign(**columns)
    return from_graph({**graph, **layer}, meta, frame.divisions, list(layer), "hclust-assign")


def partitions_of(frame: Any) -> list[Any]:
    """A Dask DataFrame's own partitions, as Delayeds. Left alone, Dask merges those of files."""
    import dask

    with dask.config.set({"optimization.tune.active": False}):
        parts = frame.to_delayed()
    if len(parts) == frame.npartitions:
        return parts
    return [part for at in range(frame.npartitions) for part in frame.partitions[at].to_delayed()]


def has_separate_index(frame: Any) -> bool:
    """Whether `frame.index` is sure to give the frame's own rows, without computing its columns."""
    from dask.dataframe.dask_expr._expr import Blockwise, MapPartitions, Sample

    sources = ("FromPandas", "FromGraph", "ReadParquet")
    return all(
        isinstance(step, Blockwise) and not isinstance(step, MapPartitions | Sample)
        if step.dependencies()
        else type(step).__name__.startswith(sources)
        for step in frame.expr.walk()
    )


def stored_arrays(lazy: Any) -> list[Any]:
    """What a Dask array or an xarray variable reads from, without xarray's lazy wrappers."""
    data = getattr(lazy, "_data", lazy)
    found = []
    for array in wrapped_arrays(data).values() if hasattr(data, "dask") else [data]:
        while type(array).__module__.startswith("xarray."):
            array = getattr(array, "array", getattr(array, "_array", None))
        found.append(array)
    return found
