"""What each shared parameter means. `help()`, the command's `--help` and the site all show this."""

import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

_Documented = TypeVar("_Documented", bound=Callable[..., Any])
_SECTION = re.compile(r"^(?=\w[\w ]*\n-{3,}$)", re.MULTILINE)
_ENTRY = re.compile(r"^(\w.*)\n((?:    .*\n|\n)*)", re.MULTILINE)
_HEADING = "Parameters\n----------\n"
_SMALL_FIT = """\
>>> import numpy as np, dask_hclust as dh
>>> points = np.array([[0, 0], [0, 1], [1, 0], [1, 1], [7, 7], [7, 8], [8, 7], [0, 30]])
>>> result = dh.hdbscan(points, min_cluster_size=3)
"""


def _entries(text: str) -> dict[str, str]:
    """Each name's indented lines. Names that share a line, with commas, share their text."""
    return {
        name.strip(): meaning.rstrip() + "\n"
        for names, meaning in _ENTRY.findall(text)
        for name in names.partition(":")[0].split(",")
    }


_SHARED = _entries("""
points
    The data, with a row for each point and a column for each feature: a NumPy, Dask or Zarr
    array, a pandas or Dask frame, an xarray object, or the path or URL of a file.
min_cluster_size
    The fewest points that count as a cluster; at least 2. Raise it for fewer, larger clusters.
    "auto" takes the size at which the most points are in clusters that last as the size changes.
min_samples
    How many points the density around a point is judged from, itself included, as in
    scikit-learn. The distance to the farthest of them is its core distance. Raise it for a
    smoother density and more noise. By default it equals `min_cluster_size`, or 3 under "auto".
cluster_selection_method
    "eom" selects the clusters that last longest as the density changes, and "leaf" the finest.
cluster_selection_epsilon
    Clusters that part only below this distance are kept together.
max_cluster_size
    No larger cluster is selected, under any other option. Its parts are selected in its place.
allow_single_cluster
    Whether the data as a whole may be selected as the one cluster.
n_clusters
    Ask for this many clusters, by the greatest `cluster_selection_epsilon` that gives them.
cluster_selection_persistence
    A branch is no cluster unless its densest level, 1 / distance, exceeds the level at which it
    parts from its siblings by this much.
cluster_selection_epsilon_max
    No cluster that parts from its siblings at a greater distance is selected.
sample_weight
    A weight for each row, as an array or a column's name. A weight of w gives what w equal rows
    give. It may be a fraction, and 0 leaves a row out.
resolution
    The precision of the data, as a distance. No core distance is less, so a pile of equal rows
    does not count as infinitely dense.
start
    The row at which the ordering starts. If row 0 is left out, 0 means the first usable row.
metric
    How distance is measured. The default is "euclidean", but points that declare degrees on a
    sphere need a metric to be given. Others are "manhattan", "chebyshev", "minkowski",
    "seuclidean", "mahalanobis", "cosine" and "correlation". For latitude and longitude,
    "great_circle" gives metres from degrees, and "haversine" radians from radians; both ignore
    other columns. "earth" gives metres too, and counts times, heights and what `columns` or
    `scale` names. Any other of SciPy's metrics, or a function of two rows, takes quadratic time.
    With "precomputed", the data is a square matrix of distances, a sparse neighbour graph, or a
    pair of neighbour lists and their distances.
metric_params
    The metric's parameters, as in SciPy: "p" and "w", "V", or "VI".
boxsize
    The period of a periodic box, for all features or for each; 0 leaves an axis open.
feature_dim
    The dimension, or dimensions, of an array or an xarray object that hold the features. Each
    place along the other dimensions is a point.
columns
    The features, by name or by number from 0. By default, all columns are features, and one that
    is named like an identifier is refused.
scale
    What to divide each feature by, so that a unit of distance means as much along each: a
    sequence, or a dict by name in which the features that are left out get 1. A time's divisor is
    in seconds, or a duration such as "5min". Under "earth" it may be a rate, such as "10 days per
    km". "std", for all features or for one, is the standard deviation. Distances such as
    `resolution` are then in scaled units, but `boxsize` is not. The
    result keeps the divisors, so its methods take unscaled points.
by
    Cluster each group of rows as if it were alone, such as each day or each vessel: a column's
    name, a list of names, or a value for each row. Those columns are not features. No two groups
    share a label, and `cluster_group` gives each cluster's group. A group that is too small is
    noise, and a row whose key is missing gets the label -3. It cannot be combined with a
    scale of "std".
where
    The rows to use: a condition in pandas' query syntax, such as "classification != 2 and z > 5",
    or a boolean for each row. The others get the label -3. If it picks among the cells of a cube,
    their coordinates are the features, unless `columns` names others.
storage_options
    Settings for the file system of a URL, such as credentials, as in pandas and Dask. For URLs of
    several protocols they may be keyed by protocol, as in {"s3": {"anon": True}}.
read_options
    What a file leaves open; a refusal names the entry to give. For text, pandas' "encoding",
    "sep", "decimal", "thousands", "header", "skiprows" and "date_format". For Zarr,
    "absent_chunks" ("fill" or "missing") and "fill_value" ("number" or "missing").
variables
    The per-point and per-edge variables to keep, or "all". Work that only the others need is
    skipped. By default a fit keeps all, but one in cells leaves out the edges and `linkage`.
store
    A path or URL at which to save the result, as Zarr or, if it ends in ".nc", as NetCDF. A fit
    that was killed resumes from it.
overwrite
    Whether an earlier result in the store may be replaced.
n_threads
    The number of threads for all work outside a distributed cluster's tasks. By default there is
    one for each core, or a joblib worker's share of them. It changes no result.
mst_on
    Where the spanning tree is found: "client", "worker", a worker's address, or "cells", where no
    process holds all the points. "auto" takes the cells only if one node is too small.
memory_limit
    The memory that each process may use, in bytes or as a size such as "16GB". A fit that is
    estimated to need more is refused. "auto" is the free memory, and None is no limit.
progress
    Whether to show progress. By default it is shown in a terminal or a notebook after two
    seconds, and never in a log.
fitted
    The points of the fit, unless the result was saved with them. They are read into this process,
    and refused if they are not the same.
new
    The points to place, in any form that `hdbscan` takes. Dask and Zarr input is answered lazily,
    chunk by chunk.
n_rows, n_features
    The shape of the points.
ax
    The Matplotlib axes to draw on. By default, a new figure is made.
""")


def meaning(name: str) -> str:
    """The shared text of a parameter, on one line."""
    return " ".join(_SHARED[name].split())


def described_with(text: str) -> Callable[[_Documented], _Documented]:
    """`described`, for calls in which these parameters have another meaning."""
    return lambda call: described(call, _SHARED | _entries(text))


def described(call: _Documented, shared: Mapping[str, str] = _SHARED) -> _Documented:
    """Complete the "Parameters" of a function's or a class's docstring, in its signature's order.

    A parameter that the docstring does not describe gets its shared text. In one that it does
    describe, a line of "..." stands for the shared text. In an example, ">>> ..." stands for a
    small fit, as `points` and `result`.
    """
    if call.__doc__ is None:  # under python -OO
        return call
    summary, *sections = _SECTION.split(inspect.cleandoc(call.__doc__) + "\n")
    own = _entries(sections.pop(0)[len(_HEADING) :]) if _HEADING in "".join(sections[:1]) else {}
    names = list(inspect.signature(call).parameters)
    if stale := own.keys() - names:
        raise TypeError(f"{call.__qualname__} describes {sorted(stale)}, which it does not take.")
    listed = "".join(
        f"{name}\n" + own.get(name, "    ...\n").replace("    ...\n", shared.get(name, ""))
        for name in names
        if name in own or name in shared
    )
    parts = [summary, listed and _HEADING + listed, *sections]
    call.__doc__ = "\n\n".join(part.rstrip() for part in parts if part)
    call.__doc__ = call.__doc__.replace(">>> ...\n", _SMALL_FIT)
    return call
