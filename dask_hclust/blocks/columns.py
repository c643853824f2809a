"""`Blocks`: a long array whose blocks stay where they were made, and jobs on those blocks.

The blocks are with the workers, or in scratch files. An array of this process is the case of one
block, whose jobs an `Inline` runner calls at once. So each stage is written once, for all three.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
from dask.task_spec import TaskRef

from dask_hclust.blocks.chunks import split, unique_name
from dask_hclust.blocks.dask_private import Borrowing, array_from_tasks, blocks_of
from dask_hclust.blocks.runner import Runner, call, keep, replaced
from dask_hclust.blocks.scratch import Filed
from dask_hclust.kernels.runtime.arrays import kernel_ready, overlapping
from dask_hclust.kernels.runtime.pool import Pool

Arrays = dict[str, np.ndarray]
Container = TypeVar("Container", list, dict)

_CHUNK_LENGTH = 1 << 20


class Block(NamedTuple):
    handle: Any
    length: int
    empty: np.ndarray  # of the block's dtype and further axes


@dataclass(frozen=True)
class Each:
    """An argument of `each` that has a value of its own for every block."""

    values: Sequence[Any]


class Blocks:
    """An array, cut along its first axis, and the runner that can reach its blocks."""

    def __init__(self, runner: Runner, blocks: Iterable[Block]) -> None:
        self.runner, self.blocks = runner, list(blocks)

    @classmethod
    def of(cls, runner: Runner, array: Any, bounds: np.ndarray | None = None) -> Blocks:
        """A NumPy or Dask array, cut at the bounds; without them, as one block."""
        spans = list(itertools.pairwise([0, len(array)] if bounds is None else bounds.tolist()))
        if isinstance(array, np.ndarray):
            parts, empty = (array[start:stop] for start, stop in spans), array[:0].copy()
            return cls(runner, (Block(runner.share(part), len(part), empty) for part in parts))
        if array.ndim > 1:
            array = array.rechunk(dict.fromkeys(range(1, array.ndim), -1))
        graph, keys = blocks_of(array)
        chunks = np.cumsum([0, *array.chunks[0]])
        empty = np.empty((0, *array.shape[1:]), array.dtype)
        jobs = [
            (empty, [(TaskRef(keys[at]), cut) for at, cut in overlaps(chunks, *span)])
            for span in spans
        ]
        return cls(runner, runner.map_graph(_join_parts, jobs, graph))

    def __len__(self) -> int:
        return sum(block.length for block in self.blocks)

    @property
    def bounds(self) -> np.ndarray:
        return np.array([0, *itertools.accumulate(block.length for block in self.blocks)])

    @property
    def starts(self) -> Each:
        """The index of each block's first row."""
        return Each(self.bounds[:-1].tolist())

    @property
    def handles(self) -> list[Any]:
        return [block.handle for block in self.blocks]

    @property
    def empty(self) -> np.ndarray:
        return self.blocks[0].empty

    def release(self) -> Blocks:
        """The blocks under a new owner. Whoever else refers to this one keeps none of them."""
        return Blocks(self.runner, release(self.blocks))

    def lent(self) -> Blocks:
        """The same blocks, for a user that is done with them before they go."""
        return Blocks(self.runner, replaced(self.blocks, Filed, Filed.lent))

    def to_dask(self, lengths: Sequence[int] | None = None) -> Any:
        """A Dask array over the blocks, which last as long as it does."""
        if lengths is None:
            lengths = [n for block in self.blocks for n in split(block.length, _CHUNK_LENGTH)]
        name, empty, bounds, tasks = unique_name("hclust-held"), self.empty, self.bounds, {}
        for number, span in enumerate(itertools.pairwise([0, *itertools.accumulate(lengths)])):
            key, found = (name, number, *(0,) * (empty.ndim - 1)), overlaps(bounds, *span)
            sources = (self.runner.reference(self.blocks[at].handle) for at, _ in found)
            tasks[key] = Borrowing(key, _read, empty, [cut for _, cut in found], *sources)
        chunks = (tuple(lengths), *((size,) for size in empty.shape[1:]))
        return array_from_tasks(name, tasks, chunks, empty.dtype)


Columns = dict[str, Blocks]  # by name, all with the same bounds


def each(function: Callable[..., Any], *arguments: Any) -> list[Any]:
    """What the function returns for each block.

    Its job gets one array in place of each `Blocks`, also within a list or a dict, and one value in
    place of each `Each`. A block that nothing else refers to is freed as soon as its job ends.
    """
    runner, jobs = jobs_of(*arguments)
    del arguments
    return runner.map(function, jobs)


def map_blocks(function: Callable[..., np.ndarray], *arguments: Any) -> Blocks:
    """As `each`, for a function whose arrays become the blocks of a new array."""
    runner, jobs = jobs_of(function, *arguments)
    del arguments
    return Blocks(runner, runner.map(_keeping, jobs))


def map_columns(function: Callable[..., Arrays], *arguments: Any) -> Columns:
    """As `map_blocks`, for a function that returns several arrays by name."""
    runner, jobs = jobs_of(function, *arguments)
    del arguments
    return columns_of(runner, runner.map(_keeping, jobs))


def jobs_of(*arguments: Any) -> tuple[Runner, list[tuple[Any, ...]]]:
    """The runner of the `Blocks` among the arguments, and the arguments of each block's job."""
    found: list[Blocks] = []
    replaced(arguments, Blocks, found.append)

    def own(at: int, item: Blocks | Each) -> Any:
        return item.values[at] if isinstance(item, Each) else item.blocks[at].handle

    return found[0].runner, [
        replaced(arguments, (Blocks, Each), functools.partial(own, at))
        for at in range(len(found[0].blocks))
    ]


def kept(arrays: Any) -> Any:
    """In a job: a `Block` for an array, or for each of a dict, which stays where it is."""
    return replaced(arrays, np.ndarray, lambda a: Block(keep(a), len(a), a[:0].copy()))


def columns_of(runner: Runner, outcomes: Sequence[Mapping[str, Block]]) -> Columns:
    return {name: Blocks(runner, (outcome[name] for outcome in outcomes)) for name in outcomes[0]}


def any_column(columns: Columns) -> Blocks:
    return next(iter(columns.values()))


def release(items: Container) -> Container:
    """A copy of a list or a dict, which is left empty, so that a callee can free the items."""
    taken = items.copy()
    items.clear()
    return taken


def even_bounds(runner: Runner, count: int, most: int) -> np.ndarray:
    """The bounds of blocks no longer than `most`, as many for each worker."""
    n_workers = runner.shares_of(count)
    n_blocks = max(min(-(-count // (most * n_workers)) * n_workers, count), 1)
    return np.arange(n_blocks + 1) * count // n_blocks


def regroup(columns: Columns, most: int) -> Columns:
    """The same columns in even blocks."""
    runner, sources = any_column(columns).runner, any_column(columns).bounds
    spans = itertools.pairwise(even_bounds(runner, int(sources[-1]), most).tolist())
    jobs = [
        ({name: _parts(column, overlaps(sources, *span)) for name, column in columns.items()},)
        for span in spans
    ]
    del columns
    return columns_of(runner, runner.map(_regroup, jobs))


def sample(columns: Columns, count: int) -> tuple[np.ndarray, Arrays]:
    """About `count` indices, evenly spread but jittered, and the columns' values there."""
    step = len(any_column(columns)) // count + 1
    indices, parts = zip(*each(_sample, columns, any_column(columns).starts, step), strict=True)
    return np.concatenate(indices), joined(parts)


def joined(parts: Sequence[Arrays]) -> Arrays:
    """The parts' arrays end to end. If only one part has rows, they are not copied."""
    filled = [part for part in parts if any(map(len, part.values()))] or parts[:1]
    if len(filled) == 1:
        return dict(filled[0])
    return {name: np.concatenate([part[name] for part in filled]) for name in parts[0]}


def overlaps(bounds: np.ndarray, start: int, stop: int) -> list[tuple[int, slice]]:
    """The blocks that hold some of start:stop, and which part of each."""
    return [(at, slice(low, high)) for at, _, low, high in overlapping(bounds, start, stop)]


def _keeping(pool: Pool, function: Callable[..., Any], *arguments: Any) -> Any:
    return kept(call(function, pool, arguments))


def _parts(column: Blocks, found: list[tuple[int, slice]]) -> tuple[np.ndarray, list[Any]]:
    return column.empty, [(column.blocks[at].handle, cut) for at, cut in found]


def _regroup(columns: dict[str, Any]) -> dict[str, Block]:
    return {name: _join_parts(*parts) for name, parts in columns.items()}


def _join_parts(empty: np.ndarray, parts: Iterable[tuple[np.ndarray, slice]]) -> Block:
    values = np.concatenate([empty, *(values[cut] for values, cut in parts)])
    return kept(kernel_ready(values, empty.dtype.type))


def _read(empty: np.ndarray, cuts: Iterable[slice], *sources: Any) -> np.ndarray:
    pairs = zip(sources, cuts, strict=True)
    parts = (block.load(cut) if isinstance(block, Filed) else block[cut] for block, cut in pairs)
    return np.concatenate([empty, *parts])


def _sample(columns: Arrays, first: int, step: int) -> tuple[np.ndarray, Arrays]:
    length = len(next(iter(columns.values())))
    places = np.arange(0, length, step)
    places += np.random.default_rng(first).integers(np.minimum(step, length - places))
    return first + places, {name: values[places] for name, values in columns.items()}
