"""The fit, from any input to its result."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import xarray as xr

from dask_hclust.blocks.columns import release
from dask_hclust.blocks.dask_private import convert_directly
from dask_hclust.blocks.runner import Runner
from dask_hclust.blocks.scheduler import cancelling_on_error, using_jobs
from dask_hclust.blocks.scratch import StaleScratchError
from dask_hclust.fit.placement import place, sweep_batches
from dask_hclust.fit.request import Request
from dask_hclust.fit.run import Run, Space, Variables, open_run
from dask_hclust.inputs.by_row import with_counts
from dask_hclust.inputs.geographic import require_metric_for_degrees
from dask_hclust.inputs.points import Grid, Points, Reading
from dask_hclust.inputs.reading import as_points
from dask_hclust.inputs.scales import with_scale
from dask_hclust.inputs.sources import share_options
from dask_hclust.kernels.spatial.tree import NORMS
from dask_hclust.metrics import PRECOMPUTED, Metric, get_metric, in_box
from dask_hclust.options import in_units
from dask_hclust.result.advice import advice, take_census
from dask_hclust.result.backing import as_lazy, room_here
from dask_hclust.result.build import as_arrays, make_result, with_keys
from dask_hclust.result.schema import INPUTS, STAMP, VARIABLES, claim
from dask_hclust.result.sweep import Sweep
from dask_hclust.stages.dbscan import without_small
from dask_hclust.stages.ordering import variables_of
from dask_hclust.stages.size import with_automatic_size
from dask_hclust.store import check_target, open_result, save_result
from dask_hclust.store.location import locate

Call = Callable[[Any, Request], xr.Dataset]
_WHERE_TO_LOOK = "print(result.hclust) sums up the clusters in labels"


def _afresh_if_stale(call: Call) -> Call:
    """The scratch of an earlier run is gone by the second try, if it proved to be damaged."""

    @functools.wraps(call)
    def trying(data: Any, request: Request) -> xr.Dataset:
        with contextlib.suppress(StaleScratchError):
            return call(data, request)
        return call(data, request)

    return trying


@_afresh_if_stale
@cancelling_on_error()
def fit(data: Any, request: Request) -> xr.Dataset:
    points, metric, store = _read(data, request)
    points = with_counts(points, request.min_samples[0])
    with open_run(request, points, metric, store) as run:
        space, [method] = place(run), run.methods
        if request.eps is not None:
            variables = space.components(method, request.eps)
            least = in_units(request.parameters.get("min_cluster_size", 0), points.weight_unit)
            variables |= without_small(variables["labels"], variables["cluster_size"], least)
        elif not request.spans:
            variables = space.core_distances(method)
        elif not request.orders(space.wanted):
            variables = space.spanning_tree(method)
        else:
            ordering, [selection] = space.ordering(method), request.selections or [None]
            with run.phases.phase("clusters" if selection else "gather"):
                if selection and request.chooses_size:
                    selection = with_automatic_size(
                        ordering.plot, selection, request.min_samples[0], points.weight_unit
                    )
                    run.attributes["min_cluster_size"] = selection.min_cluster_size
                wanted = space.wanted | ({"labels"} if points.groups else set())
                variables = variables_of(ordering, wanted, selection, points.weight_unit)
        result = _deliver(run, space, variables)
        if "cluster_size" in result.variables:
            run.phases.closing = lambda: " ".join(advice(result, take_census(result)))
        return result


@_afresh_if_stale
@cancelling_on_error()
def sweep(data: Any, request: Request) -> xr.Dataset:
    """The same, with an ordering for each min_samples, which becomes lines of one table."""
    points, metric, store = _read(data, request)
    limit, swept = request.running.memory_limit, None
    room = limit if isinstance(limit, int) else room_here()
    for batch, counted in sweep_batches(request, points, metric, room):
        with open_run(batch, counted, metric, store) as run:
            space = place(run)
            is_lazy = points.lazy or space.stays_in_cells
            swept = swept or Sweep(
                space.grid, request.selections, request.min_samples, is_lazy, room
            )
            for k, method in zip(sorted(batch.min_samples, reverse=True), run.methods, strict=True):
                with run.phases.step(f"min_samples={k}"):
                    ordering = space.ordering(method)
                    swept.add(ordering, counted.weight_unit, request.min_samples.index(k))
                    del ordering
    assert swept is not None
    table = swept.dataset({**request.parameters, **metric.attributes()})
    if store is not None:
        _save(table, request, points, store)
    return open_result(store.address, storage_options=store.options) if store and is_lazy else table


def _read(data: Any, request: Request) -> tuple[Points, Metric, Any]:
    """The points, the metric with its box and scale, and the location of any store."""
    how, running = request.reading, request.running
    for_input, for_store = share_options(how.storage_options, data, running.store)
    metric = get_metric(how.metric, how.metric_params)
    points = as_points(
        data,
        metric=metric,
        feature_dim=how.feature_dim,
        sample_weight=how.sample_weight,
        columns=how.columns,
        storage_options=for_input,
        read_options=how.read_options,
        times=how.scale is not None,
        by=how.by,
        where=how.where,
    )
    if how.metric is None:
        require_metric_for_degrees(points)
    if metric.name == PRECOMPUTED:  # its columns are no features
        points = replace(points, reading=Reading())
    metric = in_box(metric, how.boxsize, points.n_features)
    if metric.norm not in NORMS and not request.method.on_main_path:
        option = "boxsize" if metric.norm.periods else "this p of metric='minkowski'"
        raise ValueError(f"{request.other_method} cannot be combined with {option}. Leave it out.")
    store = running.store
    if store is not None:
        saving: dict[str, Any] = {"overwrite": running.overwrite, "source": points.source}
        saving |= {"known": _known(points, request), "storage_options": for_store}
        store = locate(check_target(store, **saving), for_store)
    return points, with_scale(metric, how.scale, points, how.columns is not None), store


def _known(points: Points, request: Request) -> xr.Dataset:
    """What a result has before its fit, so that a store can refuse it at once."""
    attributes = {**request.parameters, **points.attributes()}
    known = xr.Dataset(coords=claim(points.grid).coords, attrs=attributes)
    return known if points.groups is None else with_keys(known, points.groups.keys)


def _deliver(run: Run, space: Space, variables: Variables) -> xr.Dataset:
    """The result of the wanted variables, saved if there is a store."""
    points, store = run.points, run.store
    seconds = {name: round(time, 6) for name, time in run.phases.seconds.items()}
    with (
        run.phases.phase("result" if store is None else "save"),
        using_jobs("n_threads", run.pool.n_threads),
    ):
        if points.groups is not None:
            variables.setdefault("point_group", points.groups.numbers)
        wanted = space.wanted | {"point_group"}
        names = [n for n in VARIABLES if n in variables and (n in wanted or VARIABLES[n].is_table)]
        attributes, kept = run.attributes | {"seconds": seconds}, {n: variables[n] for n in names}
        attributes = ({"comment": _WHERE_TO_LOOK} if "labels" in kept else {}) | attributes
        result = make_result(space.grid, release(kept), attributes, points.weight_unit)
        if points.groups is not None:
            by_row = as_arrays(variables, space.grid)
            keys = points.groups.keys
            result = with_keys(result, keys, by_row.pop("labels", None), by_row["point_group"])
            by_row.clear()
        variables.clear()
        if store is not None:
            _save(result, run.request, points, store)
        if store is not None and (points.lazy or space.stays_in_cells):
            run.runner.abandon()
            result = open_result(store.address, storage_options=store.options)
        elif points.lazy or space.stays_in_cells:
            result = _dask_backed(run.runner, result, space.grid)
    result.encoding |= {INPUTS: points.source, STAMP: points.stamp}
    return result


def _dask_backed(runner: Runner, result: xr.Dataset, grid: Grid) -> xr.Dataset:
    """The result as Dask arrays. `.values` of one that this process holds skips the cluster."""
    if runner.client is None:
        return as_lazy(result, grid, through_files=False)
    lazy = as_lazy(result, grid, through_files=runner.is_on_this_host)
    for name, variable in result.data_vars.variables.items():
        if variable.chunks is None and lazy.variables[name].chunks is not None:
            convert_directly(lazy.variables[name].data, variable.data)
    return lazy


def _save(result: xr.Dataset, request: Request, points: Points, store: Any) -> None:
    saving: dict[str, Any] = {"overwrite": request.running.overwrite, "source": points.source}
    save_result(result, store.address, storage_options=store.options, **saving)
