"""pandas and Dask DataFrames, and Parquet tables, as points."""

from __future__ import annotations

import hashlib
import importlib.util
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.task_spec import Task, TaskRef

from dask_hclust.execution.dask_private import array_from_tasks
from dask_hclust.inputs.chunking import unique_name
from dask_hclust.inputs.columns import ColumnChoice, feature_names
from dask_hclust.inputs.grid import index_grid, matrix_grid
from dask_hclust.inputs.points import Points, is_single_precision, require_real, require_some


def frame_points(frame: Any, choice: ColumnChoice, *, keep_row_counter: bool = True) -> Points:
    """The columns are the features, and the index labels the points.

    Without ``keep_row_counter``, an index that only counts each partition's rows is dropped.
    """
    names = None
    if len(frame.columns) and not frame.columns.equals(pd.RangeIndex(len(frame.columns))):
        labels = [str(label) for label in frame.columns]
        positions = choice.positions(labels)
        if positions != list(range(len(labels))):
            frame = frame.iloc[:, positions]
        names = feature_names([labels[at] for at in positions])
    for label, dtype in frame.dtypes.items():
        require_real(dtype, f"Column {label!r}")
        if isinstance(dtype, pd.SparseDtype):
            raise TypeError(f"Column {label!r} is sparse; make it dense with .sparse.to_dense().")

    dtypes = list(frame.dtypes)
    plain = dtypes and all(isinstance(dtype, np.dtype) for dtype in dtypes)
    common = np.result_type(*dtypes) if plain else np.dtype(np.float64)
    if isinstance(frame, pd.DataFrame):
        matrix, indexes = _values(frame, common), [frame.index]
    else:
        matrix, indexes = _lazy_values(frame, common)
    require_some(*matrix.shape)
    if keep_row_counter or not all(map(_is_row_counter, indexes)):
        grid = index_grid(indexes[0].append(indexes[1:]) if indexes[1:] else indexes[0])
    else:
        grid = matrix_grid(matrix.shape[0])
    return Points(matrix, grid, features=names, single_precision=is_single_precision(dtypes))


def parquet_points(source: str, choice: ColumnChoice) -> Points:
    if importlib.util.find_spec("pyarrow") is None:
        raise ImportError("Reading Parquet needs pyarrow: pip install 'dask-hclust[parquet]'.")
    import dask.dataframe as dd

    return frame_points(dd.read_parquet(source), choice, keep_row_counter=False)


def _is_row_counter(index: pd.Index) -> bool:
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def _values(frame: pd.DataFrame, dtype: np.dtype) -> np.ndarray:
    if all(isinstance(column, np.dtype) for column in frame.dtypes):
        # Dask's declared dtypes can be wrong, such as integers for a partition with NaN.
        return frame.to_numpy(dtype=np.result_type(dtype, *frame.dtypes))
    matrix = np.empty(frame.shape, order="F")
    for at, (_, column) in enumerate(frame.items()):
        matrix[:, at] = column.to_numpy(dtype=np.float64, na_value=np.nan)
    return matrix


def _lazy_values(frame: Any, dtype: np.dtype) -> tuple[Any, list[pd.Index]]:
    """The matrix, and each partition's index, which takes one pass over the frame."""
    # Both come from one list of partitions: Dask may partition frame.index differently.
    partitions = frame.to_delayed()
    described = dask.compute(*(dask.delayed(_describe)(partition) for partition in partitions))
    name = unique_name("rows")
    layer = {
        (name, at, 0): Task((name, at, 0), _checked_values, TaskRef(partition.key), dtype, digest)
        for at, (partition, (_, digest)) in enumerate(zip(partitions, described, strict=True))
    }
    indexes = [index for index, _ in described]
    chunks = (tuple(map(len, indexes)), (len(frame.columns),))
    return array_from_tasks(name, layer, chunks, dtype, partitions), indexes


def _describe(partition: pd.DataFrame) -> tuple[pd.Index, str]:
    return partition.index, _digest(partition.index)


def _digest(index: pd.Index) -> str:
    return hashlib.sha256(pd.util.hash_pandas_object(index).to_numpy().tobytes()).hexdigest()


def _checked_values(partition: pd.DataFrame, dtype: np.dtype, digest: str) -> np.ndarray:
    if _digest(partition.index) != digest:
        raise ValueError(
            "The Dask DataFrame gave different rows, or another order, when computed again, as "
            "it can after a shuffle. Results would not match its index. Call .persist() first."
        )
    return _values(partition, dtype)
