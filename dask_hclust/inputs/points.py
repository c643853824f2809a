"""`Points`, the one form that every input is brought to, with its `Grid` and its `Reading`."""

from __future__ import annotations

import importlib
import math
import sys
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_hclust.blocks.chunks import Chunks
from dask_hclust.inputs.grouping import Grouping
from dask_hclust.inputs.values import EPOCH, NUMBER, from_seconds
from dask_hclust.kernels.runtime.system import require_free

Dims = tuple[Hashable, ...]
FeatureDim = Hashable | Sequence[Hashable] | None
ReadOptions = Mapping[str, Any]

POINT = "point"


@dataclass(frozen=True)
class Grid:
    """The dimensions that index the points. Rows run over them in C order."""

    dims: tuple[str, ...]
    shape: tuple[int, ...] | None  # None while the length of a Dask array is unknown
    coords: Mapping[Any, Any] = field(default_factory=dict)
    chunks: Chunks | None = None  # the input's own chunks or partitions along `dims`, if known
    mapping: str | None = None  # CF's `grid_mapping`: the coordinate that holds the CRS

    def index(self, dim: str) -> pd.Index | None:
        """The labels along a dimension, if it has any."""
        return getattr(self.coords, "indexes", {}).get(dim)

    def with_rows(self, n: int, lengths: Sequence[int] | None = None) -> Grid:
        """This grid, once the rows have been counted: in all, and in each of the input's chunks."""
        if self.shape is None:
            chunks = None if lengths is None else (tuple(map(int, lengths)),)
            return replace(self, shape=(int(n),), chunks=chunks)
        if math.prod(self.shape) != n:
            raise ValueError(
                f"The input declares {math.prod(self.shape)} rows, but its blocks hold {n}. "
                "If it is a Dask array with wrong chunks, call compute_chunk_sizes() on it."
            )
        return self


def matrix_grid(n_rows: float) -> Grid:
    """The grid of a bare matrix. Dask gives an unknown length as NaN."""
    return Grid((POINT,), None if math.isnan(n_rows) else (int(n_rows),))


def index_grid(index: pd.Index) -> Grid:
    """The grid of a DataFrame, whose index becomes the coordinate of ``point``."""
    if not isinstance(index, pd.MultiIndex):
        attrs = {} if index.name is None else {"long_name": str(index.name)}
        coords = xr.Coordinates({POINT: (POINT, index.rename(POINT), attrs)})
        return Grid((POINT,), (len(index),), coords)
    levels: list[str] = []
    for number, name in enumerate(index.names):
        wanted = f"{POINT}_level_{number}" if name is None else str(name)
        levels.append(free_name(wanted, taken=[POINT, *levels]))
    coords = xr.Coordinates.from_pandas_multiindex(index.set_names(levels), POINT)
    return Grid((POINT,), (len(index),), coords)


def cube_grid(cube: xr.DataArray | xr.Dataset, dims: tuple[Hashable, ...], mapping: Any) -> Grid:
    """The grid of an xarray object along ``dims``, with its coordinates loaded."""
    for dim in dims:
        if not isinstance(dim, str):
            raise ValueError(
                f"The result cannot have the input's dimension {dim!r}: the name must be a string. "
                f"Rename it first. In Python, use .rename({{{dim!r}: 'input_{dim}'}})."
            )
    # The long form of a mapping also lists the coordinates that it is for, as in "crs: x y".
    named = [word.rstrip(":") for word in str(mapping or "").split()]
    if isinstance(cube, xr.Dataset):
        cube = cube.set_coords([name for name in named if name in cube and not cube[name].ndim])
    coords = cube.coords.to_dataset()
    coords = coords.drop_dims([dim for dim in coords.dims if dim not in dims])
    require_free(coords.nbytes, "Loading the coordinates", "or drop some with .drop_vars()")
    # The source's encoding describes its chunks and codecs, which a new store must not inherit.
    coords = coords.compute().drop_encoding()
    mapping = mapping if named and {*named} <= {*coords.coords} else None
    shape = tuple(cube.sizes[dim] for dim in dims)
    return Grid(tuple(map(str, dims)), shape, coords.coords, mapping=mapping)


def free_name(name: str, taken: Iterable[Hashable]) -> str:
    """The name, with the prefix `input_` as often as it takes to be none of those taken."""
    taken = set(taken)
    while name in taken:
        name = f"input_{name}"
    return name


@dataclass(frozen=True)
class Reading:
    """How points were read. A result keeps this, so that other points are read in the same way."""

    features: tuple[str, ...] | None = None  # the names of the matrix's columns
    columns: tuple[str | int, ...] | None = None  # as the caller chose them
    feature_dim: tuple[str | int, ...] | None = None
    input_ndim: int | None = None  # where `feature_dim` counts the axes of a bare array
    # Where each feature stood among how many columns, unless all were taken as they came.
    input_positions: tuple[int, ...] | None = None
    input_width: int | None = None
    feature_kinds: tuple[str, ...] | None = None  # "number", "time" or "duration"; None for numbers
    time_origin: str | None = None  # the day from whose start, in UTC, times count their seconds
    calendar: str | None = None  # CF's, of times that NumPy's calendar does not hold
    cell_dims: tuple[str, ...] | None = None  # of a cube whose cells `where` made the points
    ignored_columns: tuple[str, ...] | None = None  # beside a latitude and a longitude
    read_options: Mapping[str, Any] | None = None

    def attributes(self) -> dict[str, Any]:
        values = {name: list(v) if isinstance(v, tuple) else v for name, v in vars(self).items()}
        return {name: v for name, v in values.items() if v is not None or name == "features"}

    def with_kinds(self, kinds: Iterable[str], origin: str | None, calendar: str | None) -> Reading:
        if set(kinds := tuple(kinds)) <= {NUMBER}:
            return self
        return replace(self, feature_kinds=kinds, time_origin=origin, calendar=calendar)

    def in_own_kind(self, feature: int, values: np.ndarray) -> np.ndarray:
        """Values of one feature as times or durations, if the input held such."""
        if self.feature_kinds is None or (kind := self.feature_kinds[feature]) == NUMBER:
            return values
        return from_seconds(values, kind, self.time_origin or EPOCH, self.calendar)

    def of_dimensions(self, features: tuple[str, ...] | None = None) -> Reading:
        """For other columns of the same input."""
        return Reading(
            features,
            feature_dim=self.feature_dim,
            input_ndim=self.input_ndim,
            cell_dims=self.cell_dims,
        )

    def orders(self) -> list[Reading]:
        """One reading for each order in which bare columns could hold just the features."""
        positions = self.input_positions or ()
        if self.features is None or sorted(positions) == list(positions):
            return [self]
        ranks = tuple(map(sorted(positions).index, positions))
        as_input = replace(self, features=None, input_positions=ranks, input_width=len(ranks))
        as_features = replace(self, input_positions=None, input_width=None)
        if self.input_width != len(ranks):  # all of the input's columns leave no doubt
            return [replace(self, features=None), as_input]
        return [as_features, as_input]

    @classmethod
    def of_result(cls, attributes: Mapping[Any, Any]) -> Reading:
        values: dict[str, Any] = {own.name: attributes.get(own.name) for own in fields(cls)}
        values |= {name: tuple(v) for name, v in values.items() if isinstance(v, list | np.ndarray)}
        return cls(**values)


@dataclass(frozen=True, eq=False)
class Points:
    """Rows by features, with what is needed to put results back on the input's grid."""

    matrix: Any  # a NumPy array, or a Dask array with one chunk along the features
    grid: Grid
    reading: Reading = Reading()
    single_precision: bool = False
    weights: Any = None  # a NumPy array, or a Dask array with the matrix's row chunks
    weight_unit: float | None = None  # what 1 stands for, once fractions have become counts
    chosen: Any = None  # by `where`: a boolean for each row, held as the weights are
    carried: Mapping[str, Any] = field(default_factory=dict)  # further columns, held likewise
    sparse: Any = None  # a SciPy matrix; `matrix` then has no columns
    groups: Grouping | None = None
    source: tuple[str, ...] = ()  # every path or URL that is read
    stamp: str | None = None  # of the files, as `Source.stamp` gives it
    stored: tuple[Any, ...] = ()  # the Zarr arrays behind the features
    chunk_bytes: int = 0  # of the largest piece that a file gives only whole
    units: tuple[str, ...] = ()  # by feature, as declared; "" for none
    crs: Any = None  # of the features, if they are a geometry's or a point cloud's coordinates

    @property
    def lazy(self) -> bool:
        return not isinstance(self.matrix, np.ndarray)

    @property
    def n_features(self) -> int:
        return (self.matrix if self.sparse is None else self.sparse).shape[1]

    @property
    def features(self) -> tuple[str, ...] | None:
        return self.reading.features

    def attributes(self) -> dict[str, Any]:
        """What a result must remember of how its points were read, as JSON values."""
        unit = {} if self.weight_unit is None else {"weight_unit": self.weight_unit}
        return self.reading.attributes() | unit | (self.groups.attributes() if self.groups else {})


def is_a(data: object, module_name: str, *class_names: str) -> bool:
    """`isinstance` without an import: an object of a library that is not loaded cannot exist."""
    if (module := sys.modules.get(module_name)) is None:
        return False
    return any(isinstance(data, getattr(module, name, ())) for name in class_names)


def computed(array: Any) -> Any:
    """The array in memory. With Dask's query planning, `numpy.asarray` would give lazy scalars."""
    return array.compute() if hasattr(array, "compute") else array


def counted(array: Any) -> Any:
    """The array with known lengths. A Dask array that lacks them is computed for that."""
    return array.copy().compute_chunk_sizes() if math.isnan(array.size) else array


def optional(module: str, what: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        library = module.partition(".")[0]
        raise ImportError(f"{what} needs {library}: `pip install {library}`.") from error


def is_single_precision(dtypes: Iterable[Any]) -> bool:
    """Whether there are floating-point features, and none is wider than float32."""
    widths = [dtype.itemsize for dtype in dtypes if dtype.kind == "f"]
    return bool(widths) and max(widths) <= 4


def refuse_sparse(data: object) -> None:
    if is_a(data, "scipy.sparse", "sparray", "spmatrix") or is_a(data, "sparse", "SparseArray"):
        raise TypeError(
            "Sparse input must be one SciPy matrix in memory, and of many features it can only be "
            "fitted. Make it dense with .toarray() or .todense(), or reduce it to a few dense "
            "features first, for example with TruncatedSVD."
        )


def is_lazy(values: Any) -> bool:
    return is_a(values, "dask.array", "Array")
