"""Exact HDBSCAN*, OPTICS and single linkage for Dask, Zarr and xarray.

The names in `__all__` are the public interface. Every submodule is internal.
"""

from dask_hclust import accessor as _accessor  # noqa: F401  (registers result.hclust)
from dask_hclust.api import core_distances, emst, hdbscan, optics, single_linkage
from dask_hclust.data.store import StoreError, open_result

__version__ = "0.1.0"
__all__ = [
    "StoreError",
    "core_distances",
    "emst",
    "hdbscan",
    "open_result",
    "optics",
    "single_linkage",
]
