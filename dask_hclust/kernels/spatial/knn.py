"""The key to the k-th nearest point, by the method that suits the data."""

import mmap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_hclust.kernels.runtime.arrays import full
from dask_hclust.kernels.runtime.lanes import LANES
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.heaps import (
    NO_LESSER,
    NO_NEIGHBOURS,
    UNMARKED,
    Answers,
    Lesser,
    Neighbours,
    want,
)
from dask_hclust.kernels.spatial.plan import UNWEIGHTED
from dask_hclust.kernels.spatial.sieve import Sieved, search_dense
from dask_hclust.kernels.spatial.sketch import Sketcher, make_basis, make_sketch
from dask_hclust.kernels.spatial.tree import EUCLIDEAN, Tree, per_position
from dask_hclust.kernels.spatial.tree_search import Search, search_tree

# Two distinct floats can be closer than the square root of _FAINT_KEY only if one of
# them is under _FAINT_VALUE.
_FAINT_KEY, _FAINT_VALUE = 1e-290, 1e-128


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
        return sieved or Sieved(make_sketch(pool, tree, make_basis(tree)))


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
    pool: Pool,
    queries: Tree,
    tree: Tree,
    k: int,
    bounds: np.ndarray,
    used: np.ndarray = UNMARKED,
    sketcher: Sketcher | None = None,
) -> None:
    """Lower each query's bound to the key of its k-th nearest point in the tree.

    If given, `used` gets True at the positions of each query's k nearest points under its
    bound, and at a few more.
    """
    wanted = want(k, tree.counts, used)
    if walking_cost(pool, queries, tree, k, bounds) > 1:
        search_dense(pool, queries, tree, wanted, bounds, NO_LESSER, sketcher)
    else:
        search_tree(pool, queries, tree, wanted, Answers(bounds))


def refuse_vanishing(pool: Pool, tree: Tree, core: np.ndarray) -> None:
    """Raise if a core key may have lost its digits to underflow."""

    def faint_rows(start: int, stop: int) -> np.ndarray:
        close = start + np.flatnonzero(core[start:stop] < _FAINT_KEY)
        values = np.abs(tree.coordinates[:, close])
        return tree.index[close[((values > 0) & (values < _FAINT_VALUE)).any(axis=0)]]

    rows = np.concatenate(pool.skim(faint_rows, len(tree.index)))
    if len(rows):
        raise ValueError(
            f"Row {rows.min()} has coordinates under {_FAINT_VALUE:g} and neighbours so close "
            "that the squares of the distances vanish in float64. Multiply the points by a large "
            "factor, or round such values to zero."
        )


def _search(pool: Pool, tree: Tree, k: int, answers: Answers, n_listed: int) -> Neighbours:
    """Answer for the tree's own points. Any lists are at least k long, and do not depend on k."""
    if n_listed:
        members = np.empty((len(tree.index), n_listed), np.int32)
        answers = answers._replace(neighbours=Neighbours(members, per_position(pool, tree, np.inf)))
    search_tree(pool, tree, tree, want(k, tree.counts, UNMARKED), answers)
    return answers.neighbours


# Whether to walk the k-d tree or to sieve all pairs, and whether to list neighbours.
#
# The choices come from counting the steps of a few walks, so they are the same on every run.

_FEWEST_AXES, _FEWEST_POINTS = 12, 1024
_LEAST_WORK = 1 << 26  # rows squared times features, for fewer points than that
_FEWEST_QUERIES = 32  # that pay for preparing the sieve
_TRIAL_LEAVES = 8
PLAIN_WALK = 3  # the time of a walk that has no twigs to filter with, over that of the search's
_ENOUGH = 2  # times its share of the sieve's cost, at which a trial walk is cut short
_MOST_LISTED, _FEWEST_SPARE = LANES, 4  # neighbours, and those beyond the k-th
_FEWEST_LISTING, _TRIAL_K, _STEPS_OF_A_NEIGHBOUR = 4096, 10, 3.7


def can_sieve(tree: Tree) -> bool:
    n_axes, n_points = len(tree.coordinates), len(tree.index)
    is_large = n_points >= _FEWEST_POINTS or n_points**2 * n_axes >= _LEAST_WORK
    return tree.norm == EUCLIDEAN and n_axes >= _FEWEST_AXES and is_large


def sieving_steps(tree: Tree) -> float:
    """How many steps of a walk take as long as sieving does for one query."""
    n_axes, n_points = len(tree.coordinates), len(tree.index)
    # In nanoseconds. Where the tree comes close, the data has strong axes, which help the sieve.
    step, pair, query = 0.5 * n_axes, 0.05 + n_axes / 600, 3200 + 25 * n_axes
    return (n_points * pair + query) / step


def walking_cost(
    pool: Pool, queries: Tree, tree: Tree, k: int, bounds: np.ndarray | None = None
) -> float:
    """The time to search by the tree, over the time to sieve; 0 if we cannot sieve.

    A cost well over 1 is understated.
    """
    if not can_sieve(tree) or len(queries.index) < _FEWEST_QUERIES:
        return 0.0
    if len(tree.index) < _FEWEST_POINTS:  # a trial would be much of the search
        return _ENOUGH
    even = sieving_steps(tree)
    steps, sizes = trial_steps(pool, queries, tree, k, _ENOUGH * even, bounds)
    return float(steps.sum() / sizes.sum() / even)


def neighbours_to_list(tree: Tree, k: int) -> int:
    """How many of each point's neighbours the spanning tree had best start from; often none.

    Lists save most where walks are long, and where a small k leaves few seeds.
    """
    if k > _MOST_LISTED - _FEWEST_SPARE or len(tree.index) < _FEWEST_LISTING:
        return 0
    tree, enough = tree._replace(counts=UNWEIGHTED), _STEPS_OF_A_NEIGHBOUR * k
    steps, sizes = trial_steps(Pool(), tree, tree, _TRIAL_K, 2 * enough)
    return min(k + 2 * _FEWEST_SPARE, _MOST_LISTED) * bool(np.median(steps / sizes) > enough)


def trial_steps(
    pool: Pool, queries: Tree, tree: Tree, k: int, enough: float, bounds: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """For a few leaves: (their walks' steps, cut short at `enough` a query; their queries)."""
    nodes, n_nodes = queries.nodes, len(queries.nodes)
    # Only a few lanes are touched, for each of which NumPy would have a huge page cleared.
    own = np.frombuffer(mmap.mmap(-1, 8 * (len(queries.index) + LANES), access=mmap.ACCESS_COPY))
    # Evenly among the nodes, each followed down to a leaf.
    leaves = np.unique(np.arange(1, 2 * _TRIAL_LEAVES, 2) * n_nodes // (2 * _TRIAL_LEAVES))
    while (below := nodes["left"][leaves]).any():
        leaves = np.unique(np.where(below, below, leaves))
    starts, sizes = nodes["start"][leaves], nodes["stop"][leaves] - nodes["start"][leaves]
    lanes = starts[:, None] + np.arange(LANES)
    own[lanes] = np.inf if bounds is None else bounds[lanes]
    trial = Search(queries, tree, want(k, tree.counts, UNMARKED), Answers(own))

    def walk(at: int) -> int:
        return trial.run((leaves[at], leaves[at] + 1), int(enough * sizes[at]))

    return np.array(pool.map(walk, range(len(leaves)))), sizes
