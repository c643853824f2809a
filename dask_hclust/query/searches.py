"""The two ways to find the fitted rows near new ones: in a k-d tree, or among given distances.

A search holds some fitted rows, its *members*, each with a rank. Of equally near members, that of
the lowest rank is the nearest. It answers by position in a tree of queries, or by row of links.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from dask_hclust.blocks.columns import Arrays
from dask_hclust.kernels.runtime.arrays import kernel_ready
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.build import build_tree
from dask_hclust.kernels.spatial.knn import PLAIN_WALK, tighten, walking_cost
from dask_hclust.kernels.spatial.nearest import (
    RankedTree,
    frozen,
    nearest,
    nearest_by_sieve,
    rank_tree,
)
from dask_hclust.kernels.spatial.plan import UNWEIGHTED
from dask_hclust.kernels.spatial.sketch import Sketcher
from dask_hclust.kernels.spatial.tree import Tree, per_position
from dask_hclust.metrics import PRECOMPUTED, Metric


class InTree(NamedTuple):
    metric: Metric
    ranked: RankedTree
    sketcher: Sketcher
    clusters: tuple[RankedTree, ...] = ()  # by label

    def nearest(self, pool: Pool, queries: Tree) -> tuple[np.ndarray, np.ndarray]:
        """The distance to the nearest member, and its rank."""
        keys, ranks = nearest(pool, queries, self.ranked, self.sketcher)
        return self.metric.to_distance(keys), ranks

    def reaching(self, pool: Pool, queries: Tree, count: int) -> np.ndarray:
        """The distance within which the members weigh so much."""
        keys = per_position(pool, queries, np.inf)
        tighten(
            pool, frozen(queries), frozen(self.ranked.tree), count, keys, sketcher=self.sketcher
        )
        return self.metric.to_distance(keys[: len(queries.index)])

    def with_clusters(self, pool: Pool, members: Arrays, n_clusters: int) -> Self:
        """Ready for `to_clusters`."""
        places = places_by_label(members["labels"], n_clusters)
        trees = (build_tree(pool, members["points"][own], self.metric.norm) for own in places)
        return self._replace(clusters=tuple(rank_tree(t, np.zeros(len(t.index))) for t in trees))

    def to_clusters(self, pool: Pool, queries: Tree, labels: np.ndarray, table: np.ndarray) -> None:
        """Fill each cluster's line with the distances to it. `labels` are by rank."""
        tree, ranks, _ = self.ranked
        found: Iterator[tuple[np.ndarray, np.ndarray]]
        if PLAIN_WALK * walking_cost(pool, frozen(queries), frozen(tree), 1) <= 1:
            found = (nearest(pool, queries, cluster) for cluster in self.clusters)
        else:
            labels = labels[ranks[: len(tree.index)].astype(np.intp)]
            clusters = (labels == label for label in range(len(table)))
            found = nearest_by_sieve(pool, frozen(queries), self.sketcher, ranks, clusters)
        for line, (keys, _) in zip(table, found, strict=True):
            line[:] = self.metric.to_distance(keys)

    def as_plain(self) -> Arrays:
        tree, ranks, _ = self.ranked
        return points_of(tree) | {"ranks": ranks[: len(tree.index)]}


class Links(NamedTuple):
    """Finite distances from some rows, which are numbered from 0, to fitted rows."""

    n_rows: int
    rows: np.ndarray
    fitted: np.ndarray
    distances: np.ndarray
    first: int | None = None  # the first row's number in the fit, if these are the fitted rows

    def take(self, which: np.ndarray) -> "Links":
        rows, fitted, distances = self.rows[which], self.fitted[which], self.distances[which]
        return self._replace(rows=rows, fitted=fitted, distances=distances)


class AmongLinks(NamedTuple):
    """The same answers after `metric="precomputed"`. A row without a link gets the rank -1."""

    metric: Metric
    places: np.ndarray  # by fitted row: among the members, or -1
    ranks: np.ndarray
    counts: np.ndarray

    def nearest(self, _pool: Pool, links: Links) -> tuple[np.ndarray, np.ndarray]:
        links = self._to_members(links)
        least, best = np.full(links.n_rows, np.inf), np.full(links.n_rows, np.iinfo(np.intp).max)
        np.minimum.at(least, links.rows, links.distances)
        tied = links.take(links.distances == least[links.rows])
        np.minimum.at(best, tied.rows, self.ranks[tied.fitted])
        rows, ranks = self._own(links)
        least[rows], best[rows] = 0.0, ranks
        return least, np.where(least < np.inf, best, -1)

    def reaching(self, _pool: Pool, links: Links, count: int) -> np.ndarray:
        links = self._to_members(links)
        links = links.take(np.lexsort((links.distances, links.rows)))
        pairs = links.rows.astype(np.int64) * len(self.ranks) + links.fitted
        links = links.take(np.sort(np.unique(pairs, return_index=True)[1]))  # each pair once
        totals = np.append(0, np.cumsum(self.counts[links.fitted], dtype=np.int64))
        bounds = links.rows.searchsorted(np.arange(links.n_rows + 1))
        last = totals.searchsorted(totals[bounds[:-1]] + count) - 1
        too_few = self.metric.params.get("max_distance") or np.inf
        return np.append(links.distances, too_few)[np.where(last < bounds[1:], last, -1)]

    def to_clusters(self, _pool: Pool, links: Links, labels: np.ndarray, table: np.ndarray) -> None:
        links, table[:] = self._to_members(links), np.inf
        rows, ranks = self._own(links)
        labels = labels[np.append(self.ranks[links.fitted], ranks)]
        rows, distances = np.append(links.rows, rows), np.append(links.distances, 0.0 * rows)
        np.minimum.at(table, (labels[is_in := labels >= 0], rows[is_in]), distances[is_in])

    def as_plain(self) -> Arrays:
        return {"places": self.places, "ranks": self.ranks, "counts": self.counts}

    def _to_members(self, links: Links) -> Links:
        links = links._replace(fitted=self.places[links.fitted])
        return links.take(links.fitted >= 0)

    def _own(self, links: Links) -> tuple[np.ndarray, np.ndarray]:
        """The rows that are members, and their ranks. A graph need not link a row to itself."""
        places = self.places[:0] if links.first is None else self.places[links.first :]
        rows = np.flatnonzero(places[: links.n_rows] >= 0)
        return rows, self.ranks[places[rows]]


Search = InTree | AmongLinks


def search_of(pool: Pool, metric: Metric, members: Mapping[str, Any], ranks: np.ndarray) -> Search:
    """`members` have their "points", or else their "places", and any "counts"."""
    if metric.name == PRECOMPUTED:
        counts = members.get("counts", np.ones(len(ranks), np.int32))
        return AmongLinks(metric, members["places"], ranks.astype(np.intp), counts)
    tree = tree_of(pool, metric, members)
    return InTree(metric, rank_tree(tree, ranks[tree.index]), Sketcher(frozen(tree)))


def tree_of(pool: Pool, metric: Metric, members: Mapping[str, Any]) -> Tree:
    counts = kernel_ready(members.get("counts", UNWEIGHTED))
    return build_tree(pool, np.ascontiguousarray(members["points"]), metric.norm, counts)


def points_of(tree: Tree) -> Arrays:
    """The members that `tree_of` takes, by position."""
    return {"points": tree.coordinates[:, : len(tree.index)].T.copy(), "counts": tree.counts}


def places_by_label(labels: np.ndarray, n_clusters: int) -> list[np.ndarray]:
    """For each cluster, the places of its label, ascending."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, labels[order].searchsorted(np.arange(n_clusters)))[1:]
