"""Exact HDBSCAN*, DBSCAN, OPTICS and single linkage for Dask, Zarr and xarray.

The public interface is the names in `__all__`, `HDBSCAN`, `compat.HDBSCAN`, and the methods of
`result.hclust`. Every other submodule is internal.
"""

import typing as _typing

from dask_hclust import accessor as _accessor  # noqa: F401  (registers result.hclust)
from dask_hclust.api import core_distances, dbscan, emst, hdbscan, optics, single_linkage, sweep
from dask_hclust.fit.dendrogram import dendrogram
from dask_hclust.fit.memory import estimate_memory, estimate_scratch
from dask_hclust.store import StoreError, open_result
from dask_hclust.store import format_2_pickles as _format_2_pickles

_format_2_pickles.register_modules()

__version__ = "0.2.0"
# HDBSCAN is not listed, so that `import *` works without scikit-learn.
__all__ = [
    "StoreError",
    "core_distances",
    "dbscan",
    "dendrogram",
    "emst",
    "estimate_memory",
    "estimate_scratch",
    "hdbscan",
    "open_result",
    "optics",
    "single_linkage",
    "sweep",
]

if _typing.TYPE_CHECKING:
    from dask_hclust.estimator import HDBSCAN as HDBSCAN
else:

    def __getattr__(name: str) -> type:
        if name != "HDBSCAN":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        try:
            from dask_hclust.estimator import HDBSCAN
        except ImportError as error:
            if not (error.name or "").startswith("sklearn"):
                raise
            raise ImportError(
                "dask_hclust.HDBSCAN needs scikit-learn 1.6 or later. Install it with "
                "`pip install --upgrade scikit-learn`, or call dask_hclust.hdbscan."
            ) from error
        return HDBSCAN
