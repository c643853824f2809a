"""The public estimates of what a fit will take, from its shape alone."""

from typing import Literal

from dask_hclust.blocks.sizing import longest_block
from dask_hclust.fit import memory
from dask_hclust.fit.request import chosen_variables
from dask_hclust.metrics import Metric, get_metric
from dask_hclust.options import MetricName, RunOptions, VariableNames, one_of, whole_number
from dask_hclust.parameters import described
from dask_hclust.result.schema import OF_HDBSCAN, PER_EDGE


@described
def estimate_memory(
    n_rows: int,
    n_features: int,
    *,
    metric: MetricName = "euclidean",
    mst_on: Literal["client", "cells"] = "client",
    memory_limit: int | str | None = None,
    variables: VariableNames = None,
    min_cluster_size: int = 5,
) -> int:
    """The peak bytes of `hdbscan` in one process, for points of this shape.

    Parameters
    ----------
    metric
        The metric of the fit. There is no estimate for one that needs no k-d tree.
    mst_on
        With "client", for a float64 array in memory, the array included. With "cells", for the
        process that needs the most, which is usually the caller, as it joins the cells.
    memory_limit
        With "cells", the room for one cell, such as "2GiB". Smaller cells have more border.
    variables, min_cluster_size
        With "cells", those of the fit. Small clusters make a large condensed tree.

    Examples
    --------
    >>> import dask_hclust as dh
    >>> round(dh.estimate_memory(10**9, 2, mst_on="cells") / 2**30)
    3
    """
    size = _size(n_rows, n_features, metric)
    min_size = whole_number("min_cluster_size", min_cluster_size, 2)
    if one_of("mst_on", mst_on, ("client", "cells")) == "client":
        if memory_limit is not None or variables is not None or min_size != 5:
            raise ValueError(
                "memory_limit, variables and min_cluster_size change the estimate only with "
                "mst_on='cells'."
            )
        copies = _shape_of(metric).embeds
        return 8 * size.n_rows * n_features + memory.in_memory_bytes(size, copies)
    room, wanted = RunOptions(memory_limit=memory_limit).memory_limit, _kept_in_cells(variables)
    room = room if isinstance(room, int) else 2**62
    cell = min(longest_block(room, memory.cell_bytes(size.n_axes, wanted)), size.n_rows)
    return max(
        cell * memory.job_bytes(size.n_axes, wanted, min_size),
        memory.skeleton_bytes(memory.expected_items(size, cell), size.n_axes),
        memory.crown_bytes(size, min_size),
    )


@described
def estimate_scratch(
    n_rows: int,
    n_features: int,
    *,
    metric: MetricName = "euclidean",
    variables: VariableNames = None,
    min_cluster_size: int = 5,
) -> int:
    """The peak bytes that `hdbscan` keeps between the stages of a fit in cells.

    They are in `hclust.scratch`, the store or Dask's temporary directory, or else in the memory and
    on the disks of remote workers.

    Parameters
    ----------
    metric
        The metric of the fit. There is no estimate for one that needs no k-d tree.

    Examples
    --------
    >>> import dask_hclust as dh
    >>> round(dh.estimate_scratch(10**9, 2, variables=["labels"]) / 2**30)
    46
    """
    min_size = whole_number("min_cluster_size", min_cluster_size, 2)
    size = _size(n_rows, n_features, metric)
    return memory.scratch_bytes(size, _kept_in_cells(variables), min_size)


def _kept_in_cells(variables: VariableNames) -> frozenset[str]:
    chosen = chosen_variables("hdbscan", variables) or OF_HDBSCAN - PER_EDGE | {"predecessor"}
    return chosen - {"sample_weight"}


def _size(n_rows: int, n_features: int, metric: MetricName) -> memory.Size:
    n_rows = whole_number("n_rows", n_rows, 1)
    n_axes = _shape_of(metric).embedded_features(whole_number("n_features", n_features, 1))
    return memory.Size(n_rows, n_rows, n_axes)


def _shape_of(metric: MetricName) -> Metric:
    """A metric that takes as much memory, and needs no parameters."""
    found = get_metric("cosine" if metric in ("seuclidean", "mahalanobis") else metric)
    if found.by_pairs:
        raise ValueError(f"There is no estimate for metric={metric!r}, which needs no k-d tree.")
    return found
