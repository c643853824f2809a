"""The scores of a clustering: each row's label, probability and GLOSH, and its validity."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.hierarchy.condense import APART, NO_NODE
from dask_hclust.kernels.hierarchy.selection import Selection
from dask_hclust.kernels.labels import NOISE
from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.runtime.pool import SHORTEST_SLICE, Pool


class Scores(NamedTuple):
    labels: np.ndarray
    probabilities: np.ndarray
    outlier_scores: np.ndarray
    leave_node: np.ndarray
    leave_distance: np.ndarray


class Scoring(NamedTuple):
    """One small table by node, with a first row for NO_NODE, for all the rows' random reads."""

    labels: np.ndarray
    densest: np.ndarray  # the least distance in the node's cluster, and in its subtree
    reach: np.ndarray


def make_scoring(nodes: np.ndarray, selection: Selection) -> Scoring:
    labels = np.append(np.int32(NOISE), selection.node_label)
    last = np.append(nodes["last"][selection.chosen], 0.0)[labels]
    # The points of a group that is too small for a root score as those in no node do.
    deepest = np.append(np.inf, np.where(selection.root < 0, np.inf, nodes["deepest"]))
    return Scoring(labels, np.column_stack([last, deepest]), np.append(np.inf, selection.reach))


def score_rows(
    pool: Pool,
    scoring: Scoring,
    leavers: Sequence[np.ndarray],
    place: np.ndarray,
    wanted: Collection[str] = Scores._fields,
) -> dict[str, np.ndarray]:
    """Those of the Scores that are wanted.

    `leavers` are the leave nodes and leave distances in any order. `place` holds each row's place
    in that order, or a left-out row's negative label.
    """
    n_rows, kinds = len(place), (np.int32, np.float64, np.float64, np.int32, np.float64)
    skipped = {"probabilities", "outlier_scores"}.difference(wanted)
    scores = Scores._make(
        np.empty(0 if name in skipped else n_rows, kind)
        for name, kind in zip(Scores._fields, kinds, strict=True)
    )
    pool.run(_score, n_rows, scoring, *leavers, place, scores)
    return {name: array for name, array in scores._asdict().items() if name in wanted}


@inline
def _share_of_level(distance: float, densest: float) -> float:
    """A level, 1 / distance, as a share of the densest one; at most 1."""
    return densest / distance if distance > densest else 1.0


@kernel
def _score(
    scoring: Scoring,
    leave_node: np.ndarray,
    leave_distance: np.ndarray,
    place: np.ndarray,
    scores: Scores,
    start: int,
    stop: int,
) -> None:
    # A loop that only reads keeps many cache misses in flight.
    for row in range(start, stop):
        at = place[row]
        scores.leave_node[row] = leave_node[at] if at >= 0 else NO_NODE
        scores.leave_distance[row] = leave_distance[at] if at >= 0 else np.nan
    for row in range(start, stop):
        label, probability, outlier_score = place[row], np.nan, np.nan
        if label >= 0:
            node, distance = scores.leave_node[row] + 1, scores.leave_distance[row]
            if distance == APART:
                scores.leave_distance[row] = distance = np.inf
            label = scoring.labels[node] if distance <= scoring.reach[node] else NOISE
            probability = _share_of_level(distance, scoring.densest[node, 0]) * (label != NOISE)
            outlier_score = 1 - _share_of_level(distance, scoring.densest[node, 1])
        scores.labels[row] = label
        if len(scores.probabilities):
            scores.probabilities[row] = probability
        if len(scores.outlier_scores):
            scores.outlier_scores[row] = outlier_score


# The hdbscan package's relative validity: DBCV, from the edges of the spanning tree alone.
#
# A cluster scores by how far its lightest edge to another cluster exceeds the heaviest inside it.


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
