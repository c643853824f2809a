"""Arrays that no process holds whole: their blocks stay with the workers, or in scratch files."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import TaskRef

from dask_hclust.blocks.chunks import split, unique_name
from dask_hclust.blocks.dask_private import Borrowing, array_from_tasks, blocks_of
from dask_hclust.blocks.jobs import keep, replaced
from dask_hclust.blocks.runner import Runner
from dask_hclust.blocks.scratch import Filed
from dask_hclust.kernels.runtime.arrays import kernel_ready
from dask_hclust.kernels.runtime.pool import Pool

Columns = dict[str, np.ndarray]

_CHUNK_LENGTH = 1 << 20


class Block(NamedTuple):
    values: Any  # a handle
    length: int
    empty: np.ndarray  # of the block's dtype and further axes


@dataclass(frozen=True)
class Spread:
    blocks: list[Block]

    @property
    def bounds(self) -> np.ndarray:
        return np.cumsum([0, *(block.length for block in self.blocks)])

    def __len__(self) -> int:
        return sum(block.length for block in self.blocks)


Table = dict[str, Spread]  # columns with the same bounds


def kept(values: np.ndarray) -> Block:
    """In a job: a block that stays where it is."""
    return Block(keep(values), len(values), values[:0].copy())


def whole(values: np.ndarray) -> Spread:
    """An array of this process as one block, for an `Inline` runner."""
    return Spread([Block(values, len(values), values[:0].copy())])


def kept_all(columns: Mapping[str, np.ndarray]) -> dict[str, Block]:
    return {name: kept(values) for name, values in columns.items()}


def table_of(outcomes: Sequence[Mapping[str, Block]]) -> Table:
    return {name: Spread([outcome[name] for outcome in outcomes]) for name in outcomes[0]}


def block_jobs(*arguments: Any) -> list[tuple[Any, ...]]:
    """For each block: its first index, and the arguments with that block for each Spread."""
    spreads: list[Spread] = []
    replaced(arguments, Spread, spreads.append)

    def job(at: int, first: int) -> tuple[Any, ...]:
        return first, *replaced(arguments, Spread, lambda spread: spread.blocks[at].values)

    return [job(*pair) for pair in enumerate(spreads[0].bounds[:-1].tolist())]


def map_blocks(runner: Runner, function: Callable[..., Any], *arguments: Any) -> list[Any]:
    """function(pool, first, *arguments) for each block."""
    return runner.map(function, block_jobs(*arguments))


def release(*tables: Table) -> None:
    """Let go of these blocks, whoever else refers to the columns."""
    for table in tables:
        for spread in table.values():
            spread.blocks.clear()


def even_bounds(runner: Runner, count: int, most: int) -> np.ndarray:
    """Of blocks no longer than `most`, as many for each worker."""
    n_workers = runner.shares_of(count)
    n_blocks = max(min(-(-count // (most * n_workers)) * n_workers, count), 1)
    return np.arange(n_blocks + 1) * count // n_blocks


def regroup(runner: Runner, columns: Table, most: int) -> Table:
    """The same columns in even blocks. Empties the dict."""
    sources = next(iter(columns.values())).bounds
    spans = itertools.pairwise(even_bounds(runner, int(sources[-1]), most).tolist())
    jobs = [
        ({name: _parts(spread, overlaps(sources, *span)) for name, spread in columns.items()},)
        for span in spans
    ]
    columns.clear()
    return table_of(runner.map(_regroup, jobs))


def hold(runner: Runner, array: Any, bounds: np.ndarray) -> Spread:
    """A NumPy or Dask array, in blocks along its first axis."""
    spans = list(itertools.pairwise(bounds.tolist()))
    if isinstance(array, np.ndarray):
        parts = (array[start:stop] for start, stop in spans)
        return Spread([Block(runner.share(part), len(part), array[:0].copy()) for part in parts])
    if array.ndim > 1:
        array = array.rechunk(dict.fromkeys(range(1, array.ndim), -1))
    graph, keys = blocks_of(array)
    sources, empty = np.cumsum([0, *array.chunks[0]]), np.empty((0, *array.shape[1:]), array.dtype)
    jobs = [
        (empty, [(TaskRef(keys[at]), cut) for at, cut in overlaps(sources, *span)])
        for span in spans
    ]
    return Spread(runner.map_graph(_hold, jobs, graph))


def as_dask(runner: Runner, spread: Spread, lengths: Sequence[int] | None = None) -> Any:
    """A Dask array over the blocks, which last as long as it does."""
    if lengths is None:
        lengths = [n for block in spread.blocks for n in split(block.length, _CHUNK_LENGTH)]
    name, empty, bounds = unique_name("hclust-held"), spread.blocks[0].empty, spread.bounds
    tasks = {}
    for number, span in enumerate(itertools.pairwise([0, *itertools.accumulate(lengths)])):
        key, found = (name, number, *(0,) * (empty.ndim - 1)), overlaps(bounds, *span)
        sources = (runner.reference(spread.blocks[at].values) for at, _ in found)
        tasks[key] = Borrowing(key, _read, empty, [cut for _, cut in found], *sources)
    chunks = (tuple(lengths), *((size,) for size in empty.shape[1:]))
    return array_from_tasks(name, tasks, chunks, empty.dtype)


def lent_to_dask(runner: Runner, spread: Spread) -> Any:
    """As `as_dask`, for an array that is done with before the blocks go."""
    return as_dask(runner, Spread(replaced(spread.blocks, Filed, Filed.lent)))


def sample(runner: Runner, columns: Table, count: int) -> tuple[np.ndarray, Columns]:
    """(about `count` indices, evenly spread but jittered; the columns there)"""
    step = len(next(iter(columns.values()))) // count + 1
    indices, parts = zip(*map_blocks(runner, _sample, columns, step), strict=True)
    return np.concatenate(indices), joined(parts)


def joined(parts: Sequence[Columns]) -> Columns:
    """The arrays may be those of one of the parts."""
    filled = [part for part in parts if any(map(len, part.values()))] or parts[:1]
    if len(filled) == 1:
        return dict(filled[0])
    return {name: np.concatenate([part[name] for part in filled]) for name in parts[0]}


def overlaps(bounds: np.ndarray, start: int, stop: int) -> list[tuple[int, slice]]:
    """The blocks that hold some of start:stop, and which part of each."""
    first, last = int(bounds.searchsorted(start, "right")) - 1, int(bounds.searchsorted(stop))
    cuts = (
        (at, slice(int(max(start - bounds[at], 0)), int(min(stop, bounds[at + 1]) - bounds[at])))
        for at in range(first, last)
    )
    return [(at, cut) for at, cut in cuts if cut.start < cut.stop]


def _parts(spread: Spread, found: list[tuple[int, slice]]) -> tuple[np.ndarray, list[Any]]:
    return spread.blocks[0].empty, [(spread.blocks[at].values, cut) for at, cut in found]


def _regroup(pool: Pool, columns: dict[str, Any]) -> dict[str, Block]:
    return {name: _hold(pool, *parts) for name, parts in columns.items()}


def _hold(_pool: Pool, empty: np.ndarray, parts: Iterable[tuple[np.ndarray, slice]]) -> Block:
    values = np.concatenate([empty, *(values[cut] for values, cut in parts)])
    return kept(kernel_ready(values, empty.dtype.type))


def _read(empty: np.ndarray, cuts: Iterable[slice], *sources: Any) -> np.ndarray:
    pairs = zip(sources, cuts, strict=True)
    parts = (block.load(cut) if isinstance(block, Filed) else block[cut] for block, cut in pairs)
    return np.concatenate([empty, *parts])


def _sample(_pool: Pool, first: int, columns: Columns, step: int) -> tuple[np.ndarray, Columns]:
    length = len(next(iter(columns.values())))
    places = np.arange(0, length, step)
    places += np.random.default_rng(first).integers(np.minimum(step, length - places))
    return first + places, {name: values[places] for name, values in columns.items()}
