"""Internal: running work on Dask, and telling the user how it goes."""
