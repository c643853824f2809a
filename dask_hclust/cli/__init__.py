"""The `dask-hclust` command, which is also `dask hclust`.

Every `dask` command imports this module, so the library is imported only when it runs.
"""

import contextlib
import json
import re
import sys
import time
import warnings
from collections.abc import Sequence
from typing import Any

import click

from dask_hclust.cli.running import running_on
from dask_hclust.cli.wording import one_line

_EXPLAINED = (ValueError, TypeError, OSError, MemoryError, ImportError, RuntimeError)
_INTERRUPTED = 130  # as a shell reports SIGINT
_CREDENTIAL = re.compile(r"(?i)key|secret|pass|token|user|account|_id$")


class _OneLineCommand(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except click.UsageError as error:
            # Without a context, click leaves out the lines of usage.
            raise click.UsageError(f"{error.format_message()} See --help.") from None


def _as_mapping(_: click.Context, __: click.Parameter, pairs: Sequence[str]) -> dict[str, Any]:
    """A value is JSON where it can be, but a credential that is all digits stays text."""
    options: dict[str, Any] = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        if not (key and equals):
            raise click.BadParameter("give it as KEY=VALUE, such as anon=true.")
        options[key] = {"True": True, "False": False, "None": None}.get(value, value)
        if not (_CREDENTIAL.search(key) and value[:1].isdigit()):
            with contextlib.suppress(ValueError):
                options[key] = json.loads(value)
    return options


# Dask names a subcommand after the command object, not after its entry point.
@click.command("hclust", cls=_OneLineCommand, context_settings={"show_default": True})
@click.argument("source", metavar="INPUT")
@click.argument("store")
@click.option(
    "--table",
    metavar="FILE",
    help="Also write the input's rows with their labels, as .parquet, .csv or .tsv.",
)
@click.option(
    "--variable",
    "input_variables",
    multiple=True,
    metavar="NAME",
    help="A variable of a NetCDF file or a Zarr group to read. Repeat for each; by default, all.",
)
@click.option(
    "--column",
    "columns",
    multiple=True,
    metavar="NAME",
    help="A feature, by its name or its number from 0. Repeat for each; by default, all.",
)
@click.option(
    "--feature-dim",
    "feature_dims",
    multiple=True,
    metavar="NAME",
    help="A dimension that holds features, by name or number. Repeat for each; '' for none.",
)
@click.option(
    "--sample-weight", metavar="NAME", help="The column or variable of the rows' weights."
)
@click.option(
    "--metric", default="euclidean", metavar="NAME", help="One of SciPy's, or 'great_circle'."
)
@click.option(
    "--metric-param",
    "metric_params",
    multiple=True,
    metavar="KEY=VALUE",
    callback=_as_mapping,
    help="A parameter of the metric, such as p=3 or 'V=[1, 4]'. Repeat for each.",
)
@click.option(
    "--boxsize",
    type=float,
    multiple=True,
    callback=lambda _, __, sizes: sizes if sizes[1:] else next(iter(sizes), None),
    help="The period of a periodic box. Give it once, or for each feature with 0 for an open one.",
)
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
@click.option("--n-clusters", type=int, help="Choose the epsilon that gives this many clusters.")
@click.option(
    "--cluster-selection-persistence",
    default=0.0,
    help="A branch is no cluster unless it lasts over this range of 1 / distance.",
)
@click.option(
    "--cluster-selection-epsilon-max",
    type=float,
    help="No cluster that is born at a greater distance is selected.",
)
@click.option("--resolution", default=0.0, help="A floor under every core distance.")
@click.option(
    "--keep",
    multiple=True,
    metavar="NAME",
    help="Save only the labels and this variable, such as probabilities. Repeat for each; 'all' "
    "for every one.",
)
@click.option("--overwrite", is_flag=True, help="Replace an earlier result in STORE, and --table.")
@click.option(
    "--storage-option",
    "storage_options",
    multiple=True,
    metavar="KEY=VALUE",
    callback=_as_mapping,
    help="For the file system of each URL, such as anon=true. Repeat for each.",
)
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
    help="Where the spanning tree is found: 'auto', 'client', 'worker', a worker's address, or "
    "'cells', where no process holds all the points.",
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

    INPUT is the path, pattern or URL of CSV, Parquet, Zarr, NetCDF, LAS or .npy files. STORE is a
    path or URL, which dask_hclust.open_result reads. A stopped job resumes when it is run again.
    """
    started = time.perf_counter()
    try:
        from dask_hclust.cli.job import run
        from dask_hclust.store.location import without_password

        with warnings.catch_warnings(), running_on(scheduler, options["n_threads"]):
            warnings.showwarning = _show_warning
            summary = run(source, store, **options)
    except KeyboardInterrupt as error:
        notes = getattr(error, "__notes__", ["Run the same command again to resume."])
        click.echo(" ".join(["Interrupted.", *notes]), err=True)
        sys.exit(_INTERRUPTED)
    except Exception as error:
        explained = isinstance(error, _EXPLAINED) and str(error)
        parts = [explained or f"{type(error).__name__}: {error}", *getattr(error, "__notes__", ())]
        raise click.ClickException(one_line(" ".join(parts))) from error
    summary |= {
        "seconds": f"{time.perf_counter() - started:.1f}",
    }
    places = {"store": store, "table": options["table"]}
    summary |= {name: without_password(place) for name, place in places.items() if place}
    for name, value in summary.items():
        click.echo(f"{name:9} {value}")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {one_line(str(message))}", err=True)
