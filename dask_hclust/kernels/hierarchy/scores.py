"""Each row's label, membership probability and GLOSH outlier score."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.hierarchy.condense import APART, NO_NODE
from dask_hclust.kernels.hierarchy.selection import Selection
from dask_hclust.kernels.labels import NOISE
from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.runtime.pool import Pool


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
