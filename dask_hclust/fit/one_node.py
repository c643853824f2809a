"""Spaces whose spanning tree one node finds, and whose result this process holds."""

import functools
import sys
from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from dask_hclust.blocks.columns import Arrays, Blocks
from dask_hclust.fit import memory
from dask_hclust.fit.compiling import compile_ahead
from dask_hclust.fit.reading import Read
from dask_hclust.fit.run import Run, Space, Variables
from dask_hclust.inputs.checks import warn_if_coarse
from dask_hclust.inputs.points import Grid, computed
from dask_hclust.kernels.dbscan.groups import (
    Groups,
    find_groups,
    grouping_seconds,
    labels_of,
    relabelled,
    tally_rows,
)
from dask_hclust.kernels.hierarchy.condense import APART
from dask_hclust.kernels.hierarchy.dendrogram import (
    RootedTree,
    SortedTree,
    build_dendrogram,
    named_edges,
    sort_edges,
)
from dask_hclust.kernels.labels import RowNumbers
from dask_hclust.kernels.mst.descent import Balls, ball_bytes, descend, list_balls
from dask_hclust.kernels.mst.forecast import huge_k_seconds, may_be_quadratic, quadratic_seconds
from dask_hclust.kernels.mst.spanning import Method, Spanning, span
from dask_hclust.kernels.runtime.arrays import elementwise, gather, scatter_into
from dask_hclust.kernels.spatial.build import add_trunk, grow
from dask_hclust.kernels.spatial.knn import Byproducts, refuse_vanishing, several_core_keys
from dask_hclust.kernels.spatial.plan import make_plan
from dask_hclust.kernels.spatial.tree import Tree
from dask_hclust.stages.ordering import Ordering

# In few dimensions a tree is quick to find anew, and large balls take longer to list.
_BALL_PER_AXIS = 8


class Spanned(NamedTuple):
    """A spanning tree over the usable rows, which it numbers among themselves."""

    weights: np.ndarray  # these three are a `SortedTree`
    predecessor: np.ndarray
    vertices: np.ndarray
    core: np.ndarray  # the core distances by row; empty where nothing needs them


class OneNode(Space):
    """All that follows from a tree, or from DBSCAN's groups, whatever found those."""

    def __init__(self, run: Run, grid: Grid, wanted: frozenset[str], numbers: RowNumbers) -> None:
        super().__init__(run, grid, wanted)
        self.numbers = numbers

    @abstractmethod
    def _span(self, method: Method) -> Spanned: ...

    @functools.cached_property
    def weights(self) -> np.ndarray | None:
        """As counts, by row."""
        return computed(self.run.points.weights)

    @property
    def needs_core(self) -> bool:
        return (
            "core_distances" in self.wanted or self.weights is not None or self.run.has_checkpoints
        )

    def spanning_tree(self, method: Method) -> Variables:
        return self._sorted_tree(method)[1]

    def ordering(self, method: Method) -> Ordering:
        pool, numbers = self.run.pool, self.numbers
        tree, variables = self._sorted_tree(method)
        with self.run.phases.phase("dendrogram"):
            is_forest = bool(tree.weights[-2:-1].max(initial=0) == np.inf)
            predecessor = self._predecessors(tree) if "predecessor" in self.wanted else None
            linkage, rows, bars = build_dendrogram(
                pool, tree, with_linkage="linkage" in self.wanted
            )
            del tree
            rows, plot = numbers.among_all(pool, rows), {"bars": bars}
            if self.weights is not None:
                plot["counts"] = self.weights[rows]
                plot["core"] = gather(pool, variables["core_distances"], rows)
            beside = {} if predecessor is None else {"predecessor": gather(pool, predecessor, rows)}
            codes = np.zeros(numbers.n_rows, np.int8)
            codes[numbers.left_out] = numbers.left_out_labels
        whole = functools.partial(Blocks.of, self.run.inline)
        return Ordering(
            whole(rows),
            {name: whole(values) for name, values in plot.items()},
            whole(codes),
            int(plot["counts"].sum()) if "counts" in plot else len(rows),
            is_forest=is_forest,
            grouped=self.run.points.groups is not None,
            beside={name: whole(values) for name, values in beside.items()},
            variables=variables | {"linkage": linkage},
        )

    def _sorted_tree(self, method: Method) -> tuple[SortedTree, Variables]:
        """The tree, and the variables that need no ordering."""
        found = Spanned(**self.run.stage("tree", method, lambda: self._span(method)._asdict()))
        tree, variables = SortedTree(*found[:3]), self._with_weights({"core_distances": found.core})
        with self.run.phases.phase("sort"):
            if "mst_edges" in self.wanted:
                edges = named_edges(self.run.pool, tree)
                variables["mst_edges"] = self.numbers.among_all(self.run.pool, edges)
        return tree, variables | (
            {"mst_weights": tree.weights[:-1]} if "mst_weights" in self.wanted else {}
        )

    def _predecessors(self, tree: SortedTree) -> np.ndarray:
        """By row: the row at the other end of the edge by which it joins, or -1."""
        pool, by_row = self.run.pool, np.full(self.numbers.n_rows, -1, np.int32)
        rows = self.numbers.among_all(pool, tree.index)
        scatter_into(pool, gather(pool, rows, tree.predecessor[:-1]), rows[:-1], by_row)
        return by_row

    def _labelled(self, groups: Groups, rows: np.ndarray) -> Variables:
        """DBSCAN's variables, from the groups of these rows."""
        pool, place = self.run.pool, self.numbers.places(self.run.pool, rows)
        by_row = relabelled(pool, place, groups.numbers)
        tally = tally_rows(pool, by_row, self.weights, groups.n_groups)
        ranking = tally.ranking()
        variables = {
            "labels": relabelled(pool, by_row, labels_of(ranking, groups.n_groups)),
            "is_core": elementwise(
                pool, lambda at: groups.is_core[np.maximum(at, 0)] & (at >= 0), place, np.bool_
            ),
            "cluster_size": tally.sizes[ranking],
        }
        return self._with_weights(variables)

    def _with_weights(self, variables: Variables) -> Variables:
        is_kept = self.weights is not None and "sample_weight" in self.wanted
        return variables | ({"sample_weight": np.array(self.weights)} if is_kept else {})


class Searched(OneNode):
    """The points were read as rows for a k-d tree, whose searches give keys by position."""

    def __init__(self, run: Run, wanted: frozenset[str], read: Read) -> None:
        super().__init__(run, read.grid, wanted, read.numbers)
        self.read = read

    def _by_row(self, method: Method, core: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The core distances, from the keys of these rows."""
        of_cores = self.run.distances(self.read.metric, method)[1]
        return self.numbers.by_row(self.run.pool, of_cores(self.run.pool, core), rows)

    def _core_variables(self, method: Method, core: np.ndarray, rows: np.ndarray) -> Variables:
        distances = self._by_row(method, core, rows)
        self._warn_if_coarse(distances)
        return {"core_distances": distances}

    @abstractmethod
    def _spanning(self, method: Method) -> Spanning: ...

    def _span(self, method: Method) -> Spanned:
        pool, (parent, keys, rows, core) = self.run.pool, self._spanning(method)
        with self.run.phases.phase("sort"):
            core = self._by_row(method, core, rows) if self.needs_core else np.empty(0)
            weights = self.run.distances(self.read.metric, method)[0](pool, keys)
            if is_forest := self.run.points.groups is not None:  # whose root must still sort last
                weights[(weights == np.inf) & (keys < np.inf)] = APART
            vertices = self.numbers.among_usable(pool, rows)
            del keys, rows
            tree = sort_edges(pool, RootedTree(parent, weights, vertices))
            if is_forest:
                tree.weights[tree.weights == APART] = np.inf
        if self.is_last(method):
            self._warn_if_coarse(tree.weights[:-1])
        return Spanned(*tree, core)

    def _warn_if_coarse(self, distances: np.ndarray) -> None:
        if self.run.points.single_precision:
            warn_if_coarse(self.read.census.findings, self.run.metric, distances)

    def _rooted(self, method: Method, room: int | None = None) -> Method:
        """With the start row, and the bytes that a method may take to store all pairs."""
        limit = self.run.memory_limit or sys.maxsize
        max_bytes = limit if isinstance(limit, int) else room or None
        return method._replace(start=self.read.start, max_bytes=max_bytes)


class KdTree(Searched):
    """One k-d tree in this process. One search of it serves every min_samples of a sweep."""

    def __init__(self, run: Run, wanted: frozenset[str], read: Read) -> None:
        super().__init__(run, wanted, read)
        self._greater: tuple[Spanning, Balls] | None = None  # a tree, and its core balls
        on_main_path = run.request.spans and run.methods[0].on_main_path
        self._byproducts = Byproducts() if on_main_path else None
        if on_main_path and run.pool.n_threads > 1:
            compile_ahead()

    @functools.cached_property
    def _tree(self) -> Tree:
        pool, read = self.run.pool, self.read
        with self.run.phases.phase("k-d tree"):
            plan = make_plan(read.sample.points, read.sample.index)
            return add_trunk(
                pool, plan, grow(pool, plan, read.take_blocks(self.run)), read.metric.norm
            )

    @functools.cached_property
    def _core(self) -> Arrays:
        """Padded keys, by the rank of the neighbour."""
        tree = self._tree
        return self.run.stage(
            "core_distances", self.run.methods[0], lambda: search(self.run, tree, self._byproducts)
        )

    def core_distances(self, method: Method) -> Variables:
        rows = self._tree.index
        return self._core_variables(method, self._keys(method)[: len(rows)], rows)

    def components(self, method: Method, eps: float) -> Variables:
        run, tree, limit = self.run, self._tree, self.read.largest_key(eps)
        with run.phases.phase("clusters"):
            if may_be_quadratic(n_points := len(tree.index), run.n_axes):
                seconds = grouping_seconds(run.pool, tree, limit, method.min_samples)
                run.announce_quadratic(n_points, seconds / run.pool.n_threads)
            return self._labelled(
                find_groups(run.pool, tree, limit, method.min_samples), tree.index
            )

    def _keys(self, method: Method) -> np.ndarray:
        return self._core[f"keys_{self.run.neighbour(method)}"]

    def _spanning(self, method: Method) -> Spanning:
        pool, tree, keys = self.run.pool, self._tree, self._keys(method)
        method = self._rooted(method)
        with self.run.phases.phase("spanning tree"):
            if self._greater is None:
                found = span(pool, tree, keys, method, self._byproducts)
                if self._pays_to_descend(method):
                    self._greater = found, list_balls(pool, tree, keys, method.k)
            else:
                root = int(np.argmax(tree.index == method.start))
                found = descend(pool, *self._greater, keys, root)
                self._greater = found, self._greater[1]
        if self.is_last(method):  # the points go before the result needs the room
            del self._tree, self._core
            self._greater = None
        return found

    def _pays_to_descend(self, method: Method) -> bool:
        """Whether the trees of a sweep's lesser min_samples are to be derived from this one."""
        k, (n_rows, n_points) = method.min_samples, self.read.census.findings[:2]
        n_lesser = sum(other.min_samples < k for other in self.run.methods)
        if n_lesser < 2 or k > min(_BALL_PER_AXIS * self.run.n_axes, n_points):
            return False
        size = memory.Size(n_rows, n_points, self.run.n_axes)
        needed = memory.sweep_bytes(size, len(self.run.methods)) + ball_bytes(k) * n_points
        return memory.has_room(needed, self.run.memory_limit)


def search(
    run: Run, tree: Tree, byproducts: Byproducts | None = None, may_sieve: bool = True
) -> Arrays:
    """The padded core keys of a tree, for each rank of neighbour that the run needs."""
    pool, ks = run.pool, sorted({run.neighbour(method) for method in run.methods})
    with run.phases.phase("core distances"):
        if may_sieve and (seconds := quadratic_seconds(pool, tree, ks[-1])):
            run.announce_quadratic(len(tree.index), seconds / pool.n_threads)
        elif seconds := huge_k_seconds(tree, ks[-1]):
            run.announce_huge_k(seconds / pool.n_threads)
        keys = several_core_keys(pool, tree, ks, may_sieve, byproducts)
        if ks[0] > 1:
            refuse_vanishing(pool, tree, keys[0])
    return {f"keys_{k}": own for k, own in zip(ks, keys, strict=True)}
