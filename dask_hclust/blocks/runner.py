"""Jobs, which are calls of a function on a pool of threads, and running a stage of them here.

What a job's function wraps in `keep` stays where it was made. It comes back to the caller as a
*handle*, which any later job receives as the value again. All else comes back as it is.
"""

import functools
import inspect
import queue
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeVar, cast

import dask.config
import numpy as np
import psutil
from dask.task_spec import DataNode, Task, TaskRef

from dask_hclust.blocks.dask_private import own_memory_limit, own_threads, with_tasks
from dask_hclust.blocks.journal import Journal, Sizes, write_record
from dask_hclust.blocks.progress import Phases
from dask_hclust.blocks.scheduler import stage_keys, stop, task_pool
from dask_hclust.blocks.scratch import (
    Directory,
    Extent,
    Filed,
    Folder,
    StaleScratchError,
    scratch_root,
    write_values,
)
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.system import (
    Room,
    free_bytes,
    free_on_host,
    further_limits,
    readable,
)

Value = TypeVar("Value")
Function = Callable[..., Any]
Arguments = tuple[Any, ...]

TICK_SECONDS = 0.2  # between two updates of the progress line, while no job ends
WORKER_SHARE = 0.8  # of its limit, at which Dask pauses a worker
_LONGEST_BLOCK = 1 << 24  # longer cells save little border, and make a lost task dear
# Of a worker's limit. One that keeps values for Dask fills 60% with them before it spills.
_BESIDE_FILES, _BESIDE_VALUES = 0.8, 0.2
_INTERPRETER = 250 << 20


@dataclass(frozen=True)
class Kept:
    value: Any


@dataclass(frozen=True)
class Slot:
    """Stands for a value that travels beside the job or its outcome."""

    number: int


def keep(value: Value) -> Value:
    """`Kept(value)`, typed as the value that its handle stands for."""
    return cast(Value, Kept(value))


def call(function: Callable[..., Value], pool: Pool, arguments: Sequence[Any]) -> Value:
    """function(*arguments). One whose first parameter is named `pool` gets the job's threads."""
    if inspect.isfunction(plain := inspect.unwrap(function)):  # a signature takes far longer
        names: Iterable[str] = plain.__code__.co_varnames[: plain.__code__.co_argcount]
    else:
        names = inspect.signature(function).parameters
    return function(pool, *arguments) if next(iter(names), "") == "pool" else function(*arguments)


def replaced(nest: Any, kind: type | tuple[type, ...], change: Callable[[Any], Any]) -> Any:
    """A copy of nested lists, dicts and tuples, with each item of a kind changed."""
    if isinstance(nest, kind):
        return change(nest)
    if type(nest) is dict:
        return {key: replaced(item, kind, change) for key, item in nest.items()}
    if isinstance(nest, (list, tuple)):
        return getattr(nest, "_make", type(nest))([replaced(item, kind, change) for item in nest])
    return nest


def taken_out(nest: Any, kind: type | tuple[type, ...]) -> tuple[Any, list[Any]]:
    """The nest with a Slot for each item of a kind, and those items."""
    items: list[Any] = []

    def take(item: Any) -> Slot:
        items.append(item)
        return Slot(len(items) - 1)

    return replaced(nest, kind, take), items


def put_back(nest: Any, items: Any) -> Any:
    return replaced(nest, Slot, lambda slot: items[slot.number])


@dataclass(frozen=True)
class Job:
    """Returns the function's outcome, and the kept values that its slots stand for."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    token: str
    n_threads: int | None  # None for all those of the distributed worker that runs it
    directory: Directory | None  # for kept values, which are returned if it is out of reach
    record: str | None = None  # the name under which a journal wants its outcome

    def __call__(self, *inputs: Any) -> tuple[Any, list[Any]]:
        with task_pool(self.token, self.n_threads or own_threads()) as pool:
            outcome = call(self.function, pool, loaded(put_back(self.arguments, inputs)))
        outcome, kept = taken_out(outcome, Kept)
        values, directory = [item.value for item in kept], self.directory
        if directory is None or not (directory.is_remote or directory.is_reached()):
            return outcome, replaced(values, np.ndarray, _without_its_base)
        extents = write_values(directory, values, with_checksums=self.record is not None)
        outcome = put_back(outcome, extents)
        if self.record is not None:
            write_record(directory, self.record, extents, outcome)
        return outcome, []


def loaded(nest: Any) -> Any:
    """The nest with values for its handles to scratch."""
    nest, handles = taken_out(nest, Filed)
    return put_back(nest, handles[0].directory.each(Filed.load, handles)) if handles else nest


def _without_its_base(array: np.ndarray) -> np.ndarray:
    """A slice would keep all of the array alive."""
    is_small = isinstance(array.base, np.ndarray) and array.base.nbytes > 2 * array.nbytes
    return array.copy() if is_small else array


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
    is_on_this_host = True
    _most_workers = 8

    def __init__(self, n_threads: int, phases: Phases) -> None:
        self.n_threads, self.phases = n_threads, phases
        self.folder: Folder | None = None  # once set, kept values go to files in it
        self.root: Directory | None = None  # of scratch that outlives this host, if there is any
        self.journal: Journal | None = None
        self._settled: Folder | None = None  # in the root
        self._shares: dict[int, int] = {}

    @functools.cached_property
    def token(self) -> str:
        """By which its running jobs are stopped."""
        return uuid.uuid4().hex

    @property
    def shares_scratch(self) -> bool:
        """Whether the workers can hand values on in files."""
        return True

    @property
    def scratch(self) -> Directory:
        """Where those files would be."""
        return scratch_root() if self._settled is None else self._settled.directory

    @property
    def has_only_replayed(self) -> bool:
        """Whether every job so far had been finished by an earlier run."""
        return self.journal is not None and self.journal.has_only_replayed

    def settle_in(self, root: Directory, directory: Directory) -> bool:
        """Keep any files in a new directory of the root, if every worker reaches it."""
        folder = Folder(directory)
        if not self._all_reach(directory):
            folder.remove()
            return False
        self.root, self._settled = root, folder
        return True

    def use_files(self, wanted: bool) -> None:
        """Whether values that jobs keep from now on go to scratch files."""
        self.folder = (self._settled or self.folder or Folder()) if wanted else None

    def keep_journal(self, key: str, largest_cell: int) -> int:
        """Record the jobs from now on, after those of any earlier run. Returns the cells' size."""
        assert self.root is not None
        assert self.folder is not None
        sizes = Sizes(largest_cell, len(self.workers()))
        self.journal = Journal(self.root, self.folder, key, sizes)
        return self.journal.sizes.largest_cell

    def abandon(self) -> None:
        """Free all kept values now, whatever still refers to them, such as a traceback."""
        for folder in self._folders:
            folder.remove()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, failure: BaseException | None, _trace: object) -> None:
        """What a journal has recorded stays after a failure, unless it is to blame."""
        if failure is not None:
            stop(self.token)
            if self.journal is not None and not isinstance(failure, StaleScratchError):
                self.journal.leave()
            self.abandon()
        self._tidy()
        if self.journal is not None:
            self.journal.finish()

    def workers(self) -> list[Worker]:
        count = min(self.n_threads, self._most_workers)
        return [Worker(str(n), (self.n_threads + n) // count, 0) for n in range(count)]

    def all_threads(self) -> int:
        return sum(worker.n_threads for worker in self.workers())

    def shares_of(self, length: int) -> int:
        """How many workers divide an array. Equal lengths get one answer, whoever joins later."""
        if self.journal is not None:
            return self.journal.sizes.n_shares
        if length not in self._shares:
            self._shares[length] = len(self.workers())
        return self._shares[length]

    def map(self, function: Function, jobs: list[Arguments]) -> list[Any]:
        """The outcome of function(*job) for each job.

        It takes the jobs out of the list, so that a job's inputs can go as soon as it has ended.
        """
        waiting, outcomes = self._jobs(function, jobs, None), [None] * len(jobs)
        jobs.clear()
        if self.journal is not None:
            for number, record in enumerate(self.journal.next_stage(function, len(waiting))):
                waiting[number] = replace(waiting[number], record=record)
                if (found := self.journal.take(record)) is not None:
                    outcomes[number] = replaced(found[1], Extent, found[0].handle)
                    del waiting[number]

        def finish(number: int, outcome: Any) -> None:
            outcomes[number] = outcome
            del waiting[number]
            self._tidy()

        if waiting:
            self._run(waiting, finish)
        return outcomes

    def map_graph(self, function: Function, jobs: list[Arguments], graph: Any) -> list[Any]:
        """As `map`, for jobs with TaskRefs into a graph. Dask places them, a thread to each."""
        import dask.array
        from dask.base import get_scheduler

        tasks = self._tasks(self._jobs(function, jobs, 1))
        get = get_scheduler(cls=dask.array.Array)
        # Dask has given an Executor its number of workers already.
        options = {} if isinstance(get, functools.partial) else {"num_workers": self.n_threads}

        def advance(_key: Any, _value: Any, _graph: Any, state: Any, _worker: Any) -> None:
            counts = [len(state[name]) for name in ("finished", "ready", "waiting", "running")]
            self.phases.advance(counts[0], sum(counts))

        callbacks = [(None, None, None, advance, None)]
        ended = get(with_tasks(graph, tasks), list(tasks), callbacks=callbacks, **options)
        return [self._with_handles(*pair) for pair in ended]

    def share(self, value: Any) -> Any:
        """A handle to a large value of the caller's that many jobs need."""
        return value if self.folder is None else self.folder.put(value)

    def fetch(self, handles: Any) -> Any:
        """The same nest of lists, dicts and tuples, with values for its handles."""
        if self.journal is not None:  # a run that resumes reads them again
            replaced(handles, Filed, Filed.pin)
        return loaded(handles)

    def reference(self, handle: Any) -> Any:
        """The handle as an argument of a Dask task, which gets the value or a `Filed`."""
        return DataNode(None, handle)

    @property
    def _folders(self) -> list[Folder]:
        if self.journal is not None:
            return self.journal.folders
        return [folder for folder in {self.folder, self._settled} if folder is not None]

    def _all_reach(self, _directory: Directory) -> bool:
        return True

    def _run(self, jobs: dict[int, Job], finish: Callable[[int, Any], None]) -> None:
        """Call finish(number, outcome) in this thread as each job ends."""
        idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
        for worker in self.workers():
            idle.put(worker)

        def run(number: int) -> tuple[int, list[Any]]:
            worker = idle.get()
            try:
                return number, list(replace(jobs[number], n_threads=worker.n_threads)())
            finally:
                idle.put(worker)

        with ThreadPoolExecutor(idle.qsize(), "dask_hclust") as executor:
            try:
                pending, count = {executor.submit(run, number) for number in list(jobs)}, len(jobs)
                while pending:
                    self.phases.advance(count - len(pending), count)
                    ended, pending = wait(pending, TICK_SECONDS, FIRST_COMPLETED)
                    for number, returned in (future.result() for future in ended):
                        finish(number, self._with_handles(*returned))
            except BaseException:
                executor.shutdown(wait=False, cancel_futures=True)
                stop(self.token)
                raise

    def _tidy(self) -> None:
        """Remove the objects that no job will read any more."""
        for folder in self._folders:
            folder.tidy()

    def _with_handles(self, outcome: Any, kept: list[Any]) -> Any:
        if self.folder is not None:
            outcome = replaced(outcome, Extent, self.folder.handle)
        # With a folder, only a worker that cannot reach it returns kept values.
        return put_back(outcome, [self.share(value) for value in kept])

    def _jobs(
        self, function: Function, jobs: list[Arguments], n_threads: int | None
    ) -> dict[int, Job]:
        directory = None if self.folder is None else self.folder.directory
        return {
            n: Job(function, own, self.token, n_threads, directory) for n, own in enumerate(jobs)
        }

    def _tasks(self, jobs: dict[int, Job]) -> dict[Any, Task]:
        tasks = {}
        for key, job in zip(stage_keys(self.phases.current, len(jobs)), jobs.values(), strict=True):
            arguments, inputs = taken_out(job.arguments, TaskRef)
            tasks[key] = Task(key, replace(job, arguments=arguments), *inputs)
        return tasks


class Inline(Runner):
    """For arrays that this process holds as one block: the caller runs each job, on a pool."""

    _most_workers = 1

    def __init__(self, pool: Pool) -> None:
        super().__init__(pool.n_threads, Phases())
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
    return max(int(chosen_block_size() or min(room // bytes_each, _LONGEST_BLOCK)), 1)
