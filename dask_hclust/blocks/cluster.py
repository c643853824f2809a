"""Running the jobs of one stage after another, on a distributed cluster.

Where the workers share the caller's scratch folder, kept values go to files in it. Otherwise
their handles are futures, and Dask moves, spills and recomputes the values.
"""

import contextlib
import functools
import itertools
import time
import warnings
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import dask.config
import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from dask_hclust.blocks.cancel import stop
from dask_hclust.blocks.dask_private import state_of_task, with_tasks
from dask_hclust.blocks.jobs import Job, Slot, put_back, replaced, taken_out
from dask_hclust.blocks.progress import Phases
from dask_hclust.blocks.runner import (
    POLL_SECONDS,
    Arguments,
    Function,
    Runner,
    Worker,
)
from dask_hclust.blocks.scheduler import active_client, is_on_this_host, local_threads, new_key
from dask_hclust.blocks.scratch import Filed
from dask_hclust.kernels.runtime.arrays import kernel_ready

_SHORTEST_NAP, _LONGEST_NAP, _RECOUNT_SECONDS = 0.002, 0.05, 2.0


class WorkerLostError(Exception):
    """The one worker that was allowed to run a job has gone."""


class _Started(NamedTuple):
    outcome: Any  # a future
    whole: Any  # the future of the outcome and the kept values; None if those are in files
    address: str | None
    arguments: Arguments  # whose files must stay until the job has ended
    when: float


class ClusterRunner(Runner):
    def __init__(self, client: Any, n_threads: int, phases: Phases, token: str) -> None:
        super().__init__(n_threads, phases, token)
        self.client = client
        self._workers: list[Worker] = []
        self._next_count = 0.0
        self._homes: dict[Any, str | None] = {}  # where each kept value was made
        self._futures: weakref.WeakValueDictionary[Any, Any] = weakref.WeakValueDictionary()

    @functools.cached_property
    def is_on_this_host(self) -> bool:  # type: ignore[override]
        self.workers()
        return is_on_this_host(self.client)

    @property
    def shares_scratch(self) -> bool:  # type: ignore[override]
        return dask.config.get("hclust.shared-scratch", True) and self.is_on_this_host

    def abandon(self) -> None:
        if self.client.status == "running" and (futures := list(self._futures.values())):
            self.client.cancel(futures)
        super().abandon()

    def workers(self, *, recount: bool = False) -> list[Worker]:
        if recount or time.monotonic() >= self._next_count:
            while not (found := self.client.scheduler_info(n_workers=-1)["workers"]):
                # Waits for a worker, and makes an adaptive cluster start one.
                self._wait([self.client.submit(int, pure=False)])
            self._workers = [
                Worker(address, worker["nthreads"], worker["memory_limit"] or 0)
                for address, worker in sorted(found.items())
            ]
            self._next_count = time.monotonic() + _RECOUNT_SECONDS
        return self._workers

    def map_graph(self, function: Function, jobs: list[Arguments], graph: Any) -> list[Any]:
        started = self._submit(self._tasks(function, jobs), graph, None, tuple(jobs))
        with self._running(dict(enumerate(enumerate(started)))):
            outcomes: dict[int, Any] = {}
            while len(outcomes) < len(started):
                self.phases.advance(len(outcomes), len(started))
                _nap(started[0].when)
                for number, one in enumerate(started):
                    if number not in outcomes and one.outcome.done():
                        outcomes[number] = self._outcome(one)
                        started[number] = one._replace(whole=None)
        return [outcomes[number] for number in range(len(started))]

    def run_on(
        self, worker: Worker, function: Function, arguments: Arguments, poll: Callable[[], None]
    ) -> Any:
        """One job that no other worker may take over, and whose outcome may be large."""

        def check() -> None:
            if worker.address not in self.client.nthreads():
                raise WorkerLostError
            poll()

        task = self._task(function, arguments, worker.n_threads)
        [future] = self._get({task.key: task}, workers=[worker.address])
        with self._running({0: (0, _Started(future, None, None, arguments, time.monotonic()))}):
            self._wait([future], check)
            return self._gather([future])[0][0]

    def share(self, value: Any) -> Any:
        if self.folder is not None:
            return super().share(value)
        # In the graph it survives the loss of a worker; scattered, it would not.
        task = Task(new_key(_shared), _shared, DataNode(None, value))
        return self._get({task.key: task})[0]

    def fetch(self, handles: Any) -> Any:
        handles, futures = taken_out(super().fetch(handles), TaskRef)
        with _explaining_cancellation():
            self._wait(futures)
            return put_back(handles, _writable(self._gather(futures)))

    def reference(self, handle: Any) -> Any:
        return handle if isinstance(handle, TaskRef) else super().reference(handle)

    @contextlib.contextmanager
    def _running(self, running: dict[Any, Any]) -> Iterator[Function]:
        try:
            with _explaining_cancellation():
                yield self._start
        except BaseException:
            futures = [f for _, started in running.values() for f in started[:2] if f is not None]
            self.client.cancel(futures)
            raise

    def _start(self, function: Function, waiting: Any, worker: Worker) -> tuple[int, _Started]:
        near = (at for at, (_, job) in enumerate(waiting) if self._home(job) == worker.address)
        at = next(near, 0) if self._homes else 0
        number, arguments = waiting[at]
        del waiting[at]
        task = self._task(function, arguments, worker.n_threads)
        return number, self._submit({task.key: task}, None, worker.address, arguments)[0]

    def _home(self, arguments: Arguments) -> str | None:
        """Where the first kept value among a job's arguments was made."""
        for argument in arguments:
            first = argument[0] if isinstance(argument, tuple) and argument else argument
            if isinstance(first, TaskRef) and (home := self._homes.get(first.key)):
                return home
        return None

    def _submit(
        self, tasks: dict[str, Task], graph: Any, address: str | None, arguments: Arguments
    ) -> list[_Started]:
        rest = address, arguments, time.monotonic()
        if self.folder is not None:
            futures = self._get(tasks, graph, **_preferring(address))
            return [_Started(future, None, *rest) for future in futures]
        notes = [Task(new_key(_outcome_of), _outcome_of, TaskRef(key)) for key in tasks]
        futures = self._get(tasks | {t.key: t for t in notes}, graph, **_preferring(address))
        pairs = zip(futures[len(tasks) :], futures, strict=False)
        return [_Started(outcome, whole, *rest) for outcome, whole in pairs]

    def _task(self, function: Function, arguments: Arguments, n_threads: int) -> Task:
        task = super()._task(function, replaced(arguments, Filed, Filed.lent), n_threads)
        return Task(task.key, _run_here, DataNode(None, task.func), *task.args)

    def _get(self, tasks: dict[str, Task], graph: Any = None, **options: Any) -> list[Any]:
        with warnings.catch_warnings(), _explaining_cancellation():
            warnings.filterwarnings("ignore", "Sending large graph")
            futures = self.client.get(with_tasks(graph, tasks), list(tasks), sync=False, **options)
        self._futures.update(zip(tasks, futures, strict=True))
        return futures

    def _ended(self, running: dict[str, tuple[int, Any]]) -> list[str]:
        _nap(max(started.when for _, started in running.values()))
        return [address for address, (_, started) in running.items() if started.outcome.done()]

    def _outcome(self, started: _Started) -> Any:
        outcome, _ = started.outcome.result()
        if started.whole is None:
            return self._with_handles(outcome, [])
        # Each kept value gets a key of its own, so that it alone is moved, spilled or freed.
        # These tasks go first: left waiting, each would read the whole back from a spill file.
        slots = taken_out(outcome, Slot)[1]
        parts = [Task(new_key(_part), _part, started.whole, slot.number) for slot in slots]
        options = _preferring(started.address)
        futures = self._get({t.key: t for t in parts}, priority=1, **options) if parts else []
        self._homes.update((future.key, started.address) for future in futures)
        return put_back(outcome, futures)

    def _wait(self, futures: list[Any], poll: Callable[[], None] | None = None) -> None:
        # Not `distributed.wait`: its timeouts leave cycles that keep our callers' frames, and
        # with them gigabytes of futures and arrays, until the garbage collector happens to run.
        next_poll = (since := time.monotonic()) + POLL_SECONDS
        while not all(future.done() for future in futures):
            _nap(since)
            if poll is not None and time.monotonic() >= next_poll:
                poll()
                next_poll = time.monotonic() + POLL_SECONDS

    def _gather(self, futures: list[Any]) -> list[Any]:
        """In batches, as a worker loads all that it is asked for at once, spilled or not."""
        for future in futures:
            if future.status != "finished":
                future.result()
        if not futures:
            return []
        direct = self.client.direct_to_workers
        if direct is None:  # workers on other hosts may be reachable only through the scheduler
            direct = self.is_on_this_host
        room = min((w.memory_limit // 16 for w in self.workers() if w.memory_limit), default=2**62)
        sizes = self.client.nbytes(summary=False)
        ends = itertools.accumulate(sizes.get(future.key, 0) for future in futures)
        values: list[Any] = []
        for _, batch in itertools.groupby(futures, lambda _: next(ends) // room):
            self.phases.advance(len(values), len(futures))
            values += self.client.gather(list(batch), direct=direct)
        return values


@contextlib.contextmanager
def open_runner(n_threads: int | None, phases: Phases, token: str) -> Iterator[Runner]:
    """For the active scheduler."""
    n_threads, client = n_threads or local_threads(), active_client()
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


def _nap(since: float) -> None:
    """For a small share of the time waited so far, so that a long wait costs no CPU."""
    time.sleep(min(max((time.monotonic() - since) / 100, _SHORTEST_NAP), _LONGEST_NAP))


def _preferring(address: str | None) -> dict[str, Any]:
    return {} if address is None else {"workers": [address], "allow_other_workers": True}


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
    arguments = _writable(job.arguments)
    return Job(job.function, arguments, job.token, job.n_threads, job.folder)(*_writable(inputs))


def _outcome_of(whole: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
    return whole[0], []


def _part(whole: tuple[Any, list[Any]], number: int) -> Any:
    return whole[1][number]


def _shared(value: Any) -> Any:
    return value
