"""Where an input's rows lie, so that per-point results come back in the same shape."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd
import xarray as xr

from dask_hclust.blocks.chunks import Chunks
from dask_hclust.kernels.runtime.system import require_free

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
    shape, mapping = (
        tuple(cube.sizes[d] for d in dims),
        mapping if {*named} <= {*coords.coords} else None,
    )
    return Grid(tuple(map(str, dims)), shape, coords.coords, mapping=mapping or None)


def free_name(name: str, taken: Iterable[Hashable]) -> str:
    taken = set(taken)
    while name in taken:
        name = f"input_{name}"
    return name
