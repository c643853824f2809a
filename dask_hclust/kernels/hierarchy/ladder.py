"""The clusters at each of a rising series of sizes, from one condensed tree.

A greater min_cluster_size drops the nodes that are smaller. A node that is then the only child of
its parent continues it, so each cluster is a chain of nodes, which goes by its first: its *head*.
A chain's stability is taken as the sum of its nodes'. That is too much by what its last few points
gather once they are too few, so these clusters are an estimate, from which no label is made.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from dask_hclust.kernels.hierarchy.selection import Criteria
from dask_hclust.kernels.runtime.jit import kernel

_LINK = np.dtype(
    [
        ("size", "i8"),
        ("stability", "f8"),  # of the node alone
        ("chain", "f8"),  # of the node and those that continue it
        ("below", "f8"),  # of the best choice among that chain's descendants
        ("node", "i4"),  # in the condensed tree
        ("parent", "i4"),  # among the links; negative for a root
        ("n_children", "i4"),
        ("is_leaf", "?"),  # whether its chain ends without a split
        ("is_taken", "?"),  # whether it is selected, or lies in a chain that is
    ],
    align=True,
)


def heads_at(
    nodes: np.ndarray, is_root: np.ndarray, sizes: Iterable[int], rule: Criteria
) -> Iterator[np.ndarray]:
    """For each of the ascending sizes, the nodes at which its selected clusters are born."""
    links, found = np.empty(len(nodes), _LINK), np.empty(len(nodes), np.int32)
    links["node"], links["parent"] = np.arange(len(nodes)), np.where(is_root, -1, nodes["parent"])
    links["size"], links["stability"] = nodes["size"], nodes["stability"]
    # A pile of equal rows is infinitely stable only at the sizes that it reaches by itself.
    piled = np.flatnonzero(np.isinf(nodes["stability"]) & (nodes["last"] < nodes["birth"]))
    lasting = 1 / nodes["last"][piled] - 1 / nodes["birth"][piled]
    links["stability"][piled] = nodes["size"][piled] * lasting
    for size in sizes:
        links = links[: _prune(links, size, found)]
        yield found[: _select(links, rule.leaves, rule.max_size, found)].copy()


@kernel
def _prune(links: np.ndarray, min_size: int, places: np.ndarray) -> int:
    """Move the roots and the nodes that are large enough to the front, and count them."""
    count = 0
    for at in range(len(links)):
        link, kept = links[at], links[count]
        if link.parent < 0 or link.size >= min_size:
            kept.node, kept.size, kept.stability = link.node, link.size, link.stability
            kept.parent = -1 if link.parent < 0 else places[link.parent]
            kept.chain, kept.below, kept.n_children, kept.is_leaf = link.stability, 0.0, 0, True
            if kept.parent >= 0:
                links[kept.parent].n_children += 1
            places[at] = count
            count += 1
    return count


@kernel
def _select(links: np.ndarray, leaves: bool, max_size: int, heads: np.ndarray) -> int:
    """Write the heads that excess of mass selects, or the leaves, and count them."""
    for at in range(len(links) - 1, -1, -1):
        link = links[at]
        link.is_taken = False
        if link.parent < 0:
            continue
        parent = links[link.parent]
        if parent.n_children == 1:
            parent.chain += link.chain
            parent.below, parent.is_leaf = link.below, link.is_leaf
        else:
            is_best = link.is_leaf if leaves else link.chain >= link.below
            link.is_taken = is_best and link.size <= max_size
            parent.below += link.chain if link.is_taken else link.below
            parent.is_leaf = False
    count = 0
    for at in range(len(links)):
        link = links[at]
        if link.parent >= 0 and links[link.parent].is_taken:
            link.is_taken = True
        elif link.is_taken:
            heads[count] = link.node
            count += 1
    return count
