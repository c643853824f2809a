"""Plots of a result. Each reduces its data with NumPy first, so matplotlib draws little."""

from dask_hclust.plot.choices import plot_suggestions, plot_sweep
from dask_hclust.plot.condensed import plot_condensed_tree
from dask_hclust.plot.grid_map import plot_map
from dask_hclust.plot.ordered import plot_dendrogram, plot_reachability
from dask_hclust.plot.plane import plot_points, plot_tree

__all__ = [
    "plot_condensed_tree",
    "plot_dendrogram",
    "plot_map",
    "plot_points",
    "plot_reachability",
    "plot_suggestions",
    "plot_sweep",
    "plot_tree",
]
