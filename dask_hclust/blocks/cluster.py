"""Running each stage as one graph on a distributed cluster.

Where the workers reach the caller's scratch folder, kept values go to files in it. Otherwise
their handles are futures, and Dask moves, spills and recomputes the values.
"""

import asyncio
import contextlib
import functools
import itertools
import operator
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, wait
from dataclasses import replace
from typing import Any

import dask.config
import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from dask_hclust.blocks.dask_private import (
    JOB_RESOURCE,
    as_they_end,
    declare_job_resource,
    optimised_together,
    state_of_task,
    with_tasks,
)
from dask_hclust.blocks.journal import reclaim_scratch
from dask_hclust.blocks.progress import Phases
from dask_hclust.blocks.runner import (
    TICK_SECONDS,
    Arguments,
    Function,
    Job,
    Runner,
    Slot,
    Worker,
    put_back,
    replaced,
    taken_out,
)
from dask_hclust.blocks.scheduler import active_client, is_on_this_host, local_threads, stage_keys
from dask_hclust.blocks.scratch import Directory, Filed
from dask_hclust.kernels.runtime.arrays import kernel_ready


class WorkerLostError(Exception):
    """The one worker that was allowed to run a job has gone."""


class ClusterRunner(Runner):
    def __init__(self, client: Any, n_threads: int, phases: Phases) -> None:
        super().__init__(n_threads, phases)
        self.client = client
        self._futures: weakref.WeakSet[Any] = weakref.WeakSet()

    @functools.cached_property
    def is_on_this_host(self) -> bool:  # type: ignore[override]
        self.workers()
        return is_on_this_host(self.client)

    @property
    def shares_scratch(self) -> bool:
        by_host = dask.config.get("hclust.shared-scratch", True)
        return self.root is not None or (by_host and self.is_on_this_host)

    def abandon(self) -> None:
        _drop(list(self._futures))
        super().abandon()

    def workers(self) -> list[Worker]:
        while not (found := self.client.scheduler_info(n_workers=-1)["workers"]):
            # Waits for a worker, and makes an adaptive cluster start one.
            _wait([self.client.submit(int, key=stage_keys("waiting", 1)[0])])
        return [
            Worker(address, worker["nthreads"], worker["memory_limit"] or 0)
            for address, worker in sorted(found.items())
        ]

    def map_graph(self, function: Function, jobs: list[Arguments], graph: Any) -> list[Any]:
        tasks, outcomes = self._tasks(self._jobs(function, jobs, 1)), [None] * len(jobs)
        self._receive(*self._submit(with_tasks(graph, tasks), list(tasks)), outcomes.__setitem__)
        return outcomes

    def run_on(
        self, worker: Worker, function: Function, arguments: Arguments, tick: Callable[[], None]
    ) -> Any:
        """The outcome, which may be large, of one job that no other worker may take over."""
        tasks = self._tasks(self._jobs(function, [arguments], None))
        [future] = self._get(tasks, list(tasks), workers=[worker.address], **self._alone)
        direct = self._is_direct

        async def gather() -> Any:
            return await self.client.gather(future, direct=direct, asynchronous=True)

        # In the background, since Dask waits for the worker for ever, even if it dies sending.
        gathered = asyncio.run_coroutine_threadsafe(gather(), self.client.loop.asyncio_loop)
        try:
            with _explaining_cancellation():
                while not (gathered.done() or wait([gathered], TICK_SECONDS).done):
                    if worker.address not in self.client.nthreads():
                        raise WorkerLostError
                    tick()
                return gathered.result()[0]
        finally:
            gathered.cancel()
            _drop([future])

    def share(self, value: Any) -> Any:
        if self.folder is not None:
            return super().share(value)
        # In the graph it survives the loss of a worker; scattered, it would not.
        [key] = stage_keys("shared", 1)
        return self._get({key: Task(key, _shared, DataNode(None, value))}, [key])[0]

    def fetch(self, handles: Any) -> Any:
        handles, futures = taken_out(super().fetch(handles), TaskRef)
        with _explaining_cancellation():
            return put_back(handles, _writable(self._gather(futures)))

    def reference(self, handle: Any) -> Any:
        return handle if isinstance(handle, TaskRef) else super().reference(handle)

    @functools.cached_property
    def _alone(self) -> dict[str, Any]:
        """Annotations for a job that shares its worker with no other."""
        declare_job_resource(self.client)  # only now, as workers that merely read need none
        return {"resources": {JOB_RESOURCE: 1}}

    @property
    def _at_once(self) -> dict[str, Any]:
        """For tasks that take a job's value apart. They go first, or it would be spilled.

        Asking for none of a resource stops Dask from queuing them for any worker, far from it.
        """
        return {"priority": 1, "resources": dict.fromkeys(self._alone["resources"], 0)}

    @property
    def _is_direct(self) -> bool:
        """Workers on other hosts may be reachable only through the scheduler."""
        direct = self.client.direct_to_workers
        return self.is_on_this_host if direct is None else direct

    def _all_reach(self, directory: Directory) -> bool:
        self.workers()
        answers = self.client.run(_is_reached, directory, on_error="ignore")  # one may be dying
        return set(answers.values()) == {True}

    def _run(self, jobs: dict[int, Job], finish: Callable[[int, Any], None]) -> None:
        tasks, numbers = self._tasks(jobs), list(jobs)
        graph = with_tasks(None, tasks, **self._alone, **self._preferences(tasks))
        futures = self._submit(graph, list(tasks))
        del tasks, graph  # or they would keep every job's inputs to the end
        self._receive(*futures, lambda at, outcome: finish(numbers[at], outcome))

    def _tasks(self, jobs: dict[int, Job]) -> dict[Any, Task]:
        lent = {
            number: replace(job, arguments=replaced(job.arguments, Filed, Filed.lent))
            for number, job in jobs.items()
        }
        tasks = super()._tasks(lent)
        return {k: Task(k, _run_here, DataNode(None, t.func), *t.args) for k, t in tasks.items()}

    def _preferences(self, keys: Iterable[Any]) -> dict[str, Any]:
        """Annotations that deal the jobs out in turn, where Dask would leave them in a heap.

        It puts a job beside its futures, and takes none from a worker that has more threads than
        tasks, although a job uses all of them.
        """
        workers = self.workers() if self.folder is None else []
        if all(worker.n_threads == 1 for worker in workers):
            return {}
        turns = itertools.cycle([worker.address] for worker in workers)
        return {"workers": dict(zip(keys, turns, strict=False)).get, "allow_other_workers": True}

    def _get(self, graph: Any, keys: list[Any], **options: Any) -> list[Any]:
        with warnings.catch_warnings(), _explaining_cancellation():
            warnings.filterwarnings("ignore", "Sending large graph")
            futures = self.client.get(graph, keys, sync=False, **options)
        self._futures.update(futures)
        return futures

    def _submit(self, graph: Any, keys: list[Any]) -> tuple[list[Any], list[Any]]:
        """The futures that the caller fetches, and any that hold the jobs' kept values."""
        if self.folder is not None:
            return self._get(graph, keys), []
        pairs = zip(stage_keys("outcome", len(keys)), keys, strict=True)
        outcomes = {name: Task(name, operator.getitem, TaskRef(key), 0) for name, key in pairs}
        futures = self._get(with_tasks(graph, outcomes, **self._at_once), [*outcomes, *keys])
        return futures[: len(keys)], futures[len(keys) :]

    def _receive(
        self, fetched: list[Any], wholes: list[Any], finish: Callable[[int, Any], None]
    ) -> None:
        """Call finish(place, outcome with handles) as each job ends."""

        def with_handles(at: int, value: Any) -> None:
            if wholes:
                finish(at, self._with_futures(value, wholes[at]))
                wholes[at].release()
            else:
                finish(at, self._with_handles(*value))

        try:
            _collect(fetched, with_handles, self.phases)
        finally:
            _drop(wholes)

    def _with_futures(self, outcome: Any, whole: Any) -> Any:
        """Each kept value gets a key of its own, so that it alone is moved, spilled or freed."""
        keys = stage_keys("part", len(taken_out(outcome, Slot)[1]))
        parts = {key: Task(key, _part, whole, number) for number, key in enumerate(keys)}
        return put_back(outcome, self._get(parts, keys, **self._at_once) if keys else [])

    def _gather(self, futures: list[Any]) -> list[Any]:
        """In batches, as a worker loads all that it is asked for at once, spilled or not."""
        if not futures:
            return []
        _wait(futures)
        room = min((w.memory_limit // 16 for w in self.workers() if w.memory_limit), default=2**62)
        sizes = self.client.nbytes(summary=False)
        ends = itertools.accumulate(sizes.get(future.key, 0) for future in futures)
        values: list[Any] = []
        for _, batch in itertools.groupby(futures, lambda _: next(ends) // room):
            self.phases.advance(len(values), len(futures))
            values += self.client.gather(list(batch), direct=self._is_direct)
        return values


@contextlib.contextmanager
def open_runner(n_threads: int | None, phases: Phases) -> Iterator[Runner]:
    """The runner for the active scheduler, none of whose jobs outlives an error."""
    n_threads, client = n_threads or local_threads(), active_client()
    reclaim_scratch()
    kind = Runner if client is None else functools.partial(ClusterRunner, client)
    with contextlib.ExitStack() as stack:
        if client is not None and state_of_task() is not None:
            from distributed import worker_client

            # A task that waits for others has to give up its thread, or they might never start.
            stack.enter_context(worker_client())
        yield stack.enter_context(kind(n_threads, phases))


def blocks_as_they_end(arrays: list[Any]) -> list[list[Any]]:
    """The small blocks of some Dask arrays, in C order.

    On a cluster each is fetched as soon as it is made, so that a lost worker takes none with it.
    """
    if (client := active_client()) is None or state_of_task() is not None:
        return [list(np.ravel(whole)) for whole in dask.compute(*arrays)]
    graph, keys = optimised_together(arrays)
    flat, found = list(itertools.chain(*keys)), dict[int, Any]()
    _collect(client.get(graph, flat, sync=False), found.__setitem__, Phases())
    by_key = {flat[at]: block for at, block in found.items()}
    return [[by_key[key] for key in own] for own in keys]


def _collect(futures: list[Any], finish: Callable[[int, Any], None], phases: Phases) -> None:
    """Call finish(place, value) as each future ends. It lets go of them, also after an error."""
    places, n_ended = {future.key: at for at, future in enumerate(futures)}, 0
    with _explaining_cancellation(), contextlib.ExitStack() as cleanup:
        cleanup.callback(_drop, futures)
        phases.advance(0, len(futures))
        for future in _as_they_end(futures):
            if future is not None:
                finish(places[future.key], future.result())
                future.release()
                n_ended += 1
            phases.advance(n_ended, len(futures))


def _wait(futures: list[Any]) -> None:
    with _explaining_cancellation():
        for _ in _as_they_end(futures):
            pass


def _as_they_end(futures: list[Any]) -> Iterator[Any]:
    """Each future once it has its value, and None at each tick. Raises a task's error."""
    for future in as_they_end(futures[0].client, futures, TICK_SECONDS) if futures else ():
        if futures[0].client.status == "closed":
            raise CancelledError
        if future is not None and future.status != "finished":
            future.result()
        yield future


def _drop(futures: list[Any]) -> None:
    """As if nothing referred to them. `Client.cancel` would also end what others built on them."""
    with contextlib.suppress(RuntimeError):  # the Client's event loop has closed
        for future in futures:
            future.release()


@contextlib.contextmanager
def _explaining_cancellation() -> Iterator[None]:
    try:
        yield
    except CancelledError as error:
        raise RuntimeError(
            "The cluster dropped the fit's tasks, as it does when it is restarted or closed. Call "
            "again; with store=, the fit resumes from its last finished stage."
        ) from error


def _writable(nest: Any) -> Any:
    """Arrays that have crossed a network arrive read-only, which would compile kernels again."""
    return replaced(nest, np.ndarray, lambda a: kernel_ready(a) if type(a) is np.ndarray else a)


def _run_here(job: Job, *inputs: Any) -> tuple[Any, list[Any]]:
    return replace(job, arguments=_writable(job.arguments))(*_writable(inputs))


def _is_reached(directory: Directory) -> bool:
    return directory.is_reached()


def _part(whole: tuple[Any, list[Any]], number: int) -> Any:
    return whole[1][number]


def _shared(value: Any) -> Any:
    return value
