"""What to try where a result is unlikely to be what was wanted. It reads no lazy rows."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dask_hclust.kernels.labels import NOISE
from dask_hclust.result.backing import is_dask, load, nearest_data
from dask_hclust.result.read import is_weighted, read
from dask_hclust.result.schema import dtype_of, fitted_rows

MOST_LISTED = 8
LIMITS = ("max_cluster_size", "cluster_selection_persistence", "cluster_selection_epsilon_max")
_DOMINANT, _MOSTLY_NOISE = 0.9, 0.99  # shares of the points
# Chance makes clusters of a few times min_cluster_size. Dozens of those are fragments.
_MANY, _FEW_POINTS, _FEW_TIMES = 30, 50, 5
_MOST_COUNTED = 1 << 25  # labels in memory


class ClusterCensus(NamedTuple):
    """The sizes of the clusters, and of all the rows. Both count sample weights."""

    sizes: np.ndarray  # descending
    total: float  # NaN if only a pass over the rows could tell
    has_left_out: bool = False  # whether the total may include such rows

    @property
    def noise(self) -> float:
        return max(self.total - self.sizes.sum(), 0)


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
        elif len(census.sizes) >= _MANY * result.sizes.get("by_group", 1):
            sentences += _against_fragments(result, census.sizes)
    if ignored := list(attrs.get("ignored_columns", ())):
        sentences.append(
            f"Only latitude and longitude were measured, and not {listed(ignored)}. To count "
            "time or height too, use metric='earth' and name the features with columns=[...]."
        )
    return sentences


def _against_noise(result: xr.Dataset, n_clusters: int) -> list[str]:
    attrs, finding = result.attrs, "Nearly all is noise." if n_clusters else "All is noise."
    if attrs["method"] == "dbscan":
        return [finding, "Try a greater eps, or a lower min_samples."]
    if limits := [name for name in LIMITS if attrs.get(name)]:
        return [finding, f"Try it without {' and '.join(limits)}."]
    whole = "a group" if "by" in attrs else "the data"
    single = f"If {whole} may be one cluster, set allow_single_cluster=True."
    return [finding, _try_smaller(result)] + [single] * (not attrs.get("allow_single_cluster"))


def _against_fragments(result: xr.Dataset, sizes: np.ndarray) -> list[str]:
    attrs, median = result.attrs, sizes[len(sizes) // 2]
    least = attrs.get("min_cluster_size") or attrs["min_samples"]
    if median > min(_FEW_POINTS, _FEW_TIMES * least) or attrs.get("automatic_size"):
        return []
    finding = f"Half of the {len(sizes):,} clusters have {median:.4g} points or fewer."
    if attrs["method"] == "dbscan":
        drop = f"min_cluster_size={int(_FEW_TIMES * median) + 1}"
        return [finding, f"If those are fragments, try a greater eps, or drop them with {drop}."]
    return [
        finding,
        "If those are fragments, try min_cluster_size='auto'.",
        "In Python, select() takes that without a new fit.",
    ]


def _against_one_cluster(result: xr.Dataset, census: ClusterCensus) -> list[str]:
    attrs, largest = result.attrs, census.sizes[0]
    finding = f"One cluster holds {percent(largest / census.total)} of the points."
    joined = "If a background joins them, such as the ground in a scan, leave it out with where=."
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


def percent(share: float) -> str:
    """With enough digits to tell nearly none from none, and nearly all from all."""
    gap = min(share, 1 - share)
    return f"{share:.{1 if gap <= 0 else max(1, -2 - int(np.floor(np.log10(gap))))}%}"


def listed(names: list[Any]) -> str:
    more = f" and {len(names) - MOST_LISTED:,} more" * (len(names) > MOST_LISTED)
    return ", ".join(repr(str(name)[:60]) for name in names[:MOST_LISTED]) + more
