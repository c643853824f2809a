"""`select` and `sweep`: other clusters from the same tree."""

import enum
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from dask_hclust.cells.clusters import SpreadPlot, find_clusters, scores_by_row
from dask_hclust.fit.variables import table_arrays
from dask_hclust.hierarchy.scores import Scores
from dask_hclust.options import SelectionOptions
from dask_hclust.result.building import ANSWER, make_answer, make_result
from dask_hclust.result.loading import backed_like
from dask_hclust.result.schema import NUMBERED, VARIABLES, attributes_of, in_weights
from dask_hclust.result.spreading import Workspace, open_workspace, read_plot

# For a result that has no selection yet; they are those of `hdbscan`.
_DEFAULTS = SelectionOptions(5, "eom", 0.0, None, False).attributes()
_SWEPT = "min_cluster_size"
_EPSILONS = ("cluster_selection_epsilon", "cluster_selection_epsilon_max")


class Keep(enum.Enum):
    """The default of an option for which None is a value."""

    KEEP = enum.auto()

    def __repr__(self) -> str:
        return "<as in the result>"


def options_of(result: xr.Dataset, **given: Any) -> SelectionOptions:
    kept = {name: result.attrs.get(name, default) for name, default in _DEFAULTS.items()}
    changed = {name: value for name, value in given.items() if value is not Keep.KEEP}
    # A number of clusters takes the place of the result's epsilons, and they take its place.
    if changed.get("n_clusters") is not None:
        kept |= {name: _DEFAULTS[name] for name in _EPSILONS}
    elif changed.keys() & _EPSILONS:
        kept["n_clusters"] = None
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


def select(result: xr.Dataset, options: SelectionOptions) -> xr.Dataset:
    """A new result, which shares with the old one all that no selection changes."""
    with open_workspace(result) as space:
        arrays = _cluster_arrays(space, read_plot(space), options, Scores._fields)
    arrays = in_weights(arrays, space.unit)
    fresh = make_result(space.grid, arrays, {"metric": result.attrs.get("metric")})
    fresh = backed_like(result, fresh, space.grid)
    # Whatever lies along the old clusters, a user's own variables too, describes them only.
    kept = result.drop_dims(NUMBERED, errors="ignore").assign_attrs(options.attributes())
    recorded = result.attrs.get("digests", {})
    kept.attrs["digests"] = fresh.attrs["digests"] | {
        name: recorded[name] for name in recorded if not VARIABLES[name].selected
    }
    numbers = {dim: fresh.variables[dim] for dim in NUMBERED}
    return kept.assign(fresh.data_vars.variables).assign_coords(numbers)


def sweep(result: xr.Dataset, steps: Sequence[SelectionOptions]) -> xr.Dataset:
    with open_workspace(result) as space:
        plot, grid, lines, sizes = read_plot(space), space.grid, [], []
        for options in steps:
            arrays = _cluster_arrays(space, plot, options, ["labels"])
            lines.append(make_answer(grid, {"labels": arrays["labels"]}, None)["labels"].data)
            sizes.append(arrays["cluster_size"])
    shared = steps[0].attributes()
    del shared[_SWEPT]
    labels = (_SWEPT, *grid.dims), np.stack(lines), attributes_of("labels", None), ANSWER
    table = {
        "n_clusters": np.array(list(map(len, sizes)), np.int32),
        "noise_share": [(plot.total - int(each.sum())) / plot.total for each in sizes],
    }
    # The table stays in memory, so that it shows when the dataset is printed.
    return (
        backed_like(result, xr.Dataset({"labels": labels}, grid.coords), grid)
        .assign({name: (_SWEPT, table[name], attributes_of(name, None)) for name in table})
        .assign_coords({_SWEPT: [step.min_cluster_size for step in steps]})
        .assign_attrs(shared)
    )


def _cluster_arrays(
    space: Workspace, plot: SpreadPlot, options: SelectionOptions, wanted: Collection[str]
) -> dict[str, Any]:
    clusters = find_clusters(space.runner, plot, options.rule(space.unit))
    scores = scores_by_row(space.runner, plot, clusters, wanted, {})
    return space.arrays(scores) | table_arrays(clusters.nodes, clusters.selection, options)
