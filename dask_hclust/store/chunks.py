"""One array's layout in Zarr 3: its metadata, and its chunks as bytes.

Chunks are encoded here and not by zarr-python, which reads a missing chunk as zeros and keeps
writing on its own event loop after an interrupt. The files are the ones it would write.
"""

from __future__ import annotations

import json
import math
from dataclasses import dataclass
from typing import Any

import numcodecs
import numpy as np

from dask_hclust.execution.chunks import Region, chunk_shape
from dask_hclust.store import values
from dask_hclust.store.blocks import view_of

# Strings are converted with the GIL held, so their chunks are small enough not to delay Ctrl-C.
_STRING_CHUNK_ELEMENTS = 1 << 14
_COMPRESSION_LEVEL = 5
_TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


@dataclass(frozen=True)
class Layout:
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype
    encoding: str  # "number", "time", "text" or "json"

    @classmethod
    def choose(cls, data: Any, chunks: tuple[int, ...]) -> Layout:
        dtype = values.restore_dtype(values.describe_dtype(data.dtype))
        if dtype.kind in "biufc" and dtype.char not in "gG":
            return cls(data.shape, chunks, dtype, "number")
        if dtype.kind in "mM":
            return cls(data.shape, chunks, dtype, "time")
        is_text = dtype.kind in "UT" or (
            isinstance(data, np.ndarray) and all(type(item) is str for item in data.flat)
        )
        chunks = chunk_shape(data.shape, _STRING_CHUNK_ELEMENTS)
        return cls(data.shape, chunks, dtype, "text" if is_text else "json")

    @classmethod
    def from_manifest(cls, entry: dict[str, Any]) -> Layout:
        dtype = values.restore_dtype(entry["dtype"])
        return cls(tuple(entry["shape"]), tuple(entry["chunks"]), dtype, entry["encoding"])

    def to_manifest(self) -> dict[str, Any]:
        return {
            "shape": self.shape,
            "chunks": self.chunks,
            "dtype": values.describe_dtype(self.dtype),
            "encoding": self.encoding,
        }

    @property
    def holds_strings(self) -> bool:
        return self.encoding in ("text", "json")

    @property
    def _stored_dtype(self) -> np.dtype:
        if self.holds_strings:
            return np.dtype(object)
        return np.dtype("<i8") if self.encoding == "time" else self.dtype.newbyteorder("<")

    def chunk_key(self, region: Region) -> str:
        index = (axis.start // length for axis, length in zip(region, self.chunks, strict=True))
        return ".".join(["c", *map(str, index)])

    def zarr_metadata(self, dims: list[str], attributes: dict[str, Any]) -> dict[str, Any]:
        stored = self._stored_dtype
        serializer: dict[str, Any] = {"name": "bytes", "configuration": {"endian": "little"}}
        fill_value: Any = {"b": False, "c": [0.0, 0.0], "f": "NaN", "O": ""}.get(stored.kind, 0)
        if self.holds_strings:
            serializer = {"name": "vlen-utf8", "configuration": {}}
        if self.encoding == "time" and (unit := _TIME_UNITS.get(np.datetime_data(self.dtype)[0])):
            since = {"units": f"{unit} since 1970-01-01", "calendar": "proleptic_gregorian"}
            span = {"units": unit, "dtype": self.dtype.name}
            attributes = attributes | (since if self.dtype.kind == "M" else span)
        blosc = {
            "cname": "lz4",
            "clevel": _COMPRESSION_LEVEL,
            "shuffle": "shuffle",
            "typesize": 1 if self.holds_strings else stored.itemsize,
            "blocksize": 0,
        }
        return {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape,
            "data_type": "string" if self.holds_strings else stored.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self.chunks}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": fill_value,
            "codecs": [serializer, {"name": "blosc", "configuration": blosc}],
            "dimension_names": dims,
            "attributes": attributes,
        }

    def encode(self, block: np.ndarray) -> bytes:
        if self.encoding == "json":
            texts = [json.dumps(values.encode(item)) for item in block.ravel().tolist()]
            block = np.array(texts, dtype=object).reshape(block.shape)
        block = block.astype(self._stored_dtype, copy=False)
        if block.shape != self.chunks:  # Zarr stores a chunk at the edge at full size.
            padded = np.full(self.chunks, "" if self.holds_strings else 0, self._stored_dtype)
            padded[tuple(map(slice, block.shape))] = block
            block = padded
        payload = _join_strings(block.ravel()) if self.holds_strings else block.ravel()
        return _compressor().encode(payload)

    def decode(self, data: bytes, shape: tuple[int, ...]) -> np.ndarray:
        """The part of a chunk, of the given shape, that lies inside the array."""
        if self.holds_strings:
            flat = _split_strings(_compressor().decode(data))
        else:
            flat = np.empty(math.prod(self.chunks), self._stored_dtype)
            _compressor().decode(data, out=flat)
        block = view_of(flat.reshape(self.chunks), tuple(map(slice, shape)))
        if self.encoding == "json":
            items = [values.decode(json.loads(text)) for text in block.flat]
            return values.array_of(items, self.dtype).reshape(shape)
        return block.astype(self.dtype, copy=False)


def _compressor() -> numcodecs.Blosc:
    return numcodecs.Blosc("lz4", _COMPRESSION_LEVEL, numcodecs.Blosc.SHUFFLE)


def _join_strings(strings: np.ndarray) -> bytes:
    try:
        return numcodecs.VLenUTF8().encode(strings)
    except UnicodeEncodeError:  # Lone surrogates, as in undecodable file names.
        encoded = [text.encode(errors="surrogatepass") for text in strings]
        return numcodecs.VLenBytes().encode(np.array(encoded, dtype=object))


def _split_strings(payload: bytes) -> np.ndarray:
    try:
        return numcodecs.VLenUTF8().decode(payload)
    except UnicodeDecodeError:
        encoded = numcodecs.VLenBytes().decode(payload)
        return np.array([text.decode(errors="surrogatepass") for text in encoded], dtype=object)
