"""One call's way from its input to its result."""

import contextlib
from collections.abc import Mapping
from functools import partial
from typing import Any

import xarray as xr
from dask.system import CPU_COUNT

from dask_hclust.execution.cancel import new_fit
from dask_hclust.execution.progress import Progress
from dask_hclust.fit import reading
from dask_hclust.fit.checkpoint import Checkpoint
from dask_hclust.fit.in_cells import fit_in_cells
from dask_hclust.fit.on_one_node import fit_on_one_node
from dask_hclust.fit.pacing import phase_costs
from dask_hclust.fit.recipe import Context, Recipe
from dask_hclust.fit.resuming import Stages
from dask_hclust.fit.routes import choose_route
from dask_hclust.inputs.convert import as_points
from dask_hclust.metrics import get_metric
from dask_hclust.options import InputOptions, RunOptions
from dask_hclust.result.backing import as_lazy
from dask_hclust.result.building import make_result
from dask_hclust.result.schema import VARIABLES
from dask_hclust.runtime.cache import code_digest, is_cold
from dask_hclust.runtime.pool import Pool
from dask_hclust.store import check_target, open_result, save_result

StorageOptions = Mapping[str, Any] | None


def fit(data: Any, how: InputOptions, recipe: Recipe, run: RunOptions) -> xr.Dataset:
    """None of the fit's threads, tasks or progress lines outlives the call."""
    if (min_samples := recipe.request.min_samples) > reading.MOST_SAMPLES:
        raise ValueError(f"min_samples must be at most {reading.MOST_SAMPLES}, not {min_samples}.")
    measure = get_metric(how.metric)
    for_store = how.storage_options if _is_url(run.store) else None
    for_input = how.storage_options if _is_url(data) or for_store is None else None
    points = as_points(
        data,
        metric=measure,
        feature_dim=how.feature_dim,
        sample_weight=how.sample_weight,
        columns=how.columns,
        storage_options=for_input,
    )
    with (
        Progress(run.progress) as phases,
        Pool(run.n_threads or CPU_COUNT, phases.advance) as pool,
        contextlib.ExitStack() as cleanup,
        new_fit() as token,
    ):
        context = Context(pool, phases, token, points, measure, recipe, run, cleanup)
        return _run(context, for_store)


def _run(context: Context, storage_options: StorageOptions) -> xr.Dataset:
    points, recipe, phases, store = (
        context.points,
        context.recipe,
        context.phases,
        context.run.store,
    )
    saving: dict[str, Any] = {"overwrite": context.run.overwrite, "source": points.source}
    saving["storage_options"] = storage_options
    store = store if store is None else check_target(store, **saving)

    with phases.phase("read"):
        source = reading.open_source(context)
        route = choose_route(context, source.n_rows, partial(reading.usable_share, context, source))
        phases.expect(phase_costs(context, route))
        is_lazy = points.lazy or route.stays_in_cells
        if is_lazy:
            context.runner.use_files(route.through_files)
            if is_cold():
                phases.explain_compile()  # the workers cannot say so themselves
        read = reading.read_points(context, source, spread=route.stays_in_cells)
    start = reading.start_row(read.census, recipe.request.start)
    attributes = {**recipe.parameters, "metric": context.metric.name, **points.attributes()}
    attributes["fingerprint"] = read.census.findings.fingerprint
    checkpoint = None
    if recipe.spans:
        attributes["start"] = start
        # Positions in the k-d tree hold only for the kernels that built it.
        key = attributes | {"weights": read.census.weight_digest, "kernels": code_digest()}
        checkpoint = None if store is None else Checkpoint(store, key, storage_options)
    stages = Stages(phases, checkpoint)

    if route.stays_in_cells:
        arrays = fit_in_cells(context, route, read, stages, start, source.grid)
        attributes |= {"mst_on": "cells", "cell_size": route.largest_cell}
    else:
        arrays = fit_on_one_node(context, route, read, stages, start)
    kept = [name for name, entry in VARIABLES.items() if name in route.wanted or entry.is_table]
    arrays = {name: arrays[name] for name in kept if name in arrays}
    seconds = {name: round(value, 6) for name, value in phases.seconds.items()}

    with phases.phase("result" if store is None else "save"):
        attributes |= {**stages.attributes, "seconds": seconds}
        result = make_result(source.grid, arrays, attributes, context.pool)
        del arrays
        if store is not None:
            save_result(result, store, **saving)
            if is_lazy:
                context.runner.abandon()
            return open_result(store, storage_options=storage_options) if is_lazy else result
        if not is_lazy:
            return result
        runner = context.runner
        files = runner.client is not None and runner.is_on_this_host
        return as_lazy(result, source.grid, through_files=files)


def _is_url(place: Any) -> bool:
    places = place if isinstance(place, list | tuple) else [place]
    return any(isinstance(one, str) and "://" in one for one in places[:1])
