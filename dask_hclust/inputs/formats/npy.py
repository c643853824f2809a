"""NumPy's .npy files."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import dask.array as da
import numpy as np
import pandas as pd

from dask_hclust.blocks.chunks import BLOCK_VALUES, regions
from dask_hclust.inputs.arrays import in_blocks
from dask_hclust.inputs.frames import from_arrays
from dask_hclust.inputs.limits import require_countable
from dask_hclust.inputs.places import Place
from dask_hclust.inputs.tables import FileTable


def read(files: list[Place], place: Place) -> da.Array | FileTable:
    if not place.is_local:
        raise ValueError(
            f"{place.url} cannot be memory-mapped. Copy it to a local disk, or store it as Zarr."
        )
    arrays = [_NpyFile.at(file) for file in files]
    if len({(array.shape[1:], array.dtype.names) for array in arrays}) > 1:
        raise ValueError(f"The arrays in {place.url} differ in their columns; pass one of them.")
    if arrays[0].dtype.names and arrays[0].ndim == 1:
        return _Records(arrays)
    parts = [in_blocks(array) for array in arrays]
    return da.concatenate(parts) if parts[1:] else parts[0]


@dataclass(frozen=True)
class _NpyFile:
    """Maps the file in each task, since a memmap in a graph would be pickled with its data."""

    file: Place
    shape: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def at(cls, file: Place) -> _NpyFile:
        try:
            mapped = np.load(file.address, mmap_mode="r")
        except (ValueError, EOFError) as error:
            raise ValueError(
                f"{file.url} is not a whole .npy file of numbers; write it again with numpy.save. "
                f"({error})"
            ) from error
        return cls(file, mapped.shape, mapped.dtype)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, region: tuple[slice, ...]) -> np.ndarray:
        with self.file.open():  # which refuses a file that has changed
            return np.array(np.load(self.file.address, mmap_mode="r")[region])


class _Records(FileTable):
    def __init__(self, arrays: list[_NpyFile]) -> None:
        require_countable(sum(array.shape[0] for array in arrays))
        self._head = _frame(arrays[0], (slice(1),))
        self.labels, self.dtypes = self._head.columns, self._head.dtypes.tolist()
        step = max(1, BLOCK_VALUES // len(self.labels))
        pieces = [(array, rows) for array in arrays for rows in regions(array.shape, (step,))]
        self.parts = [functools.partial(_fields, *piece) for piece in pieces]
        self.lengths = [rows.stop - rows.start for _, (rows,) in pieces]

    def sample(self, column: int) -> pd.Series:
        return self._head.iloc[:, column]


def _frame(array: _NpyFile, rows: tuple[slice, ...]) -> pd.DataFrame:
    records = array[rows]
    return from_arrays({name: records[name] for name in array.dtype.names or ()})


def _fields(
    array: _NpyFile, rows: tuple[slice, ...], columns: list[int], keys: list[int]
) -> pd.DataFrame:
    return _frame(array, rows).iloc[:, columns + keys]
