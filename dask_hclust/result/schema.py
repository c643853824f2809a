"""The variables of a result and of its answers. `docs/results.md` says what each means."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dask_hclust.inputs.points import Grid, free_name
from dask_hclust.kernels.labels import MEANINGS
from dask_hclust.kernels.runtime.arrays import index_type

ROWS = "<rows>"  # stands for the dimensions of the grid
INPUTS = "dask_hclust_inputs"  # a key of `encoding`: the places that the fit read
STAMP = "dask_hclust_stamp"  # another: what tells that files are still those that it read
_UNITS = {"great_circle": "m", "haversine": "rad"}
_CODES = "; ".join(f"{code}: {meaning}" for code, meaning in MEANINGS.items())


class Entry(NamedTuple):
    dims: tuple[str, ...]
    dtype: type
    long_name: str
    power: int = 0  # of the metric's unit: 1 for a distance, -1 for a level
    comment: str = ""
    selected: bool = False  # whether another selection of clusters changes it
    digested: bool = True  # false where nothing here reads it, to save the time
    weighs: bool = False  # whether it sums sample weights, and is float64 if those are fractions

    @property
    def per_point(self) -> bool:
        return ROWS in self.dims

    @property
    def is_table(self) -> bool:
        return self.dims in (("cluster",), ("node",))


_POINT, _CLUSTER, _NODE = (ROWS,), ("cluster",), ("node",)
_OF_THE_TREE = {
    "core_distances": Entry(_POINT, np.float64, "core distance", 1),
    "mst_edges": Entry(("edge", "end"), np.int32, "rows at the ends of a spanning tree edge"),
    "mst_weights": Entry(
        ("edge",), np.float64, "weight of a spanning tree edge", 1, digested=False
    ),
    "linkage": Entry(("merge", "field"), np.float64, "SciPy linkage matrix", digested=False),
    "ordering": Entry(("position",), np.int32, "row at a position of the reachability plot"),
    "reachability": Entry(_POINT, np.float64, "reachability distance", 1),
    "predecessor": Entry(
        _POINT, np.int32, "row from which the ordering reaches the point", comment="negative: none"
    ),
    "infinite_rows": Entry(("infinite",), np.int32, "row with an infinity"),
    "sample_weight": Entry(_POINT, np.int64, "sample weight", weighs=True),
    "point_group": Entry(_POINT, np.int32, "group of the point", comment="-1: no key"),
}
_OF_THE_SELECTION = {
    "labels": Entry(_POINT, np.int32, "cluster label", comment=_CODES),
    "is_core": Entry(_POINT, np.bool_, "core point of DBSCAN"),
    "probabilities": Entry(_POINT, np.float64, "strength of membership", digested=False),
    "outlier_scores": Entry(_POINT, np.float64, "GLOSH outlier score", digested=False),
    "leave_node": Entry(_POINT, np.int32, "last node that holds the point", comment="-1: none"),
    "leave_distance": Entry(_POINT, np.float64, "distance at which the point leaves its node", 1),
    "cluster_node": Entry(_CLUSTER, np.int32, "node of the cluster"),
    "cluster_size": Entry(_CLUSTER, np.int64, "points in the cluster", weighs=True),
    "cluster_stability": Entry(_CLUSTER, np.float64, "stability of the cluster", -1, weighs=True),
    "cluster_birth_distance": Entry(_CLUSTER, np.float64, "distance of the cluster's birth", 1),
    "node_parent": Entry(_NODE, np.int32, "parent of the node", comment="-1: none"),
    "node_size": Entry(_NODE, np.int64, "points in the node", weighs=True),
    "node_stability": Entry(_NODE, np.float64, "stability of the node", -1, weighs=True),
    "node_birth_distance": Entry(_NODE, np.float64, "distance of the node's birth", 1),
    "node_split_distance": Entry(_NODE, np.float64, "distance at which the node splits", 1),
    "node_last_distance": Entry(_NODE, np.float64, "least distance of leaving the node", 1),
    "node_label": Entry(_NODE, np.int32, "cluster that holds the node", comment="-1: none"),
}
VARIABLES = {name: entry._replace(selected=True) for name, entry in _OF_THE_SELECTION.items()}
VARIABLES |= _OF_THE_TREE
CORE = frozenset({"core_distances"})
TREE = frozenset({"mst_edges", "mst_weights"})
DENDROGRAM = frozenset({"linkage", "ordering", "reachability"})
PER_EDGE = TREE | {"linkage"}
OF_HDBSCAN = CORE | TREE | DENDROGRAM | {*_OF_THE_SELECTION, "sample_weight"} - {"is_core"}
# Dimensions whose numbers other variables refer to. As coordinates they survive sorting.
NUMBERED = {"cluster": "cluster label", "node": "node of the condensed tree"}
ENTRIES = VARIABLES | {
    "distances": Entry(_POINT, np.float64, "distance to the nearest point in a cluster", 1),
    "membership": Entry((ROWS, "cluster"), np.float64, "share of membership"),
    "n_clusters": Entry((), np.int32, "number of clusters"),
    "noise_share": Entry((), np.float64, "share of the points that are noise"),
    "largest_share": Entry((), np.float64, "share of the points in the largest cluster"),
    "validity": Entry((), np.float64, "relative validity"),
}

_OF_ROW_NUMBERS = ("mst_edges", "ordering", "predecessor", "infinite_rows")
_RESERVED = {*VARIABLES, *(dim for entry in VARIABLES.values() for dim in entry.dims)}
_RESERVED_PREFIXES = ("cluster_", "node_", "leave_", "sample_weight")  # with room for new ones


def fitted_rows(attributes: Mapping[Any, Any]) -> int | None:
    rows, _, _ = attributes.get("fingerprint", "").partition("x")
    return int(rows) if rows.isdigit() else None


def dtype_of(name: str, attributes: Mapping[Any, Any]) -> type:
    entry = VARIABLES[name]
    if name in _OF_ROW_NUMBERS:
        return index_type(fitted_rows(attributes) or 0)
    return np.float64 if entry.weighs and "weight_unit" in attributes else entry.dtype


def units_of(metric: str | None) -> str | None:
    return _UNITS.get(metric or "")


def attributes_of(name: str, metric: str | None) -> dict[str, str]:
    """Text only, which every file format keeps."""
    entry, unit = ENTRIES[name], units_of(metric)
    units = unit and {0: "", 1: unit, -1: f"{unit}-1"}[entry.power]
    attributes = {"long_name": entry.long_name, "units": units, "comment": entry.comment}
    return {key: text for key, text in attributes.items() if text}


def key_names(dim: str, keys: list[str]) -> list[str]:
    """The coordinates that hold the keys of `by`, along "by_group" or "cluster"."""
    prefix = {"by_group": "group_key", "cluster": "cluster_group"}[dim]
    return [f"{prefix}_{key}" for key in keys] if keys[1:] else [prefix]


def claim(grid: Grid, further: Collection[str] = ()) -> Grid:
    """The grid without the names that a result uses, or the `further` ones: they get a prefix."""
    for dim in filter(_is_reserved, grid.dims):
        raise ValueError(
            f"The result cannot have the input's dimension {dim!r}, a name that it uses itself. "
            f"Rename it first. In Python, use .rename({{{dim!r}: 'input_{dim}'}})."
        )
    taken = [*grid.coords, *grid.dims]
    for name in dict.fromkeys(own for own in taken if _is_reserved(own) or own in further):
        free = free_name(f"input_{name}", [*grid.coords, *grid.dims])
        coords = xr.Dataset(coords=grid.coords)
        coords = coords.rename({name: free}) if name in grid.coords else coords
        dims = tuple(free if dim == name else dim for dim in grid.dims)
        grid = replace(grid, dims=dims, coords=coords.coords)
    return grid


def _is_reserved(name: Hashable) -> bool:
    return name in _RESERVED or str(name).startswith(_RESERVED_PREFIXES)
