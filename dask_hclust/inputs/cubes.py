"""xarray objects as points: some dimensions hold the features, and the rest form the grid."""

from __future__ import annotations

import itertools
import math
import numbers
import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_hclust.blocks.dask_private import block_type
from dask_hclust.inputs.arrays import (
    as_real,
    flatten_cubes,
    lazily_repeated,
    side_by_side,
    take_columns,
    unrepeated,
    zarr_behind,
)
from dask_hclust.inputs.columns import ColumnChoice, listed
from dask_hclust.inputs.conventions import NODATA, declares_missing, without_missing
from dask_hclust.inputs.geographic import find_pairs, latitude_first, plain_unit
from dask_hclust.inputs.limits import require_countable, require_few_features
from dask_hclust.inputs.points import Dims, Points, Reading, cube_grid, is_lazy, is_single_precision
from dask_hclust.inputs.values import (
    EPOCH,
    NUMBER,
    TIME,
    calendar_of,
    column_in_seconds,
    in_seconds,
    kind_of,
    origin_of,
)
from dask_hclust.kernels.runtime.system import require_free

_COPIES = 3  # of the features, while they are decoded, turned and laid side by side

USUAL_FEATURE_DIM = "dask_hclust_feature_dim"  # a key of `encoding`, for a format that says

_IMAGE_AXIS = re.compile(
    r"(?i)(n|dim_?)?[xyz][chqtuv]?|r?(lat|lon)(itude|gitude)?|(north|east)ing|south_north"
    r"|west_east|height|width|lines?|range|azimuth"
)
_INDEX_AXIS = re.compile(r"(?i)n?(rows?|col(umn)?s?|[ij])|pixels?|scan(line)?s?")
_WIDEST_PLAIN_TABLE, _LEAST_ASPECT = 3, 10


def as_cells(
    cube: Any, mask: Any, choice: ColumnChoice, feature_dim: Any
) -> tuple[Any, ColumnChoice]:
    """Where a mask picks among the cells of a grid, each of those is a point.

    The features are then the cells' coordinates, unless `columns` names others.
    """
    dims = choice.like.cell_dims or () if choice.like else getattr(mask, "dims", ())
    if len(dims) < 2 or feature_dim is not None:
        return cube, choice
    dataset = (
        cube.to_dataset(name=cube.name or "values") if isinstance(cube, xr.DataArray) else cube
    )
    named = [dataset[name] for name in choice.names_wanted or () if name in dataset.variables]
    # The grid of an earlier fit may be there as coordinates alone.
    has_grid = choice.like or any({*dims} == {*array.dims} for array in dataset.data_vars.values())
    if not (has_grid and {*dims} <= {*dataset.dims}) or any({*a.dims} - {*dims} for a in named):
        return cube, choice
    return dataset, replace(choice, cells=tuple(dims))


def cube_points(cube: xr.DataArray | xr.Dataset, choice: ColumnChoice, feature_dim: Any) -> Points:
    """The points, with a row for each cell of the dimensions that hold no features."""
    asked = choice
    if isinstance(cube, xr.Dataset):
        arrays, choice = _feature_variables(cube, choice)
    else:
        spare = tuple(column for column in choice.spare if column not in cube.coords)
        arrays, choice = [cube], replace(choice, spare=spare)
    feature_dims = () if choice.cells else _feature_dims(cube, arrays, feature_dim, choice.like)
    grid_dims = _grid_dims(arrays, feature_dims)
    widths = [math.prod(a.sizes.get(dim, 1) for dim in feature_dims) for a in arrays]
    require_countable(n_rows := math.prod(cube.sizes[dim] for dim in grid_dims))
    require_few_features(width := sum(widths))
    declared = arrays[0].encoding | arrays[0].attrs
    grid = cube_grid(cube, grid_dims, declared.get("grid_mapping"))

    names = column_names(cube, arrays, feature_dims)
    if isinstance(cube, xr.Dataset) and names is None:
        choice = replace(choice, columns=None)
    floats = np.repeat([array.dtype.kind == "f" for array in arrays], widths)
    positions, reading = choice.choose(names, width, set(itertools.compress(names or (), floats)))
    reading = replace(reading, columns=asked.columns, cell_dims=choice.cells or None)
    is_found_by_name = asked.metric.spherical and not (asked.names_wanted or asked.cells)
    if isinstance(cube, xr.Dataset) and is_found_by_name:
        taken = [array.name for array in arrays]
        reading = asked.noting_ignored(reading, map(str, _non_scalars(cube)), taken)
    if feature_dims or feature_dim is not None:
        reading = replace(reading, feature_dim=tuple(map(str, feature_dims)))

    def by_feature(by_array: list[str]) -> tuple[str, ...]:
        return tuple(np.repeat(by_array, widths)[positions].tolist())

    chunks = _chunks_of_cells(cube, choice.cells)
    is_copied = arrays[1:] or "source" in declared or declares_missing(declared)
    if is_copied and not (chunks or any(array.chunks for array in arrays)):
        n_bytes = _COPIES * 8 * n_rows * width
        require_free(n_bytes, "Gathering the features", "or call .chunk() first")
    kinds = [kind_of(_once(array.data)) if choice.times else NUMBER for array in arrays]
    calendar = next(filter(None, (calendar_of(a.data) for a in arrays if not a.chunks)), None)
    dated = (array for array, kind in zip(arrays, kinds, strict=True) if kind == TIME)
    since_epoch = (_once(_seconds(array, EPOCH).data) for array in dated)
    origin = (choice.time_origin or origin_of(since_epoch)) if TIME in kinds else None
    values, units = [], []
    for array, kind in zip(arrays, kinds, strict=True):
        subject = "The DataArray" if array is cube else f"Variable {array.name!r}"
        own = array if kind == NUMBER else _seconds(array, origin or EPOCH)
        data = _values(own, subject, grid_dims + feature_dims)
        values.append(lazily_repeated(data, chunks) if chunks and not is_lazy(data) else data)
        units.append(plain_unit(own.attrs.get("units")))
    if (lazy := list(filter(is_lazy, values))) and all(grid.shape or ()):
        matrix = flatten_cubes(values, len(grid_dims))
        grid = replace(grid, chunks=lazy[0].chunks[: len(grid_dims)])
    else:
        matrix = side_by_side(len(grid_dims), *map(np.asanyarray, values))
    return Points(
        take_columns(matrix, positions),
        grid,
        reading.with_kinds(by_feature(kinds), origin, calendar),
        is_single_precision(value.dtype for value in values),
        stored=tuple(stored for value in lazy for stored in zarr_behind(value)),
        units=by_feature(units),
    )


def _seconds(array: xr.DataArray, origin: str) -> xr.DataArray:
    if is_lazy(data := array.data):
        return xr.DataArray(data.map_blocks(in_seconds, origin, dtype=np.float64), dims=array.dims)
    data = _once(data)
    column = pd.Series(data.ravel(), name=array.name)  # which may hold times with a zone
    seconds = column_in_seconds(column, kind_of(data), origin).reshape(data.shape)
    return xr.DataArray(np.broadcast_to(seconds, array.shape), dims=array.dims)


def _once(data: Any) -> Any:
    return unrepeated(data) if isinstance(data, np.ndarray) else data


def _chunks_of_cells(cube: Any, dims: Dims) -> list[tuple[int, ...]]:
    """The chunks of a lazy variable on the grid, which its coordinates then get too."""
    lazy = (a.chunksizes for a in (cube.data_vars.variables.values() if dims else ()) if a.chunks)
    return next(([own[dim] for dim in dims] for own in lazy if {*dims} <= {*own}), [])


def _non_scalars(dataset: xr.Dataset) -> list[Hashable]:
    # A scalar, such as a map projection, describes the dataset and not its points.
    return [name for name, array in dataset.data_vars.items() if array.ndim]


def _feature_variables(
    dataset: xr.Dataset, choice: ColumnChoice
) -> tuple[list[xr.DataArray], ColumnChoice]:
    """The variables that hold features, and the choice among what they hold."""
    variables = _non_scalars(dataset)
    dataset = dataset.assign_coords(
        {d: dataset[d] for d in choice.cells if d not in dataset.coords}
    )
    choice = choice.by_name([str(name) for name in variables])
    known = variables + [name for name in dataset.coords if dataset[name].ndim]
    if choice.names_wanted is not None:
        if not (wanted := [name for name in known if choice.wants(str(name))]):
            choice.choose([str(name) for name in known], len(known))  # names what is missing
    elif choice.cells:
        wanted = _latitude_longitude(dataset, known, choice) if choice.metric.spherical else []
        taken = {dim for name in wanted for dim in dataset[name].dims}
        if choice.metric.takes_times or not wanted:
            wanted += [dim for dim in choice.cells if dim not in taken and choice.wants(dim)]
        choice = choice.implying(wanted)
    elif choice.metric.spherical and (wanted := _latitude_longitude(dataset, known, choice)):
        if choice.metric.takes_times:
            wanted += [name for name in variables if name not in wanted and choice.wants(str(name))]
        choice = choice.implying(wanted)
    else:
        wanted = [name for name in variables if choice.wants(str(name))]
    if not wanted:
        raise ValueError(
            "The Dataset has no variables to use as features. If they are coordinates, choose "
            f"them from {listed(known)} with columns=[...]."
        )
    # What the Dataset declares holds beside what each variable does, so it gets a key of its own.
    shared = {
        f"__{key}": value for key, value in dataset.attrs.items() if NODATA.fullmatch(str(key))
    }
    arrays = [dataset[name].assign_attrs(shared) for name in wanted]
    if sizes := {dim: dataset.sizes[dim] for dim in choice.cells}:
        arrays = [
            xr.DataArray(a.variable.to_base_variable().set_dims(sizes), name=a.name) for a in arrays
        ]
    elif any(name in dataset.coords for name in wanted):  # those of a grid hold for all its cells
        arrays = list(xr.broadcast(*arrays))
    return arrays, replace(choice, spare=())


def _latitude_longitude(
    dataset: xr.Dataset, known: list[Hashable], choice: ColumnChoice
) -> list[Hashable]:
    """The names of the two, from the variables or else from the coordinates; or none."""
    known = [name for name in known if choice.wants(str(name))]
    variables = [name for name in known if name in dataset.data_vars]
    # A grid's own x and y say nothing of what its variables hold.
    for among in (variables, [name for name in known if name not in dataset.dims], known):
        names = [_meaning(dataset[name]) for name in among]
        pairs = find_pairs(names)
        if not pairs or (among is known and pairs[0].rank):
            continue
        found = [among[at] for at in latitude_first(names, chosen=False)]
        is_grid = len({d for name in found for d in dataset[name].dims}) > 1
        if among is not variables and is_grid and not choice.cells:
            if len(variables) == 2 and not choice.metric.takes_times:
                break
            raise ValueError(
                f"The coordinates {found} belong to a grid, whose every cell would be a point, "
                f"whatever {listed(variables)} hold. If that is meant, pass columns={found}; "
                "otherwise choose the cells to be clustered with where=."
            )
        return found
    if len(variables) > 2 and len({dataset[name].dims for name in variables}) == 1:
        return [variables[at] for at in latitude_first(list(map(str, variables)), chosen=False)]
    return []


def _meaning(array: xr.DataArray) -> str:
    """The variable's name, unless CF attributes say that it is a latitude or a longitude."""
    name, standard, units = str(array.name), *map(array.attrs.get, ("standard_name", "units"))
    for meaning, direction in (("latitude", "north"), ("longitude", "east")):
        declared = str(standard) == meaning or str(units) == f"degrees_{direction}"
        if declared and meaning[:3] not in name.lower() and "err" not in name.lower():
            return meaning
    return name


def _grid_dims(arrays: Sequence[xr.DataArray], feature_dims: Dims) -> Dims:
    if any(math.isnan(size) for array in arrays for size in array.shape):
        raise ValueError("The input has unknown lengths; call .data.compute_chunk_sizes().")
    grids = {a.name: tuple(dim for dim in a.dims if dim not in feature_dims) for a in arrays}
    first = grids[arrays[0].name]
    if any(set(dims) != set(first) for dims in grids.values()):
        raise ValueError(
            f"The variables lie on different dimensions: {grids}. Choose those that are features "
            "with columns=[...], or name the extra dimensions in feature_dim."
        )
    if not first:
        raise ValueError(
            f"No dimension is left for the points when the features lie along {feature_dims}. "
            "Leave at least one out of feature_dim."
        )
    return first


def _values(array: xr.DataArray, subject: str, dims: Dims) -> Any:
    """The numbers as a bare array in the order of `dims`, with NaN for what is missing."""
    data = array.data
    if not isinstance(block_type(data), np.ndarray):
        raise TypeError(
            f"The values must be dense NumPy or Dask arrays, not {type(data).__name__}. "
            "Convert them with .as_numpy()."
        )
    data = data.transpose([array.dims.index(dim) for dim in dims if dim in array.dims])
    return without_missing(as_real(data, subject), array.attrs, array.encoding, subject)


def column_names(
    cube: xr.DataArray | xr.Dataset, arrays: Sequence[xr.DataArray], feature_dims: Dims
) -> list[str] | None:
    """Names such as ``red`` for a DataArray, and ``u`` or ``u[level=500]`` for a Dataset."""
    if isinstance(cube, xr.DataArray):
        if not any(dim in cube.coords for dim in feature_dims):
            return None
        if len(feature_dims) == 1:
            return _labels(cube, feature_dims[0])
        return _combinations(cube, feature_dims)
    alone = len(_non_scalars(cube)) == len(arrays) == 1
    if alone and feature_dims and not any(dim in cube.coords for dim in feature_dims):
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


def _feature_dims(
    cube: Any, arrays: Sequence[xr.DataArray], feature_dim: Any, like: Reading | None
) -> Dims:
    """The dimensions asked for, or an earlier fit's, or those that the names leave no doubt of."""
    sizes = dict(cube.sizes)
    if feature_dim is None and like is not None and like.feature_dim is not None:
        single = isinstance(cube, xr.Dataset) or _usual(arrays[0]) is None
        if all(dim in sizes for dim in like.feature_dim) and (like.feature_dim or single):
            return like.feature_dim
    if feature_dim is None:
        # A lone variable may be a matrix or a raster of one feature, just as a DataArray may.
        if isinstance(cube, xr.Dataset) and (len(arrays) > 1 or arrays[0].ndim == 1):
            return ()
        if (feature_dim := _usual(arrays[0])) is None:
            is_one_of_several = isinstance(cube, xr.Dataset) and len(_non_scalars(cube)) > 1
            if is_one_of_several and not looks_like_a_table(arrays[0]):
                return ()
            raise ValueError(
                f"Cannot tell which of the dimensions {sizes} holds the features. Pass one name "
                "or several as feature_dim, or feature_dim=[] if each value is a point with a "
                "single feature."
            )
    order = arrays[0].dims
    dims = tuple(dim if dim in sizes else _by_number(dim, order) for dim in as_dims(feature_dim))
    if any(dim not in sizes for dim in dims) or len(set(dims)) < len(dims):
        raise ValueError(
            f"feature_dim={feature_dim!r} must name distinct dimensions among {sizes}."
        )
    return dims


def as_dims(feature_dim: Any) -> Dims:
    return tuple(feature_dim) if isinstance(feature_dim, list | tuple) else (feature_dim,)


def _by_number(dim: Any, dims: Dims) -> Hashable:
    counts = isinstance(dim, numbers.Integral) or re.fullmatch(r"-?\d+", str(dim))
    return dims[int(dim)] if counts and -len(dims) <= int(dim) < len(dims) else dim


def _usual(array: xr.DataArray) -> Any:
    """The dimension that holds the features by its name or by the format, or None."""
    dims = array.dims
    named = [dim for dim in dims if dim in ("feature", "features")]
    if len(named) == 1:
        return named[0]
    if dims == ("dim_0", "dim_1"):  # xarray's names for a wrapped matrix
        return "dim_1"
    others = [dim for dim in dims if dim not in ("point", "points", "sample", "samples")]
    if len(dims) == 2 and len(others) == 1 and others[0] not in ("line", "lines"):
        return others[0]
    return array.encoding.get(USUAL_FEATURE_DIM)


def looks_like_a_table(array: xr.DataArray) -> bool:
    """Whether a stored array is tall, and its dimensions are not those of an image."""
    if array.ndim != 2 or array.shape[0] <= array.shape[1]:
        return False
    is_image = all(_IMAGE_AXIS.fullmatch(str(dim)) for dim in array.dims)
    is_image |= array.dims[0] in ("time", "t") and bool(_IMAGE_AXIS.fullmatch(str(array.dims[1])))
    # A table has rows and columns too, but many more of the first.
    is_flat = array.shape[0] < _LEAST_ASPECT * array.shape[1]
    is_image |= is_flat and all(_INDEX_AXIS.fullmatch(str(dim)) for dim in array.dims)
    return not is_image or array.shape[1] <= _WIDEST_PLAIN_TABLE
