"""The arrays of one generation: written as a Zarr group, read back against their checksums."""

from __future__ import annotations

import itertools
import json
import re
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from dask_hclust.execution.chunks import Region, chunk_shape, regions
from dask_hclust.store import blocks, catalog
from dask_hclust.store.blocks import BlockSource
from dask_hclust.store.chunks import Layout
from dask_hclust.store.errors import StoreError
from dask_hclust.store.location import Location

_DASK_CHUNKS_AT_ONCE = 32
_MAX_NAME_LENGTH = 100


class GroupWriter:
    """Collects arrays with `add`, then writes them all."""

    def __init__(self, location: Location, generation: str, *, flush: bool) -> None:
        self._location = location
        self._generation = generation
        self._flush = flush
        self._arrays: dict[str, tuple[Any, Layout]] = {}
        self._metadata: dict[str, dict[str, Any]] = {}

    def add(
        self,
        name: str,
        data: Any,
        dims: Sequence[str] | None = None,
        chunks: tuple[int, ...] | None = None,
        attributes: dict[str, Any] | None = None,
    ) -> str:
        """Queue a NumPy or Dask array, and return its path within the group."""
        path = self._free_path(name)
        layout = Layout.choose(data, chunks or chunk_shape(data.shape, blocks.CHUNK_ELEMENTS))
        if dims is None:
            dims = [f"{path}.{axis}" for axis in range(data.ndim)]
        self._arrays[path] = data, layout
        self._metadata[path] = layout.zarr_metadata(list(dims), attributes or {})
        return path

    def layout(self, path: str) -> Layout:
        return self._arrays[path][1]

    def _free_path(self, name: str) -> str:
        """A name that is safe, and unlike the others, on any file system."""
        stem = re.sub(r"[^A-Za-z0-9_.-]", "_", name)[:_MAX_NAME_LENGTH].strip("._") or "array"
        taken = {"zarr.json", *(path.lower() for path in self._arrays)}
        candidates = itertools.chain([stem], (f"{stem}_{n}" for n in itertools.count(2)))
        return next(path for path in candidates if path.lower() not in taken)

    def write(self, attributes: dict[str, Any]) -> dict[str, Any]:
        """Write the group, and return the manifest's entry for each array."""
        inline = {"kind": "inline", "must_understand": False, "metadata": self._metadata}
        group = {
            "zarr_format": 3,
            "node_type": "group",
            "attributes": attributes,
            "consolidated_metadata": inline,
        }
        documents = {f"{path}/zarr.json": metadata for path, metadata in self._metadata.items()}
        blocks.run_in_threads(
            partial(self._write_file, key, json.dumps(document, allow_nan=False).encode())
            for key, document in {"zarr.json": group, **documents}.items()
        )
        entries = {
            path: {**layout.to_manifest(), "crc32": {}}
            for path, (_, layout) in self._arrays.items()
        }
        for path, key, checksum in blocks.run_in_threads(self._chunk_jobs()):
            entries[path]["crc32"][key] = checksum
        return entries

    def _chunk_jobs(self) -> Iterator[Callable[[], tuple[str, str, int]]]:
        for path, (data, layout) in self._arrays.items():
            for region, block in _blocks_of(data, layout):
                yield partial(self._write_chunk, path, layout, region, block)

    def _write_chunk(
        self, path: str, layout: Layout, region: Region, block: np.ndarray
    ) -> tuple[str, str, int]:
        key, data = layout.chunk_key(region), layout.encode(block)
        self._write_file(f"{path}/{key}", data)
        return path, key, zlib.crc32(data)

    def _write_file(self, key: str, data: bytes) -> None:
        self._location.write(f"{self._generation}/{key}", data, flush=self._flush)


def _blocks_of(data: Any, layout: Layout) -> Iterator[tuple[Region, np.ndarray]]:
    pieces = regions(layout.shape, layout.chunks)
    if isinstance(data, np.ndarray):
        yield from ((region, blocks.view_of(data, region)) for region in pieces)
        return
    import dask

    # Chunks come to this process to be written, so workers need no access to the store.
    scheduler = "threads" if blocks.reads_block_source(data) else None
    while batch := list(itertools.islice(pieces, _DASK_CHUNKS_AT_ONCE)):
        computed = dask.compute(*(data[region] for region in batch), scheduler=scheduler)
        for region, block in zip(batch, computed, strict=True):
            if np.shape(block) != blocks.shape_of(region):
                raise ValueError(
                    f"A chunk of the Dask array {data.name} has shape {np.shape(block)}, not the "
                    f"declared {blocks.shape_of(region)}. Correct the array's chunks."
                )
            yield region, np.asarray(block, dtype=layout.dtype)


class StoredArray(BlockSource):
    """An array of a complete generation. A chunk is either the one that was saved, or an error."""

    def __init__(
        self, location: Location, generation: str, path: str, entry: dict[str, Any]
    ) -> None:
        self._layout = Layout.from_manifest(entry)
        super().__init__(self._layout.shape, self._layout.dtype)
        self._location = location
        self._generation = generation
        self._directory = f"{generation}/{path}"
        self._checksums: dict[str, int] = entry["crc32"]

    def check_present(self, keys: set[str]) -> None:
        for name in self._checksums:
            if f"{self._directory}/{name}" not in keys:
                raise self._lost(f"{self._directory}/{name}")

    def load(self) -> np.ndarray:
        """The whole array, read in threads."""
        out = np.empty(self.shape, self.dtype)

        def fill(region: Region) -> None:
            blocks.view_of(out, region)[...] = self._read_chunk(region)

        pieces = regions(self.shape, self._layout.chunks)
        blocks.run_in_threads(partial(fill, region) for region in pieces)
        return out

    def read(self, region: Region) -> np.ndarray:
        out = np.empty(blocks.shape_of(region), self.dtype)
        if out.size == 0:
            return out
        axes = [
            [slice(s, min(s + n, size)) for s in range(axis.start // n * n, axis.stop, n)]
            for axis, n, size in zip(region, self._layout.chunks, self.shape, strict=True)
        ]
        for chunk in itertools.product(*axes):
            block = self._read_chunk(chunk)
            if chunk == region:
                return block
            out[_part_within(region, chunk)] = block[_part_within(chunk, region)]
        return out

    def _read_chunk(self, region: Region) -> np.ndarray:
        name = self._layout.chunk_key(region)
        key = f"{self._directory}/{name}"
        try:
            data = self._location.read(key)
        except FileNotFoundError:
            raise self._lost(key) from None
        if zlib.crc32(data) != self._checksums[name]:
            raise StoreError(
                f"The chunk {key} of {self._location.url} is damaged: its checksum is wrong. "
                "Restore it from a copy, or compute the result again."
            )
        return self._layout.decode(data, blocks.shape_of(region))

    def _lost(self, key: str) -> StoreError:
        url, names = self._location.url, self._location.names()
        if not names:
            return StoreError(
                f"The store {url} was removed after it was opened, or this machine cannot see "
                "it. Every Dask worker that reads a result needs access to its store."
            )
        if catalog.current_generation(names, catalog.RESULT) not in (None, self._generation):
            return StoreError(
                f"The result in {url} was replaced after it was opened. Call open_result again."
            )
        return StoreError(
            f"The chunk {key} of {url} is lost. "
            "Restore it from a copy, or compute the result again."
        )


def _part_within(frame: Region, other: Region) -> Region:
    """The intersection of two regions, counted from the corner of the first."""
    return tuple(
        slice(max(a.start, b.start) - a.start, min(a.stop, b.stop) - a.start)
        for a, b in zip(frame, other, strict=True)
    )
