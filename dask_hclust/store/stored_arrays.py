"""One array in either container: how its values are stored, and how its chunks move."""

import itertools
import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import DataNode, Task

from dask_hclust.blocks.chunks import Chunks, Region, even_chunks, regions, regions_of, unique_name
from dask_hclust.blocks.cluster import blocks_as_they_end
from dask_hclust.blocks.dask_private import array_from_tasks
from dask_hclust.kernels.runtime.system import require_free
from dask_hclust.store import json_values
from dask_hclust.store.location import IO_THREADS, in_threads

Checksums = dict[str, int]  # by the name of the chunk

MOST_UNLISTED_CHUNKS = 1 << 20  # of an array that no manifest lists chunk by chunk
_FROM_A_SOURCE = "hclust-result"


class Chunking(NamedTuple):
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype
    encoding: str  # "number", "time", "text" or "json"

    @classmethod
    def choose(cls, data: Any, chunks: tuple[int, ...]) -> "Chunking":
        dtype = json_values.restore_dtype(json_values.describe_dtype(data.dtype))
        if dtype.kind in "biufcmM" and dtype.char not in "gG":
            return cls(data.shape, chunks, dtype, "time" if dtype.kind in "mM" else "number")
        if isinstance(data, np.ndarray):
            is_text = _is_text(data)
        else:
            ones = (1,) * data.ndim
            is_text = data.map_blocks(_is_text, chunks=ones, meta=np.empty(ones, bool)).all()
        return cls(data.shape, chunks, dtype, "text" if is_text else "json")

    def to_manifest(self, checksums: Checksums) -> dict[str, Any]:
        return self._asdict() | {
            "dtype": json_values.describe_dtype(self.dtype),
            "crc32": checksums,
        }

    @property
    def stored_dtype(self) -> np.dtype:
        if self.encoding == "number":
            return self.dtype.newbyteorder("<")
        return np.dtype("<i8" if self.encoding == "time" else "T")

    def check_size(self, name: str, most_chunks: int) -> None:
        """Refuse a declared layout that would take too long to go through, or too much memory."""
        counts = [-(-size // side) for size, side in zip(self.shape, self.chunks, strict=True)]
        is_huge = max(counts, default=0) > max(most_chunks, MOST_UNLISTED_CHUNKS)  # though empty
        if is_huge or min(counts, default=0) < 0 or math.prod(counts) > most_chunks:
            raise ValueError(
                f"{name} declares the shape {self.shape} in chunks of {self.chunks}, past the "
                f"limit of {most_chunks:,} chunks"
            )
        self._replace(shape=self.chunks).require_room(f"A chunk of {name!r}")

    def require_room(self, subject: str) -> None:
        needed = math.prod(self.shape) * self.dtype.itemsize
        require_free(needed, f"{subject} in this store", "or check that the store is not damaged")

    def dask_chunks(self) -> Chunks:
        sides = zip(self.shape, self.chunks, strict=True)
        return tuple(even_chunks([size], side)[0] for size, side in sides)

    def chunk_name(self, chunk: Region) -> str:
        index = (axis.start // length for axis, length in zip(chunk, self.chunks, strict=True))
        return ".".join(["c", *map(str, index)])

    def encode(self, chunk: Region, block: Any) -> np.ndarray:
        if np.shape(block) != shape_of(chunk):
            raise ValueError(
                f"A chunk of a Dask array has shape {np.shape(block)}, not the declared "
                f"{shape_of(chunk)}. Correct the array's chunks."
            )
        block = np.asarray(block, self.dtype)
        if self.encoding == "json":
            texts = [json.dumps(json_values.encode(item)) for item in block.ravel().tolist()]
            block = np.array(texts, dtype=object).reshape(block.shape)
        return block.astype(self.stored_dtype, copy=False)

    def decode(self, block: np.ndarray) -> np.ndarray:
        if self.encoding != "json":
            return block.astype(self.dtype, copy=False)
        items = [json_values.decode(json.loads(text)) for text in block.flat]
        return json_values.array_of(items, self.dtype).reshape(block.shape)


def _is_text(block: np.ndarray) -> np.ndarray:
    """Whether all are strings that both containers hold: no NUL, and no lone surrogate."""
    items = block.ravel().tolist()
    text = "".join(items) if set(map(type, items)) <= {str} and block.dtype.kind in "OUT" else "\0"
    is_plain = "\0" not in text and text.encode(errors="replace").decode() == text
    return np.full((1,) * block.ndim, is_plain)


class PlainArray(NamedTuple):
    """An array as other programs see it."""

    data: Any  # NumPy or Dask
    layout: Chunking
    dims: list[str]
    attrs: dict[str, Any]

    def blocks(self, skip: Mapping[str, int]) -> Iterator[tuple[Region, np.ndarray]]:
        """The chunks, brought to this process a few at a time."""
        chunks = regions(self.layout.shape, self.layout.chunks)
        wanted = (chunk for chunk in chunks if self.layout.chunk_name(chunk) not in skip)
        while batch := list(itertools.islice(wanted, IO_THREADS)):
            blocks = [self.data[chunk or ...] for chunk in batch]
            if not isinstance(self.data, np.ndarray):
                import dask

                blocks = dask.compute(*blocks)
            yield from zip(batch, blocks, strict=True)


def write_on_workers(
    arrays: Mapping[str, PlainArray], writers: Mapping[str, Callable], can_write: Callable[[], bool]
) -> dict[str, Checksums]:
    """Write the Dask arrays' chunks in one graph, but for those whose worker cannot."""
    written: dict[str, Checksums] = {path: {} for path in arrays}
    lazy = {p: a for p, a in arrays.items() if not isinstance(a.data, np.ndarray) and a.data.size}
    if not lazy:
        return written
    import dask

    if not dask.delayed(can_write, name=unique_name("hclust-probe"))().compute():
        return written
    checksums = [
        array.data.rechunk(array.layout.chunks, method="tasks").map_blocks(
            partial(_write_block, writers[path], can_write, array.layout),
            name=unique_name("hclust-save"),
            chunks=(1,) * array.data.ndim,
            meta=np.empty((0,) * array.data.ndim, np.int64),
        )
        for path, array in lazy.items()
    ]
    for (path, array), found in zip(lazy.items(), blocks_as_they_end(checksums), strict=True):
        names = map(array.layout.chunk_name, regions(array.layout.shape, array.layout.chunks))
        written[path] = {n: int(c) for n, c in zip(names, np.ravel(found), strict=True) if c >= 0}
    return written


def _write_block(
    write: Callable, can_write: Callable[[], bool], layout: Chunking, block: Any, block_id: Any = ()
) -> np.ndarray:
    sides = zip(block_id, layout.chunks, layout.shape, strict=True)
    chunk = tuple(slice(at * side, min((at + 1) * side, size)) for at, side, size in sides)
    return np.full((1,) * len(chunk), write(chunk, block) if can_write() else -1, np.int64)


class BlockSource:
    """An array that is read by region, and that Dask neither copies nor hashes."""

    def __init__(self, shape: Sequence[int], dtype: np.dtype) -> None:
        self.shape, self.dtype, self.token = tuple(shape), dtype, unique_name("source")

    def __dask_tokenize__(self) -> str:
        return self.token

    def read(self, region: Region) -> np.ndarray:
        raise NotImplementedError

    def load(self) -> np.ndarray:
        return self.read(tuple(slice(0, size) for size in self.shape))

    def to_dask(self, chunks: Chunks) -> Any:
        """Made of plain tasks, as `from_array` takes longer than a small fit has to spare."""
        if tuple(map(sum, chunks)) != self.shape:
            raise ValueError(f"the chunks of an array do not add up to its shape, {self.shape}")
        name = unique_name(_FROM_A_SOURCE)
        source = DataNode(f"source-{name}", self)
        keys = itertools.product([name], *(range(len(axis)) for axis in chunks))
        tasks = {
            key: Task(key, _read_region, source.ref(), region)
            for key, region in zip(keys, regions_of(chunks), strict=True)
        }
        return array_from_tasks(name, {source.key: source, **tasks}, chunks, self.dtype)


def _read_region(source: BlockSource, region: Region) -> np.ndarray:
    return source.read(region)


def source_of(array: Any) -> BlockSource | None:
    """What an untouched Dask array reads from, which spares a trip through the cluster."""
    if not array.name.startswith(_FROM_A_SOURCE):
        return None
    name = "-".join(array.name.split("-")[:3])  # query planning appends a token
    return getattr(array.__dask_graph__().get(f"source-{name}"), "value", None)


class StoredArray(BlockSource):
    """A saved array. A chunk is either the one that was saved, or an error."""

    def __init__(self, path: str, entry: dict[str, Any]) -> None:
        super().__init__(entry["shape"], json_values.restore_dtype(entry["dtype"]))
        self.path, self.checksums = path, entry["crc32"]
        self.layout = Chunking(self.shape, tuple(entry["chunks"]), self.dtype, entry["encoding"])
        listed = MOST_UNLISTED_CHUNKS if self.checksums is None else len(self.checksums)
        self.layout.check_size(path, listed)

    def read_chunk(self, chunk: Region) -> np.ndarray:
        """Its values as they are stored, checked against its checksum."""
        raise NotImplementedError

    def load(self) -> np.ndarray:
        self.layout.require_room(f"The array {self.path!r}")
        return super().load()

    def read(self, region: Region) -> np.ndarray:
        axes = [
            [slice(s, min(s + n, size)) for s in range(axis.start // n * n, axis.stop, n)]
            for axis, n, size in zip(region, self.layout.chunks, self.shape, strict=True)
        ]
        if (chunks := list(itertools.product(*axes))) == [region]:
            return self.layout.decode(self.read_chunk(region))
        out = np.empty(shape_of(region), self.dtype)

        def fill(chunk: Region) -> None:
            block = self.read_chunk(chunk)[_part_within(chunk, region)]
            out[_part_within(region, chunk)] = self.layout.decode(block)

        in_threads(fill, chunks)
        return out


def shape_of(region: Region) -> tuple[int, ...]:
    return tuple(axis.stop - axis.start for axis in region)


def _part_within(frame: Region, other: Region) -> Region:
    """The intersection of two regions, counted from the corner of the first."""
    return tuple(
        slice(max(a.start, b.start) - a.start, min(a.stop, b.stop) - a.start)
        for a, b in zip(frame, other, strict=True)
    )
