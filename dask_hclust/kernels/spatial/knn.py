"""The key to the k-th nearest point, by the method that suits the data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_hclust.kernels.runtime.arrays import full
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.costs import neighbours_to_list, walking_cost
from dask_hclust.kernels.spatial.dense_search import Sieved, search_dense
from dask_hclust.kernels.spatial.nearest import (
    NO_LESSER,
    NO_NEIGHBOURS,
    UNMARKED,
    Answers,
    Lesser,
    Neighbours,
    want,
)
from dask_hclust.kernels.spatial.rows import UNWEIGHTED
from dask_hclust.kernels.spatial.sketch import make_frame, make_sketch
from dask_hclust.kernels.spatial.tree import Tree, per_position
from dask_hclust.kernels.spatial.tree_search import search_tree


@dataclass
class Byproducts:
    """What a search for core keys leaves to the spanning tree, which else makes the same itself."""

    neighbours: Neighbours | None = None  # NO_NEIGHBOURS if lists were found not to pay
    sieved: Sieved | None = None

    def take_neighbours(self, pool: Pool, tree: Tree, k: int) -> Neighbours:
        neighbours, self.neighbours = self.neighbours, None
        if neighbours is None and (n_listed := neighbours_to_list(tree, k)):
            tree, keys = tree._replace(counts=UNWEIGHTED), per_position(pool, tree, np.inf)
            return _search(pool, tree, 1, Answers(keys), n_listed)
        return neighbours or NO_NEIGHBOURS

    def take_sieved(self, pool: Pool, tree: Tree) -> Sieved:
        sieved, self.sieved = self.sieved, None
        return sieved or Sieved(make_sketch(pool, tree, make_frame(tree)))


def core_keys(pool: Pool, tree: Tree, k: int) -> np.ndarray:
    """The key from each position to its k-th nearest point, itself included; padded."""
    return several_core_keys(pool, tree, [k])[0]


def several_core_keys(
    pool: Pool,
    tree: Tree,
    ks: Sequence[int],
    may_sieve: bool = True,
    byproducts: Byproducts | None = None,
) -> list[np.ndarray]:
    """`core_keys` for each of several ascending ks, which share what work they can."""
    if (k := ks[-1]) == 1:
        return [per_position(pool, tree, 0.0)]
    keys, lesser = per_position(pool, tree, np.inf), NO_LESSER
    if len(ks) > 1:
        table = full(pool, (len(ks) - 1) * len(keys), np.inf).reshape(-1, len(keys))
        lesser = Lesser(np.array(ks[:-1], np.int64), table)
    byproducts, has_use = byproducts or Byproducts(), byproducts is not None
    if may_sieve and walking_cost(pool, tree, tree, k) > 1:
        byproducts.sieved = search_dense(
            pool, tree, tree, want(k, tree.counts, UNMARKED), keys, lesser
        )
    elif has_use and not len(tree.counts):
        byproducts.neighbours = _search(
            pool, tree, k, Answers(keys, lesser), neighbours_to_list(tree, k)
        )
    else:
        _search(pool, tree, k, Answers(keys, lesser), 0)
    return [*lesser.keys, keys]


def tighten(
    pool: Pool, queries: Tree, tree: Tree, k: int, bounds: np.ndarray, used: np.ndarray = UNMARKED
) -> None:
    """Lower each query's bound to the key of its k-th nearest point in the tree.

    If given, `used` gets True at the positions of each query's k nearest points under its
    bound, and at a few more.
    """
    wanted = want(k, tree.counts, used)
    if walking_cost(pool, queries, tree, k, bounds) > 1:
        search_dense(pool, queries, tree, wanted, bounds)
    else:
        search_tree(pool, queries, tree, wanted, Answers(bounds))


def _search(pool: Pool, tree: Tree, k: int, answers: Answers, n_listed: int) -> Neighbours:
    """Answer for the tree's own points. Any lists are at least k long, and do not depend on k."""
    if n_listed:
        members = np.empty((len(tree.index), n_listed), np.int32)
        answers = answers._replace(neighbours=Neighbours(members, per_position(pool, tree, np.inf)))
    search_tree(pool, tree, tree, want(k, tree.counts, UNMARKED), answers)
    return answers.neighbours
