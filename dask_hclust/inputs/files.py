"""Paths and URLs: making them absolute, telling their format, and reading .npy lazily."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

import dask.array as da
import numpy as np

from dask_hclust.execution.chunks import BLOCK_VALUES, chunk_shape
from dask_hclust.inputs.chunking import unique_name

_PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")
_ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")


def is_url(path: str) -> bool:
    return "://" in path


def absolute(path: str) -> str:
    """A name that means the same after ``chdir``, and on a worker."""
    path = path.removeprefix("file://")
    return path.rstrip("/") if is_url(path) else os.path.abspath(os.path.expanduser(path))


def detect_format(source: str) -> str:
    """One of "zarr", "npy" and "parquet"."""
    path = Path(source)
    if not is_url(source):
        if not path.exists():
            raise FileNotFoundError(f"The input {source} does not exist; check the path.")
        if any((path / marker).exists() for marker in _ZARR_MARKERS):
            return "zarr"
    if path.suffix.lower() == ".npy":
        return "npy"
    if path.suffix.lower() in _PARQUET_SUFFIXES:
        return "parquet"
    if is_url(source):
        return "zarr"
    if path.is_dir() and any(child.suffix in _PARQUET_SUFFIXES for child in path.iterdir()):
        return "parquet"
    raise ValueError(
        f"{source} is not a Zarr store, a .npy file or a Parquet table. Open it yourself, for "
        "example with xarray or pandas, and pass the object."
    )


@dataclass(frozen=True)
class _NpyFile:
    """Maps the file in each task, since a memmap in a graph would be pickled with its data."""

    path: str
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, region: tuple[slice, ...]) -> np.ndarray:
        return np.array(np.load(self.path, mmap_mode="r")[region])


def open_npy(source: str) -> da.Array:
    if is_url(source):
        raise ValueError(
            f"{source} cannot be memory-mapped. Copy it to a local disk, or store it as Zarr."
        )
    try:
        mapped = np.load(source, mmap_mode="r")
    except (ValueError, EOFError) as error:
        raise ValueError(
            f"{source} is not a whole .npy file of numbers; write it again with numpy.save. "
            f"({error})"
        ) from error
    return da.from_array(
        _NpyFile(source, mapped.shape, mapped.dtype),
        chunk_shape(mapped.shape, BLOCK_VALUES),
        name=unique_name("read-npy"),
        meta=np.empty((0,) * mapped.ndim, mapped.dtype),
    )
