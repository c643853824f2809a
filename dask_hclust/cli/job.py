"""The command's work: start its scheduler, open the input, fit it, write the files, and sum up."""

from __future__ import annotations

import contextlib
import functools
import logging
import signal
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from dask_hclust.api import dbscan, hdbscan
from dask_hclust.cli.wording import advice_line
from dask_hclust.inputs.columns import Names, listed
from dask_hclust.inputs.places import Place
from dask_hclust.inputs.points import computed, optional
from dask_hclust.inputs.reading import names_in
from dask_hclust.inputs.sources import Source, open_input, share_options
from dask_hclust.inputs.tables import Table
from dask_hclust.kernels.runtime.cache import cache_folder
from dask_hclust.query.aggregates import as_statistics
from dask_hclust.query.assign import columns_of
from dask_hclust.query.export import Export, format_of
from dask_hclust.query.fitted import describes_points
from dask_hclust.query.writers import Target, require_apart, write_table
from dask_hclust.result.advice import percent

_WITH_FOOTPRINTS = (".gpkg", ".geojson", ".geoparquet")


def run(
    source: str,
    store: str,
    *,
    table: str | None,
    summary: str | None,
    aggregate: Sequence[str],
    eps: float | None,
    input_variables: Sequence[str],
    columns: Sequence[str],
    feature_dims: Sequence[str],
    keep: Sequence[str],
    storage_options: dict[str, Any],
    read_options: dict[str, Any],
    memory_limit: str,
    scale: Sequence[str] = (),
    by: Sequence[str] = (),
    **options: Any,
) -> dict[str, str]:
    shared = share_options(storage_options, source, store, table, summary)
    for_source, for_store, for_table, for_summary = shared
    whole = opened = open_input(source, for_source, read_options)
    if input_variables:
        opened, options["sample_weight"] = _narrow(whole, input_variables, options["sample_weight"])
        if isinstance(opened.data, xr.Dataset):
            columns = columns or input_variables
    for output in filter(None, [store, table, summary]):
        Place.of(source, for_source).require_unmatched(output)
    if aggregate and not summary:
        raise ValueError("--aggregate adds to the file of --summary. Give that too.")
    others, export, clusters = [(store, "the store")], None, None
    if table is not None:
        export = Export(whole, Place.of(table, for_table), options["overwrite"], others)
        others.append((table, "--table"))
    if summary is not None:
        clusters = SummaryFile(
            opened, Place.of(summary, for_summary), aggregate, options["overwrite"], others
        )
    variables = list(dict.fromkeys(["labels", *keep]))  # the summary and the table need labels
    if keep:
        options["variables"] = "all" if "all" in keep else variables
    fit = hdbscan if eps is None else functools.partial(dbscan, eps=eps)
    result = fit(
        opened,
        store=store,
        columns=columns or None,
        scale=_as_scale(scale),
        by=list(by) or None,
        feature_dim=[dim for dim in feature_dims if dim] if feature_dims else None,
        storage_options=for_store,
        memory_limit=None if memory_limit.lower() == "none" else memory_limit,
        **options,
    )
    try:
        if clusters is not None:
            clusters.write(result)
        if export is not None:
            dims = result["labels"].dims
            added = [name for name in variables if name in result and result[name].dims == dims]
            export.write(result, columns_of(result, added, []))
    except BaseException as error:
        error.add_note(f"The result is saved, so add --overwrite to try {table or summary} again.")
        raise
    return _summary(result)


def _as_scale(words: Sequence[str]) -> Any:
    if list(words) in ([], ["std"]):
        return "std" if words else None
    divisors: dict[str, Any] = {}
    for name, sign, value in (word.rpartition("=") for word in words):
        if not sign:
            raise ValueError(f"--scale takes NAME=DIVISOR, or 'std' alone, not {value!r}.")
        try:
            divisors[name] = float(value)
        except ValueError:
            divisors[name] = value  # a duration, or 'std'
    return divisors


def _narrow(opened: Source, names: Sequence[str], weight: str | None) -> tuple[Source, Any]:
    """One variable as an array of its own, whose columns can be chosen, and the weights."""
    if not isinstance(dataset := opened.data, xr.Dataset):
        raise ValueError(
            "--variable is for a NetCDF file or a Zarr group. Choose the features of a table or "
            "an array with --column."
        )
    for name in filter(None, [*names, weight]):
        if name not in dataset.variables:
            raise ValueError(f"The input has no {name!r}; choose from {listed(dataset.variables)}.")
    if names[1:] or dataset[names[0]].ndim < 2:
        return opened, weight
    return opened._replace(data=dataset[names[0]]), weight and dataset[weight]


def _summary(result: xr.Dataset) -> dict[str, str]:
    labels = result["labels"].data
    n_noise, n_left_out = (int(computed(mask.sum())) for mask in (labels == -1, labels < -1))
    sizes, features = computed(result["cluster_size"].data), result.attrs["features"] or []
    why = "a NaN or an infinity" + ", or only zeros" * (result.attrs["metric"] == "cosine")
    attrs = result.attrs
    why = f"outside --where, or with {why}" if "where" in attrs else f"with {why}"
    n_chosen = labels.size - n_left_out * ("where" in attrs)
    chosen = "--min-cluster-size {min_cluster_size} --min-samples {min_samples}"
    summary = {
        "rows": f"{labels.size:,}",
        "chosen": chosen.format_map(attrs) if "automatic_size" in attrs else "",
        "groups": f"{result.sizes['by_group']:,}" if "by" in result.attrs else "",
        "clusters": f"{len(sizes):,}"
        + (f" (sizes {sizes[-1]:,} to {sizes[0]:,})" if len(sizes) else ""),
        "noise": f"{n_noise:,} rows ({percent(n_noise / n_chosen)})",
        "left out": f"{n_left_out:,} rows {why}" if n_left_out else "",
        "features": ", ".join(features[:20]) + f", ... ({len(features):,})" * (len(features) > 20),
        "resumed": result.attrs.get("resumed_from", "").replace("_", " "),
        "advice": advice_line(result),
    }
    return {name: value for name, value in summary.items() if value}


@contextlib.contextmanager
def running_on(scheduler: str, n_threads: int | None) -> Iterator[None]:
    if scheduler == "threads":
        with dask.config.set(scheduler="threads", num_workers=n_threads):
            yield
        return
    if scheduler != "local" and ":" not in scheduler:
        raise ValueError(
            f"--scheduler {scheduler} is not 'threads', 'local' or an address such as "
            "tcp://host:8786."
        )
    from distributed import Client, LocalCluster
    from distributed.deploy.utils import nprocesses_nthreads

    with contextlib.ExitStack() as stack:
        if scheduler == "local":
            n_workers, threads = nprocesses_nthreads(n_threads or dask.system.CPU_COUNT)
            cluster = LocalCluster(
                n_workers=n_workers,
                threads_per_worker=threads,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(Client(stack.enter_context(cluster))).run(_ignore_interrupts)
        else:
            stack.enter_context(Client(scheduler))
        yield


def _ignore_interrupts() -> None:
    """A terminal sends Ctrl-C to local workers too, which would each print a traceback."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


class SummaryFile:
    """The file of `--summary`. What can be refused before the fit is refused when this is made."""

    def __init__(
        self,
        opened: Source,
        place: Place,
        words: Sequence[str],
        overwrite: bool,
        others: Sequence[tuple[str, str]],
    ) -> None:
        self._opened, self._target = opened, Target(place, overwrite)
        self._format = format_of(place.name)
        self._has_footprints = place.name.lower().endswith(_WITH_FOOTPRINTS)
        if self._format not in ("parquet", "text") and not self._has_footprints:
            raise ValueError(
                f"--summary {place.url} must end in .csv, .tsv, .parquet, .gpkg, .geojson or "
                ".geoparquet."
            )
        if self._has_footprints:
            optional("geopandas", "Writing footprints")
        elif self._format == "parquet":
            optional("pyarrow.parquet", "Writing Parquet")
        self._statistics = _as_aggregate(words, opened)
        require_apart(place, [*((own, "the input") for own in opened.places), *others])
        self._target.require_free()

    def write(self, result: xr.Dataset) -> None:
        points = self._opened if describes_points(result) or self._statistics else None
        table = result.hclust.summary(
            points, aggregate=self._statistics, footprints=self._has_footprints, as_frame=True
        ).reset_index()
        for name in table.columns[table.dtypes == "object"]:  # such as dates of another calendar
            table[name] = table[name].astype("string")
        if self._format is not None:
            write_table(self._target, self._format, [table], {})
        else:
            with self._target.local_file() as path:
                table.to_file(path)


def _as_aggregate(words: Sequence[str], opened: Source) -> dict[str, list[str]]:
    asked: dict[str, list[str]] = {}
    for name, sign, statistics in (word.rpartition("=") for word in words):
        if not sign:
            raise ValueError(f"--aggregate takes NAME=STATISTICS, as in z=max, not {statistics!r}.")
        known = names_in(opened.data)
        if isinstance(opened.data, Table | xr.Dataset) and not Names(known).matching(name):
            raise ValueError(
                f"--aggregate names {name!r}, which the input lacks; choose from {listed(known)}."
            )
        asked.setdefault(name, []).extend(statistics.split(","))
    return as_statistics(asked)


def compile_kernels() -> Path:
    """Fill the kernel cache by a small fit of each common kind, and return its folder."""
    import dask.array as da

    if (folder := cache_folder()) is None:
        raise OSError("No folder can keep the kernels. Set NUMBA_CACHE_DIR to one that is yours.")
    rng = np.random.default_rng(0)
    centres = rng.uniform(0, 50, (8, 64))[rng.integers(8, size=40_000)]
    wide = centres + rng.normal(size=centres.shape)
    points = wide[:, :3].copy()
    points[:500] = points[0]  # a pile, which has a search of its own
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for rows in (points, wide[:5000, :12], wide[:3000] - centres[:3000]):
            for min_samples in (5, 100):
                result = hdbscan(rows, min_samples=min_samples, progress=False)
            result.hclust.predict(rows[:100], fitted=rows)
        dbscan(points, eps=0.2, progress=False)
        hdbscan(points, sample_weight=np.full(len(points), 2), progress=False)
        with dask.config.set({"hclust.cell-size": len(points) // 3}):
            for mst_on in ("client", "cells"):
                lazy = da.from_array(points, (len(points) // 2, -1))
                hdbscan(lazy, mst_on=mst_on, progress=False).compute()
    return folder
