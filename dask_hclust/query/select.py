"""`select` and `sweep`: other clusters from the same tree."""

import enum
from collections.abc import Iterable
from typing import Any

import xarray as xr

from dask_hclust.blocks.columns import release
from dask_hclust.kernels.hierarchy.scores import Scores
from dask_hclust.options import LEAST_AUTOMATIC_SIZE, SelectionOptions, each_once, is_automatic
from dask_hclust.result.backing import backed_like, is_lazy, room_here
from dask_hclust.result.build import make_result
from dask_hclust.result.read import (
    hierarchy_names,
    read_ordering,
    room_to_select,
    with_cluster_keys,
)
from dask_hclust.result.schema import INPUTS, NUMBERED, STAMP, VARIABLES
from dask_hclust.result.sweep import Sweep
from dask_hclust.stages.ordering import variables_of
from dask_hclust.stages.size import with_automatic_size

# For a result that has no selection yet; they are those of `hdbscan`.
_DEFAULTS = SelectionOptions(5, "eom", 0.0, None, False).attributes()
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


def select(result: xr.Dataset, min_cluster_size: Any, **given: Any) -> xr.Dataset:
    """A new result, which shares with the old one all that no selection changes."""
    chooses_size = is_automatic(min_cluster_size)
    least = LEAST_AUTOMATIC_SIZE if chooses_size else min_cluster_size
    options = options_of(result, min_cluster_size=least, **given)
    with room_to_select(result) as held:
        ordering = read_ordering(held)
        if chooses_size:
            min_samples = int(result.attrs.get("min_samples", 1))
            options = with_automatic_size(ordering.plot, options, min_samples, held.unit)
        found = variables_of(ordering, Scores._fields, options, held.unit)
        del found["ordering"], ordering
        fresh = make_result(
            held.grid, release(found), {"metric": result.attrs.get("metric")}, held.unit
        )
    fresh = backed_like(result, fresh, held.grid)
    attributes, recorded = result.attrs | options.attributes(), result.attrs.get("digests", {})
    if chooses_size:
        attributes["automatic_size"] = True
    elif min_cluster_size is not Keep.KEEP:
        attributes.pop("automatic_size", None)
    attributes["digests"] = fresh.attrs["digests"] | {
        name: recorded[name] for name in recorded if not VARIABLES[name].selected
    }
    # Whatever lies along the old clusters, a user's own variables too, describes them only.
    selected = result.drop_dims(NUMBERED, errors="ignore")
    selected.update({name: fresh.variables[name] for name in (*fresh.data_vars, *NUMBERED)})
    selected.attrs = attributes
    selected = with_cluster_keys(selected)
    selected.encoding |= {
        key: own for key, own in result.encoding.items() if key in (INPUTS, STAMP)
    }
    return selected


def sweep(result: xr.Dataset, sizes: Any, **given: Any) -> xr.Dataset:
    if not isinstance(sizes, Iterable) or isinstance(sizes, str):
        raise TypeError(
            f"min_cluster_size must be a list of sizes, not {sizes!r}. For one size, use select."
        )
    listed = each_once("min_cluster_size", sizes)
    steps = [options_of(result, min_cluster_size=size, **given) for size in listed]
    with room_to_select(result) as held:
        hierarchy_names(result)  # the refusal of what is no hierarchy says most
        swept = Sweep(held.grid, steps, None, is_lazy(result), room_here())
        swept.add(read_ordering(held, with_predecessors=True), held.unit)
    return swept.dataset({})
