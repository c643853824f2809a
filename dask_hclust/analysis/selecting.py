"""The options and the datasets of `select` and `sweep`."""

import enum
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dask_hclust.fit.variables import Arrays
from dask_hclust.options import SelectionOptions
from dask_hclust.result.building import ANSWER, make_result
from dask_hclust.result.loading import backed_like
from dask_hclust.result.reader import Hierarchy
from dask_hclust.result.schema import NUMBERED, VARIABLES, attributes_of
from dask_hclust.runtime.codes import NOISE

# For a result that has no selection yet; they are those of `hdbscan`.
_DEFAULTS = SelectionOptions(5, "eom", 0.0, None, False).attributes()
_SWEPT = "min_cluster_size"


class Keep(enum.Enum):
    """The default of an option for which None is a value."""

    KEEP = enum.auto()

    def __repr__(self) -> str:
        return "<as in the result>"


def options_of(result: xr.Dataset, **given: Any) -> SelectionOptions:
    kept = {name: result.attrs.get(name, default) for name, default in _DEFAULTS.items()}
    changed = {name: value for name, value in given.items() if value is not Keep.KEEP}
    return SelectionOptions(**(kept | changed))


def sweep_options(result: xr.Dataset, sizes: Any, **given: Any) -> list[SelectionOptions]:
    if not isinstance(sizes, Iterable) or isinstance(sizes, str):
        raise TypeError(
            f"min_cluster_size must be a list of sizes, not {sizes!r}. For one size, use select."
        )
    listed = sizes.tolist() if isinstance(sizes, np.ndarray) else list(sizes)
    steps = [options_of(result, min_cluster_size=size, **given) for size in listed]
    if not steps or len({step.min_cluster_size for step in steps}) < len(steps):
        raise ValueError(f"min_cluster_size must list sizes, each once, but is {listed}.")
    return steps


def with_selection(
    result: xr.Dataset, hierarchy: Hierarchy, arrays: Arrays, options: SelectionOptions
) -> xr.Dataset:
    """A new result, which shares with the old one all that no selection changes."""
    fresh = make_result(hierarchy.grid, arrays, {"metric": result.attrs.get("metric")})
    fresh = backed_like(result, fresh, hierarchy.grid)
    # Whatever lies along the old clusters, a user's own variables too, describes them only.
    kept = result.drop_dims(NUMBERED, errors="ignore").assign_attrs(options.attributes())
    recorded = result.attrs.get("digests", {})
    kept.attrs["digests"] = fresh.attrs["digests"] | {
        name: recorded[name] for name in recorded if not VARIABLES[name].selected
    }
    numbers = {dim: fresh.variables[dim] for dim in NUMBERED}
    return kept.assign(fresh.data_vars.variables).assign_coords(numbers)


def sweep_table(
    result: xr.Dataset, hierarchy: Hierarchy, steps: Sequence[SelectionOptions], labels: np.ndarray
) -> xr.Dataset:
    """`labels` has a line of all rows for each step."""
    grid, counts = hierarchy.grid, hierarchy.plot.counts
    if len(counts):
        noise = [counts[line[hierarchy.ordering] == NOISE].sum() / counts.sum() for line in labels]
    else:
        noise = [np.count_nonzero(line == NOISE) / len(hierarchy.ordering) for line in labels]
    shared = steps[0].attributes()
    del shared[_SWEPT]
    shape = len(steps), *result["reachability"].shape
    lines = (_SWEPT, *grid.dims), labels.reshape(shape), attributes_of("labels", None), ANSWER
    table = {"n_clusters": np.maximum(labels.max(axis=1) + 1, 0), "noise_share": noise}
    # The table stays in memory, so that it shows when the dataset is printed.
    return (
        backed_like(result, xr.Dataset({"labels": lines}, grid.coords), grid)
        .assign({name: (_SWEPT, table[name], attributes_of(name, None)) for name in table})
        .assign_coords({_SWEPT: [step.min_cluster_size for step in steps]})
        .assign_attrs(shared)
    )
