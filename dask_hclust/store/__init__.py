"""The Zarr store of a result. `docs/store.md` gives the format and the guarantees.

Importing this package loads NumPy only; Dask, fsspec, pandas and xarray are loaded on first use.
"""

from dask_hclust.store.catalog import FORMAT_VERSION
from dask_hclust.store.errors import StoreError
from dask_hclust.store.saving import check_target, open_result, save_result

__all__ = ["FORMAT_VERSION", "StoreError", "check_target", "open_result", "save_result"]
