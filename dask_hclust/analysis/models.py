"""What is said of a new row, from the fitted rows near it.

Each model holds only arrays, so that it can be sent to Dask's workers. Its `answer` takes the
rows as a tree, and gives one array for each of its `outputs`, by position in that tree.
"""

from typing import NamedTuple, Self

import numpy as np

from dask_hclust.analysis.fitted import Clusters, Fitted
from dask_hclust.metrics import Metric
from dask_hclust.runtime.codes import NOISE
from dask_hclust.runtime.pool import Pool
from dask_hclust.runtime.sort import sort
from dask_hclust.spatial.build import build_tree, tree_of_rows
from dask_hclust.spatial.knn import tighten
from dask_hclust.spatial.ranked import RankedTree, frozen, nearest, rank_tree
from dask_hclust.spatial.tree import Tree, per_position

# By name: the dtype, and the shape of one row's value.
Outputs = dict[str, tuple[type, tuple[int, ...]]]


class _Arrival(NamedTuple):
    labels: np.ndarray
    distances: np.ndarray  # at which each row joins the hierarchy
    gaps: np.ndarray  # to the nearest fitted row


class Predictor(NamedTuple):
    """A row follows its nearest fitted row, as far as it is near and dense enough.

    Of equally near rows it follows the one that stays longest, then the lowest label.
    """

    metric: Metric
    min_samples: int
    ranked: RankedTree
    labels: np.ndarray  # by rank
    leave_distance: np.ndarray
    clusters: Clusters

    @classmethod
    def build(cls, pool: Pool, fit: Fitted) -> Self:
        tree = tree_of_rows(pool, fit.rows, len(fit.labels), fit.metric.norm)
        labels, leave = fit.labels[tree.index], fit.leave_distance[tree.index]
        _, by_label = sort(pool, labels.astype(np.uint32).astype(np.float64))  # noise comes last
        leave, by_leave = sort(pool, leave[by_label])
        order = by_label[by_leave]
        labels = labels[order]
        is_new = np.append(True, (leave[1:] != leave[:-1]) | (labels[1:] != labels[:-1]))
        ranks = np.empty(len(order))
        ranks[order] = np.cumsum(is_new) - 1
        ranked = rank_tree(tree, ranks)
        return cls(fit.metric, fit.min_samples, ranked, labels[is_new], leave[is_new], fit.clusters)

    def outputs(self) -> Outputs:
        return {"labels": (np.int32, ()), "probabilities": (np.float64, ())}

    def answer(self, pool: Pool, queries: Tree) -> tuple[np.ndarray, ...]:
        labels, distances, _ = self.arrive(pool, queries)
        shares = _ratio(self.clusters.densest[labels], distances)
        return labels, np.where(labels == NOISE, 0.0, shares)

    def arrive(self, pool: Pool, queries: Tree) -> _Arrival:
        keys, ranks = nearest(pool, queries, self.ranked)
        distances = gaps = self.metric.to_distance(keys)
        if self.min_samples > 2:  # the new row is one of its own neighbours
            core = per_position(pool, queries, np.inf)
            tighten(pool, frozen(queries), frozen(self.ranked.tree), self.min_samples - 1, core)
            # A row equal to a fitted one joins where that one does, even in an approximate tree.
            distances = np.where(keys > 0, self.metric.to_distance(core[: len(keys)]), 0.0)
        distances, labels = np.maximum(distances, self.leave_distance[ranks]), self.labels[ranks]
        labels[distances > self.clusters.reach[labels]] = NOISE
        return _Arrival(labels, distances, gaps)


class NearestCluster(NamedTuple):
    """The label of the nearest row that has one; of equally near rows, the lowest."""

    metric: Metric
    ranked: RankedTree | None

    @classmethod
    def build(cls, pool: Pool, fit: Fitted) -> Self:
        members = fit.rows.take(np.flatnonzero(fit.labels[fit.rows.index] != NOISE))
        if not len(members.index):
            return cls(fit.metric, None)
        tree = build_tree(pool, members.points, fit.metric.norm)
        return cls(fit.metric, rank_tree(tree, fit.labels[members.index[tree.index]]))

    def outputs(self) -> Outputs:
        return {"labels": (np.int32, ()), "distances": (np.float64, ())}

    def answer(self, pool: Pool, queries: Tree) -> tuple[np.ndarray, ...]:
        if self.ranked is None:
            return np.full(len(queries.index), NOISE), np.full(len(queries.index), np.inf)
        keys, labels = nearest(pool, queries, self.ranked)
        return labels, self.metric.to_distance(keys)


class Membership(NamedTuple):
    """Shares in proportion to 1 / distance**2, with noise first. `docs/tuning.md` defines them."""

    predictor: Predictor
    members: list[RankedTree]  # by label

    @classmethod
    def build(cls, pool: Pool, fit: Fitted) -> Self:
        labels = fit.labels[fit.rows.index]
        order = np.argsort(labels, kind="stable")
        starts = labels[order].searchsorted(np.arange(len(fit.clusters.reach) - 1))
        trees = (
            build_tree(pool, fit.rows.points[places], fit.metric.norm)
            for places in np.split(order, starts)[1:]
        )
        members = [rank_tree(tree, np.zeros(len(tree.index))) for tree in trees]
        return cls(Predictor.build(pool, fit), members)

    @property
    def metric(self) -> Metric:
        return self.predictor.metric

    def outputs(self) -> Outputs:
        return {"membership": (np.float64, (len(self.members) + 1,))}

    def answer(self, pool: Pool, queries: Tree) -> tuple[np.ndarray, ...]:
        if not self.members:
            return (np.ones((len(queries.index), 1)),)
        labels, distances, gaps = self.predictor.arrive(pool, queries)
        table = np.empty((len(self.members) + 1, len(labels)))
        for line, members in zip(table[1:], self.members, strict=True):
            line[:] = self.metric.to_distance(nearest(pool, queries, members)[0])
        is_least = table[1:] == table[1:].min(axis=0)  # argmin along this axis copies the table
        closest = np.where(labels == NOISE, is_least.argmax(axis=0), labels)
        reach = self.predictor.clusters.reach[closest]
        table[0] = np.where(labels == NOISE, np.minimum(reach, distances), reach)
        table[1:] -= gaps
        table[1:] += distances
        least = table.min(axis=0)
        for line in table:
            line[:] = _ratio(least, line) ** 2
        table /= sum(table)  # line by line, which rounds alike for any number of rows
        # No share exceeds the label's, but one may equal it.
        own = labels + 1, np.arange(len(labels))
        largest = table.max(axis=0)
        table[own] = np.where((table == largest).sum(axis=0) > 1, np.nextafter(largest, 1), largest)
        return (table.T,)


Model = Predictor | NearestCluster | Membership


def _ratio(small: np.ndarray, large: np.ndarray) -> np.ndarray:
    """small / large, at most 1, and 1 where both are zero or infinite."""
    return np.divide(small, large, out=np.ones(len(large)), where=large > small)
