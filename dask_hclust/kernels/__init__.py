"""Internal: the algorithms in Numba. They know nothing of Dask, xarray or Zarr."""
