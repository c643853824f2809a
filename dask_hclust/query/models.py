"""What is said of a new row, from the fitted rows near it.

Each model holds only arrays, so that it can be sent to Dask's workers. Its `answer` takes the
rows as a tree, and gives one array for each of its `outputs`, by position in that tree.

A model is built from *members*: the "points", and any "counts", of the fitted rows that it `holds`,
with the variables that it `reads`. Those may be only the ones near some new rows.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self, cast

import numpy as np
import xarray as xr

from dask_hclust.blocks.columns import Arrays
from dask_hclust.kernels.dbscan.borders import nearest_cores
from dask_hclust.kernels.dbscan.cores import Cores, find_cores
from dask_hclust.kernels.dbscan.sieved import pays_to_sieve, sieve_cores
from dask_hclust.kernels.hierarchy.stability import deepest_below
from dask_hclust.kernels.runtime.arrays import kernel_ready, read_only
from dask_hclust.kernels.runtime.codes import NOISE
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.sort import sort
from dask_hclust.kernels.spatial.build import build_tree
from dask_hclust.kernels.spatial.costs import PLAIN_WALK, walking_cost
from dask_hclust.kernels.spatial.knn import tighten
from dask_hclust.kernels.spatial.ranked import (
    RankedTree,
    frozen,
    nearest,
    nearest_by_sieve,
    rank_tree,
)
from dask_hclust.kernels.spatial.rows import UNWEIGHTED
from dask_hclust.kernels.spatial.tree import Tree, per_position
from dask_hclust.metrics import Metric
from dask_hclust.options import in_units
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


def read_clusters(result: xr.Dataset) -> ClusterLevels:
    require(result, NEEDED)
    nodes, node_label, birth, last = read(result, *NEEDED[1:])
    if (nodes >= len(node_label)).any() or not np.array_equal(
        node_label[nodes], np.arange(len(nodes))
    ):
        raise rearranged()
    # A row that joins at the very distance of a cluster's birth joins its parent.
    reach = np.nextafter(birth[nodes], 0)
    # A piece of a graph is born at infinity too, but holds its rows at any distance.
    is_root = (birth[nodes] == np.inf) & ((nodes == 0) | ("by" in result.attrs))
    if is_root.any():  # which holds its rows as far as selection did
        ends = np.nan_to_num(last[nodes[is_root]], posinf=0)
        reach[is_root] = result.attrs["cluster_selection_epsilon"] or ends
    return ClusterLevels(np.append(reach, 0.0), np.append(last[nodes], 0.0))


def read_nodes(result: xr.Dataset) -> Nodes | None:
    """None if the result lacks them."""
    if not {"leave_node", "node_parent"} <= set(result.variables):
        return None
    parent, birth, last = read(result, "node_parent", *NEEDED[3:])
    numbers = np.arange(len(parent))
    if (parent >= numbers).any() or (parent[1:] < 0).any():
        raise rearranged()
    deepest = deepest_below(parent, last)
    if "by" in result.attrs:  # the first node only joins the roots of the groups
        deepest[:1] = np.inf
    columns = (parent, -1), (birth, np.inf), (deepest, np.inf)
    return Nodes(*(np.append(values, none) for values, none in columns))


class Rules(NamedTuple):
    """What a model needs of the whole fit, beside its members."""

    metric: Metric
    n_others: int = 0  # the count that a new row's core distance reaches beside the row itself
    limit: float = np.inf  # the greatest key at which a fitted row matters
    clusters: ClusterLevels | None = None
    nodes: Nodes | None = None
    depth_ranks: np.ndarray | None = None  # by node, in the order of `deepest`


class _Arrival(NamedTuple):
    labels: np.ndarray
    distances: np.ndarray  # at which each row joins the hierarchy
    gaps: np.ndarray  # to the nearest fitted row
    ranks: np.ndarray  # of that row


def arrival_scores(
    clusters: ClusterLevels,
    nodes: Nodes | None,
    labels: np.ndarray,
    distances: np.ndarray,
    leave_node: np.ndarray,
) -> Arrays:
    """For rows that join at these distances: probabilities and, with nodes, outlier scores."""
    shares = np.where(labels == NOISE, 0.0, _ratio(clusters.densest[labels], distances))
    if nodes is None:
        return {"probabilities": shares}
    deepest = nodes.deepest[nodes.holding(leave_node, distances)]
    return {"probabilities": shares, "outlier_scores": 1 - _ratio(deepest, distances)}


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

    @staticmethod
    def reads(result: xr.Dataset) -> list[str]:
        require(result, NEEDED)
        has_nodes = {"leave_node", "node_parent"} <= set(result.variables)
        return ["labels", "leave_distance", *["leave_node"] * has_nodes]

    @staticmethod
    def holds(members: Arrays) -> np.ndarray:
        return np.ones(len(members["labels"]), np.bool_)

    @staticmethod
    def rules(result: xr.Dataset, metric: Metric) -> Rules:
        attrs, clusters, nodes = result.attrs, read_clusters(result), read_nodes(result)
        n_others = in_units(attrs.get("min_samples", 1) - 1, attrs.get("weight_unit"))
        ranks = nodes and np.unique(nodes.deepest, return_inverse=True)[1].astype(np.int32)
        return Rules(metric, n_others, np.inf, clusters, nodes, ranks)

    @staticmethod
    def preference(pool: Pool, members: Arrays, rules: Rules) -> np.ndarray:
        """The members in the order in which equally near ones are followed."""
        labels, node = members["labels"], members.get("leave_node")
        n_clusters = len(cast(ClusterLevels, rules.clusters).reach) - 1
        n_nodes = 0 if rules.nodes is None else len(rules.nodes.parent) - 1
        if labels.max() >= n_clusters or (node is not None and node.max() >= n_nodes):
            raise rearranged()
        # Noise comes last, and among it the rows that leave the densest branch come first.
        depth = 0.0 if rules.depth_ranks is None else rules.depth_ranks[node].astype(np.float64)
        by_label = sort(pool, np.where(labels == NOISE, n_clusters + depth, labels))[1]
        return by_label[sort(pool, members["leave_distance"][by_label])[1]]

    @classmethod
    def build(cls, pool: Pool, members: Arrays, rules: Rules) -> Self:
        tree, order = _tree_of(pool, rules.metric, members), cls.preference(pool, members, rules)
        labels, leave = members["labels"][order], members["leave_distance"][order]
        node = members["leave_node"][order] if "leave_node" in members else np.zeros_like(labels)
        is_new = np.append(
            True, (leave[1:] != leave[:-1]) | (np.diff(node) != 0) | (np.diff(labels) != 0)
        )
        ranks = np.empty(len(order))
        ranks[order] = np.cumsum(is_new) - 1
        ranked = rank_tree(tree, ranks[tree.index])
        by_rank = labels[is_new], leave[is_new], node[is_new]
        tables = cast(ClusterLevels, rules.clusters), rules.nodes
        return cls(rules.metric, rules.n_others, ranked, *by_rank, *tables)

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
        node = self.leave_node[ranks]
        return labels, *arrival_scores(self.clusters, self.nodes, labels, distances, node).values()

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
    counts = kernel_ready(plain.get("counts", UNWEIGHTED))
    return build_tree(pool, np.ascontiguousarray(plain["points"]), metric.norm, counts)


class NearestCore(NamedTuple):
    """DBSCAN's rule for a border point: the label of the nearest core point within eps."""

    metric: Metric
    cores: Cores | None
    labels: np.ndarray  # by position, and then noise

    @staticmethod
    def reads(_result: xr.Dataset) -> list[str]:
        return ["labels", "is_core"]

    @staticmethod
    def holds(members: Arrays) -> np.ndarray:
        return members["is_core"]

    @staticmethod
    def rules(result: xr.Dataset, metric: Metric) -> Rules:
        return Rules(metric, limit=metric.largest_key(widened_eps(result, result.attrs["eps"])))

    @staticmethod
    def preference(_pool: Pool, members: Arrays, _rules: Rules) -> np.ndarray:
        return np.lexsort(members["points"].T[::-1])

    @classmethod
    def build(cls, pool: Pool, members: Arrays, rules: Rules) -> Self:
        cores = {"points": members["points"], "limit": rules.limit}
        plain = {"cores": cores if len(members["points"]) else None}
        return cls.of_plain(
            pool, rules.metric, plain | {"labels": np.append(members["labels"], NOISE)}
        )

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
        queries, tree, limit = frozen(queries), frozen(self.cores.tree), self.cores.limit
        if pays_to_sieve(pool, queries, tree, limit, 1):
            found = sieve_cores(pool, queries, tree, np.ones(len(tree.index), np.bool_), limit)
        else:
            found = nearest_cores(pool, queries, Cores(tree, limit, read_only(self.cores.lanes)))
        return (self.labels[found],)


class NearestCluster(NamedTuple):
    """The label of the nearest row that has one; of equally near rows, the lowest."""

    metric: Metric
    ranked: RankedTree | None

    @staticmethod
    def reads(_result: xr.Dataset) -> list[str]:
        return ["labels"]

    @staticmethod
    def holds(members: Arrays) -> np.ndarray:
        return members["labels"] >= 0

    @staticmethod
    def rules(_result: xr.Dataset, metric: Metric) -> Rules:
        return Rules(metric)

    @staticmethod
    def preference(_pool: Pool, members: Arrays, _rules: Rules) -> np.ndarray:
        return np.argsort(members["labels"])

    @classmethod
    def build(cls, pool: Pool, members: Arrays, rules: Rules) -> Self:
        if not len(members["points"]):
            return cls(rules.metric, None)
        tree = build_tree(pool, members["points"], rules.metric.norm)
        return cls(rules.metric, rank_tree(tree, members["labels"][tree.index]))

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
    def build(cls, pool: Pool, members: Arrays, rules: Rules) -> Self:
        follower, labels = Follower.build(pool, members, rules), members["labels"]
        order = np.argsort(labels, kind="stable")
        starts = labels[order].searchsorted(np.arange(len(follower.clusters.reach) - 1))
        trees = (
            build_tree(pool, members["points"][places], rules.metric.norm)
            for places in np.split(order, starts)[1:]
        )
        return cls(follower, [rank_tree(tree, np.zeros(len(tree.index))) for tree in trees])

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
        for line, (keys, _) in zip(table[1:], self._nearest_members(pool, queries), strict=True):
            line[:] = self.metric.to_distance(keys)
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

    def _nearest_members(self, pool: Pool, queries: Tree) -> Iterator[tuple[np.ndarray, ...]]:
        """What `nearest` gives for each cluster."""
        tree, ranks, _ = self.follower.ranked
        if PLAIN_WALK * walking_cost(pool, frozen(queries), frozen(tree), 1) <= 1:
            return (nearest(pool, queries, members) for members in self.members)
        labels = self.follower.labels[ranks[: len(tree.index)].astype(np.intp)]
        clusters = (labels == label for label in range(len(self.members)))
        return nearest_by_sieve(pool, frozen(queries), frozen(tree), ranks, clusters)


Model = Follower | NearestCore | NearestCluster | Membership
Kind = type[Follower] | type[NearestCore] | type[NearestCluster]


def _ratio(small: np.ndarray, large: np.ndarray) -> np.ndarray:
    """small / large, at most 1, and 1 where both are zero or infinite."""
    return np.divide(small, large, out=np.ones(len(large)), where=large > small)
