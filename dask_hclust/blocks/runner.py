"""Running the jobs of one stage after another on this process's threads, and how large a job is."""

import functools
import queue
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import dask.config
import psutil
from dask.task_spec import DataNode, Task, TaskRef

from dask_hclust.blocks.cancel import stop
from dask_hclust.blocks.dask_private import own_memory_limit, with_tasks
from dask_hclust.blocks.jobs import Job, Kept, call, put_back, replaced, taken_out
from dask_hclust.blocks.progress import Phases
from dask_hclust.blocks.scheduler import stage_keys
from dask_hclust.blocks.scratch import Filed, Folder
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.system import (
    Room,
    free_bytes,
    free_on_host,
    further_limits,
    readable,
)

Function = Callable[..., Any]
Arguments = tuple[Any, ...]

TICK_SECONDS = 0.2  # between two updates of the progress line, while no job ends
WORKER_SHARE = 0.8  # of its limit, at which Dask pauses a worker
_MOST_LOCAL_WORKERS = 8
LONGEST_BLOCK = 1 << 24  # longer cells save little border, and make a lost task dear
# Of a worker's limit. One that keeps values for Dask fills 60% with them before it spills.
_BESIDE_FILES, _BESIDE_VALUES = 0.8, 0.2
_INTERPRETER = 250 << 20


class Worker(NamedTuple):
    address: str
    n_threads: int
    memory_limit: int  # in bytes; 0 for none


def _room_in_worker() -> Iterator[Room]:
    if limit := own_memory_limit():
        free = int(WORKER_SHARE * limit) - psutil.Process().memory_info().rss
        source = f"its Dask worker's memory limit of {readable(limit)} leaves it"
        yield Room(free, source, "Give the worker more memory, make the call outside a task")


further_limits.append(_room_in_worker)


class Runner:
    """Each worker runs one job at a time, on all its threads. That bounds its memory.

    Here a worker is a share of this process's threads.
    """

    client: Any = None
    is_on_this_host = shares_scratch = True

    def __init__(
        self, n_threads: int, phases: Phases, token: str, most_workers: int = _MOST_LOCAL_WORKERS
    ) -> None:
        self.n_threads, self.phases, self.token = n_threads, phases, token
        self._most_workers = most_workers
        self.folder: Folder | None = None  # once set, kept values go to files in it
        self._shares: dict[int, int] = {}

    def use_files(self, wanted: bool) -> None:
        """Whether values that jobs keep from now on go to scratch files."""
        self.folder = (self.folder or Folder()) if wanted else None

    def abandon(self) -> None:
        """Free all kept values now, whatever still refers to them, such as a traceback."""
        if self.folder is not None:
            self.folder.remove()

    def workers(self) -> list[Worker]:
        count = min(self.n_threads, self._most_workers)
        return [Worker(str(n), (self.n_threads + n) // count, 0) for n in range(count)]

    def shares_of(self, length: int) -> int:
        """How many workers divide an array. Equal lengths get one answer, whoever joins later."""
        if length not in self._shares:
            self._shares[length] = len(self.workers())
        return self._shares[length]

    def map(self, function: Function, jobs: list[Arguments]) -> list[Any]:
        """The outcome of function(*job) for each job.

        Empties the list, so that a job's inputs can go as soon as it ends.
        """
        idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
        for worker in self.workers():
            idle.put(worker)

        def run(arguments: Arguments) -> Any:
            worker = idle.get()
            try:
                return self._with_handles(*self._job(function, arguments, worker.n_threads)())
            finally:
                idle.put(worker)

        with ThreadPoolExecutor(idle.qsize(), "dask_hclust") as executor:
            try:
                pending = set(futures := [executor.submit(run, arguments) for arguments in jobs])
                jobs.clear()
                while pending:
                    self.phases.advance(len(futures) - len(pending), len(futures))
                    ended, pending = wait(pending, TICK_SECONDS, FIRST_COMPLETED)
                    for future in ended:
                        future.result()
            except BaseException:
                executor.shutdown(wait=False, cancel_futures=True)
                stop(self.token)
                raise
        return [future.result() for future in futures]

    def map_graph(self, function: Function, jobs: list[Arguments], graph: Any) -> list[Any]:
        """As `map`, for jobs with TaskRefs into a graph. Dask places them, a thread to each."""
        import dask.array
        from dask.base import get_scheduler

        tasks = self._tasks(function, jobs, 1)
        get = get_scheduler(cls=dask.array.Array)
        # Dask has given an Executor its number of workers already.
        options = {} if isinstance(get, functools.partial) else {"num_workers": self.n_threads}
        callbacks = [(None, None, None, self._after_task, None)]
        ended = get(with_tasks(graph, tasks), list(tasks), callbacks=callbacks, **options)
        return [self._with_handles(*pair) for pair in ended]

    def share(self, value: Any) -> Any:
        """A handle to a large value of the caller's that many jobs need."""
        if self.folder is None:
            return value
        return Filed.write(self.folder.path, value).adopt(self.folder)

    def fetch(self, handles: Any) -> Any:
        """The same nest of lists, dicts and tuples, with values for its handles."""
        return replaced(handles, Filed, Filed.load)

    def reference(self, handle: Any) -> Any:
        """The handle as an argument of a Dask task, which gets the value or a `Filed`."""
        return DataNode(None, handle)

    def _with_handles(self, outcome: Any, kept: list[Any]) -> Any:
        if (folder := self.folder) is not None:
            outcome = replaced(outcome, Filed, lambda filed: filed.adopt(folder))
        # With a folder, only a worker that cannot reach it returns kept values.
        return put_back(outcome, [self.share(value) for value in kept])

    def _job(self, function: Function, arguments: Arguments, n_threads: int | None) -> Job:
        folder = None if self.folder is None else self.folder.path
        return Job(function, arguments, self.token, n_threads, folder)

    def _tasks(
        self, function: Function, jobs: list[Arguments], n_threads: int | None
    ) -> dict[Any, Task]:
        tasks = {}
        for key, job in zip(stage_keys(self.phases.current, len(jobs)), jobs, strict=True):
            arguments, inputs = taken_out(job, TaskRef)
            tasks[key] = Task(key, self._job(function, arguments, n_threads), *inputs)
        return tasks

    def _after_task(self, _key: Any, _value: Any, _graph: Any, state: Any, _id: Any) -> None:
        done = len(state["finished"])
        self.phases.advance(
            done, done + sum(len(state[s]) for s in ("ready", "waiting", "running"))
        )


class Inline(Runner):
    """For arrays that this process holds as one block: the caller runs each job, on a pool."""

    def __init__(self, pool: Pool, token: str) -> None:
        super().__init__(pool.n_threads, Phases(), token, 1)
        self._pool = pool

    def map(self, function: Function, jobs: list[Arguments]) -> list[Any]:
        outcomes = []
        while jobs:
            outcomes.append(call(function, self._pool, jobs.pop(0)))
        return replaced(outcomes, Kept, lambda kept: kept.value)


def task_room(runner: Runner, through_files: bool, limit: int | None) -> int:
    """The bytes that one job may take. `limit` is for each process."""
    workers = runner.workers()
    if runner.client is None:
        return (limit or int(_BESIDE_FILES * free_bytes())) // len(workers)
    rooms = [limit or 2**62]
    if runner.is_on_this_host:
        rooms.append(int(_BESIDE_FILES * free_on_host()) // len(workers))
    for own in (worker.memory_limit for worker in workers if worker.memory_limit):
        beside_files = int(_BESIDE_FILES * own) - _INTERPRETER if through_files else 0
        rooms.append(max(beside_files, int(_BESIDE_VALUES * own)))
    return min(rooms)


def chosen_block_size() -> int | None:
    return dask.config.get("hclust.cell-size", None)


def longest_block(room: int, bytes_each: int) -> int:
    return max(int(chosen_block_size() or min(room // bytes_each, LONGEST_BLOCK)), 1)
