"""Choosing flat clusters from the condensed tree."""

import bisect
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.hierarchy.condense import APART
from dask_hclust.kernels.hierarchy.stability import Leavers, add, deepest_below, finish
from dask_hclust.kernels.labels import NOISE
from dask_hclust.kernels.runtime.arrays import gather
from dask_hclust.kernels.runtime.jit import kernel
from dask_hclust.kernels.runtime.pool import Pool


class Criteria(NamedTuple):
    leaves: bool  # otherwise by excess of mass
    epsilon: float
    max_size: int
    allow_root: bool
    latest_birth: float = np.inf  # excess of mass takes no cluster that is born at more
    n_clusters: int = 0  # if not 0, in place of epsilon
    # These two shape the condensed tree that is chosen from.
    min_size: int = 2
    persistence: float = 0.0


class Selection(NamedTuple):
    chosen: np.ndarray  # the node of each label
    sizes: np.ndarray  # of each label
    node_label: np.ndarray  # the label of the cluster that each node is in, or NOISE
    # By node. Points that leave at a greater distance are noise. It binds only under a chosen
    # root, which holds every point and is born at infinity.
    reach: np.ndarray
    root: np.ndarray  # of each node; -1 for the one that only joins the roots of groups

    @property
    def counts(self) -> np.ndarray:
        """How many clusters each root has."""
        counts = np.bincount(self.root[self.chosen], minlength=len(self.root))
        return (
            counts[self.root == np.arange(len(counts))] if (self.root >= 0).any() else np.zeros(1)
        )


class Offers(NamedTuple):
    """What the best selection within each of some subtrees means to their ancestors."""

    stability: np.ndarray
    has_clusters: np.ndarray
    goes_higher: np.ndarray  # whether epsilon would merge one of its clusters into an ancestor


def offers_of(nodes: np.ndarray, rule: Criteria, roots: np.ndarray) -> Offers:
    """The `roots` are children of node 0, which cannot be chosen."""
    fits = (nodes["size"] > 0) & (nodes["size"] <= rule.max_size) & (nodes["parent"] >= 0)
    chosen, best = _most_stable(nodes, fits & (nodes["birth"] <= rule.latest_birth))
    chosen = np.flatnonzero(fits & (nodes["split"] == 0)) if rule.leaves else chosen
    has_clusters, goes_higher = np.zeros((2, len(nodes)), np.bool_)
    has_clusters[_owners(nodes, roots)[chosen]] = True
    early = chosen[nodes["birth"][chosen] < rule.epsilon]
    goes_higher[_coarser(nodes, fits, rule.epsilon)[early]] = True
    goes_higher &= nodes["birth"] <= rule.epsilon
    return Offers(best[roots], has_clusters[roots], goes_higher[roots])


def weight_within(
    leave_node: np.ndarray, leave_distance: np.ndarray, counts: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """By node: of the points that leave it at its `reach` or a lesser distance."""
    inside = leave_distance <= reach[leave_node]
    return np.bincount(leave_node[inside], counts[inside] if len(counts) else None, len(reach))


def select_clusters(
    nodes: np.ndarray,
    rule: Criteria,
    within: Callable[[np.ndarray], np.ndarray],
    grouped: bool = False,
    stubs: tuple[np.ndarray, Offers] | None = None,
) -> Selection:
    """Label the clusters from the largest, and equal sizes by their first row.

    `within(reach)` is `weight_within` over all the points. If the nodes are `grouped`, the rule
    holds for each group's own root. `stubs` are leaves that stand for subtrees. They get no label:
    a subtree keeps its own clusters unless an ancestor has one.
    """
    is_root = nodes["birth"] == (APART if grouped else np.inf)
    root, sizes, reach = _owners(nodes, is_root), nodes["size"].copy(), np.full(len(nodes), np.inf)

    def under_roots(reach: np.ndarray) -> np.ndarray:
        return np.bincount(root + 1, within(reach), len(nodes) + 1)[1:][is_root]

    if rule.allow_root and len(nodes):
        reach[:] = rule.epsilon or np.minimum(nodes["last"][root], APART / 2)
        sizes[is_root] = under_roots(reach)
    fits = (sizes > 0) & (sizes <= rule.max_size) & (root >= 0)
    fits[is_root] &= rule.allow_root and not rule.n_clusters
    in_time = nodes["birth"] <= rule.latest_birth
    if (fits & is_root & ~in_time).any():  # a root counts as born where it is first whole
        is_whole = under_roots(np.full(len(nodes), rule.latest_birth)) == nodes["size"][is_root]
        in_time[is_root] = is_whole & (nodes["split"][is_root] <= rule.latest_birth)

    is_early = nodes["birth"] < rule.epsilon
    if stubs is not None:
        leaves, offers = stubs
        nodes["stability"][leaves], fits[leaves], is_early[leaves] = offers
        in_time[leaves] = True

    is_leaf = fits & (nodes["split"] == 0) & ~is_root
    chosen = np.flatnonzero(is_leaf) if rule.leaves else _most_stable(nodes, fits & in_time)[0]
    if rule.n_clusters:
        chosen = _so_many_each(nodes, fits, chosen, np.flatnonzero(is_root), rule.n_clusters)
    elif rule.epsilon:
        chosen = _coarsened(nodes, fits, chosen, rule.epsilon, is_early)
    if stubs is not None:
        chosen = np.setdiff1d(chosen, stubs[0], assume_unique=True)

    chosen = chosen[np.lexsort((nodes["first_row"][chosen], -sizes[chosen]))].astype(np.int32)
    label_of = np.full(len(nodes) + 1, NOISE, np.int32)  # the last is for owner -1
    label_of[chosen] = np.arange(len(chosen))
    reach[label_of[root] == NOISE] = np.inf
    return Selection(chosen, sizes[chosen], label_of[_owners(nodes, chosen)], reach, root)


def _most_stable(nodes: np.ndarray, fits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes that are chosen, and by node the stability of the best choice in its subtree."""
    wanted, best = np.empty(len(nodes), np.bool_), np.zeros((len(nodes), 2))
    _excess_of_mass(nodes, fits, wanted, best)
    return _highest(nodes, wanted), best[:, 0]


def _coarser(nodes: np.ndarray, fits: np.ndarray, epsilon: float) -> np.ndarray:
    coarser = np.empty(len(nodes), np.int32)
    _find_coarser(nodes, fits, epsilon, coarser)
    return coarser


def _coarsened(
    nodes: np.ndarray,
    fits: np.ndarray,
    chosen: np.ndarray,
    epsilon: float,
    is_early: np.ndarray | None = None,
) -> np.ndarray:
    early = nodes["birth"][chosen] < epsilon if is_early is None else is_early[chosen]
    return _highest(nodes, np.where(early, _coarser(nodes, fits, epsilon)[chosen], chosen))


def _so_many_each(
    nodes: np.ndarray, fits: np.ndarray, chosen: np.ndarray, roots: np.ndarray, count: int
) -> np.ndarray:
    """Under each root, whose descendants are the nodes up to the next."""
    found = [chosen[:0]]
    for start, stop in itertools.pairwise([*roots.tolist(), len(nodes)]):
        own, own_fits = nodes[start:stop].copy(), fits[start:stop]
        own["parent"] -= start
        finest = chosen[slice(*chosen.searchsorted([start, stop]))] - start
        if len(finest) < count:
            finest = np.flatnonzero(own_fits & (own["split"] == 0))
        found.append(start + _so_many(own, own_fits, finest, count))
    return np.concatenate(found)


def _so_many(nodes: np.ndarray, fits: np.ndarray, finest: np.ndarray, count: int) -> np.ndarray:
    """At the greatest epsilon that gives the count; fewer clusters where ties skip it."""
    if len(finest) <= count:
        return finest
    epsilons = np.nextafter(np.unique(nodes["birth"][1:]), 0)[::-1].tolist()

    def count_at(epsilon: float) -> int:
        return len(_coarsened(nodes, fits, finest, epsilon))

    first = bisect.bisect_left(epsilons, count, key=count_at)
    if first and count_at(epsilons[first]) > count:
        first -= 1
    return _coarsened(nodes, fits, finest, epsilons[first])


def _owners(nodes: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """`wanted` are numbers or flags."""
    flags, owner = np.zeros(len(nodes), np.bool_), np.empty(len(nodes), np.int32)
    flags[wanted] = True
    _find_owners(nodes, flags, owner)
    return owner


def _highest(nodes: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return np.flatnonzero(_owners(nodes, wanted) == np.arange(len(nodes)))


@kernel
def _excess_of_mass(
    nodes: np.ndarray, fits: np.ndarray, wanted: np.ndarray, below: np.ndarray
) -> None:
    """Want each node that is at least as stable as the best choice among its descendants."""
    for number in range(len(nodes) - 1, -1, -1):
        node, best = nodes[number], finish(below[number, 0], below[number, 1])
        wanted[number] = fits[number] and node.stability >= best
        below[number, 0] = best = node.stability if wanted[number] else best
        if number:
            below[node.parent, 0], below[node.parent, 1] = add(
                below[node.parent, 0], below[node.parent, 1], best
            )


@kernel
def _find_owners(nodes: np.ndarray, wanted: np.ndarray, owner: np.ndarray) -> None:
    """Each node's highest wanted ancestor, itself included, or -1."""
    for number in range(len(nodes)):
        above = owner[nodes[number].parent] if number else -1
        owner[number] = number if above < 0 and wanted[number] else above


@kernel
def _find_coarser(nodes: np.ndarray, fits: np.ndarray, epsilon: float, coarser: np.ndarray) -> None:
    """Each node's first ancestor born beyond epsilon, or the last on the way that fits."""
    for number in range(len(nodes)):
        parent = nodes[number].parent
        if number == 0 or not fits[parent]:
            coarser[number] = number
        else:
            coarser[number] = parent if nodes[parent].birth > epsilon else coarser[parent]


# The condensed tree without its short-lived branches, as the hdbscan package simplifies it.
#
# A branch *lasts* if its densest level exceeds that of its birth by the persistence. A split stays
# only if two of its branches last; otherwise they all become part of their parent.


class Merges(NamedTuple):
    """By the former nodes."""

    node: np.ndarray
    floor: np.ndarray  # under which its own points no longer stay

    def applied_to(self, pool: Pool, leavers: Leavers) -> Leavers:
        distances = np.maximum(leavers.distance, gather(pool, self.floor, leavers.node))
        return Leavers(gather(pool, self.node, leavers.node), distances, leavers.row)


def simplify(
    nodes: np.ndarray, persistence: float, grouped: bool = False
) -> tuple[np.ndarray, Merges]:
    """The nodes that stay, without their sums, and what becomes of each node's points."""
    parent = np.maximum(nodes["parent"], 0)
    holds_pile = _or_below(nodes, np.isinf(nodes["stability"]))
    lasts = holds_pile | (1 / nodes["deepest"] - 1 / nodes["birth"] >= persistence)
    is_root = nodes["birth"] >= (APART if grouped else np.inf)
    lasts[is_root] = False
    splits = np.bincount(parent[lasts], minlength=len(nodes)) > 1
    stays = lasts & splits[parent]
    # Beside a split that stays, a short branch falls out where it was born.
    floor = np.where(~lasts & _or_below(nodes, splits)[parent], nodes["birth"], 0.0)
    stays[is_root], floor[is_root] = True, 0.0
    numbers = np.cumsum(stays, dtype=np.int32) - 1
    _inherit(nodes, stays, numbers)

    kept = nodes[stays]
    kept["parent"][1:] = numbers[kept["parent"][1:]]
    kept["split"], kept["size"], kept["stability"], kept["deepest"] = 0.0, 0, 0.0, np.inf
    kept["split"][kept["parent"][1:]] = kept["birth"][1:]
    kept["last"] = np.where(kept["split"] > 0, kept["split"], np.inf)
    return kept, Merges(numbers, floor)


def _or_below(nodes: np.ndarray, flags: np.ndarray) -> np.ndarray:
    return deepest_below(nodes["parent"].copy(), np.where(flags, 0.0, 1.0)) == 0


@kernel
def _inherit(nodes: np.ndarray, stays: np.ndarray, numbers: np.ndarray) -> None:
    for number in range(len(nodes)):
        if not stays[number]:
            numbers[number] = numbers[nodes[number].parent]
