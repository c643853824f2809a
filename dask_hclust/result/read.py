"""Reading a result, for queries, plots and `save`, after checking that it is as it was made.

Questions that follow its ordering get its variables in blocks. A result that this process can hold
is the case of one block, which all threads work on.
"""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from dask_hclust.blocks.cluster import open_runner
from dask_hclust.blocks.columns import (
    Arrays,
    Block,
    Blocks,
    Columns,
    each,
    even_bounds,
    kept,
    map_columns,
)
from dask_hclust.blocks.exchange import scatter, take
from dask_hclust.blocks.progress import Phases
from dask_hclust.blocks.runner import Inline, Runner, longest_block, task_room
from dask_hclust.blocks.scheduler import cancelling_on_error, local_pool
from dask_hclust.blocks.scratch import require_scratch
from dask_hclust.inputs.points import Grid
from dask_hclust.kernels.labels import HAS_INFINITY, HAS_NAN
from dask_hclust.kernels.runtime.arrays import gather, index_type, inverse_into
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.system import require_free
from dask_hclust.metrics import metric_of
from dask_hclust.result.backing import is_dask, load, nearest_data, room_here
from dask_hclust.result.build import ANSWER, as_arrays, digests_of, flat_rows, with_keys
from dask_hclust.result.schema import VARIABLES, dtype_of, fitted_rows, key_names
from dask_hclust.stages.ordering import Ordering
from dask_hclust.store.scratch import use_chosen_scratch

_EDGES_SAMPLED = 4096
SELECTION_BYTES_PER_ROW = 72  # at the peak of `select`, which takes the most
_JOB_BYTES_PER_ROW = 120
_SCRATCH_PER_ROW = 40  # bytes at the peak of a selection in blocks
_BY_POSITION = {"reachability": "bars", "sample_weight": "counts", "core_distances": "core"}
_PER_POINT = [name for name, entry in VARIABLES.items() if entry.per_point]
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
    rows = result.variables[names[0]]
    mapping = (rows.encoding | rows.attrs).get("grid_mapping")
    chunks = rows.chunks if dask.is_dask_collection(rows) else None
    return Grid(tuple(map(str, rows.dims)), rows.shape, result[names[0]].coords, chunks, mapping)


def is_large(result: xr.Dataset) -> bool:
    """Whether questions are answered block by block, as this process should not hold the rows."""
    rows = [result.variables[name] for name in _per_point(result)]
    if rows and index_type(rows[0].size) != np.int32:
        return True
    if not any(is_dask(nearest_data(variable)) for variable in rows):
        return False
    return "cell_size" in result.attrs or rows[0].size * SELECTION_BYTES_PER_ROW > room_here()


def widened_eps(result: xr.Dataset, eps: float) -> float:
    """The distance up to which points are `eps` apart, as `scale` or powers have rounded them."""
    rounding = result.attrs.get("scale_rounding", 0.0)
    is_rounded = rounding or result.attrs.get("metric") == "minkowski"
    return metric_of(result.attrs).widened(eps, rounding) if is_rounded else eps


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


def keys_of(result: xr.Dataset) -> dict[str, pd.Index]:
    """For each key of `by`, its value in each group."""
    keys = list(result.attrs["by"])
    names = key_names("by_group", keys)
    if missing := [name for name in names if name not in result.variables]:
        raise ValueError(f"This dataset has no {missing[0]}. Use the whole result of the fit.")
    columns = (result.variables[name].compute().data for name in names)
    return {
        key: pd.Index(column, tupleize_cols=False)
        for key, column in zip(keys, columns, strict=True)
    }


def with_cluster_keys(result: xr.Dataset) -> xr.Dataset:
    """The result with the key of each cluster's group, once clusters were selected anew."""
    if "by" not in result.attrs:
        return result
    return with_keys(result, keys_of(result), *read(result, "labels", "point_group", lazily=True))


def rearranged(name: str = "") -> ValueError:
    subject = f"its variable {name} is not as the fit made it" if name else "it is not whole"
    return ValueError(
        f"This result was sliced, transposed, sorted or edited: {subject}. Call the method on the "
        "result as it was returned, and rearrange the answer. Keep values of your own under "
        "another name, and write a rearranged result with xarray's to_zarr."
    )


def _per_point(result: xr.Dataset) -> list[str]:
    return [name for name in _PER_POINT if name in result.variables]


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
    """The check of a result without digests, as those of format 1 are.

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


@dataclass(frozen=True)
class ResultBlocks:
    """A result, and the runner that holds the blocks of its variables."""

    result: xr.Dataset
    runner: Runner
    is_large: bool
    longest: int  # of a block

    @property
    def grid(self) -> Grid:
        return grid_of(self.result)

    @property
    def unit(self) -> float | None:
        """Of the sample weights, if they are fractions."""
        return self.result.attrs.get("weight_unit")

    def read(self, *names: str) -> dict[str, Any]:
        return dict(zip(names, read(self.result, *names, lazily=self.is_large), strict=True))

    def bounds(self, length: int) -> np.ndarray:
        return even_bounds(self.runner, length, self.longest)

    def hold(self, array: Any) -> Blocks:
        return Blocks.of(self.runner, array, self.bounds(len(array)))

    def by_position(self, ordering: Blocks, by_row: Mapping[str, Any]) -> Columns:
        return take({name: self.hold(rows) for name, rows in by_row.items()}, ordering)

    def arrays(self, columns: Mapping[str, Any]) -> dict[str, Any]:
        """Variables for `make_answer`."""
        return as_arrays(columns, self.grid)


@contextlib.contextmanager
def in_blocks(result: xr.Dataset, bytes_per_row: int | None = None) -> Iterator[ResultBlocks]:
    """The result with a runner. Given a job's `bytes_per_row`, even a small one is cut up."""
    with cancelling_on_error():
        if not (bytes_per_row or is_large(result)):
            with local_pool() as pool:
                yield ResultBlocks(result, Inline(pool), False, 2**40)
            return
        with open_runner(None, Phases()) as runner:
            use_chosen_scratch(runner)
            runner.use_files(runner.shares_scratch)
            room = task_room(runner, runner.shares_scratch, None)
            longest = longest_block(room, bytes_per_row or _JOB_BYTES_PER_ROW)
            longest = min(longest, result.attrs.get("cell_size", longest))
            yield ResultBlocks(result, runner, True, longest)


@contextlib.contextmanager
def room_to_select(result: xr.Dataset) -> Iterator[ResultBlocks]:
    """The result in blocks, once it is plain that there is room to select clusters."""
    with in_blocks(result) as held:
        n_rows = result.variables["reachability"].size if "reachability" in result else 0
        if not held.is_large:
            remedy = "or save the result and ask what open_result gives, which works in blocks"
            require_free(n_rows * SELECTION_BYTES_PER_ROW, "Selecting clusters", remedy)
        elif held.runner.folder is not None:
            require_scratch(n_rows * _SCRATCH_PER_ROW, "Selecting clusters", held.runner.scratch)
        yield held


def read_ordering(held: ResultBlocks, with_predecessors: bool = False) -> Ordering:
    """The ordering, from which any clusters are made. A result may lack the predecessors."""
    runner, arrays = held.runner, held.read(*hierarchy_names(held.result))
    ordering = held.hold(arrays["ordering"])
    by_row = {own: arrays[name] for name, own in _BY_POSITION.items() if name in arrays}
    if "counts" in by_row:
        by_row["counts"] = as_counts(held.result, by_row["counts"])
    columns = held.by_position(ordering, by_row)
    weights, has_gaps = zip(*each(_survey, columns, ordering.starts), strict=True)

    bounds = held.bounds(len(arrays["reachability"]))
    if "infinite_rows" in arrays:
        codes = scatter({}, held.hold(arrays["infinite_rows"]), bounds, _codes)["codes"]
    else:
        codes = Blocks(
            runner, runner.map(_only_nan, [(length,) for length in np.diff(bounds).tolist()])
        )
    beside = {}
    if with_predecessors and {"mst_edges", "predecessor"} & {*held.result.variables}:
        beside = take(_predecessors(held, bounds), ordering)
    grouped = "by" in held.result.attrs
    return Ordering(ordering, columns, codes, sum(weights), any(has_gaps), grouped, beside)


def _predecessors(held: ResultBlocks, bounds: np.ndarray) -> Columns:
    """By row. An edge's second end is the one that the ordering reaches last."""
    if "predecessor" in held.result.variables:
        return {"predecessor": held.hold(held.read("predecessor")["predecessor"])}
    edges = held.hold(held.read("mst_edges")["mst_edges"])
    ends = map_columns(_ends, edges)
    return scatter({"predecessor": ends.pop("predecessor")}, ends.pop("row"), bounds)


def _ends(edges: np.ndarray) -> Arrays:
    return {"predecessor": edges[:, 0].copy(), "row": edges[:, 1].copy()}


def _survey(columns: Arrays, first: int) -> tuple[int, bool]:
    """The block's weight, and whether it has an infinite bar between the pieces of a forest."""
    heights = columns["bars"][0 if first else 1 :]
    if heights.min(initial=0) < 0:
        raise ValueError(
            "Clusters need distances, but this tree has a negative weight. Shift or clip the "
            "weights so that none is negative, and build it again."
        )
    weight = int(columns["counts"].sum()) if "counts" in columns else len(columns["bars"])
    return weight, bool(heights.max(initial=0) == np.inf)


def _only_nan(length: int) -> Block:
    return kept(np.full(length, HAS_NAN, np.int8))


def _codes(_columns: Arrays, place: np.ndarray) -> Arrays:
    return {"codes": np.where(place < 0, np.int8(HAS_NAN), np.int8(HAS_INFINITY))}
