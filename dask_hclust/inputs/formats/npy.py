"""NumPy's .npy files."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import dask.array as da
import numpy as np
import pandas as pd

from dask_hclust.execution.chunks import BLOCK_VALUES, chunk_shape, regions
from dask_hclust.inputs.chunking import unique_name
from dask_hclust.inputs.formats.places import Place
from dask_hclust.inputs.frames import from_records
from dask_hclust.inputs.tables import FileTable


def read(files: list[Place], place: Place) -> da.Array | FileTable:
    if not place.is_local:
        raise ValueError(
            f"{place.url} cannot be memory-mapped. Copy it to a local disk, or store it as Zarr."
        )
    arrays = [_NpyFile.at(file.url) for file in files]
    if len({(array.shape[1:], array.dtype.names) for array in arrays}) > 1:
        raise ValueError(f"The arrays in {place.url} differ in their columns; pass one of them.")
    if arrays[0].dtype.names and arrays[0].ndim == 1:
        return _Records(arrays)
    parts = [
        da.from_array(
            array,
            chunk_shape(array.shape, BLOCK_VALUES),
            name=unique_name("read-npy"),
            meta=np.empty((0,) * array.ndim, array.dtype),
        )
        for array in arrays
    ]
    return da.concatenate(parts) if parts[1:] else parts[0]


@dataclass(frozen=True)
class _NpyFile:
    """Maps the file in each task, since a memmap in a graph would be pickled with its data."""

    path: str
    shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def at(cls, path: str) -> _NpyFile:
        try:
            mapped = np.load(path, mmap_mode="r")
        except (ValueError, EOFError) as error:
            raise ValueError(
                f"{path} is not a whole .npy file of numbers; write it again with numpy.save. "
                f"({error})"
            ) from error
        return cls(path, mapped.shape, mapped.dtype)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, region: tuple[slice, ...]) -> np.ndarray:
        return np.array(np.load(self.path, mmap_mode="r")[region])


class _Records(FileTable):
    def __init__(self, arrays: list[_NpyFile]) -> None:
        self._head = from_records(arrays[0][(slice(1),)])
        self.labels = self._head.columns
        step = max(1, BLOCK_VALUES // len(self.labels))
        pieces = [(array, rows) for array in arrays for rows in regions(array.shape, (step,))]
        self.parts = [functools.partial(_fields, *piece) for piece in pieces]
        self.lengths = [rows.stop - rows.start for _, (rows,) in pieces]

    def sample(self, column: int) -> pd.Series:
        return self._head.iloc[:, column]


def _fields(array: _NpyFile, rows: tuple[slice, ...], columns: list[int]) -> pd.DataFrame:
    return from_records(array[rows]).iloc[:, columns]
