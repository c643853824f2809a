"""The candidate edges of a pair of nodes that is split no further."""

import numpy as np

from dask_hclust.kernels.mst.agenda import Pair
from dask_hclust.kernels.mst.bccp import NONE, Closest
from dask_hclust.kernels.mst.candidates import Candidates, lightest_between, offer
from dask_hclust.kernels.mst.components import Components, label_of, outside
from dask_hclust.kernels.mst.graph import Graph, edges_to_lanes
from dask_hclust.kernels.runtime.jit import inline
from dask_hclust.kernels.runtime.lanes import Lanes, first_lane, least, splat, where
from dask_hclust.kernels.runtime.union_find import find
from dask_hclust.kernels.spatial.tree import lanes_of


@inline
def _lightest_from(graph: Graph, first: int, rows: int, start: int) -> Lanes:
    """For the positions at `start` and after, the least key from some lanes at `first`."""
    keys = splat(np.inf)
    while rows:
        keys = min(keys, edges_to_lanes(graph, first + first_lane(rows), start))
        rows &= rows - 1
    return keys


@inline
def offer_between_leaves(
    graph: Graph, components: Components, pair: Pair, found: Candidates
) -> Lanes:
    """Offer the lightest edge between each component of leaf a's live lanes and each of leaf b.

    Returns keys that no edge between components is under.
    """
    first, start = graph.tree.nodes[pair.a].start, graph.tree.nodes[pair.b].start
    live, columns, lightest = pair.live, lanes_of(graph.tree, pair.b), splat(np.inf)
    while live:
        label_u = label_of(components, first + first_lane(live), pair.label_a)
        rows = live & ~outside(components, first, pair.label_a, label_u)
        live &= ~rows
        others = columns & outside(components, start, pair.label_b, label_u)
        if pair.a == pair.b:  # two components then meet only once
            columns = others
            if not others:
                break
        keys = where(others, _lightest_from(graph, first, rows, start), np.inf)
        lightest, others = min(lightest, keys), keys < pair.limit
        while others:
            label_v = label_of(components, start + first_lane(others), pair.label_b)
            same = others & ~outside(components, start, pair.label_b, label_v)
            others &= ~same
            key = least(where(same, keys, np.inf))
            if key < lightest_between(found, label_u, label_v):
                v = start + first_lane(same & (keys <= key))
                u = first + first_lane(rows & (edges_to_lanes(graph, v, first) <= key))
                offer(found, label_u, label_v, u, v, key)
    return lightest


@inline
def offer_closest(components: Components, closest: Closest, found: Candidates) -> None:
    if closest.u != NONE:
        label_u = find(components.sets, components.of_point[closest.u])
        label_v = find(components.sets, components.of_point[closest.v])
        if label_u != label_v:
            offer(found, label_u, label_v, closest.u, closest.v, closest.key)
