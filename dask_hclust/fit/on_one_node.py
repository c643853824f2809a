"""A fit whose spanning tree one node finds, and whose result this process holds."""

import sys
from functools import partial

import numpy as np

from dask_hclust.fit.one_worker import span_here, span_on_worker
from dask_hclust.fit import variables
from dask_hclust.fit.memory import Size
from dask_hclust.fit.reading import Read
from dask_hclust.fit.recipe import Context
from dask_hclust.fit.resuming import Stages
from dask_hclust.fit.routes import Route, admit_worker
from dask_hclust.fit.searching import search_here, search_in_cells
from dask_hclust.fit.variables import Arrays
from dask_hclust.kernels.hierarchy.dendrogram import sort_edges
from dask_hclust.kernels.hierarchy.numbering import RowNumbers
from dask_hclust.kernels.hierarchy.rooting import RootedTree
from dask_hclust.inputs.checks import warn_if_coarse
from dask_hclust.inputs.points import computed
from dask_hclust.kernels.mst.spanning import Spanning, span
from dask_hclust.kernels.runtime.arrays import concatenate, kernel_ready


def fit_on_one_node(
    context: Context, route: Route, read: Read, stages: Stages, start: int
) -> Arrays:
    pool, phases, findings = context.pool, context.phases, read.census.findings
    numbers = RowNumbers(findings.n_rows, findings.left_out, findings.left_out_labels)
    wanted, arrays = route.wanted, {}
    if not context.recipe.spans:
        rows, core = _search(context, route, read, stages)
        core = context.core_distances(pool, core)
        _warn_if_coarse(context, read, core)
        return {"core_distances": numbers.by_row(pool, core, rows)}

    # The points and the k-d tree go here, before the result needs the room.
    parent, keys, rows, core = _span(context, route, read, stages, start)
    with phases.phase("sort"):
        if context.points.weights is not None:
            arrays["sample_weight"] = np.array(computed(context.points.weights))
        if "core_distances" in wanted or arrays:
            core = context.core_distances(pool, core)
            arrays["core_distances"] = numbers.by_row(pool, core, rows)
        weights, vertices = context.edge_distances(pool, keys), numbers.among_usable(pool, rows)
        del keys, core, rows
        ranked = [sort_edges(pool, RootedTree(parent, weights, vertices))]
        del parent, weights, vertices
    _warn_if_coarse(context, read, ranked[0].weights[:-1])
    return variables.tree_arrays(context, ranked, numbers, arrays, wanted)


def _search(
    context: Context, route: Route, read: Read, stages: Stages
) -> tuple[np.ndarray, np.ndarray]:
    """Rows and core keys, by position."""
    if not route.largest_cell:
        tree, core = search_here(context, read, stages)
        return tree.index, core[: len(tree.index)]
    cells = search_in_cells(context, read, stages, route.largest_cell)
    with context.phases.phase("gather"):
        handles = [cell.index for cell in cells.branches], [b.values for b in cells.core.blocks]
        rows, keys = (concatenate(context.pool, parts) for parts in context.runner.fetch(handles))
    return rows, keys


def _span(context: Context, route: Route, read: Read, stages: Stages, start: int) -> Spanning:
    if (saved := stages.resume("tree")) is not None:
        read.blocks.clear()
        return Spanning(**saved)
    pool, limit, worker = context.pool, context.run.memory_limit or sys.maxsize, route.worker
    max_bytes = limit if isinstance(limit, int) else (worker and worker.memory_limit) or None
    request = context.recipe.request._replace(start=start, max_bytes=max_bytes)
    if not route.largest_cell:
        tree, core = search_here(context, read, stages)
        with context.phases.phase("spanning tree"):
            spanning = span(pool, tree, core, request)
        del tree
    else:
        cells = search_in_cells(context, read, stages, route.largest_cell)
        if worker is None:
            spanning = span_here(pool, context.runner, cells, request)
        else:
            n_rows, n_points = read.census.findings[:2]
            admit = partial(admit_worker, context, Size(n_rows, n_points, context.n_axes))
            n_threads = context.run.n_threads
            spanning = span_on_worker(context.runner, cells, request, worker, admit, n_threads)
        del cells
    spanning = Spanning._make(map(kernel_ready, spanning))
    stages.keep("tree", spanning._asdict)
    return spanning


def _warn_if_coarse(context: Context, read: Read, distances: np.ndarray) -> None:
    if context.points.single_precision:
        warn_if_coarse(read.census.findings, context.metric, distances)
