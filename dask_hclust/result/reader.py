"""Reading the hierarchy out of a result, after checking that the result is still whole."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from dask_hclust.hierarchy.leaving import Reachability, plot_of
from dask_hclust.hierarchy.numbering import RowNumbers
from dask_hclust.inputs.grid import Grid
from dask_hclust.result.loading import load
from dask_hclust.runtime.arrays import gather, inverse_into
from dask_hclust.runtime.codes import HAS_INFINITY, HAS_NAN
from dask_hclust.runtime.pool import Pool

_EDGES_SAMPLED = 4096


class Hierarchy(NamedTuple):
    grid: Grid
    numbers: RowNumbers
    ordering: np.ndarray
    plot: Reachability


def require(result: xr.Dataset, names: tuple[str, ...], remedy: str) -> None:
    if missing := [name for name in names if name not in result.variables]:
        raise ValueError(f"This dataset has no {' and no '.join(missing)}. {remedy}")


def read_hierarchy(pool: Pool, result: xr.Dataset) -> Hierarchy:
    require(
        result,
        ("ordering", "reachability", "mst_edges", "mst_weights"),
        "Use the whole result of hdbscan, optics or single_linkage; emst builds no hierarchy.",
    )
    if result.variables["ordering"].dtype.kind not in "iu":  # as after where()
        raise rearranged()
    rows = result["reachability"]
    fitted_dims = result.attrs.get("row_dims", rows.dims)  # renaming them does no harm
    if set(rows.dims) == set(fitted_dims) and list(rows.dims) != list(fitted_dims):
        raise rearranged()
    grid = Grid(tuple(map(str, rows.dims)), rows.shape, rows.coords)
    reachability = by_row(result, "reachability", np.float64)
    ordering = load(result.variables["ordering"], np.int32)
    left_out = np.flatnonzero(np.isnan(reachability))
    _require_unmoved(pool, result, reachability, ordering, len(left_out))
    left_out_labels = np.full(len(left_out), HAS_NAN, np.int32)
    if "infinite_rows" in result.variables:
        infinite = load(result.variables["infinite_rows"], np.int32)
        left_out_labels[np.isin(left_out, infinite)] = HAS_INFINITY

    arrays = {"ordering": ordering}
    if "sample_weight" in result.variables:
        require(result, ("core_distances",), "Use the whole result.")
        arrays["sample_weight"] = by_row(result, "sample_weight", np.int64)
        arrays["core_distances"] = by_row(result, "core_distances", np.float64)
    plot = plot_of(pool, arrays, gather(pool, reachability, ordering))
    heights = plot.bars[1:]
    if heights.min(initial=0) < 0 or heights.max(initial=0) == np.inf:
        raise ValueError(
            "Clusters need distances, but this tree has a negative or infinite weight. Shift or "
            "clip the weights so that all are finite and not negative, and build it again."
        )
    numbers = RowNumbers(len(reachability), left_out, left_out_labels)
    return Hierarchy(grid, numbers, ordering, plot)


def by_row(result: xr.Dataset, name: str, dtype: type) -> np.ndarray:
    variable = result.variables[name]
    if variable.dims != result.variables["reachability"].dims:
        raise rearranged()
    return load(variable, dtype).ravel()


def _require_unmoved(
    pool: Pool, result: xr.Dataset, reachability: np.ndarray, ordering: np.ndarray, n_left_out: int
) -> None:
    """Row numbers mean nothing once rows have moved, and kernels do not check their indices.

    An edge's weight is the reachability of its second end, which the ordering reaches last.
    """
    n_rows, n_usable = len(reachability), len(reachability) - n_left_out
    edges, weights = result.variables["mst_edges"], result.variables["mst_weights"]
    if (
        edges.dims != ("edge", "end")
        or (ordering.shape, edges.shape) != ((n_usable,), (n_usable - 1, 2))
        or weights.shape != (n_usable - 1,)
        or not result.attrs.get("fingerprint", f"{n_rows}x").startswith(f"{n_rows}x")
    ):
        raise rearranged()
    ends = load(edges, np.int32)
    if any(rows.min(initial=0) < 0 or rows.max(initial=0) >= n_rows for rows in (ordering, ends)):
        raise rearranged()
    position = np.full(n_rows, -1, np.int32)
    inverse_into(pool, ordering, position)
    earlier, later = position[ends[:: n_usable // _EDGES_SAMPLED + 1]].T
    heights = gather(pool, reachability, np.ascontiguousarray(ends[:, 1]))
    if not (
        np.array_equal(position < 0, np.isnan(reachability))
        and (earlier < later).all()
        and np.array_equal(heights, load(weights, np.float64))
    ):
        raise rearranged()


def rearranged() -> ValueError:
    return ValueError(
        "This result was sliced, transposed, sorted or edited, so its rows no longer match its "
        "tree. Call the method on the result as it was returned, and rearrange the answer."
    )
