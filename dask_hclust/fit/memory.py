"""How much memory and scratch disk a fit takes, and refusing one that cannot fit."""

import contextlib
import math
from collections.abc import Collection
from typing import Literal, NamedTuple

import numpy as np

from dask_hclust.blocks.runner import WORKER_SHARE, Worker, longest_block
from dask_hclust.fit.request import chosen_variables
from dask_hclust.kernels.runtime.arrays import MOST_AT_ONCE, index_type
from dask_hclust.kernels.runtime.system import readable, require_free
from dask_hclust.metrics import Metric, get_metric
from dask_hclust.options import MetricName, RunOptions, VariableNames, one_of, whole_number
from dask_hclust.parameters import described
from dask_hclust.result.schema import OF_HDBSCAN, PER_EDGE, VARIABLES

# In bytes, beside copies of the coordinates. `bench.scale memory` and `estimates` check them.
_SEARCH_PER_POINT, _SPANNING_PER_POINT, _SKELETON_PER_ITEM = 24, 60, 130
_LISTS_PER_POINT = 40, 68  # of neighbours, which are longer from four axes on
_RESULT_PER_ROW, _RESULT_PER_POINT = 56, 66
_CROWN_PER_NODE, _OF_THE_LINKAGE = 240, 195
_UNDER_WAY = 1.08  # for the jobs whose inputs and outputs are both there
_FIXED = 16 << 20
_BOXES = 0.28  # the k-d tree's, as a share of the coordinates
_FEWEST_SKETCHED_AXES, _LONGEST_HEAD, _WAITING_PER_POINT = 32, 134, 512
# A cell's items: a few for its inside, and the points within so many spacings of a shared face.
_INNER_ITEMS, FEWEST_LAYERS = 0.002, 1.2


class Size(NamedTuple):
    n_rows: int
    n_points: int  # the usable rows
    n_axes: int


def search_bytes(size: Size, copies: float) -> int:
    """For a process that builds the k-d tree while it holds some more `copies` of the points."""
    return _with_points(size, 1 + 2 * _BOXES + copies, _SEARCH_PER_POINT) + 16 * size.n_rows


def spanning_bytes(size: Size, from_cells: bool) -> int:
    """For the process that finds the spanning tree. Cells are copied as they are joined."""
    listing = _SPANNING_PER_POINT + _LISTS_PER_POINT[size.n_axes > 3]
    joining = _with_points(size, (1 + _BOXES) * (1 + from_cells), _SPANNING_PER_POINT)
    return max(joining, _with_points(size, 1 + _BOXES, listing))


def result_bytes(size: Size) -> int:
    """For the calling process, while it builds the hierarchy and holds the result."""
    return size.n_rows * _RESULT_PER_ROW + size.n_points * _RESULT_PER_POINT + _FIXED


def in_memory_bytes(size: Size, copies: float) -> int:
    """For a whole fit of an array in memory, beside the array."""
    return max(search_bytes(size, copies), spanning_bytes(size, False), result_bytes(size))


def sweep_bytes(size: Size, n_trees: int) -> int:
    """For a sweep in one process, whose k-d tree and core keys stay while each tree is made."""
    later = spanning_bytes(size, from_cells=False) + result_bytes(size) // 2
    return max(search_bytes(size, 1), later) + 8 * n_trees * size.n_rows


def job_bytes(n_axes: int, wanted: Collection[str], min_size: float) -> int:
    """For each point of a cell, at the peak of any job."""
    searching = 29 * n_axes + 40 + 8 * n_axes * _sketches(n_axes)
    scoring = _bytes_by_row(wanted) * (1 + 4 / max(min_size, 4)) + 55
    return int(max(searching, scoring, _OF_THE_LINKAGE * ("linkage" in wanted)))


def cell_bytes(n_axes: int, wanted: Collection[str] = ()) -> int:
    """As `job_bytes`, with room to spare, for choosing the size of the cells."""
    spare = 13 * n_axes + 110 + int(8 * n_axes * _sketches(n_axes))
    return max(job_bytes(n_axes, wanted, 0), spare)


def expected_items(size: Size, largest_cell: int, layers: float | None = None) -> int:
    """In the skeleton, from the surface of even cells. By default, for evenly spread points."""
    layers = layers or (3.7 if size.n_axes <= 3 else 3.0)
    n_cells = -(-size.n_points // largest_cell)
    if n_cells < 2:
        return 0
    n_cuts = min(size.n_axes, math.ceil(math.log2(n_cells)))
    faces = 2 * n_cuts * (1 - n_cells ** (-1 / n_cuts))  # of an average cell, shared with another
    inside = max(1 - layers / (size.n_points / n_cells) ** (1 / size.n_axes), 0.0) ** faces
    return int(size.n_points * min(_INNER_ITEMS + 1 - inside, 1))


def skeleton_bytes(n_items: int, n_axes: int) -> int:
    return _with_points(Size(n_items, n_items, n_axes), 3.4, _SKELETON_PER_ITEM)


def crown_bytes(size: Size, min_size: float) -> int:
    """For the caller of a fit in cells, while it selects in the top of the condensed tree."""
    n_nodes = size.n_points * (0.056 if size.n_axes <= 2 else 0.112) / min_size
    return int(n_nodes * _CROWN_PER_NODE)


def scratch_bytes(size: Size, wanted: Collection[str], min_size: float = math.inf) -> int:
    """On disk or in the workers, at the peak of a fit in cells."""
    n_points, point = size.n_points, 8 * size.n_axes
    items = expected_items(size, longest_block(2**62, 1)) * (point + 50)
    spanning = max(n_points * (point + 28) + items, n_points * (point * (1 + _BOXES) + 16))
    edges = 92 if "linkage" in wanted else 40 if {"mst_edges", "mst_weights"} & {*wanted} else 0
    scoring = n_points * (20 + 30 / min_size + edges) + size.n_rows * _bytes_by_row(wanted)
    wider = 8 * n_points * (index_type(size.n_rows) != np.int32)
    return int(max(_UNDER_WAY * spanning, scoring) + size.n_rows + wider)


def _bytes_by_row(wanted: Collection[str]) -> int:
    return sum(np.dtype(VARIABLES[n].dtype).itemsize for n in wanted if VARIABLES[n].per_point)


def require_memory(
    needed: int, limit: int | str | None, worker: Worker | None = None, subject: str = "The fit"
) -> None:
    """`worker` is None for this process."""
    remedies = "cluster fewer rows, or pass memory_limit=None to try anyway"
    if limit is None:
        return
    if isinstance(limit, int):
        available, source, remedy = limit, "memory_limit allows", "Raise that limit"
    elif worker is None:
        return require_free(needed, subject, remedies)
    else:
        available = int(WORKER_SHARE * worker.memory_limit) or needed
        source = f"its memory limit is {readable(worker.memory_limit)}, of which Dask lets it use"
        remedy = "Give one worker more memory"
    if needed <= available:
        return
    where = "this process"
    if worker is not None:
        where, remedy = f"worker {worker.address}", f"{remedy}, pass mst_on='client' or 'cells'"
    raise MemoryError(
        f"{subject} needs about {readable(needed)} in {where}, and {source} {readable(available)}. "
        f"{remedy}, {remedies}."
    )


def has_room(needed: int, limit: int | str | None) -> bool:
    """In this process."""
    with contextlib.suppress(MemoryError):
        require_memory(needed, limit)
        return True
    return False


def admit_worker(size: Size, limit: int | str | None, worker: Worker) -> None:
    require_memory(spanning_bytes(size, from_cells=True), limit, worker)


def admit_skeleton(n_axes: int, limit: int | str | None, n_items: int) -> None:
    try:
        if n_items > MOST_AT_ONCE:
            raise MemoryError(f"One process joins at most {MOST_AT_ONCE:,} points of borders.")
        require_memory(skeleton_bytes(n_items, n_axes), limit, subject="Joining the cells")
    except MemoryError as error:
        raise MemoryError(
            f"{error} The borders of the cells hold {n_items:,} points or more: fewer features, "
            "or more memory for each worker, make them smaller."
        ) from None


def _sketches(n_axes: int) -> float:
    """The sieve's copies: one by row, two as shorts with the principal axes, and its lists."""
    copies = 1.5 + min(_LONGEST_HEAD / n_axes, 0.8) / 2 + _WAITING_PER_POINT / (8 * n_axes)
    return copies * (n_axes >= _FEWEST_SKETCHED_AXES)


def _with_points(size: Size, copies: float, per_point: int) -> int:
    copies += _sketches(size.n_axes)
    return int(size.n_points * (copies * 8 * size.n_axes + per_point)) + _FIXED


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
        return 8 * size.n_rows * n_features + in_memory_bytes(size, copies)
    room, wanted = RunOptions(memory_limit=memory_limit).memory_limit, _kept_in_cells(variables)
    room = room if isinstance(room, int) else 2**62
    cell = min(longest_block(room, cell_bytes(size.n_axes, wanted)), size.n_rows)
    return max(
        cell * job_bytes(size.n_axes, wanted, min_size),
        skeleton_bytes(expected_items(size, cell), size.n_axes),
        crown_bytes(size, min_size),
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
    return scratch_bytes(size, _kept_in_cells(variables), min_size)


def _kept_in_cells(variables: VariableNames) -> frozenset[str]:
    chosen = chosen_variables("hdbscan", variables) or OF_HDBSCAN - PER_EDGE | {"predecessor"}
    return chosen - {"sample_weight"}


def _size(n_rows: int, n_features: int, metric: MetricName) -> Size:
    n_rows = whole_number("n_rows", n_rows, 1)
    n_axes = _shape_of(metric).embedded_features(whole_number("n_features", n_features, 1))
    return Size(n_rows, n_rows, n_axes)


def _shape_of(metric: MetricName) -> Metric:
    """A metric that takes as much memory, and needs no parameters."""
    found = get_metric("cosine" if metric in ("seuclidean", "mahalanobis") else metric)
    if found.by_pairs:
        raise ValueError(f"There is no estimate for metric={metric!r}, which needs no k-d tree.")
    return found
