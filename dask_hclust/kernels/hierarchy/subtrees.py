"""The condensed tree in two storeys: subtrees within one block of the plot, and a crown above them.

Take the ridges of a block that no ridge before them in the block exceeds, or none after them.
Between two of those, all ridges are lower than both. So that stretch is a subtree, born at the
lower of the two, whatever the other blocks hold. In the *crown* it is one leaf, its *stub*.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.hierarchy.condense import APART, BOTTOM, alternating, link_nodes
from dask_hclust.kernels.runtime.jit import kernel


class Subtrees(NamedTuple):
    """Those of one block, from the last, as the children of a node 0 that stands for the crown."""

    valleys: np.ndarray
    nodes: np.ndarray  # node 1 and the last one hold no point, and belong to no subtree
    roots: np.ndarray  # each is followed by its descendants
    stops: np.ndarray  # of their stretches
    turns: np.ndarray  # of the block, for the crown


def find_subtrees(turns: np.ndarray, stop: int) -> Subtrees:
    """From the turns of the block that ends at `stop`. The nodes are without their sums."""
    turns = alternating(turns)
    # Whether a ridge before any bottom is a new one, only the blocks before can tell.
    first = int(len(turns) > 0 and turns["ridge"][0] != BOTTOM)
    places = np.arange(first + 1, len(turns), 2)
    ridges = turns["ridge"][places]
    is_high = ridges >= np.maximum.accumulate(ridges)
    is_high |= ridges >= np.maximum.accumulate(ridges[::-1])[::-1]
    high = places[is_high]
    own = turns[first : high.max(initial=first - 1) + 1].copy()
    own["ridge"][high - first] = APART
    valleys, nodes = link_nodes([own], stop)
    children = np.flatnonzero(nodes["parent"] == 0)
    heights = turns["ridge"][high]
    nodes["birth"][children] = 0.0  # so that every point climbs out of the first and the last
    nodes["birth"][children[1:-1]] = np.minimum(heights[:-1], heights[1:])[::-1]
    stays = np.ones(len(turns), np.bool_)
    stays[places[~is_high]] = stays[places[~is_high] + 1] = False
    return Subtrees(
        valleys, nodes, children[1:-1], turns["position"][high[:0:-1]] + 1, turns[stays]
    )


def part_of_crown(
    valleys: np.ndarray, nodes: np.ndarray, span: tuple[int, int], highest: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The valleys and the nodes that a block's points can be in, and those nodes' numbers.

    The block has the positions of `span`, none of which leaves at more than `highest`.
    """
    first, last = valleys["stop"].searchsorted([span[0], span[1] - 1], "right")
    own, is_needed = valleys[first : last + 1].copy(), np.zeros(len(nodes), np.bool_)
    _mark_ancestors(own, nodes, highest, is_needed)
    numbers = np.flatnonzero(is_needed)
    part = nodes[numbers]
    own["leaf"], part["parent"] = (numbers.searchsorted(n) for n in (own["leaf"], part["parent"]))
    return own, part, numbers


@kernel
def _mark_ancestors(
    valleys: np.ndarray, nodes: np.ndarray, highest: float, is_needed: np.ndarray
) -> None:
    for number in range(len(valleys)):
        node = valleys[number].leaf
        while not is_needed[node]:
            is_needed[node] = True
            if nodes[node].birth <= highest:
                node = nodes[node].parent
