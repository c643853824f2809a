"""From a spanning tree to the arrays of a result, in this process. No stage needs the points."""

from collections.abc import Collection

import numpy as np

from dask_hclust.execution.alerts import warn
from dask_hclust.hierarchy.condense import condense
from dask_hclust.hierarchy.dendrogram import SortedTree, build_dendrogram, named_edges
from dask_hclust.hierarchy.leaving import Reachability
from dask_hclust.hierarchy.numbering import RowNumbers
from dask_hclust.hierarchy.scores import make_scoring, score_rows
from dask_hclust.hierarchy.selection import Selection, select_clusters, weight_within
from dask_hclust.options import SelectionOptions
from dask_hclust.runtime.arrays import empty, inverse_into
from dask_hclust.runtime.codes import HAS_INFINITY
from dask_hclust.runtime.pool import Pool

Arrays = dict[str, np.ndarray]


def edge_arrays(
    pool: Pool, ranked: SortedTree, numbers: RowNumbers, wanted: Collection[str]
) -> Arrays:
    """The tree's vertices are the usable rows, numbered among themselves."""
    arrays = {}
    if "mst_edges" in wanted:
        arrays["mst_edges"] = numbers.among_all(pool, named_edges(pool, ranked))
    return arrays | ({"mst_weights": ranked.weights[:-1]} if "mst_weights" in wanted else {})


def dendrogram_arrays(
    pool: Pool, ranked: SortedTree, numbers: RowNumbers, wanted: Collection[str]
) -> tuple[Arrays, np.ndarray]:
    """The ordering and what else is wanted; also the reachability by position. Spoils the tree."""
    linkage, ordering, bars = build_dendrogram(pool, ranked, with_linkage="linkage" in wanted)
    arrays = {"linkage": linkage, "ordering": numbers.among_all(pool, ordering)}
    if "reachability" in wanted:
        arrays["reachability"] = numbers.by_row(pool, bars, arrays["ordering"])
    if len(infinite := numbers.left_out[numbers.left_out_labels == HAS_INFINITY]):
        arrays["infinite_rows"] = infinite  # so that a later cut can tell them from rows with NaN
    return arrays, bars


def cluster_arrays(
    pool: Pool,
    plot: Reachability,
    ordering: np.ndarray,
    numbers: RowNumbers,
    options: SelectionOptions,
    wanted: Collection[str],
) -> Arrays:
    nodes, *leavers = condense(pool, plot, ordering, options.min_cluster_size)
    selection = select_clusters(
        nodes, options.rule(), lambda reach: weight_within(leavers[1], plot.counts, reach)
    )
    position = empty(pool, numbers.n_rows, np.int32)
    position[numbers.left_out] = numbers.left_out_labels
    inverse_into(pool, ordering, position)
    scores = score_rows(pool, make_scoring(nodes, selection), leavers, position, wanted)
    return scores | table_arrays(nodes, selection)


def table_arrays(nodes: np.ndarray, selection: Selection) -> Arrays:
    chosen = nodes[selection.chosen]
    _warn_of_piles(chosen["stability"])
    return {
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
