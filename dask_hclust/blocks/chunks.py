"""How arrays are cut into chunks, and how those are named."""

import itertools
import math
import uuid
from collections.abc import Iterator, Sequence

Region = tuple[slice, ...]
Chunks = tuple[tuple[int, ...], ...]  # as Dask has them: the lengths along each axis

BLOCK_VALUES = 1 << 22  # for one task: 32 MiB as float64


def unique_name(prefix: str) -> str:
    """A new name for a graph's keys, so that no call is ever answered from an earlier one."""
    return f"{prefix}-{uuid.uuid4().hex}"


def chunk_shape(
    shape: Sequence[int], elements: int, unit: Sequence[int] | None = None
) -> tuple[int, ...]:
    """A chunk of at most `elements`, grown from the last axis on so that it is contiguous.

    It is a whole number of `unit`s, such as stored chunks, even if one is larger than that.
    """
    sides = [max(1, min(pair)) for pair in zip(shape, unit or [1] * len(shape), strict=True)]
    for axis in reversed(range(len(sides))):
        factor = max(1, elements // math.prod(sides))
        sides[axis] = max(1, min(shape[axis], sides[axis] * factor))
    return tuple(sides)


def even_chunks(shape: Sequence[int], elements: int) -> Chunks:
    """The lengths of the chunks that `chunk_shape` gives."""
    return tuple(
        tuple(min(side, size - start) for start in range(0, size, side)) or (0,)
        for size, side in zip(shape, chunk_shape(shape, elements), strict=True)
    )


def row_runs(chunks: Chunks, most_rows: int) -> Chunks:
    """Chunks of a grid that are runs of its rows in C order, cut at the given borders if they can.

    That is single steps along the first axes, then one axis that is cut, then whole axes.
    """
    shape = [sum(lengths) for lengths in chunks]
    sides = chunk_shape(shape, most_rows)
    cut = max((axis for axis, size in enumerate(shape) if sides[axis] < size), default=0)
    lengths = [piece for length in chunks[cut] if length for piece in split(length, sides[cut])]
    merged = tuple(sum(lengths[group]) for group in groups(lengths, sides[cut]))
    before, after = shape[:cut], shape[cut + 1 :]
    return (*((1,) * size for size in before), merged, *((size,) for size in after))


def split(length: int, most: int) -> list[int]:
    """The fewest even pieces that are no longer than `most`."""
    count = max(1, -(-length // most))
    return [length // count + (piece < length % count) for piece in range(count)]


def groups(lengths: Sequence[int], most: int) -> list[slice]:
    """Ranges of neighbours whose lengths sum to no more than `most`, unless one alone does."""
    starts, total = [0], 0
    for number, length in enumerate(lengths):
        if total and total + length > most:
            starts.append(number)
            total = 0
        total += length
    return [slice(*pair) for pair in itertools.pairwise([*starts, len(lengths)])]


def regions_of(chunks: Chunks) -> Iterator[Region]:
    """The part of the array that each of Dask's blocks covers, in C order."""
    borders = (itertools.pairwise(itertools.accumulate(axis, initial=0)) for axis in chunks)
    return itertools.product(*([slice(*pair) for pair in axis] for axis in borders))


def regions(shape: Sequence[int], sides: Sequence[int]) -> Iterator[Region]:
    """The part of the array that each regular chunk covers, in C order. An empty one has none."""
    axes = (
        [slice(start, min(start + side, size)) for start in range(0, size, side)]
        for size, side in zip(shape, sides, strict=True)
    )
    return itertools.product(*axes)
