"""The active Dask scheduler, local or distributed, behind the few steps that a fit needs."""

import functools
import itertools
import os
import socket
import tempfile
import time
import uuid
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import dask
import dask.array
from dask.base import get_scheduler
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from dask.task_spec import DataNode

from dask_hclust.execution.progress import Phases

POLL_SECONDS, _NAP_SECONDS = 0.2, 0.01


class Worker(NamedTuple):
    address: str
    n_threads: int
    memory_limit: int  # in bytes; 0 for none


def constant(value: Any) -> Delayed:
    """A value for tasks to share, which Dask neither hashes nor looks into."""
    key = f"hclust-constant-{uuid.uuid4().hex}"
    return Delayed(key, {key: DataNode(key, value)})


def task(function: Callable[..., Any], *arguments: Any) -> Delayed:
    """A call under a new key, so that no fit is ever answered from an earlier one."""
    key = f"hclust-{function.__name__.strip('_')}-{uuid.uuid4().hex}"
    return dask.delayed(function, name=key)(*arguments, dask_key_name=key)


def part(whole: Delayed, which: int) -> Delayed:
    """whole[which], as a task of its own, so that only that part is kept or moved."""
    # Parts go first. Left waiting, each would read the whole back from a worker's spill file.
    with dask.annotate(priority=1):
        return task(_part, whole, which)


def _part(whole: Any, which: int) -> Any:
    return whole[which]


class Scheduler:
    def __init__(self, n_threads: int | None, phases: Phases) -> None:
        owner = getattr(get_scheduler(cls=dask.array.Array), "__self__", None)
        self.client: Any = owner if hasattr(owner, "scheduler_info") else None
        self._n_threads = n_threads or dask.config.get("num_workers", None) or CPU_COUNT
        self._phases = phases
        self._futures: list[Any] = []  # of the step in progress

    def workers(self) -> list[Worker]:
        if self.client is None:
            return [Worker("", self._n_threads, 0)]
        while not (found := self.client.scheduler_info(n_workers=-1)["workers"]):
            self.run([task(int)])  # waits for a worker, and makes an adaptive cluster start one
        return [Worker(a, w["nthreads"], w["memory_limit"] or 0) for a, w in sorted(found.items())]

    @functools.cached_property
    def is_on_this_host(self) -> bool:
        """Whether every worker has this process's host name and sees its temporary files."""
        if self.client is None:
            return True
        self.workers()
        folder = dask.config.get("temporary-directory", None)
        try:
            with tempfile.NamedTemporaryFile(dir=folder, prefix="dask_hclust-") as probe:
                answers = self.client.run(_sees, os.path.abspath(probe.name), on_error="ignore")
        except OSError:  # no temporary files here, so the names must do
            return set(self.client.run(socket.gethostname).values()) == {socket.gethostname()}
        return set(answers.values()) == {(socket.gethostname(), True)}

    def run(
        self, fetch: Sequence[Delayed], keep: Sequence[Delayed] = ()
    ) -> tuple[list[Any], list[Delayed]]:
        """Compute both lists: the first into this process, the second to stay where it is."""
        if self.client is not None:
            futures, kept = self.submit(fetch, keep)
            return self.collect(futures), kept
        values = dask.compute(
            *fetch,
            *keep,
            optimize_graph=False,
            num_workers=self._n_threads,
            callbacks=[(None, None, None, self._after_local_task, None)],
        )
        return list(values[: len(fetch)]), [constant(value) for value in values[len(fetch) :]]

    def hand_over(self, tasks: list[Delayed]) -> list[Delayed]:
        """Start tasks and keep their results. Empties the list, so that their inputs can go."""
        if self.client is None:
            _, kept = self.run([], tasks)
        else:
            _, kept = self.submit([], tasks)
        tasks.clear()
        return kept

    def submit(
        self, fetch: Sequence[Delayed], keep: Sequence[Delayed] = (), **restrictions: Any
    ) -> tuple[list[Any], list[Delayed]]:
        """Start tasks on the cluster: (futures of the first list, the second list persisted)."""
        with warnings.catch_warnings():
            # Sample weights and resumed distances travel in the graph, where they survive the
            # loss of a worker; scattered, they would not.
            warnings.filterwarnings("ignore", "Sending large graph")
            futures = self.client.compute([*fetch, *keep], optimize_graph=False, **restrictions)
        self._futures = futures
        kept = [Delayed(future.key, {future.key: future}) for future in futures[len(fetch) :]]
        return futures[: len(fetch)], kept

    def collect(self, futures: list[Any], on_poll: Callable[[], None] | None = None) -> list[Any]:
        """Wait for futures, showing progress. A failure or an interrupt cancels the step."""
        # Not `distributed.wait`: its timeouts leave cycles that keep our callers' frames, and
        # with them gigabytes of futures and arrays, until the garbage collector happens to run.
        try:
            next_poll = time.monotonic() + POLL_SECONDS
            while n_pending := sum(not future.done() for future in futures):
                if failed := [future for future in futures if future.status == "error"]:
                    failed[0].result()
                self._phases.advance(len(futures) - n_pending, len(futures))
                time.sleep(_NAP_SECONDS)
                if on_poll is not None and time.monotonic() >= next_poll:
                    on_poll()
                    next_poll = time.monotonic() + POLL_SECONDS
            return self._gather(futures)
        except BaseException:
            self.client.cancel(self._futures)
            raise
        finally:
            self._futures = []

    def _gather(self, futures: list[Any]) -> list[Any]:
        """In batches, as a worker loads all that it is asked for at once, spilled or not."""
        direct = self.client.direct_to_workers
        if direct is None:  # workers on other hosts may be reachable only through the scheduler
            direct = self.is_on_this_host
        room = min((w.memory_limit // 16 for w in self.workers() if w.memory_limit), default=2**62)
        sizes = self.client.nbytes([future.key for future in futures], summary=False)
        ends = itertools.accumulate(sizes[future.key] for future in futures)
        values: list[Any] = []
        for _, batch in itertools.groupby(futures, lambda _: next(ends) // room):
            self._phases.advance(len(values), len(futures))
            values += self.client.gather(list(batch), direct=direct)
        return values

    def _after_local_task(self, _key: Any, _value: Any, _graph: Any, state: Any, _id: Any) -> None:
        done = len(state["finished"])
        self._phases.advance(
            done, done + sum(len(state[s]) for s in ("ready", "waiting", "running"))
        )


def _sees(path: str) -> tuple[str, bool]:
    return socket.gethostname(), os.path.exists(path)
