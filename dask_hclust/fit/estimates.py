"""The public estimates of what a fit will take, from its shape alone."""

from typing import Literal

from dask_hclust.blocks.runner import longest_block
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

    Examples
    --------
    >>> import dask_hclust as dh
    >>> round(dh.estimate_memory(10**9, 2, mst_on="cells") / 2**30)
    2
    """
    size = _size(n_rows, n_features, metric)
    if one_of("mst_on", mst_on, ("client", "cells")) == "client":
        if memory_limit is not None:
            raise ValueError("memory_limit changes the estimate only with mst_on='cells'.")
        copies = _shape_of(metric).embeds
        return 8 * size.n_rows * n_features + memory.in_memory_bytes(size, copies)
    room, per_point = (
        RunOptions(memory_limit=memory_limit).memory_limit,
        memory.cell_bytes(size.n_axes),
    )
    cell = min(longest_block(room if isinstance(room, int) else 2**62, per_point), size.n_rows)
    n_items = memory.expected_items(size, cell, memory.USUAL_LAYERS)
    return max(cell * per_point, memory.skeleton_bytes(n_items, size.n_axes))


@described
def estimate_scratch(
    n_rows: int,
    n_features: int,
    *,
    metric: MetricName = "euclidean",
    variables: VariableNames = None,
) -> int:
    """The peak bytes that `hdbscan` keeps between the stages of a fit in cells.

    They are in Dask's temporary directory, or in the memory and on the disks of remote workers.

    Parameters
    ----------
    metric
        The metric of the fit. There is no estimate for one that needs no k-d tree.

    Examples
    --------
    >>> import dask_hclust as dh
    >>> round(dh.estimate_scratch(10**9, 2, variables=["labels"]) / 2**30)
    50
    """
    wanted = chosen_variables("hdbscan", variables) or OF_HDBSCAN - PER_EDGE | {"predecessor"}
    return memory.scratch_bytes(_size(n_rows, n_features, metric), wanted)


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
