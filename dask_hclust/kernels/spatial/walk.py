"""The steps by which the points of one leaf walk a tree together, near places first."""

import numpy as np

from dask_hclust.kernels.runtime.jit import inline
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.distance import gap_along, key_of_gap
from dask_hclust.kernels.spatial.tree import HIGH, LOW, ROOT, Tree


def walk_slices(pool: Pool, queries: Tree, neighbours: int) -> list[tuple[int, int]]:
    """Ranges of nodes whose leaves take some milliseconds to walk."""
    longest = max((1 << 22) // ((neighbours + 8) * len(queries.coordinates) ** 2), 4)
    shortest = max(len(queries.nodes) // max(8 * pool.n_threads, 256), 256)
    return pool.slices(len(queries.nodes), min(shortest, longest), longest)


@inline
def nearer_child(queries: Tree, query: int, tree: Tree, node: int) -> int:
    """The child of a node on the side where the middle of the query's box is."""
    left, axis = tree.nodes[node].left, tree.nodes[node].axis
    middle = queries.boxes[query, LOW, axis] + queries.boxes[query, HIGH, axis]
    return left + (middle > tree.boxes[left, HIGH, axis] + tree.boxes[left + 1, LOW, axis])


@inline
def sibling(node: int) -> int:
    return ((node - 1) ^ 1) + 1


@inline
def push_children(
    queries: Tree, leaf: int, tree: Tree, node: int, stack: np.ndarray, top: int
) -> int:
    """Push a node's children, the nearer last, and return the new top."""
    near = nearer_child(queries, leaf, tree, node)
    stack[top], stack[top + 1] = sibling(near), near
    return top + 2


@inline
def climb(tree: Tree, leaf: int, searched: int, reach: float) -> int:
    """The next node from `searched` up whose sibling may lie within reach of the leaf.

    ROOT when there is none.
    """
    while searched != ROOT:
        parent = tree.nodes[searched].parent
        gap = gap_along(tree, leaf, tree, sibling(searched), tree.nodes[parent].axis)
        if key_of_gap(tree, max(gap, 0.0)) <= reach:
            break
        searched = parent
    return searched
