"""Running each stage as one graph on a distributed cluster.

Where the workers share the caller's scratch folder, kept values go to files in it. Otherwise
their handles are futures, and Dask moves, spills and recomputes the values.
"""

import asyncio
import contextlib
import functools
import itertools
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, wait
from dataclasses import replace
from typing import Any

import dask.config
import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from dask_hclust.blocks.cancel import stop
from dask_hclust.blocks.dask_private import (
    JOB_RESOURCE,
    as_they_end,
    declare_job_resource,
    state_of_task,
    with_tasks,
)
from dask_hclust.blocks.jobs import Job, Slot, put_back, replaced, taken_out
from dask_hclust.blocks.progress import Phases
from dask_hclust.blocks.runner import TICK_SECONDS, Arguments, Function, Runner, Worker
from dask_hclust.blocks.scheduler import active_client, is_on_this_host, local_threads, stage_keys
from dask_hclust.blocks.scratch import Filed, reclaim_scratch
from dask_hclust.kernels.runtime.arrays import kernel_ready

_ALONE = {"resources": {JOB_RESOURCE: 1}}
# For tasks that take a job's value apart. They go first, or it would be spilled and read back.
# Asking for none of a resource stops Dask from queuing them for any worker, far from that value.
_AT_ONCE = {"priority": 1, "resources": {JOB_RESOURCE: 0}}


class WorkerLostError(Exception):
    """The one worker that was allowed to run a job has gone."""


class ClusterRunner(Runner):
    def __init__(self, client: Any, n_threads: int, phases: Phases, token: str) -> None:
        super().__init__(n_threads, phases, token)
        self.client = client
        self._futures: weakref.WeakSet[Any] = weakref.WeakSet()
        declare_job_resource(client)

    @functools.cached_property
    def is_on_this_host(self) -> bool:  # type: ignore[override]
        self.workers()
        return is_on_this_host(self.client)

    @property
    def shares_scratch(self) -> bool:  # type: ignore[override]
        return dask.config.get("hclust.shared-scratch", True) and self.is_on_this_host

    def abandon(self) -> None:
        _drop(list(self._futures))
        super().abandon()

    def workers(self) -> list[Worker]:
        while not (found := self.client.scheduler_info(n_workers=-1)["workers"]):
            # Waits for a worker, and makes an adaptive cluster start one.
            self._wait([self.client.submit(int, key=stage_keys("waiting", 1)[0])])
        return [
            Worker(address, worker["nthreads"], worker["memory_limit"] or 0)
            for address, worker in sorted(found.items())
        ]

    def map(self, function: Function, jobs: list[Arguments]) -> list[Any]:
        if not jobs:
            return []
        tasks = self._tasks(function, jobs, None)
        graph, keys = with_tasks(None, tasks, **_ALONE, **self._preferences(tasks)), list(tasks)
        # A job's files must stay until it has ended. Dask itself keeps what its futures stand for.
        files = [taken_out(job, Filed)[1] for job in jobs]
        notes, wholes = self._submit(graph, keys)
        del tasks, graph
        jobs.clear()
        return self._outcomes(notes, wholes, files)

    def map_graph(self, function: Function, jobs: list[Arguments], graph: Any) -> list[Any]:
        tasks = self._tasks(function, jobs, 1)
        return self._outcomes(*self._submit(with_tasks(graph, tasks), list(tasks)), list(jobs))

    def run_on(
        self, worker: Worker, function: Function, arguments: Arguments, tick: Callable[[], None]
    ) -> Any:
        """The outcome, which may be large, of one job that no other worker may take over."""
        tasks = self._tasks(function, [arguments], None)
        [future] = self._get(tasks, list(tasks), workers=[worker.address], **_ALONE)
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

    @property
    def _is_direct(self) -> bool:
        """Workers on other hosts may be reachable only through the scheduler."""
        direct = self.client.direct_to_workers
        return self.is_on_this_host if direct is None else direct

    def _tasks(
        self, function: Function, jobs: list[Arguments], n_threads: int | None
    ) -> dict[Any, Task]:
        tasks = super()._tasks(function, replaced(jobs, Filed, Filed.lent), n_threads)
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
        notes = {note: Task(note, _outcome_of, TaskRef(key)) for note, key in pairs}
        futures = self._get(with_tasks(graph, notes, **_AT_ONCE), [*notes, *keys])
        return futures[: len(keys)], futures[len(keys) :]

    def _outcomes(self, notes: list[Any], wholes: list[Any], inputs: list[Any]) -> list[Any]:
        """Lets go of each job's futures and inputs as soon as it has ended."""
        numbers = {note.key: number for number, note in enumerate(notes)}
        outcomes: dict[int, Any] = {}
        with _explaining_cancellation(), contextlib.ExitStack() as cleanup:
            cleanup.callback(_drop, [*notes, *wholes])
            self.phases.advance(0, len(notes))
            for note in self._as_they_end(notes):
                if note is not None:
                    number, (outcome, kept) = numbers[note.key], note.result()
                    if wholes:
                        outcomes[number] = self._with_futures(outcome, wholes[number])
                    else:
                        outcomes[number] = self._with_handles(outcome, kept)
                    _drop([note, *wholes[number : number + 1]])
                    inputs[number] = kept = None
                self.phases.advance(len(outcomes), len(notes))
        return [outcomes[number] for number in range(len(notes))]

    def _with_futures(self, outcome: Any, whole: Any) -> Any:
        """Each kept value gets a key of its own, so that it alone is moved, spilled or freed."""
        keys = stage_keys("part", len(taken_out(outcome, Slot)[1]))
        parts = {key: Task(key, _part, whole, number) for number, key in enumerate(keys)}
        return put_back(outcome, self._get(parts, keys, **_AT_ONCE) if keys else [])

    def _as_they_end(self, futures: list[Any]) -> Iterator[Any]:
        """Each future once it has its value, and None at each tick. Raises a task's error."""
        for future in as_they_end(self.client, futures, TICK_SECONDS):
            if self.client.status == "closed":
                raise CancelledError
            if future is not None and future.status != "finished":
                future.result()
            yield future

    def _gather(self, futures: list[Any]) -> list[Any]:
        """In batches, as a worker loads all that it is asked for at once, spilled or not."""
        if not futures:
            return []
        self._wait(futures)
        room = min((w.memory_limit // 16 for w in self.workers() if w.memory_limit), default=2**62)
        sizes = self.client.nbytes(summary=False)
        ends = itertools.accumulate(sizes.get(future.key, 0) for future in futures)
        values: list[Any] = []
        for _, batch in itertools.groupby(futures, lambda _: next(ends) // room):
            self.phases.advance(len(values), len(futures))
            values += self.client.gather(list(batch), direct=self._is_direct)
        return values

    def _wait(self, futures: list[Any]) -> None:
        with _explaining_cancellation():
            for _ in self._as_they_end(futures):
                pass


@contextlib.contextmanager
def open_runner(n_threads: int | None, phases: Phases, token: str) -> Iterator[Runner]:
    """For the active scheduler."""
    n_threads, client = n_threads or local_threads(), active_client()
    reclaim_scratch()
    with contextlib.ExitStack() as stack:
        if client is None:
            runner = Runner(n_threads, phases, token)
        else:
            runner = ClusterRunner(client, n_threads, phases, token)
        if client is not None and state_of_task() is not None:
            from distributed import worker_client

            # A task that waits for others has to give up its thread, or they might never start.
            stack.enter_context(worker_client())
        try:
            yield runner
        except BaseException:
            stop(token)
            runner.abandon()
            raise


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


def _outcome_of(whole: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
    return whole[0], []


def _part(whole: tuple[Any, list[Any]], number: int) -> Any:
    return whole[1][number]


def _shared(value: Any) -> Any:
    return value
