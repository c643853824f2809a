"""A fit in which no process holds all the points, nor anything else that is as long."""

from functools import partial
from typing import Any

import numpy as np

from dask_hclust.stages import join as joining
from dask_hclust.stages.clusters import SpreadPlot, find_clusters, scores_by_row
from dask_hclust.blocks.exchange import scatter, take
from dask_hclust.stages.linkage import edge_variables
from dask_hclust.blocks.spreads import (
    Block,
    Spread,
    Table,
    even_bounds,
    hold,
    kept,
    lent_to_dask,
    map_blocks,
    regroup,
    sample,
)
from dask_hclust.fit import variables
from dask_hclust.fit.reading import Read
from dask_hclust.fit.recipe import DENDROGRAM, PER_EDGE, Context, Distances
from dask_hclust.fit.resuming import Stages
from dask_hclust.fit.routes import Route, admit_skeleton
from dask_hclust.fit.searching import search_in_cells
from dask_hclust.inputs.checks import warn_if_coarse
from dask_hclust.inputs.grid import Grid
from dask_hclust.result.build import spread_variables
from dask_hclust.kernels.runtime.codes import HAS_INFINITY
from dask_hclust.kernels.runtime.pool import Pool

_STAGE = "tree_of_cells"
_BY_ROW = {"reachability": "bars", "core_distances": "core"}


def fit_in_cells(
    context: Context, route: Route, read: Read, stages: Stages, start: int, grid: Grid
) -> dict[str, Any]:
    """Dask arrays over the workers' blocks, and NumPy arrays for the tables."""
    runner, wanted, selection = context.runner, route.wanted, context.recipe.selection
    with context.phases.phase("read"):
        by_row = regroup(runner, read.by_row, route.largest_cell)
    codes, weights, tables = by_row["codes"], by_row.get("weights"), {}
    found: Table = {}
    if context.recipe.spans:
        plot = _plot(context, route, read, stages, start)
    else:
        plot = _core_distances(context, route, read, stages)
    _warn_if_coarse(context, read, plot["bars" if context.recipe.spans else "core"])

    if wanted & PER_EDGE:
        with context.phases.phase("sort"):
            found |= edge_variables(runner, plot, codes, wanted, route.largest_cell)
    rows, more = plot["rows"], {name: plot[own] for name, own in _BY_ROW.items() if name in wanted}
    with context.phases.phase("clusters" if selection else "gather"):
        if selection is None:
            del plot
            found |= scatter(runner, more, rows, codes) if more else {}
        else:
            columns = {"bars": plot["bars"]}
            if weights is not None:
                columns |= take(runner, {"counts": weights}, rows) | {"core": plot["core"]}
            whole = SpreadPlot(rows, columns, read.census.weight, codes)
            clusters = find_clusters(runner, whole, selection.rule(context.points.weight_unit))
            columns.clear()
            del plot
            tables = variables.table_arrays(clusters.nodes, clusters.selection, selection)
            found |= scores_by_row(runner, whole, clusters, wanted, more)
        if "infinite_rows" in wanted and read.census.n_infinite:
            found["infinite_rows"] = Spread(map_blocks(runner, _infinite_rows, codes))
    found |= {"ordering": rows} | ({} if weights is None else {"sample_weight": weights})
    return tables | spread_variables(runner, {n: found[n] for n in found if n in wanted}, grid)


def _core_distances(context: Context, route: Route, read: Read, stages: Stages) -> Table:
    cells = search_in_cells(context, read, stages, route.largest_cell)
    pairs = zip(cells.branches, cells.core.blocks, strict=True)
    rows = [Block(cell.index, keys.length, np.empty(0, np.int32)) for cell, keys in pairs]
    core = map_blocks(context.runner, _as_distances, cells.core, context.core_distances)
    return {"rows": Spread(rows), "core": Spread(core)}


def _plot(context: Context, route: Route, read: Read, stages: Stages, start: int) -> Table:
    """By position: "rows", "bars", and what is needed of "core" and "parents".

    The positions are those of Prim's order, unless only the edges are wanted.
    """
    runner, phases, most = context.runner, context.phases, route.largest_cell
    in_order = context.recipe.selection is not None or bool(route.wanted & DENDROGRAM)
    with_core = "core_distances" in route.wanted or context.points.weights is not None
    names = ["rows", "bars", *["core"] * with_core, *["parents"] * ("mst_edges" in route.wanted)]
    bounds = even_bounds(runner, read.census.findings.n_usable, most)
    if saved := stages.resume_lazily(_STAGE, names, lambda array: hold(runner, array, bounds)):
        read.blocks.clear()
        return saved

    cells = search_in_cells(context, read, stages, most)
    with phases.phase("spanning tree"):
        outlined = joining.span_cells(runner, cells, context.recipe.k)
    with phases.phase("borders"):
        admit = partial(admit_skeleton, context)
        joined = joining.join(context.pool, runner, outlined, context.metric.norm, start, admit)
        del outlined
    with phases.phase("dendrogram"):
        distances = context.edge_distances, context.core_distances
        plot = joining.plot_cells(runner, joined, distances, names + ["keys"] * in_order)
        if not in_order:
            return plot
        plot = joining.merge_plots(runner, plot, most)
    stages.keep(_STAGE, lambda: {name: lent_to_dask(runner, own) for name, own in plot.items()})
    return plot


def _warn_if_coarse(context: Context, read: Read, distances: Spread) -> None:
    if context.points.single_precision:
        some = sample(context.runner, {"some": distances}, 4096)[1]["some"]
        warn_if_coarse(read.census.findings, context.metric, some[np.isfinite(some)])


def _as_distances(pool: Pool, _first: int, keys: np.ndarray, distances: Distances) -> Block:
    return kept(distances(pool, keys))


def _infinite_rows(_pool: Pool, first: int, codes: np.ndarray) -> Block:
    return kept((first + np.flatnonzero(codes == HAS_INFINITY)).astype(np.int32))
