"""From a spanning tree to the arrays of a result, in this process. No stage needs the points."""

from collections.abc import Collection, Set
from functools import partial

import numpy as np

from dask_hclust.blocks.alerts import warn
from dask_hclust.fit.recipe import DENDROGRAM, Context
from dask_hclust.kernels.dbscan.groups import Groups, labels_of, relabelled, tally_rows
from dask_hclust.kernels.hierarchy.condense import condense
from dask_hclust.kernels.hierarchy.dendrogram import SortedTree, build_dendrogram, named_edges
from dask_hclust.kernels.hierarchy.leaving import APART, plot_of, with_finite_gaps
from dask_hclust.kernels.hierarchy.numbering import RowNumbers
from dask_hclust.kernels.hierarchy.scores import make_scoring, score_rows
from dask_hclust.kernels.hierarchy.selection import Selection, select_clusters, weight_within
from dask_hclust.options import SelectionOptions
from dask_hclust.kernels.runtime.arrays import elementwise
from dask_hclust.kernels.runtime.codes import HAS_INFINITY
from dask_hclust.kernels.runtime.pool import Pool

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


def tree_arrays(
    context: Context, held: list[SortedTree], numbers: RowNumbers, arrays: Arrays, wanted: Set[str]
) -> Arrays:
    """`arrays`, with all that follows from the tree, which leaves the list so that it can go."""
    pool, phases, selection = context.pool, context.phases, context.recipe.selection
    with phases.phase("sort"):
        arrays |= edge_arrays(pool, held[0], numbers, wanted)
    if selection is None and not wanted & DENDROGRAM:
        return arrays
    with phases.phase("dendrogram"):
        is_forest = held[0].weights[-2:-1].max(initial=0) == np.inf
        found, bars = dendrogram_arrays(pool, held.pop(), numbers, wanted)
    arrays |= found
    if selection is None:
        return arrays
    with phases.phase("clusters"):
        plot, rule = plot_of(pool, arrays, bars), selection.rule(context.points.weight_unit)
        plot = with_finite_gaps(plot) if is_forest else plot
        del bars
        if grouped := context.points.groups is not None:
            wanted = {*wanted, "labels"}  # which tell each cluster's group
        shape = rule.min_size, rule.persistence, grouped
        nodes, *leavers = condense(pool, plot, found["ordering"], *shape)
        within = partial(weight_within, leavers[0], leavers[1], plot.counts)
        chosen = select_clusters(nodes, rule, within, grouped)
        place = numbers.places(pool, found["ordering"])
        scores = score_rows(pool, make_scoring(nodes, chosen), leavers, place, wanted)
    return arrays | scores | table_arrays(nodes, chosen, selection)


def table_arrays(nodes: np.ndarray, selection: Selection, options: SelectionOptions) -> Arrays:
    if len(nodes) and nodes["last"][0] == APART:  # the root of a forest, which nothing stays in
        nodes = nodes.copy()
        nodes["stability"][0] = 0.0
        for field in ("birth", "split", "last"):
            nodes[field][nodes[field] == APART] = np.inf
    chosen = nodes[selection.chosen]
    _warn_of_piles(chosen["stability"])
    counts = selection.counts
    if options.n_clusters is not None and (n_odd := np.count_nonzero(counts != options.n_clusters)):
        found = f"There are {len(chosen)} clusters"
        if len(counts) > 1:
            found = f"{n_odd:,} of the groups have another number of clusters"
        warn(
            f"{found}, not n_clusters={options.n_clusters}: the tree has no more leaves, or "
            "several part at the same distance. A lower min_cluster_size gives more leaves."
        )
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


def group_arrays(
    pool: Pool, groups: Groups, rows: np.ndarray, numbers: RowNumbers, weights: np.ndarray | None
) -> Arrays:
    """DBSCAN's variables, from the groups of these rows."""
    place = numbers.places(pool, rows)
    by_row = relabelled(pool, place, groups.numbers)
    tally = tally_rows(pool, by_row, weights, groups.n_groups)
    ranking = tally.ranking()
    return {
        "labels": relabelled(pool, by_row, labels_of(ranking, groups.n_groups)),
        "is_core": elementwise(
            pool, lambda at: groups.is_core[np.maximum(at, 0)] & (at >= 0), place, np.bool_
        ),
        "cluster_size": tally.sizes[ranking],
    } | ({} if weights is None else {"sample_weight": np.array(weights)})


def _warn_of_piles(stability: np.ndarray) -> None:
    if n_piles := np.count_nonzero(np.isinf(stability)):
        warn(
            f"{n_piles} of the {len(stability)} clusters hold a pile of equal rows, which is "
            "infinitely dense and so is always selected. If the piles come from rounding or "
            "repeated records, set resolution to the precision of the data."
        )
