"""A result at a glance. It reads the tables, and no lazy rows."""

import reprlib
from typing import NamedTuple

import numpy as np
import xarray as xr

from dask_hclust.result.advice import (
    LIMITS,
    MOST_LISTED,
    ClusterCensus,
    advice,
    listed,
    percent,
    take_census,
)
from dask_hclust.result.build import ANSWER
from dask_hclust.result.read import grid_of, is_weighted, rearranged
from dask_hclust.result.schema import fitted_rows

_PARAMETERS = (
    *("eps", "min_cluster_size", "min_samples"),
    *("metric", "metric_params", "scale", "boxsize", "by", "where"),
    *("cluster_selection_method", "cluster_selection_epsilon", "n_clusters", *LIMITS),
    *("allow_single_cluster", "resolution", "rho"),
)


class Overview(NamedTuple):
    title: str
    facts: dict[str, str]
    census: ClusterCensus | None = None


def overview(result: xr.Dataset) -> Overview:
    """It never raises: what cannot be read becomes a note."""
    if "noise_share" in result.variables:
        compared = ", ".join(map(str, result.variables["noise_share"].dims))
        return Overview("A sweep", {"over": compared, "advice": "plot_sweep() draws its table."})
    if not isinstance(method := result.attrs.get("method"), str):
        return Overview("Not a fit's result", {"note": "It lacks the attributes that a fit gives."})
    facts, census = {}, None
    try:
        facts["parameters"] = ", ".join(
            f"{name}={reprlib.repr(value)}"
            for name in _PARAMETERS
            if (value := np.asarray(result.attrs.get(name), object).tolist())
        )
        if result.attrs.get("automatic_size"):
            facts["parameters"] = facts["parameters"].replace(",", " (auto),", 1)
        facts["features"] = listed(list(result.attrs.get("features") or ()))
        facts["rows"] = _rows(result)
        facts["groups"] = f"{result.sizes['by_group']:,}" if "by_group" in result.sizes else ""
        if "cluster_size" in result.variables:
            facts |= _clusters(result, census := take_census(result))
        elif "reachability" in result.variables:
            facts["clusters"] = "none chosen; select() or cut() gives them"
        facts["advice"] = " ".join(advice(result, census))
    except Exception as error:  # a dataset may have been changed in any way, and a store be gone
        facts["note"] = str(error) or type(error).__name__
    return Overview(f"Result of {method}", {k: text for k, text in facts.items() if text}, census)


def has_own_labels(result: xr.Dataset) -> bool:
    """Not so if an answer, such as `cut`'s, is in their place: the tables do not describe that."""
    return not ANSWER.items() <= result.variables["labels"].encoding.items()


def _rows(result: xr.Dataset) -> str:
    n_rows = fitted_rows(result.attrs)
    if not {"labels", "reachability", "core_distances"} & {*result.variables}:
        return f"{n_rows:,}" if n_rows else ""
    grid = grid_of(result)
    sizes = dict(zip(grid.dims, grid.shape or (), strict=True))
    if n_rows not in (None, size := int(np.prod([*sizes.values()]))):
        raise rearranged()
    dims = ", ".join(f"{dim}: {length:,}" for dim, length in sizes.items())
    return f"{size:,}" + f" ({dims})" * (len(sizes) > 1) + ", weighted" * is_weighted(result)


def _clusters(result: xr.Dataset, census: ClusterCensus) -> dict[str, str]:
    sizes, total = census.sizes, census.total
    shown = [f"{size:,.12g}" for size in np.append(sizes[:MOST_LISTED], sizes[MOST_LISTED:][-1:])]
    if len(sizes) > len(shown):
        shown.insert(-1, "...")
    facts = {"clusters": f"{len(sizes):,}", "sizes": "; ".join(shown)}
    if not np.isnan(total):
        facts["noise"] = f"{census.noise:,.12g} ({percent(census.noise / total)})"
        facts["noise"] += ", with any rows that were left out" * census.has_left_out
    if "labels" in result.variables and not has_own_labels(result):
        facts["note"] = "These are the fit's clusters, and not the labels put in their place."
    return facts
