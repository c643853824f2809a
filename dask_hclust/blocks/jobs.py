"""One call of a function in a task, and what of its outcome stays where it was made.

What a job's function wraps in `keep` comes back to the caller as a *handle*, which any later job
receives as the value again. All else comes back as it is.
"""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numpy as np

from dask_hclust.blocks.cancel import task_pool
from dask_hclust.blocks.dask_private import own_threads
from dask_hclust.blocks.directory import Directory
from dask_hclust.blocks.journal import write_record
from dask_hclust.blocks.scratch import Filed, load_all, write_values
from dask_hclust.kernels.runtime.pool import Pool

Value = TypeVar("Value")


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
    takes_pool = next(iter(inspect.signature(function).parameters), None) == "pool"
    return function(pool, *arguments) if takes_pool else function(*arguments)


def replaced(nest: Any, kind: type | tuple[type, ...], change: Callable[[Any], Any]) -> Any:
    """A copy of nested lists, dicts and tuples, with each item of a kind changed."""
    if isinstance(nest, kind):
        return change(nest)
    if type(nest) is dict:
        return {key: replaced(item, kind, change) for key, item in nest.items()}
    if isinstance(nest, list | tuple):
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
    return put_back(nest, load_all(handles))


def _without_its_base(array: np.ndarray) -> np.ndarray:
    """A slice would keep all of the array alive."""
    is_small = isinstance(array.base, np.ndarray) and array.base.nbytes > 2 * array.nbytes
    return array.copy() if is_small else array
