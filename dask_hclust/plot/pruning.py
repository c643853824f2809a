"""A condensed tree of any size, as few enough branches to draw."""

from typing import NamedTuple

import numpy as np

MOST_TIPS, _MOST_CLUSTERS = 60, 45


class Pruned(NamedTuple):
    """A branch is a chain of nodes from which nothing that is drawn parts. Parents come first."""

    first_node: np.ndarray  # by branch
    parent: np.ndarray  # by branch; the root's is itself
    branch: np.ndarray  # by node: the branch that it is on, or was cut from
    cut_at: np.ndarray  # by node: the distance at which it is cut off; 0 if it is drawn


def prune(
    parent: np.ndarray, size: np.ndarray, birth: np.ndarray, densest: int, chosen: np.ndarray
) -> Pruned:
    """Keep the densest node, the largest chosen clusters, then the largest other subtrees.

    A subtree that is cut off counts as points that leave together, just as it would with a
    greater `min_cluster_size`.
    """
    nodes, parent = np.arange(len(parent)), np.maximum(parent, 0)
    kept = _kept_nodes(parent, size, np.append(densest, chosen[:_MOST_CLUSTERS]))
    forks = np.bincount(parent[1:][kept[1:]], minlength=len(nodes)) > 1
    starts = forks[parent]
    starts[0] = starts[chosen] = True
    starts &= kept
    first_node = np.flatnonzero(starts)
    branch = (np.cumsum(starts) - 1)[_climb(parent, until=starts)]
    cut_at = np.where(kept, 0.0, birth[_climb(parent, until=kept[parent])])
    return Pruned(first_node, branch[parent[first_node]], branch, cut_at)


def _kept_nodes(parent: np.ndarray, size: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Whole paths, each of which follows the largest child down to a leaf.

    Taking the largest nodes instead would spend them all on a trunk that sheds small clusters.
    """
    by_size = 1 + np.argsort(-size[1:], kind="stable")
    _, largest_children = np.unique(parent[by_size], return_index=True)
    is_head = np.ones(len(parent), bool)
    is_head[by_size[largest_children]] = False
    head = _climb(parent, until=is_head)
    heads = {0}
    for node in [*wanted, *by_size[is_head[by_size]][:MOST_TIPS]]:
        if len(heads) >= MOST_TIPS:
            break
        while (top := int(head[node])) not in heads:
            heads.add(top)
            node = parent[top]
    return np.isin(head, list(heads))


def _climb(parent: np.ndarray, until: np.ndarray) -> np.ndarray:
    """Each node's nearest marked ancestor, itself included, by pointer doubling."""
    above = np.where(until, np.arange(len(parent)), parent)
    while not np.array_equal(further := above[above], above):
        above = further
    return above
