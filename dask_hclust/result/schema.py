"""The variables of a result and their dimensions. `docs/results.md` says what each means."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dask_hclust.inputs.grid import Grid
from dask_hclust.store import FORMAT_VERSION

PER_POINT = frozenset(
    {"labels", "probabilities", "outlier_scores", "core_distances", "reachability"}
    | {"leave_node", "leave_distance", "sample_weight"}
)
_DIMENSIONS = {
    "mst_edges": ("edge", "end"),
    "mst_weights": ("edge",),
    "linkage": ("merge", "field"),
    "ordering": ("position",),
}


def make_result(
    grid: Grid, arrays: Mapping[str, np.ndarray], attributes: Mapping[str, Any]
) -> xr.Dataset:
    """Per-point arrays come flat, by row. A table's name starts with its dimension."""
    variables = {name: _variable(grid, name, array) for name, array in arrays.items()}
    layout = {"row_dims": list(grid.dims), "format_version": FORMAT_VERSION}
    return xr.Dataset(variables, grid.coords, {**attributes, **layout})


def _variable(grid: Grid, name: str, array: np.ndarray) -> xr.Variable:
    if name in PER_POINT:
        return xr.Variable(grid.dims, array.reshape(grid.shape or -1), fastpath=True)
    return xr.Variable(_DIMENSIONS.get(name, name.split("_")[:1]), array, fastpath=True)
