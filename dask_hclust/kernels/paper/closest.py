"""The one edge that stands for each pair of nodes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.mst.bccp import NONE, bccp, bccp_stack
from dask_hclust.kernels.mst.candidates import CANDIDATE
from dask_hclust.kernels.mst.separation import pair_floor, staying_and_split
from dask_hclust.kernels.paper.space import PairSpace, edge_key
from dask_hclust.kernels.runtime.jit import as_int, kernel
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.tree import size_of
from dask_hclust.kernels.spatial.walk import nearer_child, sibling

_WORK = 1 << 22  # a call's steps, times the cost of one
_MOST_EDGES = 1 << 16  # a pair with more is searched in parts, so that it can be interrupted


class _Search(NamedTuple):
    pairs: np.ndarray
    edges: np.ndarray
    parts: np.ndarray  # a stack of what is left of the current pair
    bccp_stack: np.ndarray
    progress: np.ndarray  # the pairs done, and the top of `parts`


def closest_edges(
    pool: Pool, space: PairSpace, batches: Sequence[np.ndarray], limit: float = np.inf
) -> list[np.ndarray]:
    """Each pair's BCCP*, or under slack an edge that weighs no more.

    A pair whose edge is not under the limit may give only a key, which is not under it either.
    """
    tree = space.graph.tree
    steps = _WORK // (len(tree.coordinates) + 8) + 1
    limit = float(limit) if space.rule.slack == 1 else np.inf  # the search sees exact keys
    unfinished = searches = [
        _Search(
            pairs,
            np.empty(len(pairs), CANDIDATE),
            bccp_stack(tree),
            bccp_stack(tree),
            np.zeros(2, np.int64),
        )
        for pairs in batches
    ]
    while unfinished := [each for each in unfinished if each.progress[0] < len(each.pairs)]:
        pool.map(lambda search: _advance(space, search, limit, steps), unfinished)
    return [search.edges for search in searches]


@kernel
def _advance(space: PairSpace, search: _Search, limit: float, steps: int) -> None:
    graph, tree, parts = space.graph, space.graph.tree, search.parts
    done, top = search.progress[0], search.progress[1]
    while done < len(search.pairs) and steps > 0:
        steps -= 1
        edge = search.edges[done]
        if not top:
            a, b = as_int(search.pairs[done, 0]), as_int(search.pairs[done, 1])
            edge.u, edge.v = tree.nodes[a].start, tree.nodes[b].start
            # Arbitrary representatives will do only if no exact edge can be lighter.
            if edge_key(graph, edge.u, edge.v, space.rule.slack) > pair_floor(graph, a, b):
                edge.u, edge.key = NONE, limit
                parts[0, 0], parts[0, 1], top = a, b, 1
        else:
            top -= 1
            a, b = staying_and_split(graph, parts[top, 0], parts[top, 1])
            if size_of(tree, a) * size_of(tree, b) <= _MOST_EDGES:
                closest = bccp(graph, a, b, edge.key, search.bccp_stack)
                steps -= closest.steps
                if closest.u != NONE:
                    edge.u, edge.v, edge.key = closest.u, closest.v, closest.key
            elif pair_floor(graph, a, b) < edge.key:
                near = nearer_child(tree, a, tree, b)
                parts[top, 0], parts[top, 1] = a, sibling(near)
                parts[top + 1, 0], parts[top + 1, 1] = a, near
                top += 2
        if not top:
            if edge.u != NONE:
                edge.key = edge_key(graph, edge.u, edge.v, space.rule.slack)
                edge.pair = as_int(edge.u) << 32 | edge.v
            done += 1
    search.progress[0], search.progress[1] = done, top
