"""The options and the datasets of `select` and `sweep`."""

import enum
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dask_hclust.fit.variables import Arrays
from dask_hclust.options import SelectionOptions
from dask_hclust.result.loading import backed_like
from dask_hclust.result.reader import Hierarchy
from dask_hclust.result.schema import make_result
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
    fresh = backed_like(result, make_result(hierarchy.grid, arrays, {}))
    rows = result.variables["reachability"]
    if rows.chunks is not None and fresh.variables["labels"].chunks != rows.chunks:
        fresh = fresh.chunk(dict(rows.chunksizes))
    # Whatever lies along the old clusters, a user's own variables too, describes them only.
    kept = result.drop_dims(["cluster", "node"], errors="ignore")
    return kept.assign(fresh.data_vars.variables).assign_attrs(options.attributes())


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
    answer = xr.Dataset({"labels": ((_SWEPT, *grid.dims), labels.reshape(shape))}, grid.coords)
    # The table stays in memory, so that it shows when the dataset is printed.
    return (
        backed_like(result, answer)
        .assign(
            n_clusters=(_SWEPT, np.maximum(labels.max(axis=1) + 1, 0)),
            noise_share=(_SWEPT, noise),
        )
        .assign_coords({_SWEPT: [step.min_cluster_size for step in steps]})
        .assign_attrs(shared)
    )
