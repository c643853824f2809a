"""Results in Zarr stores and NetCDF files. `docs/store.md` gives the format and the guarantees."""

from dask_hclust.store.catalog import FORMAT_VERSION
from dask_hclust.store.errors import StoreError
from dask_hclust.store.saving import check_target, open_result, save_result

__all__ = ["FORMAT_VERSION", "StoreError", "check_target", "open_result", "save_result"]
