"""What is said of a new row, from the fitted rows near it.

Each model holds only arrays, so that it can be sent to Dask's workers. Its `answer` takes the
rows as a tree, and gives one array for each of its `outputs`, by position in that tree.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from dask_hclust.kernels.dbscan.borders import nearest_cores
from dask_hclust.kernels.dbscan.cores import Cores, find_cores
from dask_hclust.kernels.hierarchy.stability import deepest_below
from dask_hclust.kernels.runtime.arrays import kernel_ready, read_only
from dask_hclust.kernels.runtime.codes import NOISE
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.sort import sort
from dask_hclust.kernels.spatial.build import build_tree, tree_of_rows
from dask_hclust.kernels.spatial.knn import tighten
from dask_hclust.kernels.spatial.ranked import RankedTree, frozen, nearest, rank_tree
from dask_hclust.kernels.spatial.tree import Tree, per_position
from dask_hclust.metrics import Metric
from dask_hclust.options import in_units
from dask_hclust.query.fitted import Fitted
from dask_hclust.result.read import read, rearranged, require, widened_eps

NEEDED = (
    "leave_distance",
    "cluster_node",
    "node_label",
    "node_birth_distance",
    "node_last_distance",
)
# By name: the dtype, and the shape of one row's value.
Outputs = dict[str, tuple[type, tuple[int, ...]]]


class ClusterLevels(NamedTuple):
    """By label. Each has a last entry of 0 for noise, which the label -1 finds."""

    reach: np.ndarray  # the greatest distance at which a row can join the cluster
    densest: np.ndarray  # the distance from which down a row's probability is 1


class Nodes(NamedTuple):
    """By node. Each has a last entry for no node, which the number -1 finds."""

    parent: np.ndarray
    birth: np.ndarray
    deepest: np.ndarray  # the least distance at which anything leaves its subtree

    def holding(self, nodes: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """For each node, its last ancestor, or itself, that is born above the distance."""
        nodes, late = nodes.copy(), np.arange(len(nodes))
        while len(late := late[(nodes[late] > 0) & (distances[late] >= self.birth[nodes[late]])]):
            nodes[late] = self.parent[nodes[late]]
        return nodes


def read_clusters(result: xr.Dataset, n_clusters: int) -> ClusterLevels:
    require(result, NEEDED)
    nodes, node_label, birth, last = read(result, *NEEDED[1:])
    if (nodes >= len(node_label)).any() or not np.array_equal(node_label[nodes], range(n_clusters)):
        raise rearranged()
    # A row that joins at the very distance of a cluster's birth joins its parent.
    reach = np.nextafter(birth[nodes], 0)
    if (is_root := birth[nodes] == np.inf).any():  # which holds its rows as far as selection did
        ends = np.nan_to_num(last[nodes[is_root]], posinf=0)
        reach[is_root] = result.attrs["cluster_selection_epsilon"] or ends
    return ClusterLevels(np.append(reach, 0.0), np.append(last[nodes], 0.0))


def read_nodes(result: xr.Dataset) -> tuple[Nodes, np.ndarray] | None:
    """The nodes and each row's leave node, or None if the result lacks them."""
    if not {"leave_node", "node_parent"} <= set(result.variables):
        return None
    leave_node, parent, birth, last = read(result, "leave_node", "node_parent", *NEEDED[3:])
    numbers = np.arange(len(parent))
    if (parent >= numbers).any() or (parent[1:] < 0).any() or leave_node.max() >= len(parent):
        raise rearranged()
    deepest = deepest_below(parent, last)
    if "by" in result.attrs:  # the first node only joins the roots of the groups
        deepest[:1] = np.inf
    columns = (parent, -1), (birth, np.inf), (deepest, np.inf)
    return Nodes(*(np.append(values, none) for values, none in columns)), leave_node


class _Arrival(NamedTuple):
    labels: np.ndarray
    distances: np.ndarray  # at which each row joins the hierarchy
    gaps: np.ndarray  # to the nearest fitted row
    ranks: np.ndarray  # of that row


class Follower(NamedTuple):
    """A row follows its nearest fitted row, as far as it is near and dense enough.

    Of equally near rows it follows the one that stays longest, then the lowest label.
    """

    metric: Metric
    n_others: int  # the count that a new row's core distance reaches beside the row itself
    ranked: RankedTree
    labels: np.ndarray  # by rank
    leave_distance: np.ndarray
    leave_node: np.ndarray
    clusters: ClusterLevels
    nodes: Nodes | None  # without them, there are no outlier scores

    @classmethod
    def build(cls, pool: Pool, fit: Fitted) -> Self:
        clusters, attrs = read_clusters(fit.result, max(fit.labels.max() + 1, 0)), fit.result.attrs
        nodes, leave_node = read_nodes(fit.result) or (None, np.zeros_like(fit.labels))
        tree = tree_of_rows(pool, fit.rows, len(fit.labels), fit.metric.norm)
        by_row = fit.labels, read(fit.result, "leave_distance")[0], leave_node
        labels, leave, node = (values[tree.index] for values in by_row)
        # Noise comes last, and among it the rows that leave the densest branch come first.
        ties = np.where(labels == NOISE, len(labels) + _depth_ranks(nodes, node), labels)
        by_label = sort(pool, ties.astype(np.float64))[1]
        leave, by_leave = sort(pool, leave[by_label])
        order = by_label[by_leave]
        is_new = np.append(
            True,
            (leave[1:] != leave[:-1]) | (np.diff(node[order]) != 0) | (np.diff(labels[order]) != 0),
        )
        ranks, firsts = np.empty(len(order)), order[is_new]
        ranks[order] = np.cumsum(is_new) - 1
        n_others = in_units(attrs.get("min_samples", 1) - 1, attrs.get("weight_unit"))
        by_rank = labels[firsts], leave[is_new], node[firsts]
        return cls(fit.metric, n_others, rank_tree(tree, ranks), *by_rank, clusters, nodes)

    def as_plain(self) -> dict[str, Any]:
        tree, plain = self.ranked.tree, self._asdict()
        del plain["metric"], plain["ranked"]
        plain |= {"clusters": tuple(self.clusters), "nodes": self.nodes and tuple(self.nodes)}
        return plain | _points_of(tree) | {"ranks": self.ranked.ranks[: len(tree.index)]}

    @classmethod
    def of_plain(cls, pool: Pool, metric: Metric, plain: Mapping[str, Any]) -> Self:
        tree = _tree_of(pool, metric, plain)
        ranked = rank_tree(tree, plain["ranks"][tree.index])
        by_rank = plain["labels"], plain["leave_distance"], plain["leave_node"]
        tables = ClusterLevels(*plain["clusters"]), plain["nodes"] and Nodes(*plain["nodes"])
        return cls(metric, plain["n_others"], ranked, *by_rank, *tables)

    def outputs(self) -> Outputs:
        scores = ["probabilities"] + ["outlier_scores"] * (self.nodes is not None)
        return {"labels": (np.int32, ())} | dict.fromkeys(scores, (np.float64, ()))

    def answer(self, pool: Pool, queries: Tree) -> tuple[np.ndarray, ...]:
        labels, distances, _, ranks = self.arrive(pool, queries)
        shares = np.where(labels == NOISE, 0.0, _ratio(self.clusters.densest[labels], distances))
        if self.nodes is None:
            return labels, shares
        deepest = self.nodes.deepest[self.nodes.holding(self.leave_node[ranks], distances)]
        return labels, shares, 1 - _ratio(deepest, distances)

    def arrive(self, pool: Pool, queries: Tree) -> _Arrival:
        keys, ranks = nearest(pool, queries, self.ranked)
        distances = gaps = self.metric.to_distance(keys)
        if self.n_others > 1:
            core = per_position(pool, queries, np.inf)
            tighten(pool, frozen(queries), frozen(self.ranked.tree), self.n_others, core)
            # A row equal to a fitted one joins where that one does, even in an approximate tree.
            distances = np.where(keys > 0, self.metric.to_distance(core[: len(keys)]), 0.0)
        distances, labels = np.maximum(distances, self.leave_distance[ranks]), self.labels[ranks]
        labels[distances > self.clusters.reach[labels]] = NOISE
        return _Arrival(labels, distances, gaps, ranks)


def _points_of(tree: Tree) -> dict[str, np.ndarray]:
    return {"points": tree.coordinates[:, : len(tree.index)].T.copy(), "counts": tree.counts}


def _tree_of(pool: Pool, metric: Metric, plain: Mapping[str, Any]) -> Tree:
    return build_tree(
        pool, kernel_ready(plain["points"]), metric.norm, kernel_ready(plain["counts"])
    )


def _depth_ranks(nodes: Nodes | None, node: np.ndarray) -> np.ndarray:
    return node if nodes is None else np.unique(nodes.deepest, return_inverse=True)[1][node]


class NearestCore(NamedTuple):
    """DBSCAN's rule for a border point: the label of the nearest core point within eps."""

    metric: Metric
    cores: Cores | None
    labels: np.ndarray  # by position, and then noise

    @classmethod
    def build(cls, pool: Pool, fit: Fitted) -> Self:
        rows = fit.rows.take(np.flatnonzero(read(fit.result, "is_core")[0][fit.rows.index]))
        if not len(rows.index):
            return cls(fit.metric, None, np.array([NOISE]))
        tree = build_tree(pool, rows.points, fit.metric.norm)
        limit = fit.metric.largest_key(widened_eps(fit.result, fit.result.attrs["eps"]))
        cores = find_cores(pool, tree, limit, 0)
        return cls(fit.metric, cores, np.append(fit.labels[rows.index[tree.index]], NOISE))

    def as_plain(self) -> dict[str, Any]:
        cores = self.cores and {"limit": self.cores.limit, **_points_of(self.cores.tree)}
        return {"cores": cores, "labels": self.labels}

    @classmethod
    def of_plain(cls, pool: Pool, metric: Metric, plain: Mapping[str, Any]) -> Self:
        if plain["cores"] is None:
            return cls(metric, None, plain["labels"])
        tree = _tree_of(pool, metric, plain["cores"])
        cores = find_cores(pool, tree, plain["cores"]["limit"], 0)
        return cls(metric, cores, np.append(plain["labels"][tree.index], NOISE))

    def outputs(self) -> Outputs:
        return {"labels": (np.int32, ())}

    def answer(self, pool: Pool, queries: Tree) -> tuple[np.ndarray, ...]:
        if self.cores is None:
            return (np.full(len(queries.index), NOISE),)
        cores = Cores(frozen(self.cores.tree), self.cores.limit, read_only(self.cores.lanes))
        return (self.labels[nearest_cores(pool, frozen(queries), cores)],)


class NearestCluster(NamedTuple):
    """The label of the nearest row that has one; of equally near rows, the lowest."""

    metric: Metric
    ranked: RankedTree | None

    @classmethod
    def build(cls, pool: Pool, fit: Fitted) -> Self:
        members = fit.rows.take(np.flatnonzero(fit.labels[fit.rows.index] >= 0))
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
        distances = self.metric.to_distance(keys)
        return np.where(distances < np.inf, labels, NOISE), distances  # none of another group


class Membership(NamedTuple):
    """Shares in proportion to 1 / distance**2, with noise first. `docs/tuning.md` defines them."""

    follower: Follower
    members: list[RankedTree]  # by label

    @classmethod
    def build(cls, pool: Pool, fit: Fitted) -> Self:
        follower, labels = Follower.build(pool, fit), fit.labels[fit.rows.index]
        order = np.argsort(labels, kind="stable")
        starts = labels[order].searchsorted(np.arange(len(follower.clusters.reach) - 1))
        trees = (
            build_tree(pool, fit.rows.points[places], fit.metric.norm)
            for places in np.split(order, starts)[1:]
        )
        members = [rank_tree(tree, np.zeros(len(tree.index))) for tree in trees]
        return cls(follower, members)

    @property
    def metric(self) -> Metric:
        return self.follower.metric

    def outputs(self) -> Outputs:
        return {"membership": (np.float64, (len(self.members) + 1,))}

    def answer(self, pool: Pool, queries: Tree) -> tuple[np.ndarray, ...]:
        if not self.members:
            return (np.ones((len(queries.index), 1)),)
        labels, distances, gaps, _ = self.follower.arrive(pool, queries)
        table = np.empty((len(self.members) + 1, len(labels)))
        for line, members in zip(table[1:], self.members, strict=True):
            line[:] = self.metric.to_distance(nearest(pool, queries, members)[0])
        is_least = table[1:] == table[1:].min(axis=0)  # argmin along this axis copies the table
        closest = np.where(labels == NOISE, is_least.argmax(axis=0), labels)
        reach = self.follower.clusters.reach[closest]
        table[0] = np.where(labels == NOISE, np.minimum(reach, distances), reach)
        table[1:] -= np.nan_to_num(gaps, posinf=0)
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


Model = Follower | NearestCore | NearestCluster | Membership


def _ratio(small: np.ndarray, large: np.ndarray) -> np.ndarray:
    """small / large, at most 1, and 1 where both are zero or infinite."""
    return np.divide(small, large, out=np.ones(len(large)), where=large > small)
