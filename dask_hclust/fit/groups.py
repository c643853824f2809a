"""The space of a fit with `by` in this process, in which each group is as if it were alone.

A large group gets a k-d tree of its own. The others share one, in which a further axis keeps them
apart, so that nothing is done group by group. The groups' spanning trees join at infinity.
"""

from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from dask_hclust.blocks.columns import Arrays
from dask_hclust.fit.one_node import Searched, search
from dask_hclust.fit.reading import Read
from dask_hclust.fit.run import Run, Variables
from dask_hclust.kernels.dbscan.groups import Groups, find_groups
from dask_hclust.kernels.hierarchy.dendrogram import Forest, root_at
from dask_hclust.kernels.mst.graph import make_graph
from dask_hclust.kernels.mst.memogfk import memogfk
from dask_hclust.kernels.mst.seeds import find_basins
from dask_hclust.kernels.mst.spanning import Method, Spanning, span
from dask_hclust.kernels.spatial.build import build_tree
from dask_hclust.kernels.spatial.plan import Rows, join_rows
from dask_hclust.kernels.spatial.tree import Tree
from dask_hclust.metrics.apart import Apart

# A tree of its own pays from the rows that keep all threads busy. With many axes it pays much
# sooner, as only there can pairs be sieved.
_ALONE_FROM, _ALONE_FROM_IF_WIDE, _WIDE = 1 << 17, 1 << 10, 12


class _Part(NamedTuple):
    tree: Tree
    rows: np.ndarray  # by position
    is_shared: bool


class Grouped(Searched):
    def __init__(self, run: Run, wanted: frozenset[str], read: Read, groups: np.ndarray) -> None:
        super().__init__(run, wanted, read)
        self._groups, self._searched = groups, list[tuple[_Part, Arrays]]()
        self._rows = join_rows(read.take_blocks(run))
        self._usable = self._rows.index
        counts = None if self.weights is None else self.weights[self._usable]
        self._sizes = np.bincount(groups[self._usable], counts)  # by weight

    def core_distances(self, method: Method) -> Variables:
        found = [
            (self._keys(method, keys)[: len(part.rows)], part.rows)
            for part, keys in self._search(method)
        ]
        lonely = self._usable[self._sizes[self._groups[self._usable]] < method.min_samples]
        found.append((np.full(len(lonely), np.inf), lonely))
        return self._core_variables(method, *map(np.concatenate, zip(*found, strict=True)))

    def components(self, method: Method, eps: float) -> Variables:
        limit, found, count = self.read.largest_key(eps), [], 0
        with self.run.phases.phase("clusters"):
            for tree, rows, _ in self._parts(0):  # DBSCAN counts for itself
                numbers, is_core, n_found = find_groups(
                    self.run.pool, tree, limit, method.min_samples
                )
                numbers[numbers >= 0] += count
                found.append((numbers, is_core, rows))
                count += n_found
            numbers, is_core, rows = map(np.concatenate, zip(*found, strict=True))
            return self._labelled(Groups(numbers, is_core, count), rows)

    def _spanning(self, method: Method) -> Spanning:
        """One tree, in which each group hangs by its first row from the start."""
        pool, found = self.run.pool, []
        for part, by_rank in self._search(method):
            with self.run.phases.phase("spanning tree"):
                found.append(self._span_part(method, part, self._keys(method, by_rank)))
        is_left = np.zeros(self.numbers.n_rows, bool)
        is_left[self._usable] = True
        for each in found:
            is_left[each.rows] = False
        alone = np.flatnonzero(is_left).astype(np.int32)
        nothing = np.zeros(len(alone))
        found.append(Spanning(np.arange(len(alone), dtype=np.int32), nothing, alone, nothing))
        starts = np.cumsum([0, *(len(each.rows) for each in found)]).tolist()
        parent = np.concatenate([each.parent + at for each, at in zip(found, starts, strict=False)])
        keys, rows, core = (np.concatenate([each[at] for each in found]) for at in (1, 2, 3))
        del found
        # The rows of a group that is too small each hang alone.
        pieces = self._groups[rows]
        is_lonely = self._sizes[pieces] < method.min_samples
        pieces[is_lonely], core[is_lonely] = len(self._sizes) + np.arange(is_lonely.sum()), np.inf
        between = np.flatnonzero(pieces[parent] != pieces)
        parent[between] = between
        pieces = (np.cumsum(np.bincount(pieces) > 0, dtype=np.int32) - 1)[pieces]

        firsts = np.full(pieces.max() + 1, self.numbers.n_rows, np.int32)
        np.minimum.at(firsts, pieces, rows)
        place = self.numbers.places(pool, rows)
        others = place[np.delete(firsts, pieces[root := place[self.read.start]])]
        joins = np.full_like(others, root), others, np.full(len(others), self.read.far_key)
        rooted = root_at(pool, Forest(parent, keys, pieces, *joins), rows, root)
        return Spanning(rooted.parent, rooted.weight, rows, core)

    def _span_part(self, method: Method, part: _Part, core: np.ndarray) -> Spanning:
        pool = self.run.pool
        if not part.is_shared:
            own = self._rooted(method)._replace(start=0)
            return span(pool, part.tree, core, own)._replace(rows=part.rows)
        graph = make_graph(pool, part.tree, core)
        basins, core = find_basins(pool, graph), core[: len(part.rows)]
        forest = Forest(basins.link, core.copy(), basins.basin, *memogfk(pool, graph, basins))
        return Spanning(*root_at(pool, forest, part.rows, 0), core)

    def _keys(self, method: Method, keys: Arrays) -> np.ndarray:
        return keys[f"keys_{self.run.neighbour(method)}"]

    def _search(self, method: Method) -> Iterator[tuple[_Part, Arrays]]:
        """The parts that hold a group which is large enough, with their core keys.

        A fit has one at a time. A sweep keeps them, as it searches once for all its min_samples.
        """
        least = self.run.methods[-1].min_samples
        # Never by the sieve in a shared tree, as it would compare the pairs between groups too.
        parts = (
            (p, search(self.run, p.tree, may_sieve=not p.is_shared)) for p in self._parts(least)
        )
        if len(self.run.methods) > 1:
            self._searched = self._searched or list(parts)
        for part, keys in self._searched or parts:
            if (self._sizes[self._groups[part.rows]] >= method.min_samples).any():
                yield part, keys

    def _parts(self, least: int) -> Iterator[_Part]:
        """The k-d trees of the groups that weigh so much, one at a time."""
        rows, self._rows = self._rows, self._rows.take(np.empty(0, np.intp))
        groups, is_searched = self._groups[rows.index], self._sizes >= least
        sizes = np.bincount(groups, minlength=len(is_searched))
        is_searched &= sizes > 0
        is_small = sizes < (_ALONE_FROM_IF_WIDE if self.run.n_axes >= _WIDE else _ALONE_FROM)
        is_shared = is_searched & is_small & self.run.request.method.on_main_path
        if is_shared.sum() < 2:
            is_shared[:] = False
        if is_shared.any():
            own = rows.take(np.flatnonzero(is_shared[groups]))
            # Beside groups of its own size, none is so dominant that the tree's plan cuts it.
            ranks = np.argsort(np.argsort(sizes, kind="stable"))[groups[is_shared[groups]]]
            apart = cast(Apart, self.read.metric)
            yield self._part(own._replace(points=apart.with_axis(own.points, ranks)), True)
            del own, ranks
        if (is_alone := is_searched & ~is_shared).any():
            # NumPy sorts the narrowest integers by radix.
            part_of = (np.cumsum(is_alone) * is_alone).astype(np.min_scalar_type(is_alone.sum()))
            order = np.argsort(part_of[groups], kind="stable")[-sizes[is_alone].sum() :]
            for chosen in np.split(order, np.cumsum(sizes[is_alone])[:-1]):
                yield self._part(rows.take(chosen), False)

    def _part(self, rows: Rows, is_shared: bool) -> _Part:
        norm = (self.read.metric if is_shared else self.run.metric).norm
        tree = build_tree(self.run.pool, rows.points, norm, rows.counts)
        return _Part(tree, rows.index[tree.index], is_shared)
