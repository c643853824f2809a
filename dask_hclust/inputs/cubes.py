"""xarray objects as points: some dimensions hold the features, and the rest form the grid."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dask_hclust.inputs.chunking import flatten_cubes, side_by_side
from dask_hclust.inputs.columns import ColumnChoice, feature_names, find_latitude_longitude
from dask_hclust.inputs.grid import cube_grid
from dask_hclust.inputs.points import Points, is_single_precision, require_real, require_some
from dask_hclust.inputs.provenance import inspect_sources, zarr_arrays_behind
from dask_hclust.inputs.zarr_input import chunk_variable

Dims = tuple[Hashable, ...]


def cube_points(cube: xr.DataArray | xr.Dataset, choice: ColumnChoice, feature_dim: Any) -> Points:
    arrays = [cube] if isinstance(cube, xr.DataArray) else _feature_variables(cube, choice)
    feature_dims = _feature_dims(cube, arrays, feature_dim)
    grid_dims = _grid_dims(arrays, feature_dims)
    for array in arrays:
        subject = "The DataArray" if array is cube else f"Variable {array.name!r}"
        require_real(array.dtype, subject)
        if any(map(math.isnan, array.shape)):
            raise ValueError(f"{subject} has unknown lengths; call .data.compute_chunk_sizes().")
        require_some(math.prod(array.sizes[dim] for dim in grid_dims), array.size)
    grid = cube_grid(cube, grid_dims)
    source = inspect_sources([array.variable for array in arrays])

    values = [_values(array, grid_dims, feature_dims) for array in arrays]
    if any(isinstance(value, da.Array) for value in values):
        matrix = flatten_cubes(values, len(grid_dims))
    else:
        matrix = side_by_side(len(grid_dims), *values)
    names = _column_names(cube, arrays, feature_dims)
    if names is not None and (positions := choice.positions(names)) != list(range(len(names))):
        matrix, names = _take_columns(matrix, positions), [names[at] for at in positions]
    return Points(
        matrix,
        grid,
        features=None if names is None else feature_names(names),
        single_precision=is_single_precision(array.dtype for array in arrays),
        source=cube.encoding.get("source") or source or arrays[0].encoding.get("source"),
    )


def default_feature_dim(dims: Dims) -> Hashable | None:
    """The feature dimension, where the names leave no doubt."""
    named = [dim for dim in dims if dim in ("feature", "features")]
    if len(named) == 1:
        return named[0]
    if dims == ("dim_0", "dim_1"):  # xarray's names for a wrapped matrix
        return "dim_1"
    others = [dim for dim in dims if dim not in ("point", "points", "sample", "samples")]
    return others[0] if len(dims) == 2 and len(others) == 1 else None


def _non_scalars(dataset: xr.Dataset) -> list[xr.DataArray]:
    # A scalar, such as a map projection, describes the dataset and not its points.
    return [array for array in dataset.data_vars.values() if array.ndim]


def _feature_variables(dataset: xr.Dataset, choice: ColumnChoice) -> list[xr.DataArray]:
    arrays = _non_scalars(dataset)
    names = [str(array.name) for array in arrays]
    if choice.fitted is not None:
        used = {*choice.fitted, *(feature.partition("[")[0] for feature in choice.fitted)}
        if not used.intersection(names):
            choice.positions(names)  # raises, naming what is missing
        return [array for array in arrays if str(array.name) in used]
    if choice.metric.spherical:
        if all(find_latitude_longitude(names)):
            return [arrays[at] for at in choice.positions(names)]
        if all(find_latitude_longitude([str(name) for name in dataset.coords])):
            raise ValueError(
                f"Latitude and longitude are coordinates of this Dataset, but its features are "
                f"the variables {names}. Make them variables, with .reset_coords() or, if they "
                "are dimensions, .to_dataframe().reset_index()."
            )
    if not arrays:
        raise ValueError(
            "The Dataset has no variables to use as features. If they are coordinates, call "
            ".reset_coords() first."
        )
    return arrays


def _feature_dims(
    cube: xr.DataArray | xr.Dataset, arrays: Sequence[xr.DataArray], feature_dim: Any
) -> Dims:
    sizes = dict(cube.sizes)
    if feature_dim is None:
        # A lone variable may be a matrix or a raster of one feature, just as a DataArray may.
        if isinstance(cube, xr.Dataset) and (len(_non_scalars(cube)) > 1 or arrays[0].ndim == 1):
            return ()
        feature_dim = default_feature_dim(arrays[0].dims)
        if feature_dim is None:
            raise ValueError(
                f"Cannot tell which of the dimensions {sizes} holds the features. Pass one name "
                "or several as feature_dim, or feature_dim=[] if each value is a point with a "
                "single feature."
            )
    dims = tuple(feature_dim) if isinstance(feature_dim, list | tuple) else (feature_dim,)
    if any(dim not in sizes for dim in dims) or len(set(dims)) < len(dims):
        raise ValueError(
            f"feature_dim={feature_dim!r} must name distinct dimensions among {sizes}."
        )
    return dims


def _grid_dims(arrays: Sequence[xr.DataArray], feature_dims: Dims) -> Dims:
    grids = {a.name: tuple(dim for dim in a.dims if dim not in feature_dims) for a in arrays}
    first = grids[arrays[0].name]
    if any(set(dims) != set(first) for dims in grids.values()):
        raise ValueError(
            f"The variables lie on different dimensions: {grids}. Select those that are features "
            "with dataset[[...]], name the extra dimensions in feature_dim, or call "
            "xarray.broadcast."
        )
    if not first:
        raise ValueError(
            f"No dimension is left for the points when the features lie along {feature_dims}. "
            "Leave at least one out of feature_dim."
        )
    return first


def _values(array: xr.DataArray, grid_dims: Dims, feature_dims: Dims) -> Any:
    variable = array.variable
    if variable.chunks is None and zarr_arrays_behind(variable):
        variable = chunk_variable(variable)
    data = variable.transpose(*grid_dims, *feature_dims, missing_dims="ignore").data
    if not isinstance(getattr(data, "_meta", data), np.ndarray):
        raise TypeError(
            f"The values must be dense NumPy or Dask arrays, not {type(data).__name__}. "
            "Convert them with .as_numpy()."
        )
    return data


def _take_columns(matrix: Any, positions: list[int]) -> Any:
    if isinstance(matrix, np.ndarray):
        return matrix[:, positions]
    chunks = (matrix.chunks[0], (len(positions),))
    return matrix.map_blocks(np.take, positions, axis=1, chunks=chunks, meta=matrix._meta)


def _column_names(
    cube: xr.DataArray | xr.Dataset, arrays: Sequence[xr.DataArray], feature_dims: Dims
) -> list[str] | None:
    """Names such as ``red`` for a DataArray, and ``u`` or ``u[level=500]`` for a Dataset."""
    if isinstance(cube, xr.DataArray):
        if not any(dim in cube.coords for dim in feature_dims):
            return None
        if len(feature_dims) == 1:
            return _labels(cube, feature_dims[0])
        return _combinations(cube, feature_dims)
    if len(arrays) == 1 and feature_dims and not any(dim in cube.coords for dim in feature_dims):
        return None
    names = []
    for array in arrays:
        dims = tuple(dim for dim in feature_dims if dim in array.dims)
        suffixes = [f"[{labels}]" for labels in _combinations(array, dims)] if dims else [""]
        names += [f"{array.name}{suffix}" for suffix in suffixes]
    return names


def _labels(array: xr.DataArray, dim: Hashable) -> list[str]:
    return [str(label) for label in array.get_index(dim)]


def _combinations(array: xr.DataArray, dims: Dims) -> list[str]:
    axes = [[f"{dim}={label}" for label in _labels(array, dim)] for dim in dims]
    # Sorted, so that a column's name does not depend on the order of feature_dim.
    return [",".join(sorted(labels)) for labels in itertools.product(*axes)]
