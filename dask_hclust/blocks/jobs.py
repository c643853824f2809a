"""One call of a function in a task, and what of its outcome stays where it was made.

What a job's function wraps in `keep` comes back to the caller as a *handle*, which any later job
receives as the value again. All else comes back as it is.
"""

import inspect
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, cast

from dask_hclust.blocks.cancel import task_pool
from dask_hclust.blocks.dask_private import own_threads
from dask_hclust.blocks.scratch import Filed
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
    folder: str | None  # for kept values, which are returned if there is none within reach

    def __call__(self, *inputs: Any) -> tuple[Any, list[Any]]:
        with task_pool(self.token, self.n_threads or own_threads()) as pool:
            outcome = call(self.function, pool, self._loaded(inputs))
        if (folder := self.folder) is not None and os.path.isdir(folder):
            return replaced(outcome, Kept, lambda kept: Filed.write(folder, kept.value)), []
        outcome, kept = taken_out(outcome, Kept)
        return outcome, [item.value for item in kept]

    def _loaded(self, inputs: tuple[Any, ...]) -> Any:
        return replaced(put_back(self.arguments, inputs), Filed, Filed.load)
