"""From a spanning tree to the arrays of a result. No stage here needs the points."""

from typing import NamedTuple

import numpy as np

from dask_hclust.data.alerts import warn
from dask_hclust.hierarchy.condense import condense
from dask_hclust.hierarchy.dendrogram import SortedTree, build_dendrogram, sort_edges
from dask_hclust.hierarchy.leaving import Profile, unweighted
from dask_hclust.hierarchy.rooting import RootedTree
from dask_hclust.hierarchy.scores import score_rows
from dask_hclust.hierarchy.selection import select_clusters
from dask_hclust.pipeline.options import SelectionOptions
from dask_hclust.runtime.arrays import empty, gather, inverse_into, scatter_into
from dask_hclust.runtime.pool import Pool
from dask_hclust.spatial.scan import HAS_INFINITY

Arrays = dict[str, np.ndarray]


class RowNumbers(NamedTuple):
    """The hierarchy numbers the usable rows only; results number all of them."""

    n_rows: int
    left_out: np.ndarray
    left_out_labels: np.ndarray

    def among_usable(self, pool: Pool, rows: np.ndarray) -> np.ndarray:
        if not len(self.left_out):
            return rows
        numbers = np.empty(self.n_rows, np.int32)
        inverse_into(pool, self._usable(), numbers)
        return gather(pool, numbers, rows)

    def among_all(self, pool: Pool, numbers: np.ndarray) -> np.ndarray:
        if not len(self.left_out):
            return numbers
        return gather(pool, self._usable(), numbers.ravel()).reshape(numbers.shape)

    def by_row(self, pool: Pool, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Values of the usable rows, in row order, with NaN for the rest."""
        result = empty(pool, self.n_rows)
        result[self.left_out] = np.nan
        scatter_into(pool, values, rows, result)
        return result

    def _usable(self) -> np.ndarray:
        return np.delete(np.arange(self.n_rows, dtype=np.int32), self.left_out)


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


def profile_of(pool: Pool, arrays: Arrays, bars: np.ndarray) -> Profile:
    if "sample_weight" not in arrays:
        return unweighted(bars)
    counts = arrays["sample_weight"][arrays["ordering"]]
    return Profile(bars, counts, gather(pool, arrays["core_distances"], arrays["ordering"]))


def cluster_arrays(
    pool: Pool,
    profile: Profile,
    ordering: np.ndarray,
    numbers: RowNumbers,
    options: SelectionOptions,
) -> Arrays:
    tree = condense(pool, profile, ordering, options.min_cluster_size)
    selection = select_clusters(tree, profile.counts, options.rule())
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
