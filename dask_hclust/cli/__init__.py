"""The `dask-hclust` command, which is also `dask hclust`.

Every `dask` command imports this module, so the library is imported only when it runs.
"""

import atexit
import contextlib
import gc
import json
import re
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import click

from dask_hclust.cli.wording import one_line
from dask_hclust.parameters import meaning
from dask_hclust.store.secrets import without_secrets

_EXPLAINED = (ValueError, TypeError, OSError, MemoryError, ImportError, RuntimeError)
_INTERRUPTED = 130  # as a shell reports SIGINT
_OF_THE_HIERARCHY = re.compile(
    "cluster_selection|max_cluster_size|allow_single|n_clusters|resolution"
)
_CREDENTIAL = re.compile(r"(?i)key|secret|pass|token|user|account|_id$")


class _OneLineCommand(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except click.UsageError as error:
            # Without a context, click leaves out the lines of usage.
            raise click.UsageError(f"{error.format_message()} See --help.") from None


def _as_mapping(_: click.Context, __: click.Parameter, pairs: Sequence[str]) -> dict[str, Any]:
    """KEY=VALUE pairs as a dict. A value is JSON if it can be, but a credential stays text."""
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


def _as_size(_: click.Context, __: click.Parameter, word: str) -> int | str:
    try:
        return word if word == "auto" else int(word)
    except ValueError:
        raise click.BadParameter(f"{word!r} is not a whole number or 'auto'.") from None


def _compile(context: click.Context, _: click.Parameter, is_asked: bool) -> None:
    if is_asked and not context.resilient_parsing:
        from dask_hclust.cli.job import compile_kernels

        try:
            click.echo(f"kernels   {compile_kernels()}")
        except OSError as error:
            raise click.ClickException(str(error)) from error
        context.exit()


def _for_dbscan(options: dict[str, Any]) -> dict[str, Any]:
    """The options without those of the hierarchy, which are refused if they were given."""
    source_of = click.get_current_context().get_parameter_source
    unset = {name for name in options if source_of(name) == click.core.ParameterSource.DEFAULT}
    foreign = set(filter(_OF_THE_HIERARCHY.match, options))
    refused = sorted(foreign - unset)
    if options["min_cluster_size"] == "auto":
        refused.append("min_cluster_size auto")
    if refused:
        raise ValueError(
            f"--{refused[0].replace('_', '-')} cannot be combined with --eps. Leave one out."
        )
    left_out = foreign | (unset & {"min_cluster_size", "min_samples"})
    return {name: value for name, value in options.items() if name not in left_out}


def _shared(flag: str, *names: str, more: str = "", **settings: Any) -> Any:
    """An option whose help is that of the library's parameter, and then `more`."""
    text = meaning(names[0] if names else flag[2:].replace("-", "_"))
    text = one_line(text.replace("`", "").replace('"', "'"))
    return click.option(flag, *names, help=f"{text} {more}".strip(), **settings)


# Dask names a subcommand after the command object, not after its entry point.
@click.command("hclust", cls=_OneLineCommand, context_settings={"show_default": True})
@click.argument("source", metavar="INPUT")
@click.argument("store")
@click.option(
    "--table",
    metavar="FILE",
    help="Also write the input with its labels: as .parquet, .csv or .tsv, a point cloud as .las "
    "or .laz, a cube as .nc or .zarr, or a folder of files as a folder.",
)
@click.option(
    "--summary",
    metavar="FILE",
    help="Also write the table of clusters: as .csv, .tsv or .parquet, or with their footprints as "
    ".gpkg, .geojson or .geoparquet.",
)
@click.option(
    "--aggregate",
    multiple=True,
    metavar="NAME=STATISTICS",
    help="Add statistics of a column to --summary, as in speed=mean,max or ship=nunique. There are "
    "also sum, std, min, argmin and argmax. Repeat it for each column.",
)
@click.option(
    "--where",
    metavar="CONDITION",
    help="Use only these rows, as in 'classification != 2 and z > 5'. The others get the label -3. "
    "On a cube, the cells' coordinates are then the features, unless --column names others.",
)
@click.option(
    "--eps",
    type=float,
    help="Run DBSCAN at this distance, in place of HDBSCAN*. --min-samples is then 5 by default, "
    "and --min-cluster-size 1.",
)
@click.option(
    "--variable",
    "input_variables",
    multiple=True,
    metavar="NAME",
    help="A variable of a NetCDF file or a Zarr group to read. Repeat for each; by default, all.",
)
@_shared("--column", "columns", multiple=True, metavar="NAME", more="Repeat it for each, in order.")
@_shared(
    "--feature-dim",
    multiple=True,
    metavar="NAME",
    more="Repeat it for each, by name or number; '' means none.",
)
@click.option(
    "--sample-weight",
    metavar="NAME",
    help="The column or variable of the rows' weights. It is a feature only if --column names it.",
)
@click.option(
    "--scale",
    multiple=True,
    metavar="NAME=DIVISOR",
    help="Divide a feature, as in z=0.5, time=5min or time=10D/km. Repeat it for each, or give "
    "'std' for all.",
)
@click.option(
    "--by",
    multiple=True,
    metavar="NAME",
    help="Cluster the rows of each value of this column on their own. Repeat it for several.",
)
@click.option(
    "--metric",
    metavar="NAME",
    help="How distance is measured: 'euclidean' by default, another of SciPy's metrics, or, for "
    "latitude and longitude in degrees, 'great_circle'. 'earth' also counts times, and the "
    "columns that --column or --scale names.",
)
@click.option(
    "--metric-param",
    "metric_params",
    multiple=True,
    metavar="KEY=VALUE",
    callback=_as_mapping,
    help="A parameter of the metric, such as p=3 or 'V=[1, 4]'. Repeat for each.",
)
@_shared(
    "--boxsize",
    type=float,
    multiple=True,
    callback=lambda _, __, sizes: sizes if sizes[1:] else next(iter(sizes), None),
    more="Give it once, or once for each feature.",
)
@_shared("--min-cluster-size", default="5", metavar="INTEGER|auto", callback=_as_size)
@_shared("--min-samples", type=int)
@_shared("--cluster-selection-method", type=click.Choice(["eom", "leaf"]), default="eom")
@_shared("--cluster-selection-epsilon", default=0.0)
@_shared("--max-cluster-size", type=int)
@_shared("--allow-single-cluster", is_flag=True)
@_shared("--n-clusters", type=int)
@_shared("--cluster-selection-persistence", default=0.0)
@_shared("--cluster-selection-epsilon-max", type=float)
@_shared("--resolution", default=0.0)
@click.option(
    "--keep",
    multiple=True,
    metavar="NAME",
    help="Save only the labels and this variable, such as probabilities. Repeat for each; 'all' "
    "for every one.",
)
@click.option(
    "--overwrite", is_flag=True, help="Replace an earlier result in STORE, --table and --summary."
)
@_shared(
    "--storage-option",
    "storage_options",
    multiple=True,
    metavar="KEY=VALUE",
    callback=_as_mapping,
    more="Repeat it for each, as in anon=true.",
)
@_shared(
    "--read-option",
    "read_options",
    multiple=True,
    metavar="KEY=VALUE",
    callback=_as_mapping,
    more="Repeat it for each, as in decimal=,",
)
@click.option(
    "--scheduler",
    default="threads",
    metavar="WHERE",
    help="'threads', 'local' for a LocalCluster, or a scheduler's address.",
)
@click.option("--n-threads", type=click.IntRange(1), help="On this machine. By default, all cores.")
@_shared("--mst-on", default="auto", metavar="WHERE")
@click.option(
    "--memory-limit",
    default="auto",
    metavar="SIZE",
    help="Refuse a fit that needs more: a size such as 16GB, 'auto' (what is free) or 'none'.",
)
@click.option(
    "--progress/--no-progress",
    default=None,
    help="By default, progress is shown only in a terminal. In a log it is a line for each phase.",
)
@click.option(
    "--compile",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_compile,
    help="Only compile the kernels of the common fits, as for an image or a cluster, and exit.",
)
@click.version_option(package_name="dask-hclust", message="dask-hclust %(version)s")
def main(
    source: str, store: str, scheduler: str, feature_dim: Sequence[str], **options: Any
) -> None:
    """Cluster INPUT with exact HDBSCAN*, or DBSCAN, and save the result in STORE.

    INPUT is the path, pattern or URL of CSV, Parquet, Zarr, NetCDF, LAS or .npy files. STORE is a
    path or URL, which dask_hclust.open_result reads. A stopped job resumes when it is run again.
    """
    started = time.perf_counter()
    try:
        from dask_hclust.cli.job import run, running_on

        options = options if options["eps"] is None else _for_dbscan(options)
        with _few_sweeps(), warnings.catch_warnings(), running_on(scheduler, options["n_threads"]):
            warnings.showwarning = _show_warning
            summary = run(source, store, feature_dims=feature_dim, **options)
    except KeyboardInterrupt as error:
        notes = getattr(error, "__notes__", ["Run the same command again to resume."])
        click.echo(" ".join(["Interrupted.", *notes]), err=True)
        sys.exit(_INTERRUPTED)
    except Exception as error:
        explained = isinstance(error, _EXPLAINED) and str(error)
        parts = [explained or f"{type(error).__name__}: {error}", *getattr(error, "__notes__", ())]
        raise click.ClickException(one_line(without_secrets(" ".join(parts)))) from error
    summary["seconds"] = f"{time.perf_counter() - started:.1f}"
    places = {"store": store, "table": options["table"], "summary": options["summary"]}
    summary |= {name: without_secrets(place) for name, place in places.items() if place}
    for name, value in summary.items():
        click.echo(f"{name:9} {value}")


@contextlib.contextmanager
def _few_sweeps() -> Iterator[None]:
    """Keeps the garbage collector off the libraries, as its sweeps can cost more than a fit."""
    atexit.register(gc.freeze)
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {one_line(without_secrets(str(message)))}", err=True)
