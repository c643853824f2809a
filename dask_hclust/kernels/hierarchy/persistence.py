"""The condensed tree without its short-lived branches, as the hdbscan package simplifies it.

A branch *lasts* if its densest level exceeds that of its birth by the persistence. A split stays
only if two of its branches last; otherwise they all become part of their parent.
"""

from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.hierarchy.leaving import APART
from dask_hclust.kernels.hierarchy.stability import Leavers, deepest_below
from dask_hclust.kernels.runtime.arrays import gather
from dask_hclust.kernels.runtime.jit import kernel
from dask_hclust.kernels.runtime.pool import Pool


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
