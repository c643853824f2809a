"""Internal: inputs, metrics, the layout of a result and its Zarr store."""
