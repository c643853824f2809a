"""Exact HDBSCAN*, OPTICS and single linkage for Dask, Zarr and xarray."""
