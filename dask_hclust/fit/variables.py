"""From a spanning tree to the arrays of a result. No stage here needs the points."""

import numpy as np

from dask_hclust.execution.alerts import warn
from dask_hclust.hierarchy.condense import condense
from dask_hclust.hierarchy.dendrogram import SortedTree, build_dendrogram, sort_edges
from dask_hclust.hierarchy.leaving import Reachability
from dask_hclust.hierarchy.numbering import RowNumbers
from dask_hclust.hierarchy.rooting import RootedTree
from dask_hclust.hierarchy.scores import score_rows
from dask_hclust.hierarchy.selection import select_clusters
from dask_hclust.options import SelectionOptions
from dask_hclust.runtime.arrays import empty, inverse_into
from dask_hclust.runtime.codes import HAS_INFINITY
from dask_hclust.runtime.pool import Pool

Arrays = dict[str, np.ndarray]


def tree_arrays(pool: Pool, tree: RootedTree, numbers: RowNumbers) -> tuple[Arrays, SortedTree]:
    """`tree.index` holds row numbers."""
    ranked = sort_edges(pool, tree._replace(index=numbers.among_usable(pool, tree.index)))
    edges = numbers.among_all(pool, ranked.edges)
    return {"mst_edges": edges, "mst_weights": ranked.weights[:-1]}, ranked


def dendrogram_arrays(
    pool: Pool, ranked: SortedTree, numbers: RowNumbers
) -> tuple[Arrays, np.ndarray]:
    """Also returns the reachability by position."""
    linkage, ordering, bars = build_dendrogram(pool, ranked)
    ordering = numbers.among_all(pool, ordering)
    reachability = numbers.by_row(pool, bars, ordering)
    arrays = {"linkage": linkage, "ordering": ordering, "reachability": reachability}
    if len(infinite := numbers.left_out[numbers.left_out_labels == HAS_INFINITY]):
        arrays["infinite_rows"] = infinite  # so that a later cut can tell them from rows with NaN
    return arrays, bars


def cluster_arrays(
    pool: Pool,
    plot: Reachability,
    ordering: np.ndarray,
    numbers: RowNumbers,
    options: SelectionOptions,
) -> Arrays:
    tree = condense(pool, plot, ordering, options.min_cluster_size)
    selection = select_clusters(tree, plot.counts, options.rule())
    position = empty(pool, numbers.n_rows, np.int32)
    position[numbers.left_out] = numbers.left_out_labels
    inverse_into(pool, ordering, position)
    nodes, chosen = tree.nodes, tree.nodes[selection.chosen]
    _warn_of_piles(chosen["stability"])
    return {
        **score_rows(pool, tree, selection, position)._asdict(),
        "cluster_node": selection.chosen,
        "cluster_size": selection.sizes,
        "cluster_stability": chosen["stability"].copy(),
        "cluster_birth_distance": chosen["birth"].copy(),
        "node_parent": nodes["parent"].copy(),
        "node_size": nodes["size"].copy(),
        "node_stability": nodes["stability"].copy(),
        "node_birth_distance": nodes["birth"].copy(),
        "node_split_distance": nodes["split"].copy(),
        "node_last_distance": nodes["last"].copy(),
        "node_label": selection.node_label,
    }


def _warn_of_piles(stability: np.ndarray) -> None:
    if n_piles := np.count_nonzero(np.isinf(stability)):
        warn(
            f"{n_piles} of the {len(stability)} clusters hold a pile of equal rows, which is "
            "infinitely dense and so is always selected. If the piles come from rounding or "
            "repeated records, set resolution to the precision of the data."
        )
