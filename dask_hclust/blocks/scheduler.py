"""What can be told of the active Dask scheduler, and single tasks for it."""

import contextlib
import numbers
import os
import re
import socket
import sys
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextvars import ContextVar
from typing import Any

import dask
from dask.base import get_scheduler
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from dask.task_spec import DataNode

from dask_hclust.blocks.chunks import unique_name
from dask_hclust.blocks.dask_private import retire_local_threads, state_of_task
from dask_hclust.blocks.scratch import scratch_root
from dask_hclust.kernels.runtime.pool import Pool

# The dashboard would take the word "clusters" for a hash, and leave it out.
_STAGE_NAMES = {"clusters": "clustering", "min-samples": "sweep", "": "query"}
_asked: ContextVar[int | None] = ContextVar("threads", default=None)


def constant(value: Any) -> Delayed:
    """A value for tasks to share, which Dask neither hashes nor looks into."""
    key = unique_name("hclust-constant")
    return Delayed(key, {key: DataNode(key, value)})


def task(function: Callable[..., Any], *arguments: Any) -> Delayed:
    key = unique_name(f"hclust-{function.__name__.strip('_')}")
    return dask.delayed(function, name=key)(*arguments, dask_key_name=key)


def stage_keys(phase: str, count: int) -> list[tuple[str, int]]:
    """Keys named after a phase, and new, so that no fit is ever answered from an earlier one."""
    words = "-".join(re.findall("[a-z]+", phase))
    name = unique_name(f"hclust-{_STAGE_NAMES.get(words, words)}")
    return [(name, number) for number in range(count)]


def local_threads() -> int:
    """How many threads this process may use: all its cores, unless something limits them."""
    # joblib gives each of its workers a share in NUMBA_NUM_THREADS. OMP_NUM_THREADS would not do,
    # as Dask's workers and many batch systems set it to 1 only to keep BLAS quiet.
    share = os.environ.get("NUMBA_NUM_THREADS", "")
    most = min(int(share), CPU_COUNT) if share.isdecimal() else 0
    return _asked.get() or dask.config.get("num_workers", None) or most or CPU_COUNT


def local_pool() -> Pool:
    return Pool(local_threads())


@contextlib.contextmanager
def using_jobs(name: str, n_jobs: Any) -> Iterator[None]:
    """Limit `local_threads` as scikit-learn's `n_jobs` does: -1 is all, -2 all but one."""
    if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
        raise ValueError(f"{name} must be None or a whole number but 0, not {n_jobs!r}.")
    count = int(n_jobs or 0)
    count = max(local_threads() + 1 + count, 1) if count < 0 else count
    before = _asked.set(count or _asked.get())
    try:
        yield
    finally:
        _asked.reset(before)


def active_client() -> Any:
    """The distributed Client that would compute a Dask array, or None."""
    if "distributed" not in sys.modules:
        return None
    owner = getattr(get_scheduler(), "__self__", None)
    return owner if hasattr(owner, "scheduler_info") else None


def is_on_this_host(client: Any) -> bool:
    """Whether every worker has this process's host name and sees its temporary files."""
    try:
        with tempfile.NamedTemporaryFile(dir=scratch_root().path, prefix="dask_hclust-") as probe:
            answers = client.run(_sees, probe.name, on_error="ignore")
    except OSError:  # no temporary files here, so the names must do
        return set(client.run(socket.gethostname).values()) == {socket.gethostname()}
    return set(answers.values()) == {(socket.gethostname(), True)}


def _sees(path: str) -> tuple[str, bool]:
    return socket.gethostname(), os.path.exists(path)


_running: dict[str, int] = {}  # how many tasks of each fit this process is running
_stopped: set[str] = set()
_abandoned: weakref.WeakSet[threading.Thread] = weakref.WeakSet()
_changed = threading.Condition()


@contextlib.contextmanager
def cancelling_on_error() -> Iterator[None]:
    """An error ends the tasks that Dask's local threads still run for this thread."""
    try:
        yield
    except BaseException:
        _abandoned.update(retire_local_threads())
        raise


def stop(token: str) -> None:
    """End a runner's jobs in this process, and wait for those that have started."""
    with _changed:
        _stopped.add(token)  # for good: a task may have been queued but not yet started
        _changed.wait_for(lambda: token not in _running)


def check_cancelled() -> None:
    """Raise CancelledError in a Dask task whose call was interrupted or has failed."""
    state = state_of_task()
    if threading.current_thread() in _abandoned or (state and state.state == "cancelled"):
        raise CancelledError


@contextlib.contextmanager
def task_pool(
    token: str, n_threads: int = 1, on_slice: Callable[[int, int], None] | None = None
) -> Iterator[Pool]:
    """A task's pool, which raises between slices once nobody wants the task's result."""
    state = state_of_task()

    def check(done: int, total: int) -> None:
        if token in _stopped or (state is not None and state.state == "cancelled"):
            raise CancelledError
        if on_slice is not None:
            on_slice(done, total)

    with _changed:
        _running[token] = _running.get(token, 0) + 1
    try:
        with Pool(n_threads, check) as pool:
            yield pool
    finally:
        with _changed:
            _running[token] -= 1
            if not _running[token]:
                del _running[token]
            _changed.notify_all()
