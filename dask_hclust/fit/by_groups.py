"""A fit of each group of rows as if it were alone, in this process.

A large group gets a k-d tree of its own. The others share one, in which a further axis keeps them
apart, so that nothing is done group by group. The groups' spanning trees join at infinity.
"""

import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dask_hclust.fit import memory, reading, variables
from dask_hclust.fit.recipe import Context, Outcome
from dask_hclust.fit.searching import core_keys_here, rows_here
from dask_hclust.kernels.dbscan.groups import Groups, find_groups
from dask_hclust.kernels.hierarchy.dendrogram import SortedTree, sort_edges
from dask_hclust.kernels.hierarchy.leaving import APART
from dask_hclust.kernels.hierarchy.numbering import RowNumbers
from dask_hclust.kernels.hierarchy.rooting import Forest, root_at
from dask_hclust.inputs.checks import Findings, warn_if_coarse
from dask_hclust.inputs.grouping import Grouping
from dask_hclust.inputs.points import computed
from dask_hclust.metrics import Metric
from dask_hclust.metrics.apart import Apart
from dask_hclust.kernels.mst.graph import make_graph
from dask_hclust.kernels.mst.memogfk import memogfk
from dask_hclust.kernels.mst.seeds import find_basins
from dask_hclust.kernels.mst.spanning import Spanning, span
from dask_hclust.kernels.runtime.codes import HAS_NAN
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.build import build_tree
from dask_hclust.kernels.spatial.knn import core_keys
from dask_hclust.kernels.spatial.rows import Rows
from dask_hclust.kernels.spatial.scan import refuse_vanishing
from dask_hclust.kernels.spatial.tree import Tree

# A tree of its own pays from the rows that keep all threads busy. With many axes it pays much
# sooner, as only there can pairs be sieved.
_ALONE_FROM, _ALONE_FROM_IF_WIDE, _WIDE = 1 << 17, 1 << 10, 12
_COPIES = 3  # of the points, beside the tree: as read, as taken for it, and with the further axis


class _Part(NamedTuple):
    tree: Tree
    rows: np.ndarray  # by position
    is_shared: bool


def fit_by_groups(context: Context, grouping: Grouping) -> Outcome:
    pool, phases, recipe, points = context.pool, context.phases, context.recipe, context.points
    if context.run.mst_on not in ("auto", "client"):
        raise ValueError(
            f"by cannot be combined with mst_on={context.run.mst_on!r}: the groups are fitted in "
            "the calling process. Leave mst_on out, or select the rows of each large group and "
            "fit them without by."
        )
    with phases.phase("read"):
        source = reading.open_source(context)
        _require_memory(context, source.n_rows)
        grouping.require_length(source.n_rows)
        apart = Apart.of(context.metric, points.n_features, grouping.n_groups)
        read = reading.read_points(context, source, spread=False)
        findings, weights = read.census.findings, computed(points.weights)
        _require_room_between(findings, apart, points.n_features)
        rows, numbers = _with_groups(rows_here(context, read), findings, grouping)
    if not len(rows.index):
        reading.require_enough(context, 0, 0, numbers.n_rows)
    wanted = recipe.wanted(weights is not None, with_edges=True)
    attributes: dict[str, object] = findings.attributes()

    # DBSCAN needs no neighbours, and counts for itself.
    least = recipe.request.min_samples if recipe.eps is None else 0
    groups = grouping.numbers[rows.index]
    is_searched = np.bincount(groups, None if weights is None else weights[rows.index]) >= least
    lonely = rows.index[~is_searched[groups]]
    parts = _parts(context, apart, rows, groups, is_searched)
    del rows, groups
    if recipe.eps is not None:
        with phases.phase("clusters"):
            clusters = _dbscan(
                context, apart, parts, context.metric.widened(recipe.eps, findings.rounding)
            )
            arrays = variables.group_arrays(pool, *clusters, numbers, weights)
        return Outcome(source.grid, arrays, wanted, attributes)

    with phases.phase("spanning tree" if recipe.spans else "core distances"):
        found = [_search(context, part) for part in parts]
        found.append(_loose(lonely))
    index, core = (np.concatenate([each[at] for each in found]) for at in (2, 3))
    core = context.core_distances(pool, core)
    core[len(core) - len(lonely) :] = np.inf
    if points.single_precision:
        warn_if_coarse(findings, context.metric, core[: len(core) - len(lonely)])
    arrays = {"core_distances": numbers.by_row(pool, core, index)}
    arrays |= {} if weights is None else {"sample_weight": np.array(weights)}
    del core
    if recipe.spans:
        attributes["start"] = start = recipe.request.start or int(index.min())
        reading.require_start(start, start in index, numbers.n_rows)
        with phases.phase("sort"):
            ranked = [_joined(context, found, index, grouping, numbers, start)]
        del index
        arrays = variables.tree_arrays(context, ranked, numbers, arrays, wanted)
    return Outcome(source.grid, arrays, wanted, attributes)


def _require_memory(context: Context, n_rows: int) -> None:
    needed = memory.in_memory_bytes(memory.Size(n_rows, n_rows, context.n_axes + 1), _COPIES)
    subject = "A fit with by, which cannot run in cells,"
    memory.require_memory(needed, context.run.memory_limit, subject=subject)


def _require_room_between(findings: Findings, apart: Apart, n_features: int) -> None:
    if findings.largest > apart.largest_input(n_features + 1):
        raise ValueError(
            f"The points have a coordinate of magnitude {findings.largest:.3g}, which leaves no "
            "room in float64 to keep the groups of by apart. Divide the points by a large factor, "
            "or set placeholders for missing values to NaN."
        )


def _with_groups(rows: Rows, findings: Findings, grouping: Grouping) -> tuple[Rows, RowNumbers]:
    """A row without a key is left out, as one with a NaN is."""
    if not len(keyless := np.flatnonzero(grouping.numbers < 0)):
        return rows, RowNumbers(findings.n_rows, findings.left_out, findings.left_out_labels)
    labels = np.zeros(findings.n_rows, np.int8)
    labels[findings.left_out] = findings.left_out_labels
    labels[keyless] = HAS_NAN
    left_out = np.flatnonzero(labels).astype(np.int32)
    usable = rows.take(np.flatnonzero(labels[rows.index] == 0))
    return usable, RowNumbers(findings.n_rows, left_out, labels[left_out])


def _parts(
    context: Context, apart: Apart, rows: Rows, groups: np.ndarray, is_searched: np.ndarray
) -> Iterator[_Part]:
    """The k-d trees, one at a time."""
    sizes = np.bincount(groups)
    least = _ALONE_FROM_IF_WIDE if context.n_axes >= _WIDE else _ALONE_FROM
    is_shared = is_searched & (sizes < least) & context.recipe.request.on_main_path
    if is_shared.sum() < 2:
        is_shared[:] = False
    if is_shared.any():
        own = rows.take(np.flatnonzero(is_shared[groups]))
        # Beside groups of its own size, none is so dominant that the tree's plan cuts through it.
        ranks = np.argsort(np.argsort(sizes, kind="stable"))[groups[is_shared[groups]]]
        yield _part(context.pool, own._replace(points=apart.with_axis(own.points, ranks)), apart)
        del own, ranks
    if (is_alone := is_searched & ~is_shared).any():
        # NumPy sorts the narrowest integers by radix.
        part_of = (np.cumsum(is_alone) * is_alone).astype(np.min_scalar_type(is_alone.sum()))
        order = np.argsort(part_of[groups], kind="stable")[-sizes[is_alone].sum() :]
        for chosen in np.split(order, np.cumsum(sizes[is_alone])[:-1]):
            yield _part(context.pool, rows.take(chosen), context.metric)


def _part(pool: Pool, rows: Rows, metric: Metric) -> _Part:
    tree = build_tree(pool, rows.points, metric.norm, rows.counts)
    return _Part(tree, rows.index[tree.index], isinstance(metric, Apart))


def _dbscan(
    context: Context, apart: Apart, parts: Iterator[_Part], eps: float
) -> tuple[Groups, np.ndarray]:
    """(the clusters of all the parts, the rows that they are of)"""
    limit = min(context.metric.largest_key(eps), apart.ceiling)
    found, count = [], 0
    for tree, rows, _ in parts:
        numbers, is_core, n_clusters = find_groups(context.pool, tree, limit, context.recipe.k)
        numbers[numbers >= 0] += count
        found.append((numbers, is_core, rows))
        count += n_clusters
    numbers, is_core, rows = map(np.concatenate, zip(*found, strict=True))
    return Groups(numbers, is_core, count), rows


def _search(context: Context, part: _Part) -> Spanning:
    pool, recipe, tree = context.pool, context.recipe, part.tree
    if part.is_shared:
        core = _shared_core_keys(pool, tree, recipe.k)
    else:
        core = core_keys_here(context, tree)
    if not recipe.spans:
        return _loose(part.rows[:0])._replace(rows=part.rows, core=core[: len(part.rows)])
    if not part.is_shared:
        limit = context.run.memory_limit or sys.maxsize
        request = recipe.request._replace(
            start=0, max_bytes=limit if isinstance(limit, int) else None
        )
        return span(pool, tree, core, request)._replace(rows=part.rows)
    graph = make_graph(pool, tree, core)
    basins, core = find_basins(pool, graph), core[: len(part.rows)]
    forest = Forest(basins.link, core.copy(), basins.basin, *memogfk(pool, graph, basins))
    return Spanning(*root_at(pool, forest, part.rows, 0), core)


def _shared_core_keys(pool: Pool, tree: Tree, k: int) -> np.ndarray:
    """Never by the sieve, which would compare the pairs between groups too."""
    core = core_keys(pool, tree, k, may_sieve=False)
    if k > 1:
        refuse_vanishing(pool, tree, core)
    return core


def _loose(rows: np.ndarray) -> Spanning:
    return Spanning(
        np.arange(len(rows), dtype=np.int32), np.zeros(len(rows)), rows, np.zeros(len(rows))
    )


def _joined(
    context: Context,
    found: list[Spanning],
    rows: np.ndarray,
    grouping: Grouping,
    numbers: RowNumbers,
    start: int,
) -> SortedTree:
    """One tree, in which each group hangs by its first row from `start`. Empties the list.

    The last of the list holds the rows of groups that are too small, each of which hangs alone.
    """
    pool, bounds = context.pool, np.cumsum([0, *(len(each.rows) for each in found)]).tolist()
    parent = np.concatenate([each.parent + at for each, at in zip(found, bounds, strict=False)])
    keys = np.concatenate([each.keys for each in found])
    found.clear()
    pieces = grouping.numbers[rows]
    pieces[bounds[-2] :] = grouping.n_groups + np.arange(bounds[-1] - bounds[-2])
    between = np.flatnonzero(pieces[parent] != pieces)
    parent[between] = between
    pieces = (np.cumsum(np.bincount(pieces) > 0, dtype=np.int32) - 1)[pieces]

    firsts, place = np.full(pieces.max() + 1, numbers.n_rows, np.int32), numbers.places(pool, rows)
    np.minimum.at(firsts, pieces, rows)
    others = place[np.delete(firsts, pieces[root := place[start]])]
    joins = np.full_like(others, root), others, np.full(len(others), APART)
    forest = Forest(parent, context.edge_distances(pool, keys), pieces, *joins)
    del keys, place
    ranked = sort_edges(pool, root_at(pool, forest, numbers.among_usable(pool, rows), root))
    ranked.weights[len(ranked.weights) - 1 - len(others) :] = np.inf
    return ranked
