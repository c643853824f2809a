"""A result's per-point variables, put on the data that it was fitted to, by position."""

import hashlib
import itertools
import sys
import uuid
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dask_hclust.execution.chunks import Chunks
from dask_hclust.execution.dask_private import block_keys, frame_from_tasks, graph_of
from dask_hclust.inputs.grid import Grid
from dask_hclust.result.backing import as_lazy
from dask_hclust.result.loading import has_local_cluster, load
from dask_hclust.result.reader import check, grid_of, require
from dask_hclust.result.schema import VARIABLES

Variables = str | Iterable[str] | Mapping[str, str]


def assign(result: xr.Dataset, data: Any, variables: Variables, check_order: bool) -> Any:
    frames = sys.modules.get("dask.dataframe")
    if isinstance(data, (pd.Series, frames.Series) if frames else pd.Series):
        data = data.to_frame()
    if isinstance(data, xr.Dataset | xr.DataArray):
        join, taken = _onto_cube, [*data.coords, *data.dims, *getattr(data, "data_vars", ())]
    elif isinstance(data, pd.DataFrame):
        join, taken = _onto_pandas, [*data.columns, *data.index.names]
    elif frames and isinstance(data, frames.DataFrame):
        join, taken = _onto_dask, [*data.columns, data.index.name]
    else:
        raise TypeError(
            f"assign takes a pandas or Dask frame or an xarray object, not {type(data).__name__}. "
            "Convert it, or use result.labels.values, which is in the order of the rows."
        )
    grid = grid_of(result)
    return join(result if check_order else None, _columns(result, grid, variables, taken), data)


def _columns(result: xr.Dataset, grid: Grid, variables: Variables, taken: list) -> xr.Dataset:
    """The variables that were asked for, under their new names, without coordinates."""
    asked = [variables] if isinstance(variables, str) else variables
    names = dict(asked) if isinstance(asked, Mapping) else {name: name for name in asked}
    require(result, [name for name in names if name in VARIABLES])
    offered = [name for name in result.data_vars if result.variables[name].dims == grid.dims]
    if not names or not set(names) <= set(offered):
        raise ValueError(f"variables must name some of {offered}, not {list(names)}.")
    for name, new in names.items():
        if new in taken or list(names.values()).count(new) > 1:
            raise ValueError(
                f"The data would have {new!r} twice. Drop it first, or choose another name, as in "
                f"variables={{{name!r}: 'new_{new}'}}."
            )
    check(result, names)
    return xr.Dataset({new: result.variables[name] for name, new in names.items()})


def _in_memory(columns: xr.Dataset) -> dict[Any, np.ndarray]:
    """Copies, as the data's owner may change them."""
    return {name: load(column, column.dtype).copy() for name, column in columns.variables.items()}


def _in_chunks(columns: xr.Dataset, chunks: Chunks) -> xr.Dataset:
    grid = Grid(tuple(map(str, columns.sizes)), tuple(columns.sizes.values()), chunks=chunks)
    return as_lazy(columns, grid, through_files=has_local_cluster())


def _onto_cube(witness: xr.Dataset | None, columns: xr.Dataset, data: Any) -> Any:
    """Here and below, `witness` is the result if the order of the rows is to be checked."""
    if any(data.sizes.get(dim) != size for dim, size in columns.sizes.items()):
        raise ValueError(
            f"The result's points lie on {dict(columns.sizes)}, but the data has the sizes "
            f"{dict(data.sizes)}. Pass the fitted rows, with the same names of dimensions."
        )
    fitted = {} if witness is None else witness.coords.variables
    for name, theirs in data.coords.variables.items():
        ours = fitted.get(f"input_{name}" if name in VARIABLES else name, theirs)
        if ours.ndim and theirs.ndim and not ours.broadcast_equals(theirs):
            raise _another_order(f"coordinate {name!r}")
    cubes = [data.variable] if isinstance(data, xr.DataArray) else data.data_vars.variables.values()
    if lazy := [cube.chunksizes for cube in cubes if cube.chunks is not None]:
        sizes = {dim: lengths for chunks in reversed(lazy) for dim, lengths in chunks.items()}
        chunks = tuple(sizes.get(dim, (size,)) for dim, size in columns.sizes.items())
        columns = _in_chunks(columns, chunks)
    else:
        columns = columns.copy(data=_in_memory(columns))
    new = dict(columns.variables)
    return data.assign_coords(new) if isinstance(data, xr.DataArray) else data.assign(new)


class _Partition(NamedTuple):
    length: int
    counts_rows: bool  # whether its index is only row numbers, which may start again
    digest: str


def _describe(index: pd.Index) -> _Partition:
    hashes = pd.util.hash_pandas_object(index, categorize=False).to_numpy()
    digest = hashlib.sha256(hashes.tobytes()).hexdigest()
    return _Partition(len(index), index.name is None and _counts_rows(index), digest)


def _counts_rows(index: pd.Index) -> bool:
    if index.dtype.kind not in "iu" or index.hasnans:
        return not len(index)
    values = index.to_numpy(np.int64)
    return bool(((np.diff(values) == 1) | (values[1:] == 0)).all())


def _require_length(columns: xr.Dataset, n_rows: int) -> None:
    if len(columns.sizes) > 1:
        raise ValueError(
            f"The result's points lie on {tuple(columns.sizes)}, and a frame has one dimension. "
            "Assign to the xarray object that was fitted, and make the frame of that."
        )
    if n_rows not in columns.sizes.values():
        raise ValueError(
            f"The data has {n_rows:,} rows, but the fit had {max(columns.sizes.values()):,}. Pass "
            "the fitted rows, and filter afterwards."
        )


def _require_order(result: xr.Dataset, parts: Sequence[_Partition]) -> None:
    counted = all(part.counts_rows for part in parts)
    if (fitted := result.indexes.get(grid_of(result).dims[0])) is None:
        # A table's result lacks an index if that only counted rows. A bare array says nothing.
        fits = counted or not result.attrs.get("features")
    else:
        bounds = itertools.accumulate((part.length for part in parts), initial=0)
        fits = (counted and not _was_shuffled(fitted)) or all(
            part.digest == _describe(fitted[start:stop]).digest
            for part, (start, stop) in zip(parts, itertools.pairwise(bounds), strict=True)
        )
    if not fits:
        raise _another_order("index")


def _was_shuffled(fitted: pd.Index) -> bool:
    """Whether the fit saw row numbers out of order, so that rows in order are not its rows."""
    return (
        fitted.dtype.kind in "iu"
        and not (fitted.is_monotonic_increasing or _counts_rows(fitted))
        and 0 <= fitted.min() <= fitted.max() < len(fitted)
    )


def _another_order(what: str) -> ValueError:
    return ValueError(
        f"The data's {what} is not that of the fit, so its rows may be in another order. Assign "
        "first, and rearrange afterwards. If the order is the same, pass check_order=False."
    )


def _onto_pandas(witness: xr.Dataset | None, columns: xr.Dataset, data: pd.DataFrame) -> Any:
    _require_length(columns, len(data))
    [dim] = columns.sizes
    if witness is not None and not data.index.equals(witness.indexes.get(dim)):
        # xarray names the row numbers of a frame after their dimension.
        index = data.index.rename(None) if data.index.name == dim else data.index
        _require_order(witness, [_describe(index)])
    return data.assign(**_in_memory(columns))


def _onto_dask(witness: xr.Dataset | None, columns: xr.Dataset, data: Any) -> Any:
    import dask
    from dask.task_spec import Task, TaskRef

    # Dask may partition a frame anew for each use, so both passes take one fixed graph.
    frame = data.optimize()
    partitions = frame.to_delayed(optimize_graph=False)
    parts = dask.compute(*(dask.delayed(_describe_frame)(partition) for partition in partitions))
    _require_length(columns, sum(part.length for part in parts))
    if witness is not None:
        _require_order(witness, parts)
    lazy = _in_chunks(columns, (tuple(part.length for part in parts),))
    names, arrays = tuple(lazy), [column.data for column in lazy.variables.values()]
    name = f"hclust-assign-{uuid.uuid4().hex}"
    keys = zip(parts, (each.key for each in partitions), *map(block_keys, arrays), strict=True)
    tasks = [
        Task((name, number), _join, part.digest, names, *map(TaskRef, inputs))
        for number, (part, *inputs) in enumerate(keys)
    ]
    empty = {column: np.empty(0, array.dtype) for column, array in zip(names, arrays, strict=True)}
    return frame_from_tasks(frame, empty, tasks, graph_of([partitions[0], *arrays]))


def _describe_frame(partition: pd.DataFrame) -> _Partition:
    return _describe(partition.index)


def _join(digest: str, names: tuple[str, ...], partition: pd.DataFrame, *blocks: Any) -> Any:
    if _describe(partition.index).digest != digest:
        raise ValueError(
            "The Dask DataFrame gave different rows, or another order, when computed again, as "
            "it can after a shuffle. Call .persist() before the fit, and assign to that frame."
        )
    return partition.assign(**{name: np.array(b) for name, b in zip(names, blocks, strict=True)})
