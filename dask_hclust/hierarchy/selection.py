"""Choosing flat clusters from the condensed tree."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dask_hclust.runtime.codes import NOISE
from dask_hclust.runtime.jit import kernel
from dask_hclust.runtime.summation import add, finish


class Criteria(NamedTuple):
    leaves: bool  # otherwise by excess of mass
    epsilon: float
    max_size: int
    allow_root: bool


class Selection(NamedTuple):
    chosen: np.ndarray  # the node of each label
    sizes: np.ndarray  # of each label
    node_label: np.ndarray  # the label of the cluster that each node is in, or NOISE
    # Points that leave at a greater distance are noise. It binds only a chosen root, which
    # holds every point and is born at infinity.
    reach: float


def weight_within(leave_distance: np.ndarray, counts: np.ndarray, reach: float) -> int:
    """Of the points that leave at this distance or a lesser one."""
    inside = leave_distance <= reach
    return int(counts[inside].sum() if len(counts) else np.count_nonzero(inside))


def select_clusters(nodes: np.ndarray, rule: Criteria, within: Callable[[float], int]) -> Selection:
    """Label the clusters from the largest, and equal sizes by their first row.

    `within(reach)` is `weight_within` over all the points.
    """
    sizes, reach = nodes["size"].copy(), np.inf
    if rule.allow_root and len(nodes):
        reach = rule.epsilon or float(nodes["last"][0])
        sizes[0] = within(reach)
    fits = (sizes > 0) & (sizes <= rule.max_size)
    fits[:1] &= rule.allow_root

    if rule.leaves:
        wanted = fits & (nodes["split"] == 0)
        wanted[:1] = False
    else:
        wanted = np.empty(len(nodes), np.bool_)
        _excess_of_mass(nodes, fits, wanted, np.zeros((len(nodes), 2)))
    owner = np.empty(len(nodes), np.int32)
    _find_owners(nodes, wanted, owner)
    chosen = np.flatnonzero(owner == np.arange(len(nodes)))
    if rule.epsilon:
        _find_coarser(nodes, fits, rule.epsilon, owner)
        wanted[:] = False
        wanted[np.where(nodes["birth"][chosen] < rule.epsilon, owner[chosen], chosen)] = True
        _find_owners(nodes, wanted, owner)
        chosen = np.flatnonzero(owner == np.arange(len(nodes)))

    chosen = chosen[np.lexsort((nodes["first_row"][chosen], -sizes[chosen]))].astype(np.int32)
    label_of = np.full(len(nodes) + 1, NOISE, np.int32)  # the last is for owner -1
    label_of[chosen] = np.arange(len(chosen))
    return Selection(chosen, sizes[chosen], label_of[owner], reach if 0 in chosen else np.inf)


@kernel
def _excess_of_mass(
    nodes: np.ndarray, fits: np.ndarray, wanted: np.ndarray, below: np.ndarray
) -> None:
    """Want each node that is at least as stable as the best choice among its descendants."""
    for number in range(len(nodes) - 1, -1, -1):
        node, best = nodes[number], finish(below[number, 0], below[number, 1])
        wanted[number] = fits[number] and node.stability >= best
        if number:
            below[node.parent, 0], below[node.parent, 1] = add(
                below[node.parent, 0],
                below[node.parent, 1],
                node.stability if wanted[number] else best,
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
