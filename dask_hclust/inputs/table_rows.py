"""Every column of an opened input, part by part, in the order of a fit's rows."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_hclust.blocks.alerts import warn
from dask_hclust.blocks.chunks import BLOCK_VALUES, chunk_shape, regions
from dask_hclust.inputs.columns import whole_of
from dask_hclust.inputs.cubes import column_names
from dask_hclust.inputs.dimensions import Dims
from dask_hclust.inputs.points import Reading
from dask_hclust.inputs.tables import Table


def rows_of(data: Any, reading: Reading, grid_dims: Dims) -> Iterator[Any]:
    """DataFrames or Arrow tables of one schema. A cube gives a row for each cell of its grid."""
    if isinstance(data, Table):
        features = {whole_of(name) for name in reading.features or ()}
        named = [at for at, label in enumerate(data.labels) if str(label) in features]
        return data.rows(named or reading.input_positions or range(len(data.labels)))
    if not isinstance(data, xr.DataArray | xr.Dataset):
        axes, dims = (1,) if reading.feature_dim is None else reading.feature_dim, iter(grid_dims)
        names = [f"axis_{axis}" if axis in axes else next(dims) for axis in range(data.ndim)]
        data = xr.DataArray(data, dims=names)
    if isinstance(data, xr.DataArray) and {*data.dims} == {*grid_dims}:
        data = data.to_dataset(name=data.name or "values")
    if isinstance(data, xr.DataArray):
        return _cube_rows(data, [data], grid_dims)
    allowed = {*grid_dims, *(reading.feature_dim or ())}
    arrays = [
        a for a in data.data_vars.values() if {*a.dims} & {*grid_dims} and {*a.dims} <= allowed
    ]
    if lost := [
        n for n, a in data.data_vars.items() if a.ndim and all(n != own.name for own in arrays)
    ]:
        warn(f"The variables {lost} lie on other dimensions, so a table lacks them.")
    return _cube_rows(data, arrays, grid_dims)


def _cube_rows(cube: Any, arrays: list[xr.DataArray], dims: Dims) -> Iterator[pd.DataFrame]:
    places = [dim for dim in dims if dim in cube.coords or len(dims) > 1]
    places += [n for n, c in cube.coords.items() if n not in dims and set() < {*c.dims} <= {*dims}]
    sources = [([str(name)], cube[name].variable) for name in places]
    for array in arrays:
        others = tuple(dim for dim in array.dims if dim not in dims)
        names = column_names(cube, [array], others)
        width = math.prod(array.sizes[dim] for dim in others)
        sources.append((names or list(map(str, range(width))), array.variable))
    shape = [cube.sizes[dim] for dim in dims]
    most = max(1, BLOCK_VALUES // sum(len(names) for names, _ in sources))
    for region in regions(shape, chunk_shape(shape, most)):
        spans = dict(zip(dims, region, strict=True))
        yield pd.concat([_frame(*source, spans) for source in sources], axis=1)


def _frame(names: list[str], variable: xr.Variable, spans: dict[Any, slice]) -> pd.DataFrame:
    sizes = {dim: span.stop - span.start for dim, span in spans.items()}
    part = variable.to_base_variable().isel(spans, missing_dims="ignore").compute()
    values = part.set_dims({**sizes, **part.sizes}).values.reshape(-1, len(names))
    if values.dtype.kind == "S":
        values = np.char.decode(values, errors="replace")
    if values.dtype.kind in "OUT":  # text, or dates of another calendar
        return pd.DataFrame(values.astype(object), columns=names).astype("string")
    return pd.DataFrame(values.astype(values.dtype.newbyteorder("=")), columns=names)
