"""A result's per-point variables, put on the data that it was fitted to."""

import itertools
import sys
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr
from dask.task_spec import Task, TaskRef

from dask_hclust.blocks.chunks import Chunks, unique_name
from dask_hclust.blocks.dask_private import block_keys, frame_from_tasks, graph_of
from dask_hclust.inputs.frames import digest_of, unchanged
from dask_hclust.inputs.points import Grid
from dask_hclust.query import matching
from dask_hclust.result.backing import as_lazy, has_local_cluster, load
from dask_hclust.result.read import accepting_answers, check, grid_of, require
from dask_hclust.result.schema import VARIABLES

AssignedNames = str | Iterable[str] | Mapping[str, str]

_REMEDY = (
    "Assign first, and rearrange afterwards. If the order is the fit's, pass check_order=False."
)


def assign(result: xr.Dataset, data: Any, variables: AssignedNames, check_order: bool) -> Any:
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
    return join(result if check_order else None, columns_of(result, variables, taken), data)


def columns_of(result: xr.Dataset, variables: AssignedNames, taken: list) -> xr.Dataset:
    """The variables that were asked for, under their new names, without coordinates."""
    grid = grid_of(result)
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
    check(accepting_answers(result), names)
    return xr.Dataset({new: result.variables[name] for name, new in names.items()})


def _in_memory(columns: xr.Dataset) -> dict[Any, np.ndarray]:
    """Copies, as the data's owner may change them."""
    return {name: load(column, column.dtype).copy() for name, column in columns.variables.items()}


def _in_chunks(columns: xr.Dataset, chunks: Chunks) -> xr.Dataset:
    grid = Grid(tuple(map(str, columns.sizes)), tuple(columns.sizes.values()), chunks=chunks)
    return as_lazy(columns, grid, through_files=has_local_cluster())


def _in_order(
    witness: xr.Dataset,
    columns: xr.Dataset,
    data: Any,
    indexes: list[pd.Index | None],
    sums: Callable[[matching.FitRows], matching.Sums],
) -> tuple[xr.Dataset, dict[Any, np.ndarray]]:
    """The columns in the order of the data's rows, and the places that they were taken from."""
    found = matching.places_in_fit(witness, data, indexes, sums, remedy=_REMEDY)
    places = {
        dim: own for dim, own in zip(grid_of(witness).dims, found, strict=True) if own is not None
    }
    return columns.copy(data=_in_memory(columns)).isel(places) if places else columns, places


def _onto_cube(witness: xr.Dataset | None, columns: xr.Dataset, data: Any) -> Any:
    """Here and below, `witness` is the result if the order of the rows is to be checked."""
    if any(data.sizes.get(dim) != size for dim, size in columns.sizes.items()):
        raise ValueError(
            f"The result's points lie on {dict(columns.sizes)}, but the data has the sizes "
            f"{dict(data.sizes)}. Pass the fitted rows, with the same names of dimensions."
        )
    if witness is not None:
        dims = grid_of(witness).dims
        turned, indexes = data.transpose(*dims, ...), [data.indexes.get(dim) for dim in dims]

        def sums(rows: matching.FitRows) -> matching.Sums:
            return matching.sums_of_points(matching.as_fitted(witness, turned), rows)

        columns, places = _in_order(witness, columns, turned, indexes, sums)
        fitted = witness.coords.to_dataset().isel(places, missing_dims="ignore").variables
        for name, theirs in data.coords.variables.items():
            ours = fitted.get(f"input_{name}" if name in VARIABLES else name, theirs)
            if ours.ndim and theirs.ndim and not ours.broadcast_equals(theirs):
                raise ValueError(
                    f"The data's coordinate {name!r} is not that of the fit, so its rows may be "
                    f"in another order. {_REMEDY}"
                )
    cubes = [data.variable] if isinstance(data, xr.DataArray) else data.data_vars.variables.values()
    if lazy := [cube.chunksizes for cube in cubes if cube.chunks is not None]:
        sizes = {dim: lengths for chunks in reversed(lazy) for dim, lengths in chunks.items()}
        chunks = tuple(sizes.get(dim, (size,)) for dim, size in columns.sizes.items())
        columns = _in_chunks(columns, chunks)
    else:
        columns = columns.copy(data=_in_memory(columns))
    new = dict(columns.variables)
    return data.assign_coords(new) if isinstance(data, xr.DataArray) else data.assign(new)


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


def _onto_pandas(witness: xr.Dataset | None, columns: xr.Dataset, data: pd.DataFrame) -> Any:
    _require_length(columns, len(data))
    if witness is not None:
        sums = partial(matching.sums_of_frame, data, time_origin=witness.attrs.get("time_origin"))
        columns, _ = _in_order(witness, columns, data, [data.index], sums)
    return data.assign(**_in_memory(columns))


def _onto_dask(witness: xr.Dataset | None, columns: xr.Dataset, data: Any) -> Any:
    # Dask may partition a frame anew for each use, so all passes take one fixed graph.
    frame = data.optimize()
    partitions = frame.to_delayed(optimize_graph=False)
    origin = None if witness is None else witness.attrs.get("time_origin")
    summing = partial(matching.sums_of_frame, time_origin=origin)
    survey = dask.delayed(partial(_survey, None if witness is None else summing))
    indexes, digests, in_place = zip(*dask.compute(*map(survey, partitions)), strict=True)
    starts = list(itertools.accumulate(map(len, indexes), initial=0))
    _require_length(columns, starts[-1])

    def sums(rows: matching.FitRows) -> matching.Sums:
        if rows is None:
            return matching.joined_sums(in_place, starts)
        each = zip(partitions, digests, np.split(rows, starts[1:-1]), strict=True)
        found = (dask.delayed(summing)(dask.delayed(unchanged)(p, d), own) for p, d, own in each)
        return matching.joined_sums(dask.compute(*found), [0] * len(partitions))

    if witness is not None:
        grid = grid_of(witness)
        only_counts = grid.index(grid.dims[0]) is None and all(map(matching.counts_rows, indexes))
        labels = None if only_counts else indexes[0].append(list(indexes[1:]))
        columns, _ = _in_order(witness, columns, data, [labels], sums)
    lazy = _in_chunks(columns, (tuple(map(len, indexes)),))
    names, arrays = tuple(lazy), [column.data for column in lazy.variables.values()]
    name = unique_name("hclust-assign")
    keys = zip(digests, (each.key for each in partitions), *map(block_keys, arrays), strict=True)
    tasks = [
        Task((name, number), _join, digest, names, *map(TaskRef, inputs))
        for number, (digest, *inputs) in enumerate(keys)
    ]
    empty = {column: np.empty(0, array.dtype) for column, array in zip(names, arrays, strict=True)}
    return frame_from_tasks(frame, empty, tasks, graph_of([partitions[0], *arrays]))


def _survey(summing: Any, partition: pd.DataFrame) -> tuple[pd.Index, int, matching.Sums]:
    return partition.index, digest_of(partition), summing(partition, None) if summing else {}


def _join(digest: int, names: tuple[str, ...], partition: pd.DataFrame, *blocks: Any) -> Any:
    columns = {name: np.array(block) for name, block in zip(names, blocks, strict=True)}
    return unchanged(partition, digest).assign(**columns)
