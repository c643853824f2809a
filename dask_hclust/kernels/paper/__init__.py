"""Internal: the other algorithms of Wang, Yu, Gu and Shun, kept off the main path."""

from dask_hclust.kernels.paper.choice import baseline_edges

__all__ = ["baseline_edges"]
