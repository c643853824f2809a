"""Each row's label, membership probability and GLOSH outlier score."""

from typing import NamedTuple

import numpy as np

from dask_hclust.hierarchy.condense import NO_NODE, CondensedTree
from dask_hclust.hierarchy.selection import Selection
from dask_hclust.runtime.codes import NOISE
from dask_hclust.runtime.jit import inline, kernel
from dask_hclust.runtime.pool import Pool


class Scores(NamedTuple):
    labels: np.ndarray
    probabilities: np.ndarray
    outlier_scores: np.ndarray
    leave_node: np.ndarray
    leave_distance: np.ndarray


def score_rows(
    pool: Pool, tree: CondensedTree, selection: Selection, position: np.ndarray
) -> Scores:
    """`position` holds each row's place in the ordering, or a left-out row's negative label."""
    n_rows = len(position)
    kinds = (np.int32, np.float64, np.float64, np.int32, np.float64)
    scores = Scores(*(np.empty(n_rows, kind) for kind in kinds))
    # One small table, with a first row for NO_NODE, serves all the random reads of the rows.
    labels = np.append(np.int32(NOISE), selection.node_label)
    last = np.append(tree.nodes["last"][selection.chosen], 0.0)[labels]
    distances = np.column_stack([last, np.append(np.inf, tree.nodes["deepest"])])
    pool.run(_score, n_rows, tree, labels, distances, selection.reach, position, scores)
    return scores


@inline
def _share_of_level(distance: float, densest: float) -> float:
    """A level, 1 / distance, as a share of the densest one; at most 1."""
    return densest / distance if distance > densest else 1.0


@kernel
def _score(
    tree: CondensedTree,
    labels: np.ndarray,
    distances: np.ndarray,
    reach: float,
    position: np.ndarray,
    scores: Scores,
    start: int,
    stop: int,
) -> None:
    # A loop that only reads keeps many cache misses in flight.
    for row in range(start, stop):
        place = max(position[row], 0)
        scores.leave_node[row] = tree.leave_node[place]
        scores.leave_distance[row] = tree.leave_distance[place]
    for row in range(start, stop):
        if position[row] < 0:
            scores.labels[row], scores.leave_node[row] = position[row], NO_NODE
            scores.probabilities[row] = scores.outlier_scores[row] = np.nan
            scores.leave_distance[row] = np.nan
            continue
        node, distance = scores.leave_node[row] + 1, scores.leave_distance[row]
        inside = distance <= reach
        scores.labels[row] = labels[node] if inside else NOISE
        share = _share_of_level(distance, distances[node, 0])
        scores.probabilities[row] = share * (inside & (labels[node] != NOISE))
        scores.outlier_scores[row] = 1 - _share_of_level(distance, distances[node, 1])
