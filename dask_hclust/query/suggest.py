"""`suggest`: the values of min_cluster_size whose clusters last longest.

The method is PLSCAN (Bot, McInnes and Aerts, 2025). As min_cluster_size grows, the splits of the
condensed tree go one by one, so each node is a leaf over one range of sizes: its *life*.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dask_hclust.kernels.hierarchy.condense import APART
from dask_hclust.kernels.hierarchy.stability import deepest_below
from dask_hclust.options import SelectionOptions, in_units, whole_number
from dask_hclust.query.select import options_of
from dask_hclust.result.read import read_ordering, room_to_select
from dask_hclust.stages.clusters import find_clusters

_MOST_LEAVES = 1 << 20  # by default, which bounds the condensed tree of any number of rows
_NEARBY = 1.5  # sizes within this factor give much the same clusters


class Curve(NamedTuple):
    """Steps. Each holds from its size up to the next; the last is 0, and ends the curve."""

    sizes: np.ndarray
    persistence: np.ndarray  # the sum of the lengths of the leaves' lives
    most: int  # the greatest size that may be suggested

    def peaks(self) -> tuple[np.ndarray, np.ndarray]:
        """Sizes and their persistence, highest first. A step gives its first that is best nearby.

        The bound only picks among them, or a rising curve would always peak at the bound.
        """
        sizes, heights = self.sizes, self.persistence
        if not len(sizes):
            return sizes, heights
        order = np.argsort(-heights, kind="stable")
        rank, ends = np.argsort(order), np.append(sizes[1:] - 1, 0)
        before = np.append(ends, 0)[_last_better(rank)]
        after = np.append(sizes[::-1], np.inf)[_last_better(rank[::-1])][::-1]
        first = np.maximum(sizes, (before * _NEARBY).astype(np.int64) + 1)
        allowed = (heights > 0) & (sizes <= self.most)
        is_peak = allowed & (first <= np.minimum(ends, self.most)) & (first * _NEARBY < after)
        if not is_peak.any():
            best = order[allowed[order]][:1]
            return sizes[best], heights[best]
        return first[order[is_peak[order]]], heights[order[is_peak[order]]]


def _last_better(rank: np.ndarray) -> np.ndarray:
    """For each place, the last one before it with a lower rank, or -1."""
    ranks = rank.tolist()
    found: list[int] = []
    for place, own in enumerate(ranks):
        other = place - 1
        while other >= 0 and ranks[other] > own:
            other = found[other]
        found.append(other)
    return np.array(found, np.intp)


def suggest(result: xr.Dataset, at_least: int | None, at_most: int | None) -> list[int]:
    return persistence_curve(result, at_least, at_most).peaks()[0].tolist()


def table(result: xr.Dataset, at_least: int | None, at_most: int | None) -> pd.DataFrame:
    """A row for each suggestion, best first, with what `select` would give."""
    sizes, lines = suggest(result, at_least, at_most), []
    with room_to_select(result) as held:
        plot = read_ordering(held).plot
        for size in sizes:
            rule = options_of(result).rule(held.unit)._replace(min_size=in_units(size, held.unit))
            found = find_clusters(plot, rule).selection.sizes
            shares = np.array([plot.total - found.sum(), found.max(initial=0)]) / plot.total
            lines.append((len(found), *shares))
    index = pd.Index(sizes, np.int64, name="min_cluster_size")
    return pd.DataFrame(lines, index, ["n_clusters", "noise_share", "largest_share"])


def persistence_curve(result: xr.Dataset, at_least: int | None, at_most: int | None) -> Curve:
    least = None if at_least is None else whole_number("at_least", at_least, 2)
    most = 2**62 if at_most is None else whole_number("at_most", at_most, least or 2)
    with room_to_select(result) as held:
        plot, unit = read_ordering(held).plot, held.unit or 1
        if least is None:
            least = max(int(result.attrs.get("min_samples", 1)), 2)
            if len(plot.ordering) > _MOST_LEAVES:
                least = max(least, int(np.ceil(plot.total * unit / _MOST_LEAVES)))
            if most < least:
                raise ValueError(
                    f"at_most={most} is under {least}, the least size that is tried by default. "
                    "Raise it, or pass at_least too."
                )
        rule = SelectionOptions(least, "leaf", 0.0, None, False).rule(held.unit)
        nodes = find_clusters(plot, rule).nodes
    before, last = (np.floor(ends * unit).astype(np.int64) for ends in _lives(nodes))
    first = np.maximum(before + 1, least)
    lives = first <= last
    if plot.grouped:  # a whole group is no more a cluster than the root is
        lives &= nodes["birth"] < APART
    first, last = first[lives], last[lives]
    sizes, step = np.unique(np.concatenate([first, last + 1]), return_inverse=True)
    rises = np.zeros(len(sizes), np.int64)
    np.add.at(rises, step, np.concatenate([last + 1 - first, first - last - 1]))
    return Curve(sizes[rises != 0], rises[rises != 0].cumsum(), most)


def _lives(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By node: it is a leaf at sizes above the first, up to and including the second."""
    parent, size = nodes["parent"].copy(), nodes["size"]
    by_parent = 1 + np.lexsort((-size[1:], parent[1:]))
    largest = np.flatnonzero(np.diff(parent[by_parent], prepend=-1))
    # A split stays for as long as its second largest child is large enough.
    stays = np.zeros(len(nodes))
    stays[parent[by_parent[largest]]] = size[by_parent[largest + 1]]
    return -deepest_below(parent, -stays), np.where(parent < 0, 0, np.minimum(size, stays[parent]))
