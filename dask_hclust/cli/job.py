"""The command's work: start its scheduler, open the input, fit it, write the files, and sum up."""

import contextlib
import functools
import logging
import signal
from collections.abc import Iterator, Sequence
from typing import Any

import xarray as xr

from dask_hclust.api import dbscan, hdbscan
from dask_hclust.cli.summary_file import SummaryFile
from dask_hclust.cli.wording import advice_line
from dask_hclust.inputs.columns import listed
from dask_hclust.inputs.places import Place
from dask_hclust.inputs.points import computed
from dask_hclust.inputs.sources import Source, open_input, share_options
from dask_hclust.query.assign import columns_of
from dask_hclust.query.export import Export
from dask_hclust.result.advice import percent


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
    import dask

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
