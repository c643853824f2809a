"""Ending tasks that are already running, which Dask itself cannot do."""

import contextlib
import threading
import uuid
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError

from dask_hclust.blocks.dask_private import retire_local_threads, state_of_task
from dask_hclust.kernels.runtime.pool import Pool

_running: dict[str, int] = {}  # how many tasks of each fit this process is running
_stopped: set[str] = set()
_abandoned: weakref.WeakSet[threading.Thread] = weakref.WeakSet()
_changed = threading.Condition()


@contextlib.contextmanager
def new_fit() -> Iterator[str]:
    """A token for a fit's tasks. An error ends those that run in this process. It may be nested."""
    token = uuid.uuid4().hex
    try:
        yield token
    except BaseException:
        stop(token)
        raise


def stop(token: str) -> None:
    """End the fit's tasks in this process, and wait for those that have a pool."""
    _abandoned.update(retire_local_threads())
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
