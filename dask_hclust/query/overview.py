"""A result at a glance, and what to try next. It reads the tables, and no lazy rows."""

import reprlib
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dask_hclust.kernels.runtime.codes import NOISE
from dask_hclust.result.backing import load, nearest_data
from dask_hclust.result.build import ANSWER
from dask_hclust.result.folding import is_dask
from dask_hclust.result.read import grid_of, is_weighted, read, rearranged
from dask_hclust.result.schema import dtype_of, fitted_rows

_DOMINANT, _MOSTLY_NOISE = 0.9, 0.99  # shares of the points
_MOST_COUNTED = 1 << 25  # labels in memory
_MOST_LISTED = 8
_LIMITS = ("max_cluster_size", "cluster_selection_persistence", "cluster_selection_epsilon_max")
_PARAMETERS = (
    *("eps", "min_cluster_size", "min_samples"),
    *("metric", "metric_params", "scale", "boxsize", "by"),
    *("cluster_selection_method", "cluster_selection_epsilon", "n_clusters", *_LIMITS),
    *("allow_single_cluster", "resolution", "rho"),
)


class ClusterCensus(NamedTuple):
    """Sizes count sample weights."""

    sizes: np.ndarray  # descending
    total: float  # NaN if only a pass over the rows could tell
    has_left_out: bool = False  # whether the total may include such rows

    @property
    def noise(self) -> float:
        return max(self.total - self.sizes.sum(), 0)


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
        facts["features"] = _listed(list(result.attrs.get("features") or ()))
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


def take_census(result: xr.Dataset) -> ClusterCensus:
    sizes = _table(result, "cluster_size")
    if "node_size" in result.variables and result.sizes["node"]:
        return ClusterCensus(sizes, _table(result, "node_size")[0].item())
    labels, weights = (_at_hand(result, name) for name in ("labels", "sample_weight"))
    if labels is None or (is_weighted(result) and weights is None):
        total = np.nan if is_weighted(result) else fitted_rows(result.attrs) or np.nan
    else:
        is_usable = labels >= NOISE
        total = (is_usable.sum() if weights is None else weights.sum(where=is_usable)).item()
        if weights is None and np.count_nonzero(labels >= 0) != sizes.sum():
            total = np.nan
    # Rows and sizes disagree if the fit had weights, and did not keep them.
    return ClusterCensus(sizes, total if total >= sizes.sum() else np.nan, labels is None)


def _at_hand(result: xr.Dataset, name: str) -> np.ndarray | None:
    variable = result.variables.get(name)
    if variable is None or variable.size > _MOST_COUNTED:
        return None
    return None if is_dask(values := nearest_data(variable)) else values


def advice(result: xr.Dataset, census: ClusterCensus | None) -> list[str]:
    """Sentences on what to try, where the result is unlikely to be what was wanted."""
    attrs, sentences = result.attrs, []
    if census is not None:
        if not len(census.sizes) or census.noise >= _MOSTLY_NOISE * census.total:
            sentences += _against_noise(result, len(census.sizes))
        elif census.sizes[0] >= _DOMINANT * census.total and "by" not in attrs:
            sentences += _against_one_cluster(result, census)
    if ignored := list(attrs.get("ignored_columns", ())):
        sentences.append(
            f"Only latitude and longitude were measured, and not {_listed(ignored)}. To count "
            "time or height too, use metric='earth'."
        )
    return sentences


def _against_noise(result: xr.Dataset, n_clusters: int) -> list[str]:
    attrs, finding = result.attrs, "Nearly all is noise." if n_clusters else "All is noise."
    if attrs["method"] == "dbscan":
        return [finding, "Try a greater eps, or a lower min_samples."]
    if limits := [name for name in _LIMITS if attrs.get(name)]:
        return [finding, f"Try it without {' and '.join(limits)}."]
    whole = "a group" if "by" in attrs else "the data"
    single = f"If {whole} may be one cluster, set allow_single_cluster=True."
    return [finding, _try_smaller(result)] + [single] * (not attrs.get("allow_single_cluster"))


def _against_one_cluster(result: xr.Dataset, census: ClusterCensus) -> list[str]:
    attrs, largest = result.attrs, census.sizes[0]
    finding = f"One cluster holds {percent(largest / census.total)} of the points."
    joined = "If a background joins them, such as the ground in a scan, drop its rows first."
    if attrs["method"] == "dbscan":
        return [finding, "Try a lower eps to get its parts.", joined]
    if not _table(result, "node_split_distance")[_table(result, "cluster_node")[0]]:
        return [finding, "It has no parts that are large enough.", _try_smaller(result)]
    half = max(int(float(f"{largest / 2:.1g}")), attrs["min_cluster_size"])
    return [
        finding,
        f"For its parts, try max_cluster_size={half}, or cluster_selection_method='leaf' for the "
        "finest.",
        "In Python, select() does either without a new fit, and suggest() offers sizes.",
        joined,
    ]


def _try_smaller(result: xr.Dataset) -> str:
    size, samples = result.attrs["min_cluster_size"], result.attrs.get("min_samples", 1)
    lower = [f"min_cluster_size={max(size // 4, 2)}"] * (size > 2)
    lower += [f"min_samples={max(samples // 4, 2)}"] * (samples > 2)
    return f"Try lower values, such as {' and '.join(lower)}." if lower else "Check the features."


def _table(result: xr.Dataset, name: str) -> np.ndarray:
    if name in result.attrs.get("digests", ()):  # without one, the check would read every row
        return read(result, name)[0]
    return load(result.variables[name], dtype_of(name, result.attrs))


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
    listed = [
        f"{size:,.12g}" for size in np.append(sizes[:_MOST_LISTED], sizes[_MOST_LISTED:][-1:])
    ]
    if len(sizes) > len(listed):
        listed.insert(-1, "...")
    facts = {"clusters": f"{len(sizes):,}", "sizes": "; ".join(listed)}
    if not np.isnan(total):
        facts["noise"] = f"{census.noise:,.12g} ({percent(census.noise / total)})"
        facts["noise"] += ", with any rows that were left out" * census.has_left_out
    if "labels" in result.variables and not has_own_labels(result):
        facts["note"] = "These are the fit's clusters, and not the labels put in their place."
    return facts


def percent(share: float) -> str:
    """With enough digits to tell nearly none from none, and nearly all from all."""
    gap = min(share, 1 - share)
    return f"{share:.{1 if gap <= 0 else max(1, -2 - int(np.floor(np.log10(gap))))}%}"


def _listed(names: list[Any]) -> str:
    more = f" and {len(names) - _MOST_LISTED:,} more" * (len(names) > _MOST_LISTED)
    return ", ".join(repr(str(name)[:60]) for name in names[:_MOST_LISTED]) + more
