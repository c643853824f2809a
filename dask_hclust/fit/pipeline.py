"""One call's way from its input to its result."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr
from dask.system import CPU_COUNT

from dask_hclust.blocks.cancel import new_fit
from dask_hclust.blocks.progress import Progress
from dask_hclust.fit import reading
from dask_hclust.fit.by_groups import fit_by_groups
from dask_hclust.fit.by_pairs import fit_by_pairs
from dask_hclust.fit.checkpoint import Checkpoint
from dask_hclust.fit.dbscan_stages import fit_flat
from dask_hclust.fit.in_cells import fit_in_cells
from dask_hclust.fit.on_one_node import fit_on_one_node
from dask_hclust.fit.pacing import phase_costs
from dask_hclust.fit.recipe import Context, Outcome, Recipe
from dask_hclust.fit.resuming import Stages
from dask_hclust.fit.routes import choose_route
from dask_hclust.inputs.points import Points, Reading
from dask_hclust.inputs.reading import as_points
from dask_hclust.inputs.scales import with_scale
from dask_hclust.inputs.sources import share_options
from dask_hclust.inputs.units import require_metric_for_degrees
from dask_hclust.inputs.weights import with_counts
from dask_hclust.metrics import PRECOMPUTED, Metric, get_metric, in_box
from dask_hclust.options import InputOptions, RunOptions, in_units
from dask_hclust.result.backing import as_lazy
from dask_hclust.result.build import make_result
from dask_hclust.result.groups import with_keys
from dask_hclust.result.schema import INPUTS, VARIABLES, claim, in_weights
from dask_hclust.kernels.runtime.cache import code_digest, is_cold
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.norms import NORMS
from dask_hclust.store import check_target, open_result, save_result

StorageOptions = Mapping[str, Any] | None


def fit(data: Any, how: InputOptions, recipe: Recipe, run: RunOptions) -> xr.Dataset:
    """None of the fit's threads, tasks or progress lines outlives the call."""
    for_input, for_store = share_options(how.storage_options, data, run.store)
    points, metric, recipe = prepare(data, how._replace(storage_options=for_input), recipe)
    saving: dict[str, Any] = {
        "overwrite": run.overwrite,
        "source": points.source,
        "storage_options": for_store,
    }
    attributes = {**recipe.parameters, **metric.attributes(), **points.attributes()}
    store = None
    if run.store is not None:
        store = check_target(run.store, known=_known(points, attributes), **saving)
    with (
        Progress(run.progress) as phases,
        Pool(run.n_threads or CPU_COUNT, phases.advance) as pool,
        contextlib.ExitStack() as cleanup,
        new_fit() as token,
    ):
        context = Context(pool, phases, token, points, metric, recipe, run, cleanup)
        if metric.by_pairs or points.sparse is not None:
            outcome = fit_by_pairs(context)
        elif points.groups is not None:
            outcome = fit_by_groups(context, points.groups)
        else:
            outcome = _fit_by_search(context, attributes, store, for_store)
        attributes |= outcome.attributes
        attributes["seconds"] = {name: round(time, 6) for name, time in phases.seconds.items()}
        with phases.phase("result" if store is None else "save"):
            result = _deliver(context, outcome._replace(attributes=attributes), store, saving)
    result.encoding[INPUTS] = points.source
    return result


@new_fit()
def prepare(data: Any, how: InputOptions, recipe: Recipe) -> tuple[Points, Metric, Recipe]:
    """With the weights, and min_samples, as whole counts."""
    if (min_samples := recipe.request.min_samples) > reading.MOST_SAMPLES:
        raise ValueError(f"min_samples must be at most {reading.MOST_SAMPLES}, not {min_samples}.")
    metric = get_metric(how.metric, how.metric_params)
    if metric.name == PRECOMPUTED and how.by is not None:
        raise ValueError(
            "by cannot be combined with metric='precomputed'. Fit each group's own rows and "
            "columns of the matrix, or pass the points themselves."
        )
    points = as_points(
        data,
        metric=metric,
        feature_dim=how.feature_dim,
        sample_weight=how.sample_weight,
        columns=how.columns,
        storage_options=how.storage_options,
        read_options=how.read_options,
        times=how.scale is not None,
        by=how.by,
    )
    if how.metric is None:
        require_metric_for_degrees(points)
    if metric.name == PRECOMPUTED:  # its columns are no features
        points = replace(points, reading=Reading())
    metric = in_box(metric, how.boxsize, points.n_features)
    if metric.norm not in NORMS and not recipe.request.on_main_path:
        option = "boxsize" if metric.norm.periods else "this p of metric='minkowski'"
        raise ValueError(f"{recipe.other_method} cannot be combined with {option}. Leave it out.")
    metric = with_scale(metric, how.scale, points)
    points = with_counts(points, min_samples)
    request = recipe.request._replace(min_samples=in_units(min_samples, points.weight_unit))
    return points, metric, recipe._replace(request=request)


def _known(points: Points, attributes: dict[str, Any]) -> xr.Dataset:
    """What a result has before its fit, so that a store can refuse it at once."""
    known = xr.Dataset(coords=claim(points.grid).coords, attrs=attributes)
    return known if points.groups is None else with_keys(known, points.groups.keys)


def _fit_by_search(
    context: Context, parameters: dict[str, Any], store: Any, storage_options: StorageOptions
) -> Outcome:
    recipe, phases = context.recipe, context.phases
    with phases.phase("read"):
        source = reading.open_source(context)
        route = choose_route(context, source.n_rows, partial(reading.usable_share, context, source))
        phases.expect(phase_costs(context, route))
        if context.points.lazy or route.stays_in_cells:
            context.runner.use_files(route.through_files)
            if is_cold():
                phases.explain_compile()  # the workers cannot say so themselves
        read = reading.read_points(context, source, spread=route.stays_in_cells)
    start = reading.start_row(read.census, recipe.request.start)
    attributes: dict[str, Any] = read.census.findings.attributes()
    checkpoint = None
    if recipe.spans:
        attributes["start"] = start
        # Positions in the k-d tree hold only for the kernels that built it.
        key = (
            parameters
            | attributes
            | {"weights": read.census.weight_digest, "kernels": code_digest()}
        )
        checkpoint = None if store is None else Checkpoint(store, key, storage_options)
    stages = Stages(phases, checkpoint)

    if recipe.eps is not None:
        arrays = fit_flat(context, route, read, source.grid, recipe.eps)
    elif route.stays_in_cells:
        arrays = fit_in_cells(context, route, read, stages, start, source.grid)
    else:
        arrays = fit_on_one_node(context, route, read, stages, start)
    if route.stays_in_cells:
        attributes |= {"mst_on": "cells", "cell_size": route.largest_cell}
    return Outcome(source.grid, arrays, route.wanted, attributes | stages.attributes)


def _deliver(context: Context, outcome: Outcome, store: Any, saving: dict[str, Any]) -> xr.Dataset:
    grid, arrays, wanted, attributes = outcome
    kept = [name for name, entry in VARIABLES.items() if name in wanted or entry.is_table]
    kept_arrays = {name: arrays[name] for name in kept if name in arrays}
    labels, groups = arrays.get("labels"), context.points.groups
    kept_arrays |= {} if groups is None else {"point_group": groups.numbers}
    arrays.clear()
    kept_arrays = in_weights(kept_arrays, context.points.weight_unit)
    result = make_result(grid, kept_arrays, attributes, context.pool)
    if groups is not None:
        result = with_keys(result, groups.keys, labels, groups.numbers)
    del labels
    is_lazy = context.points.lazy or "cell_size" in attributes
    if store is not None:
        save_result(result, store, **saving)
    if not is_lazy:
        return result
    runner = context.runner
    if store is None:
        return as_lazy(
            result, grid, through_files=runner.client is not None and runner.is_on_this_host
        )
    runner.abandon()
    return open_result(store, storage_options=saving["storage_options"])
