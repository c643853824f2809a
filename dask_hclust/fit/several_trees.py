"""The hierarchies of several values of min_samples, from one k-d tree and one neighbour search."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dask_hclust.fit import memory
from dask_hclust.fit.pacing import announce_quadratic
from dask_hclust.fit.reading import Read, start_row
from dask_hclust.fit.recipe import Context, Distances
from dask_hclust.fit.searching import tree_here
from dask_hclust.fit.variables import Arrays
from dask_hclust.kernels.hierarchy.dendrogram import build_dendrogram, sort_edges
from dask_hclust.kernels.hierarchy.rooting import RootedTree
from dask_hclust.inputs.checks import warn_if_coarse
from dask_hclust.inputs.points import computed
from dask_hclust.kernels.mst.descent import ball_bytes, descend, list_balls
from dask_hclust.kernels.mst.forecast import quadratic_seconds
from dask_hclust.kernels.mst.spanning import Request, Spanning, span
from dask_hclust.kernels.runtime.arrays import count_from, gather, inverse
from dask_hclust.kernels.spatial.knn import several_core_keys
from dask_hclust.kernels.spatial.scan import refuse_vanishing

# In few dimensions a tree is quick to find anew, and large balls take longer to list.
_BALL_PER_AXIS = 8


class Spanned(NamedTuple):
    min_samples: int
    ordering: np.ndarray
    plot: Arrays  # as the columns of a SpreadPlot
    parents: np.ndarray  # by position: the position at the other end of its bar's edge
    codes: np.ndarray  # by row: the label of one that is left out


def can_share(context: Context) -> bool:
    """Not under fractional weights, which are counted in a unit that depends on min_samples."""
    points = context.points
    has_tree = not context.metric.by_pairs and points.sparse is None
    is_here = context.run.mst_on in ("auto", "client")
    return has_tree and is_here and points.weight_unit is None and points.groups is None


def plan_descent(context: Context, n_rows: int, min_samples: Sequence[int], beside: int) -> int:
    """The min_samples from whose tree the lesser ones are derived, or 0 if each is found anew.

    Raises a MemoryError if there is no room even for that, with some bytes `beside`.
    """
    size, limit = memory.Size(n_rows, n_rows, context.n_axes), context.run.memory_limit
    # The k-d tree and all the core keys stay while each hierarchy is made.
    later = memory.spanning_bytes(size, from_cells=False) + memory.result_bytes(size) // 2
    needed = max(memory.search_bytes(size, 1), later) + 8 * len(min_samples) * n_rows + beside
    memory.require_memory(needed, limit)
    small = [k for k in min_samples if k <= min(_BALL_PER_AXIS * size.n_axes, n_rows)]
    for top in sorted(small)[:1:-1]:  # it takes two lesser ones to pay for the balls
        with contextlib.suppress(MemoryError):
            memory.require_memory(needed + ball_bytes(top) * n_rows, limit)
            return top
    return 0


def several_trees(
    context: Context, read: Read, min_samples: Sequence[int], descent_from: int
) -> Iterator[Spanned]:
    """From the greatest min_samples down. Uses up the blocks."""
    pool, phases, findings = context.pool, context.phases, read.census.findings
    start = start_row(read.census, 0)
    requests = [Request(k, start=start) for k in sorted(min_samples, reverse=True)]
    costs = {f"min_samples={request.min_samples}": 40.0 for request in requests}
    phases.expect({"k-d tree": 12, "core distances": 60} | costs)
    ks, tree = sorted({request.k for request in requests}), tree_here(context, read)
    with phases.phase("core distances"):
        if seconds := quadratic_seconds(pool, tree, ks[-1]):
            announce_quadratic(context, len(tree.index), seconds / pool.n_threads)
        keys = dict(zip(ks, several_core_keys(pool, tree, ks), strict=True))
        refuse_vanishing(pool, tree, keys[ks[0]])
    if seconds:  # that forecast knew nothing of these phases
        phases.expect(costs)
    weights, root = computed(context.points.weights), int(np.argmax(tree.index == start))
    codes = np.zeros(findings.n_rows, np.int8)
    codes[findings.left_out] = findings.left_out_labels
    spanning = balls = None
    for request, phase in zip(requests, costs, strict=True):
        with phases.phase(phase):  # which includes what the caller does with the tree
            if spanning is None or balls is None:
                spanning = span(pool, tree, keys[request.k], request)
            else:
                spanning = descend(pool, spanning, balls, keys[request.k], root)
            if request.min_samples == descent_from:
                balls = list_balls(pool, tree, keys[request.k], request.k)
            ordering, plot, parents = _hierarchy(context, spanning, request.min_samples, weights)
            if context.points.single_precision and request is requests[-1]:
                warn_if_coarse(findings, context.metric, np.sort(plot["bars"][1:]))
            yield Spanned(request.min_samples, ordering, plot, parents, codes)
            del ordering, plot, parents


def _hierarchy(
    context: Context, spanning: Spanning, min_samples: int, weights: np.ndarray | None
) -> tuple[np.ndarray, Arrays, np.ndarray]:
    pool, (parent, keys, rows, core) = context.pool, spanning
    heights = context.edge_distances(pool, keys)
    ranked = sort_edges(pool, RootedTree(parent, heights, count_from(pool, 0, len(rows))))
    _, places, bars = build_dendrogram(pool, ranked, with_linkage=False)
    ordering, plot = gather(pool, rows, places), {"bars": bars}
    if weights is not None:
        distances = Distances(context.metric, context.recipe.resolution, vanish=min_samples == 1)
        plot |= {"counts": weights[ordering], "core": distances(pool, gather(pool, core, places))}
    return ordering, plot, gather(pool, gather(pool, inverse(pool, places), parent), places)
