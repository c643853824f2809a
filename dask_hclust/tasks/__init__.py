"""Internal: the Dask graphs of a fit, and where its single-node work runs."""
