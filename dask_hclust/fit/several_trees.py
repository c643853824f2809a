"""The hierarchies of several values of min_samples, from one k-d tree and one neighbour search."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dask_hclust.fit import memory
from dask_hclust.fit.pacing import announce_quadratic
from dask_hclust.fit.reading import Read, start_row
from dask_hclust.fit.recipe import Context, Distances
from dask_hclust.fit.searching import tree_here
from dask_hclust.fit.variables import Arrays
from dask_hclust.hierarchy.dendrogram import build_dendrogram, sort_edges
from dask_hclust.hierarchy.rooting import RootedTree
from dask_hclust.inputs.checks import warn_if_coarse
from dask_hclust.inputs.points import computed
from dask_hclust.mst.forecast import quadratic_seconds
from dask_hclust.mst.spanning import Request, span
from dask_hclust.runtime.arrays import count_from, gather
from dask_hclust.spatial.knn import several_core_keys
from dask_hclust.spatial.scan import refuse_vanishing
from dask_hclust.spatial.tree import Tree


class Spanned(NamedTuple):
    ordering: np.ndarray
    plot: Arrays  # as the columns of a SpreadPlot
    edges: Arrays  # by position in the k-d tree: "row", "parent", "weight" and perhaps "core"
    codes: np.ndarray  # by row: the label of one that is left out


def can_share(context: Context) -> bool:
    """Fractional weights cannot, as they are counted in a unit that depends on min_samples."""
    points = context.points
    has_tree = not context.metric.by_pairs and points.sparse is None
    is_here = context.run.mst_on in ("auto", "client")
    return has_tree and is_here and points.weight_unit is None and points.groups is None


def require_room(context: Context, n_rows: int, n_trees: int, beside: int) -> None:
    """The k-d tree and all the core keys stay while each hierarchy is made."""
    size = memory.Size(n_rows, n_rows, context.n_axes)
    later = memory.spanning_bytes(size, from_cells=False) + memory.result_bytes(size) // 2
    needed = max(memory.search_bytes(size, 1), later) + 8 * n_trees * n_rows + beside
    memory.require_memory(needed, context.run.memory_limit)


def several_trees(context: Context, read: Read, min_samples: Sequence[int]) -> Iterator[Spanned]:
    """Uses up the blocks."""
    pool, phases, findings = context.pool, context.phases, read.census.findings
    requests = [Request(k, start=start_row(read.census, 0)) for k in min_samples]
    ks, tree = sorted({request.k for request in requests}), tree_here(context, read)
    with phases.phase("core distances"):
        if seconds := quadratic_seconds(pool, tree, ks[-1]):
            announce_quadratic(context, len(tree.index), seconds / pool.n_threads)
        keys = dict(zip(ks, several_core_keys(pool, tree, ks), strict=True))
        refuse_vanishing(pool, tree, keys[ks[0]])
    weights = computed(context.points.weights)
    codes = np.zeros(findings.n_rows, np.int8)
    codes[findings.left_out] = findings.left_out_labels
    for request in requests:
        ordering, plot, edges = _hierarchy(context, tree, keys[request.k], request, weights)
        if context.points.single_precision and request.min_samples == min(min_samples):
            warn_if_coarse(findings, context.metric, np.sort(plot["bars"][1:]))
        yield Spanned(ordering, plot, edges, codes)
        del ordering, plot, edges


def _hierarchy(
    context: Context, tree: Tree, core: np.ndarray, request: Request, weights: np.ndarray | None
) -> tuple[np.ndarray, Arrays, Arrays]:
    pool, phases = context.pool, context.phases
    with phases.phase("spanning tree"):
        parent, keys, rows, core = span(pool, tree, core, request)
    with phases.phase("dendrogram"):
        heights = context.edge_distances(pool, keys)
        del keys
        ranked = sort_edges(pool, RootedTree(parent, heights, count_from(pool, 0, len(rows))))
        _, places, bars = build_dendrogram(pool, ranked, with_linkage=False)
        ordering, plot = gather(pool, rows, places), {"bars": bars}
        edges = {"row": rows, "parent": gather(pool, rows, parent), "weight": heights}
        if weights is not None:
            floor, vanish = context.recipe.resolution, request.min_samples == 1
            edges["core"] = Distances(context.metric, floor, vanish)(pool, core)
            plot |= {"counts": weights[ordering], "core": gather(pool, edges["core"], places)}
    return ordering, plot, edges
