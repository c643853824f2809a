"""The hdbscan package's relative validity: DBCV, from the edges of the spanning tree alone.

A cluster scores by how far its lightest edge to another cluster exceeds the heaviest inside it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.hierarchy.condense import APART
from dask_hclust.kernels.runtime.jit import kernel
from dask_hclust.kernels.runtime.pool import SHORTEST_SLICE, Pool


class Extremes(NamedTuple):
    """Of some of the edges, for the clusters that they touch."""

    labels: np.ndarray
    inside: np.ndarray  # the heaviest with both ends in the cluster
    between: np.ndarray  # the lightest to another cluster
    to_noise: float  # the lightest from any cluster to noise
    heaviest: float


def extremes_of(
    pool: Pool, ends: Sequence[np.ndarray], weights: np.ndarray, n_clusters: int
) -> list[Extremes]:
    """`ends` are the labels at either end of each edge. An infinite edge is no edge."""

    def scan(span: tuple[int, int]) -> Extremes:
        inside, between = np.zeros(n_clusters), np.full(n_clusters, np.inf)
        overall = _scan(ends[0], ends[1], weights, inside, between, *span)
        touched = np.flatnonzero((inside > 0) | (between < np.inf))
        return Extremes(touched, inside[touched], between[touched], *overall)

    shortest = max(SHORTEST_SLICE, 4 * n_clusters)  # as each slice has a table of the clusters
    return pool.map(scan, pool.slices(len(weights), shortest, 64 * shortest))


def relative_validity(parts: Sequence[Extremes], shares: np.ndarray) -> float:
    """From -1 to 1. `shares` are the clusters' sizes over that of all the points."""
    inside, between = np.zeros(len(shares)), np.full(len(shares), np.inf)
    for part in parts:
        inside[part.labels] = np.maximum(inside[part.labels], part.inside)
        between[part.labels] = np.minimum(between[part.labels], part.between)
    # The package's stand-in for a cluster that meets the others only through noise.
    far = max(part.heaviest for part in parts)
    if len(shares) == 1:
        far = min(far, *(part.to_noise for part in parts))
    between[between == np.inf] = 2 * far
    greater = np.maximum(between, inside)
    return float(np.sum(shares * (between - inside) / np.where(greater > 0, greater, 1)))


@kernel
def _scan(
    first: np.ndarray,
    second: np.ndarray,
    weights: np.ndarray,
    inside: np.ndarray,
    between: np.ndarray,
    start: int,
    stop: int,
) -> tuple[float, float]:
    to_noise, heaviest = np.inf, 0.0
    for edge in range(start, stop):
        low, high = min(first[edge], second[edge]), max(first[edge], second[edge])
        weight = weights[edge]
        if weight >= APART:
            continue
        heaviest = max(heaviest, weight)
        if low >= 0 and low == high:
            inside[low] = max(inside[low], weight)
        elif low >= 0:
            between[low], between[high] = min(between[low], weight), min(between[high], weight)
        elif high >= 0:
            to_noise = min(to_noise, weight)
    return to_noise, heaviest
