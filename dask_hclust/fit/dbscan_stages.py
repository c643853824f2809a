"""DBSCAN's stages: in this process, or in cells."""

from functools import partial
from typing import Any

from dask_hclust.stages.dbscan import Density, label_cells
from dask_hclust.stages.core import deal_rows
from dask_hclust.blocks.spreads import regroup
from dask_hclust.fit import variables
from dask_hclust.fit.pacing import announce_quadratic
from dask_hclust.fit.reading import Read
from dask_hclust.fit.recipe import Context
from dask_hclust.fit.routes import Route
from dask_hclust.fit.searching import forecast_cells, tree_here
from dask_hclust.kernels.dbscan.cores import counting_seconds
from dask_hclust.kernels.dbscan.groups import find_groups
from dask_hclust.kernels.hierarchy.numbering import RowNumbers
from dask_hclust.inputs.grid import Grid
from dask_hclust.inputs.points import computed
from dask_hclust.kernels.mst.forecast import may_be_quadratic
from dask_hclust.result.build import spread_variables
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.plan import make_plan
from dask_hclust.kernels.spatial.tree import Tree

_PASSES = 2  # linking and the borders take about as long as counting
_LEAST_REFUSED = 1 << 22  # points in a cell and its halo


def fit_flat(context: Context, route: Route, read: Read, grid: Grid, eps: float) -> dict[str, Any]:
    eps = context.metric.widened(eps, read.census.findings.rounding)
    limit, k, phases = context.metric.largest_key(eps), context.recipe.k, context.phases
    if not route.stays_in_cells:
        tree, findings = tree_here(context, read), read.census.findings
        numbers = RowNumbers(findings.n_rows, findings.left_out, findings.left_out_labels)
        with phases.phase("clusters"):
            if may_be_quadratic(n_points := len(tree.index), context.n_axes):
                seconds = _PASSES * counting_seconds(tree, limit, k) / context.pool.n_threads
                announce_quadratic(context, n_points, seconds)
            groups, weights = find_groups(context.pool, tree, limit, k), context.points.weights
            return variables.group_arrays(
                context.pool, groups, tree.index, numbers, computed(weights)
            )

    runner, most = context.runner, route.largest_cell
    with phases.phase("k-d tree"):
        by_row, plan = regroup(runner, read.by_row, most), make_plan(*read.sample[:2])
        dealt = deal_rows(runner, read.blocks, read.lengths, plan, context.metric.norm, most)
    with phases.phase("clusters"):
        forecast_cells(context, dealt, partial(_seconds, limit=limit, k=k))
        room = max(2 * most, _LEAST_REFUSED) if context.run.memory_limit else 2**62
        found, sizes = label_cells(runner, dealt, Density(limit, k), by_row, room)
    found |= {"sample_weight": by_row["weights"]} if "weights" in by_row else {}
    kept = {name: spread for name, spread in found.items() if name in route.wanted}
    return {"cluster_size": sizes} | spread_variables(runner, kept, grid)


def _seconds(_pool: Pool, cell: Tree, *, n_points: int, limit: float, k: int) -> float:
    """Of one thread for all the cells, at least: their halos add to it."""
    return _PASSES * counting_seconds(cell, limit, k) * n_points / len(cell.index)
