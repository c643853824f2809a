"""What is said of a new row, from the fitted rows near it.

A model is made from a result's tables, and then given its *members*: the fitted rows that it
`holds`, with the variables that it `reads`. Those may be only the ones near some new rows. It keeps
only arrays, so that it can be sent to Dask's workers.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, cast

import numpy as np
import xarray as xr

from dask_hclust.blocks.columns import Arrays
from dask_hclust.kernels.dbscan.cores import Cores, find_cores, nearest_cores
from dask_hclust.kernels.dbscan.groups import pays_to_sieve, sieve_cores
from dask_hclust.kernels.hierarchy.stability import deepest_below
from dask_hclust.kernels.labels import NOISE
from dask_hclust.kernels.runtime.arrays import read_only
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.sort import sort
from dask_hclust.kernels.spatial.build import build_tree
from dask_hclust.kernels.spatial.nearest import frozen
from dask_hclust.kernels.spatial.plan import Rows
from dask_hclust.metrics import PRECOMPUTED, Metric
from dask_hclust.metrics.apart import Apart
from dask_hclust.options import MOST_SAMPLES, in_units
from dask_hclust.query.searches import AmongLinks, InTree, Search, points_of, search_of
from dask_hclust.result.read import as_counts, is_weighted, read, rearranged, require, widened_eps

# By name: the dtype, and the shape of one row's value.
Outputs = dict[str, tuple[type, tuple[int, ...]]]
_OF_CLUSTERS = ("cluster_node", "node_label", "node_birth_distance", "node_last_distance")
_PLAIN_FIELDS = ("n_others", "labels", "leave_distance", "leave_node")  # of a Follower


@dataclass(frozen=True, kw_only=True)
class Model(ABC):
    metric: Metric  # under `by`, one that keeps the groups apart
    reads: tuple[str, ...] = ("labels",)
    n_others: int = 0  # the count that a new row's core distance reaches beside the row itself
    limit: float = np.inf  # the greatest key at which a member matters

    @abstractmethod
    def holds(self, by_row: Arrays) -> np.ndarray:
        """Whether each of some fitted rows is a member."""

    @abstractmethod
    def preference(self, pool: Pool, members: Arrays) -> np.ndarray:
        """The members' places, in the order in which equally near ones win."""

    @abstractmethod
    def with_members(self, pool: Pool, members: Arrays) -> Self:
        """The model, ready to answer."""

    @abstractmethod
    def outputs(self) -> Outputs:
        """What it answers."""

    @abstractmethod
    def answer(self, pool: Pool, queries: Any) -> tuple[np.ndarray, ...]:
        """An array for each output: by position in a tree of new rows, or by row of `Links`."""

    def read_rows(self, result: xr.Dataset, lazily: bool = False) -> Arrays:
        """What it needs of every fitted row, with any "counts" as a k-d tree takes them."""
        names = [*self.reads, *["point_group"] * isinstance(self.metric, Apart)]
        by_row = dict(zip(names, read(result, *names, lazily=lazily), strict=True))
        if is_weighted(result):
            counts = as_counts(result, read(result, "sample_weight", lazily=lazily)[0])
            by_row["counts"] = np.minimum(counts, MOST_SAMPLES).astype(np.int32)
        return by_row

    def members_among(self, rows: Rows, by_row: Arrays, first: int) -> Arrays:
        """Of some usable rows, as columns. `by_row` starts at the row `first`."""
        places = slice(None) if len(rows.index) == len(by_row["labels"]) else rows.index - first
        members = {name: own[places] for name, own in by_row.items()}
        members |= {"points": rows.points, "index": rows.index}
        is_held = self.holds(members)
        if isinstance(self.metric, Apart):
            groups = members.pop("point_group")
            members["points"] = self.metric.with_axis(rows.points, groups)
            is_held = is_held & (groups >= 0)
        return members if is_held.all() else {name: own[is_held] for name, own in members.items()}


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


@dataclass(frozen=True, kw_only=True)
class Follower(Model):
    """A row follows its nearest fitted row, as far as it is near and dense enough.

    Of equally near rows it follows the one that stays longest, then the lowest label.
    """

    clusters: ClusterLevels
    nodes: Nodes | None  # without them, there are no outlier scores
    depth_ranks: Any = None  # by node, in the order of `deepest`
    search: Any = None
    labels: Any = None  # by rank, as the next two are
    leave_distance: Any = None
    leave_node: Any = None

    @classmethod
    def of(cls, result: xr.Dataset, metric: Metric) -> Self:
        require(result, ["leave_distance", *_OF_CLUSTERS])
        tables, attrs = read(result, *_OF_CLUSTERS), result.attrs
        has_nodes = "leave_node" in result.variables and "node_parent" in result.variables
        nodes = _nodes(result, *tables[2:]) if has_nodes else None
        return cls(
            metric=metric,
            reads=("labels", "leave_distance", *["leave_node"] * has_nodes),
            n_others=in_units(attrs.get("min_samples", 1) - 1, attrs.get("weight_unit")),
            clusters=_levels(attrs, *tables),
            nodes=nodes,
            depth_ranks=nodes and np.sort(nodes.deepest).searchsorted(nodes.deepest),
        )

    @property
    def n_clusters(self) -> int:
        return len(self.clusters.reach) - 1

    def holds(self, by_row: Arrays) -> np.ndarray:
        return by_row["labels"] >= NOISE

    def preference(self, pool: Pool, members: Arrays) -> np.ndarray:
        labels, node = members["labels"], members.get("leave_node")
        n_nodes = 0 if self.nodes is None else len(self.nodes.parent) - 1
        if labels.max() >= self.n_clusters or (node is not None and node.max() >= n_nodes):
            raise rearranged()
        # Noise comes last, and among it the rows that leave the densest branch come first.
        depth = 0.0 if node is None else self.depth_ranks[node].astype(np.float64)
        by_label = sort(pool, np.where(labels == NOISE, self.n_clusters + depth, labels))[1]
        return by_label[sort(pool, members["leave_distance"][by_label])[1]]

    def with_members(self, pool: Pool, members: Arrays) -> Self:
        order = self.preference(pool, members)
        labels, leave = members["labels"][order], members["leave_distance"][order]
        node = members["leave_node"][order] if "leave_node" in members else np.zeros_like(labels)
        is_new = np.ones(len(order), np.bool_)  # members that give the same answers share a rank
        is_new[1:] = (
            (leave[1:] != leave[:-1]) | (node[1:] != node[:-1]) | (labels[1:] != labels[:-1])
        )
        ranks = np.empty(len(order))
        ranks[order] = np.cumsum(is_new) - 1
        return replace(
            self,
            search=search_of(pool, self.metric, members, ranks),
            labels=labels[is_new],
            leave_distance=leave[is_new],
            leave_node=node[is_new],
        )

    def as_plain(self) -> dict[str, Any]:
        plain = {name: getattr(self, name) for name in _PLAIN_FIELDS} | self.search.as_plain()
        return plain | {"clusters": tuple(self.clusters), "nodes": self.nodes and tuple(self.nodes)}

    @classmethod
    def of_plain(cls, pool: Pool, metric: Metric, plain: Mapping[str, Any]) -> Self:
        return cls(
            metric=metric,
            clusters=ClusterLevels(*plain["clusters"]),
            nodes=plain["nodes"] and Nodes(*plain["nodes"]),
            search=search_of(pool, metric, plain, plain["ranks"]),
            **{name: plain[name] for name in _PLAIN_FIELDS},
        )

    def outputs(self) -> Outputs:
        scores = ["probabilities"] + ["outlier_scores"] * (self.nodes is not None)
        return {"labels": (np.int32, ())} | dict.fromkeys(scores, (np.float64, ()))

    def answer(self, pool: Pool, queries: Any) -> tuple[np.ndarray, ...]:
        gaps, ranks = self.search.nearest(pool, queries)
        labels, distances = self._joining(pool, queries, gaps, ranks)
        shares = np.where(labels == NOISE, 0.0, _ratio(self.clusters.densest[labels], distances))
        if self.nodes is None:
            return labels, shares
        deepest = self.nodes.deepest[self.nodes.holding(self.leave_node[ranks], distances)]
        return labels, shares, np.where(ranks < 0, 1.0, 1 - _ratio(deepest, distances))

    def _joining(
        self, pool: Pool, queries: Any, gaps: np.ndarray, ranks: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's label, and the distance at which it joins, from those of its nearest."""
        distances, labels = np.maximum(gaps, self.leave_distance[ranks]), self.labels[ranks]
        if self.n_others > 1:
            # A row equal to a fitted one joins where that one does, even in an approximate tree.
            core = self.search.reaching(pool, queries, self.n_others)
            np.maximum(distances, core, out=distances, where=gaps > 0)
        labels[distances > self.clusters.reach[labels]] = NOISE
        return labels, distances


def _levels(
    attrs: Mapping[Any, Any],
    nodes: np.ndarray,
    label: np.ndarray,
    birth: np.ndarray,
    last: np.ndarray,
) -> ClusterLevels:
    """From each cluster's node, and each node's label and distances."""
    if (nodes >= len(label)).any() or (label[nodes] != np.arange(len(nodes))).any():
        raise rearranged()
    # A row that joins at the very distance of a cluster's birth joins its parent.
    reach = np.nextafter(birth[nodes], 0)
    # A piece of a graph is born at infinity too, but holds its rows at any distance.
    is_root = (birth[nodes] == np.inf) & ((nodes == 0) | ("by" in attrs))
    if is_root.any():  # which holds its rows as far as selection did
        ends = np.nan_to_num(last[nodes[is_root]], posinf=0)
        reach[is_root] = attrs["cluster_selection_epsilon"] or ends
    return ClusterLevels(np.append(reach, 0.0), np.append(last[nodes], 0.0))


def _nodes(result: xr.Dataset, birth: np.ndarray, last: np.ndarray) -> Nodes:
    [parent] = read(result, "node_parent")
    if (parent >= np.arange(len(parent))).any() or (parent[1:] < 0).any():
        raise rearranged()
    deepest = deepest_below(parent, last)
    if "by" in result.attrs:  # the first node only joins the roots of the groups
        deepest[:1] = np.inf
    return Nodes(np.append(parent, -1), np.append(birth, np.inf), np.append(deepest, np.inf))


class Membership(Follower):
    """Shares in proportion to 1 / distance**2, with noise first. `docs/predict.md` defines them."""

    def with_members(self, pool: Pool, members: Arrays) -> Self:
        model = super().with_members(pool, members)
        if not isinstance(model.search, InTree):
            return model
        return replace(model, search=model.search.with_clusters(pool, members, self.n_clusters))

    def outputs(self) -> Outputs:
        return {"membership": (np.float64, (self.n_clusters + 1,))}

    def answer(self, pool: Pool, queries: Any) -> tuple[np.ndarray, ...]:
        gaps, ranks = self.search.nearest(pool, queries)
        if not self.n_clusters:
            return (np.ones((len(gaps), 1)),)
        labels, distances = self._joining(pool, queries, gaps, ranks)
        table = np.empty((self.n_clusters + 1, len(labels)))
        self.search.to_clusters(pool, queries, self.labels, table[1:])
        is_least = table[1:] == table[1:].min(axis=0)  # argmin along this axis copies the table
        closest = np.where(labels == NOISE, is_least.argmax(axis=0), labels)
        reach = self.clusters.reach[closest]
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


@dataclass(frozen=True, kw_only=True)
class NearestCluster(Model):
    """The label of the nearest row that has one; of equally near rows, the lowest."""

    search: Search | None = None  # whose ranks are the labels

    def holds(self, by_row: Arrays) -> np.ndarray:
        return by_row["labels"] >= 0

    def preference(self, _pool: Pool, members: Arrays) -> np.ndarray:
        return np.argsort(members["labels"])

    def with_members(self, pool: Pool, members: Arrays) -> Self:
        if not len(members["labels"]) and "points" in members:  # no tree is empty
            return self
        return replace(self, search=search_of(pool, self.metric, members, members["labels"]))

    def outputs(self) -> Outputs:
        return {"labels": (np.int32, ()), "distances": (np.float64, ())}

    def answer(self, pool: Pool, queries: Any) -> tuple[np.ndarray, ...]:
        if self.search is None:
            return np.full(len(queries.index), NOISE), np.full(len(queries.index), np.inf)
        distances, labels = self.search.nearest(pool, queries)
        return np.where(distances < np.inf, labels, NOISE), distances  # none of another group


@dataclass(frozen=True, kw_only=True)
class NearestCore(Model):
    """DBSCAN's rule for a border point: the label of the nearest core point within eps."""

    cores: Cores | AmongLinks | None = None
    labels: Any = None  # of the cores, in their order, and then noise

    @classmethod
    def of(cls, result: xr.Dataset, metric: Metric) -> Self:
        limit = metric.largest_key(widened_eps(result, result.attrs["eps"]))
        return cls(metric=metric, reads=("labels", "is_core"), limit=limit)

    def holds(self, by_row: Arrays) -> np.ndarray:
        return by_row["is_core"]

    def preference(self, _pool: Pool, members: Arrays) -> np.ndarray:
        return np.lexsort(members["points"].T[::-1])

    def with_members(self, pool: Pool, members: Mapping[str, Any]) -> Self:
        labels, cores = members["labels"], cast(Any, None)
        if self.metric.name == PRECOMPUTED:
            cores = search_of(pool, self.metric, members, labels)
        elif len(labels):
            tree = build_tree(pool, np.ascontiguousarray(members["points"]), self.metric.norm)
            cores, labels = find_cores(pool, tree, self.limit, 0), labels[tree.index]
        return replace(self, cores=cores, labels=np.append(labels, NOISE))

    def as_plain(self) -> dict[str, Any]:
        if self.cores is None:
            return {"cores": None, "labels": self.labels}
        cores = self.cores
        plain = points_of(cores.tree) if isinstance(cores, Cores) else {"places": cores.places}
        return {"cores": {"limit": self.limit, **plain}, "labels": self.labels}

    @classmethod
    def of_plain(cls, pool: Pool, metric: Metric, plain: Mapping[str, Any]) -> Self:
        members = {"limit": 0.0, **(plain["cores"] or {}), "labels": plain["labels"][:-1]}
        return cls(metric=metric, limit=members["limit"]).with_members(pool, members)

    def outputs(self) -> Outputs:
        return {"labels": (np.int32, ())}

    def answer(self, pool: Pool, queries: Any) -> tuple[np.ndarray, ...]:
        if self.cores is None:
            return (np.full(len(queries.index), NOISE),)
        if isinstance(self.cores, AmongLinks):
            distances, labels = self.cores.nearest(pool, queries)
            return (np.where(distances <= self.limit, labels, NOISE),)
        queries, tree, limit = frozen(queries), frozen(self.cores.tree), self.limit
        if pays_to_sieve(pool, queries, tree, limit, 1):
            found = sieve_cores(pool, queries, tree, np.ones(len(tree.index), np.bool_), limit)
        else:
            found = nearest_cores(pool, queries, Cores(tree, limit, read_only(self.cores.lanes)))
        return (self.labels[found],)


def _ratio(small: np.ndarray, large: np.ndarray) -> np.ndarray:
    """small / large, at most 1, and 1 where both are zero or infinite."""
    return np.divide(small, large, out=np.ones(len(large)), where=large > small)
