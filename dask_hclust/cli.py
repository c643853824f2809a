"""The `dask-hclust` command, which is also `dask hclust`.

Every `dask` command imports this module, so the library is imported only when it runs.
"""

import contextlib
import logging
import re
import signal
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import click

_METRICS = ("euclidean", "manhattan", "chebyshev", "cosine", "haversine", "great_circle")
_EXPLAINED = (ValueError, TypeError, OSError, MemoryError, ImportError, RuntimeError)
_INTERRUPTED = 130  # as a shell reports SIGINT
_AS_FLAGS = {
    r"overwrite=True": "--overwrite",
    r"memory_limit=None": "--memory-limit none",
    r"feature_dim=\[\]": "--feature-dim ''",
    r"(metric|mst_on)='([^']*)'": r"--\1 \2",
    r"((?:min|max)_cluster_size|min_samples|cluster_selection_\w+|sample_weight|feature_dim"
    r"|n_threads|memory_limit)\b": r"--\1",
    r"set resolution": "set --resolution",
}


class _OneLineCommand(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except click.UsageError as error:
            # Without a context, click leaves out the lines of usage.
            raise click.UsageError(f"{error.format_message()} See --help.") from None


# Dask names a subcommand after the command object, not after its entry point.
@click.command("hclust", cls=_OneLineCommand, context_settings={"show_default": True})
@click.argument("source", metavar="INPUT")
@click.argument("store")
@click.option(
    "--column",
    "columns",
    multiple=True,
    metavar="NAME",
    help="A Parquet column, Zarr variable or array column number to use as a feature. "
    "Repeat for each; by default, all.",
)
@click.option(
    "--feature-dim",
    "feature_dims",
    multiple=True,
    metavar="NAME",
    help="A dimension of a Zarr cube that holds features. Repeat for each; '' for none.",
)
@click.option("--sample-weight", metavar="NAME", help="The column or variable of whole counts.")
@click.option("--metric", type=click.Choice(_METRICS), default="euclidean")
@click.option("--min-cluster-size", default=5, help="The fewest points that count as a cluster.")
@click.option(
    "--min-samples",
    type=int,
    help="Points within a core distance, itself included. By default, --min-cluster-size.",
)
@click.option(
    "--cluster-selection-method",
    type=click.Choice(["eom", "leaf"]),
    default="eom",
    help="The most stable clusters, or the finest.",
)
@click.option(
    "--cluster-selection-epsilon",
    default=0.0,
    help="Clusters that part below this distance are kept together.",
)
@click.option("--max-cluster-size", type=int, help="No larger cluster is selected.")
@click.option("--allow-single-cluster", is_flag=True, help="The root may be selected.")
@click.option("--resolution", default=0.0, help="A floor under every core distance.")
@click.option("--overwrite", is_flag=True, help="Replace an earlier result in STORE.")
@click.option(
    "--scheduler",
    default="threads",
    metavar="WHERE",
    help="'threads', 'local' for a LocalCluster, or a scheduler's address.",
)
@click.option("--n-threads", type=click.IntRange(1), help="On this machine. By default, all cores.")
@click.option(
    "--mst-on",
    default="auto",
    metavar="WHERE",
    help="Where the spanning tree is found: 'auto', 'client', 'worker' or a worker's address.",
)
@click.option(
    "--memory-limit",
    default="auto",
    metavar="SIZE",
    help="Refuse a fit that needs more: a size such as 16GB, 'auto' (what is free) or 'none'.",
)
@click.option(
    "--progress/--no-progress", default=None, help="By default, shown only in a terminal."
)
@click.version_option(package_name="dask-hclust", message="dask-hclust %(version)s")
def main(source: str, store: str, scheduler: str, **options: Any) -> None:
    """Cluster INPUT with exact HDBSCAN* and save the result in STORE.

    INPUT is a Zarr array or group, a .npy file or a Parquet table. STORE is a path or URL, which
    dask_hclust.open_result reads. A stopped job resumes when it is run again.
    """
    started = time.perf_counter()
    try:
        with warnings.catch_warnings(), _cluster(scheduler, options["n_threads"]):
            warnings.showwarning = _show_warning
            summary = _summary(_fit(source, store, **options))
    except KeyboardInterrupt:
        click.echo("Interrupted. Run the same command again to resume.", err=True)
        sys.exit(_INTERRUPTED)
    except Exception as error:
        explained = isinstance(error, _EXPLAINED) and str(error)
        parts = [explained or f"{type(error).__name__}: {error}", *getattr(error, "__notes__", ())]
        raise click.ClickException(_one_line(" ".join(parts))) from error
    from dask_hclust.store.location import without_password

    summary |= {"seconds": f"{time.perf_counter() - started:.1f}", "store": without_password(store)}
    for name, value in summary.items():
        click.echo(f"{name:9} {value}")


def _fit(
    source: str,
    store: str,
    columns: Sequence[str],
    feature_dims: Sequence[str],
    memory_limit: str,
    **options: Any,
) -> Any:
    from dask_hclust.api import hdbscan

    return hdbscan(
        source,
        store=store,
        columns=columns or None,
        feature_dim=[dim for dim in feature_dims if dim] if feature_dims else None,
        memory_limit=None if memory_limit.lower() == "none" else memory_limit,
        **options,
    )


@contextlib.contextmanager
def _cluster(scheduler: str, n_threads: int | None) -> Iterator[None]:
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


def _summary(result: Any) -> dict[str, str]:
    labels = result["labels"].data
    n_noise, n_left_out = (int(mask.sum()) for mask in (labels == -1, labels < -1))
    sizes = result["cluster_size"].values
    summary = {
        "rows": f"{labels.size:,}",
        "clusters": f"{len(sizes):,}"
        + (f" (sizes {sizes[-1]:,} to {sizes[0]:,})" if len(sizes) else ""),
        "noise": f"{n_noise:,} rows ({n_noise / labels.size:.1%})",
        "left out": f"{n_left_out:,} rows with a NaN or an infinity" if n_left_out else "",
        "features": ", ".join(result.attrs["features"] or ()),
        "resumed": result.attrs.get("resumed_from", "").replace("_", " "),
    }
    return {name: value for name, value in summary.items() if value}


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {_one_line(str(message))}", err=True)


def _one_line(message: str) -> str:
    """The library's message, with its parameters spelled as flags."""
    for pattern, flag in _AS_FLAGS.items():
        message = re.sub(rf"(?<!\S){pattern}", flag, message)
    message = re.sub(r"(?<!\S)--\w+", lambda flag: flag[0].replace("_", "-"), message)
    return " ".join(message.split())
