"""Plots of a result. Each reduces its data with NumPy first, so matplotlib draws little."""

from dask_hclust.plot.condensed import plot_condensed_tree
from dask_hclust.plot.ordered import plot_dendrogram, plot_reachability
from dask_hclust.plot.plane import plot_points, plot_tree

__all__ = [
    "plot_condensed_tree",
    "plot_dendrogram",
    "plot_points",
    "plot_reachability",
    "plot_tree",
]
