"""Reading a result, for queries, plots and `save`, after checking that it is as it was made."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from dask_hclust.blocks.scheduler import local_pool
from dask_hclust.inputs.points import Grid
from dask_hclust.kernels.runtime.arrays import gather, index_type, inverse_into
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.metrics import metric_of
from dask_hclust.result.backing import load, nearest_data, room_here
from dask_hclust.result.build import ANSWER, digests_of, flat_rows
from dask_hclust.result.folding import is_dask
from dask_hclust.result.schema import VARIABLES, dtype_of, fitted_rows

_EDGES_SAMPLED = 4096
SELECTION_BYTES_PER_ROW = 72  # at the peak of `select`, which takes the most
_TREE = ("ordering", "reachability", "mst_edges", "mst_weights")


def require(result: xr.Dataset, names: Iterable[str]) -> None:
    """Refuse a result that lacks any of the variables, and say how to get them."""
    if not (missing := [name for name in names if name not in result.variables]):
        return
    method = result.attrs.get("method")
    if all(name in result.attrs.get("digests", ()) for name in missing):
        remedy = "Use the whole result, as it was returned."
    elif method in ("emst", "dbscan") and missing != ["is_core"]:
        remedy = f"Pass the whole result of hdbscan or optics; {method} builds no hierarchy."
    elif VARIABLES[missing[0]].selected and "cluster_selection_method" not in result.attrs:
        remedy = "Pass the whole result of hdbscan, or of hclust.select."
    else:
        remedy = f"Pass the whole result of a fit whose variables= include {missing}."
    raise ValueError(f"This dataset has no {' and no '.join(missing)}. {remedy}")


def read(result: xr.Dataset, *names: str, lazily: bool = False) -> list[Any]:
    """Variables that have been checked; per-point ones come flat, by row. Do not change them.

    With `lazily`, those that this process does not hold stay Dask arrays.
    """
    require(result, names)
    _require_in_shape(result, names)
    arrays = {
        name: nearest_data(result.variables[name])
        if lazily
        else load(result.variables[name], dtype_of(name, result.attrs))
        for name in names
    }
    _require_unchanged(result, arrays)
    return [flat_rows(a) if VARIABLES[name].per_point else a for name, a in arrays.items()]


def read_labels(result: xr.Dataset, lazily: bool = False) -> Any:
    """Labels to draw: the result's, an answer that was put in their place, or None."""
    if "labels" not in result.variables:
        return None
    return read(accepting_answers(result), "labels", lazily=lazily)[0]


def accepting_answers(result: xr.Dataset) -> xr.Dataset:
    """The result, without a digest of its labels if an answer was put in their place."""
    if (
        "labels" in result.variables
        and ANSWER.items() <= result.variables["labels"].encoding.items()
    ):
        result = result.assign_attrs(digests=result.attrs.get("digests", {}) | {"labels": None})
        check(result, [])
    return result


def check(result: xr.Dataset, names: Iterable[str] | None = None) -> None:
    """Refuse a result in which these variables, or by default any, were moved or edited."""
    present = [name for name in VARIABLES if name in result.variables]
    names = present if names is None else [name for name in names if name in present]
    # Rows that were moved show in any per-point variable that has a digest.
    witnesses = [name for name in _per_point(result) if result.attrs.get("digests", {}).get(name)]
    if not set(names) & set(witnesses):
        names += witnesses[:1]
    _require_in_shape(result, names)
    _require_unchanged(result, {name: nearest_data(result.variables[name]) for name in names})


def grid_of(result: xr.Dataset) -> Grid:
    """Where the points lie, as the first per-point variable has it."""
    if not (names := _per_point(result)):
        require(result, ["labels"])
    rows = result[names[0]]
    mapping = (rows.encoding | rows.attrs).get("grid_mapping")
    return Grid(tuple(map(str, rows.dims)), rows.shape, rows.coords, rows.chunks, mapping)


def is_large(result: xr.Dataset) -> bool:
    """Whether questions are answered block by block, as this process should not hold the rows."""
    rows = [result.variables[name] for name in _per_point(result)]
    if rows and index_type(rows[0].size) != np.int32:
        return True
    if not any(is_dask(nearest_data(variable)) for variable in rows):
        return False
    return "cell_size" in result.attrs or rows[0].size * SELECTION_BYTES_PER_ROW > room_here()


def widened_eps(result: xr.Dataset, eps: float) -> float:
    """The distance up to which points are `eps` apart, as the fit's `scale` has rounded them."""
    rounding = result.attrs.get("scale_rounding")
    return eps if rounding is None else metric_of(result.attrs).widened(eps, rounding)


def is_weighted(result: xr.Dataset) -> bool:
    """Whether the fit had sample weights, even if they have since been dropped."""
    return "sample_weight" in {*result.variables, *result.attrs.get("digests", ())}


def as_counts(result: xr.Dataset, weights: Any) -> Any:
    """The sample weights as the fit counted them."""
    unit = result.attrs.get("weight_unit")
    return weights if unit is None else (weights / unit).astype(np.int64)


def hierarchy_names(result: xr.Dataset) -> list[str]:
    """The variables that clusters are made from. All are there."""
    digests = result.attrs.get("digests", ())
    names = ["ordering", "reachability"]
    names += ["sample_weight", "core_distances"] if is_weighted(result) else []
    names += ["infinite_rows"] if "infinite_rows" in {*result.variables, *digests} else []
    require(result, names)
    if not ("ordering" in digests and "reachability" in digests):
        require(result, _TREE)
    return names


def rearranged(name: str = "") -> ValueError:
    subject = f"its variable {name} is not as the fit made it" if name else "it is not whole"
    return ValueError(
        f"This result was sliced, transposed, sorted or edited: {subject}. Call the method on the "
        "result as it was returned, and rearrange the answer. Keep values of your own under "
        "another name, and write a rearranged result with xarray's to_zarr."
    )


def _per_point(result: xr.Dataset) -> list[str]:
    return [name for name in VARIABLES if VARIABLES[name].per_point and name in result.variables]


def _require_in_shape(result: xr.Dataset, names: Iterable[str]) -> None:
    for name in names:
        variable, entry = result.variables[name], VARIABLES[name]
        if entry.per_point:
            dims = list(result.variables[_per_point(result)[0]].dims)
            fitted = list(result.attrs.get("row_dims", dims))  # renaming them does no harm
            fits = (
                list(variable.dims) == dims
                and len(dims) == len(fitted)
                and (dims == fitted or set(dims) != set(fitted))
                and fitted_rows(result.attrs) in (None, variable.size)
            )
        else:
            fits = variable.ndim == len(entry.dims) and variable.dims[-1:] != entry.dims[:-1]
        if not fits or variable.dtype.kind not in "biuf":
            raise rearranged(name)


def _require_unchanged(result: xr.Dataset, arrays: dict[str, Any]) -> None:
    """Row numbers mean nothing once rows have moved, and kernels do not check their indices."""
    recorded = result.attrs.get("digests", {})
    known = {name: array for name, array in arrays.items() if recorded.get(name)}
    with local_pool() as pool:
        for name, digest in digests_of(pool, known).items():
            if digest != recorded[name]:
                raise rearranged(name)
        if not {"ordering", "reachability"} <= {*recorded} and {*_TREE} <= {*result.variables}:
            _require_rows_on_tree(pool, result)


def _require_rows_on_tree(pool: Pool, result: xr.Dataset) -> None:
    """The check of a result without digests, as version 0.1 made them.

    An edge's weight is the reachability of its second end, which the ordering reaches last.
    """
    _require_in_shape(result, _TREE)
    if result.variables["ordering"].dtype.kind not in "iu":  # as after where()
        raise rearranged("ordering")
    ordering, reachability, ends, weights = (
        load(result.variables[name], VARIABLES[name].dtype) for name in _TREE
    )
    reachability = reachability.ravel()
    left_out = np.isnan(reachability)
    n_rows, n_edges = len(reachability), np.count_nonzero(~left_out) - 1
    if (len(ordering), ends.shape, len(weights)) != (n_edges + 1, (n_edges, 2), n_edges) or any(
        rows.min(initial=0) < 0 or rows.max(initial=0) >= n_rows for rows in (ordering, ends)
    ):
        raise rearranged()
    position = np.full(n_rows, -1, np.int32)
    inverse_into(pool, ordering, position)
    earlier, later = position[ends[:: n_edges // _EDGES_SAMPLED + 1]].T
    heights = gather(pool, reachability, np.ascontiguousarray(ends[:, 1]))
    if not (
        np.array_equal(position < 0, left_out)
        and (earlier < later).all()
        and np.array_equal(heights, weights)
    ):
        raise rearranged()
