"""Internal: the Dask graphs of a fit, over cells of space."""
