"""The error for stored data that cannot be trusted."""


class StoreError(OSError):
    """Stored data is unfinished, damaged, replaced, too new or not a result of dask_hclust."""
