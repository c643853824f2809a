"""The ordered dendrogram of a rooted tree, with its linkage and Prim's order.

An edge stands for the vertex that it leads to. After taking an edge, Prim's algorithm
takes everything that the edge dominates, lightest first. So the edges with one dominator
merge onto its vertex one by one, each bringing its own subtree as the right child.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.arrays import empty, full, gather, inverse, scatter
from dask_hclust.kernels.runtime.jit import inline, kernel
from dask_hclust.kernels.runtime.pool import LONGEST_SLICE, SHORTEST_SLICE, Pool
from dask_hclust.kernels.runtime.sort import sort
from dask_hclust.kernels.runtime.union_find import find, singletons, unite

# For each edge: the merge that holds all it dominates, plus one, or 0; and how many those are.
_SUBTREE = np.dtype([("top", np.int32), ("size", np.int32)])
_BLOCKS, _SHARE_BITS = 12, 4


class RootedTree(NamedTuple):
    """Vertices may come in any order; the k-d tree's keeps neighbours close in memory."""

    parent: np.ndarray  # int32; the root's is itself
    weight: np.ndarray  # of the edge to the parent: finite and not negative; the root's infinite
    index: np.ndarray  # type: ignore[assignment]  # int32; the caller's name for each vertex


class SortedTree(NamedTuple):
    """A tree's edges by rank. The arrays end with an entry for the root."""

    weights: np.ndarray
    predecessor: np.ndarray
    index: np.ndarray  # type: ignore[assignment]


class Dendrogram(NamedTuple):
    linkage: np.ndarray
    ordering: np.ndarray  # the indices in Prim's order
    bars: np.ndarray  # the reachability at each position of the ordering


def sort_edges(pool: Pool, tree: RootedTree) -> SortedTree:
    """Rank the edges by weight, and equal weights by vertex."""
    weights, order = sort(pool, tree.weight)
    predecessor = gather(pool, gather(pool, inverse(pool, order), tree.parent), order)
    return SortedTree(weights, predecessor, gather(pool, tree.index, order))


def named_edges(pool: Pool, tree: SortedTree) -> np.ndarray:
    """Each edge's ends (towards the root, away from it), as the caller's indices."""
    edges = np.empty((len(tree.index) - 1, 2), np.int32)
    pool.run(_name_ends, len(edges), tree.predecessor, tree.index, edges)
    return edges


def build_dendrogram(
    pool: Pool, tree: SortedTree, levels: int | None = None, *, with_linkage: bool = True
) -> Dendrogram:
    """Overwrites the tree's `predecessor`. `levels` is the depth of the top-down split."""
    n_edges, dominator = len(tree.index) - 1, tree.predecessor
    find_dominators(pool, dominator, levels)
    subtrees, before = _grow_subtrees(pool, dominator)
    linkage = np.empty((n_edges * with_linkage, 4))
    pool.run(_write_linkage, len(linkage), tree, subtrees, before, linkage)
    del subtrees
    position = np.zeros(n_edges + 1, np.int32)
    run = pool.run if pool.n_threads >= FEWEST_THREADS else pool.run_in_order
    run(_place, n_edges, dominator, before, position)
    del before
    ordering, bars = scatter(pool, tree.index, position), scatter(pool, tree.weights, position)
    return Dendrogram(linkage, ordering, bars)


def _grow_subtrees(pool: Pool, dominator: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each edge's subtree, and that of its dominator just before it merges.

    Edges merge in order of rank, a block at a time. Those of a block that lead to different
    dominators beyond it touch no subtree in common, so threads share them out.
    """
    n_edges = len(dominator) - 1
    subtrees = full(pool, n_edges + 1, 0, np.int64).view(_SUBTREE)
    before, order = empty(pool, n_edges, _SUBTREE), np.empty(0, np.int32)
    if pool.n_threads < FEWEST_THREADS:
        pool.run_in_order(_merge, n_edges, dominator, subtrees, before, order)
        return subtrees, before

    def share_out(block: tuple[int, int]) -> list[int]:
        shares = np.empty(block[1] - block[0], np.uint8)
        bounds = np.zeros((1 << _SHARE_BITS) + 2, int)
        _share_out(dominator, shares, bounds, order, *block)
        return bounds[:-1].tolist()

    order = np.empty(n_edges, np.int32)
    length = min(max(n_edges // _BLOCKS + 1, SHORTEST_SLICE), LONGEST_SLICE)
    for bounds in pool.map(share_out, pool.slices(n_edges, length, length)):
        spans = sorted(itertools.pairwise(bounds), key=lambda span: span[0] - span[1])
        pool.map(lambda span: _merge(dominator, subtrees, before, order, *span), spans)
    return subtrees, before


@kernel
def _name_ends(
    predecessor: np.ndarray, index: np.ndarray, edges: np.ndarray, start: int, stop: int
) -> None:
    for edge in range(start, stop):
        edges[edge, 0], edges[edge, 1] = index[predecessor[edge]], index[edge]


@kernel
def _share_out(
    dominator: np.ndarray,
    shares: np.ndarray,
    bounds: np.ndarray,
    order: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """List a block's edges by a hash of the dominator beyond it, and write each share's bounds."""
    for edge in range(stop - 1, start - 1, -1):
        above = dominator[edge]
        hashed = (above * 0x9E3779B1 & 0xFFFFFFFF) >> 32 - _SHARE_BITS
        inherited = shares[min(above, stop - 1) - start]
        shares[edge - start] = share = inherited if above < stop else hashed
        bounds[share + 2] += 1
    bounds[0] = bounds[1] = start
    for share in range(2, len(bounds)):
        bounds[share] += bounds[share - 1]
    for edge in range(start, stop):
        cursor = shares[edge - start] + 1
        order[bounds[cursor]] = edge
        bounds[cursor] += 1


@kernel
def _merge(
    dominator: np.ndarray,
    subtrees: np.ndarray,
    before: np.ndarray,
    order: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Add edges to their dominators' subtrees. An empty `order` stands for that of the ranks."""
    for place in range(start, stop):
        edge = order[place] if len(order) else place
        subtree = subtrees[dominator[edge]]
        before[edge].top, before[edge].size = subtree.top, subtree.size
        subtree.top = edge + 1
        subtree.size += subtrees[edge].size + 1


@kernel
def _write_linkage(
    tree: SortedTree,
    subtrees: np.ndarray,
    before: np.ndarray,
    linkage: np.ndarray,
    start: int,
    stop: int,
) -> None:
    n_edges = len(linkage)
    for edge in range(start, stop):
        left, right = before[edge], subtrees[edge]
        left_leaf, right_leaf = tree.index[tree.predecessor[edge]], tree.index[edge]
        linkage[edge, 0] = n_edges + left.top if left.top else left_leaf
        linkage[edge, 1] = n_edges + right.top if right.top else right_leaf
        linkage[edge, 2] = tree.weights[edge]
        linkage[edge, 3] = left.size + right.size + 2


@kernel
def _place(
    dominator: np.ndarray, before: np.ndarray, position: np.ndarray, start: int, stop: int
) -> None:
    """Place the edges from the heaviest. One that another thread has yet to place is at 0."""
    root = len(before)
    for edge in range(root - 1 - start, root - 1 - stop, -1):
        offset, above = before[edge].size + 1, dominator[edge]
        while position[above] == 0 and above != root:
            offset, above = offset + before[above].size + 1, dominator[above]
        position[edge] = position[above] + offset


# The paper's top-down split of a dendrogram into a heavy subproblem and light ones.
#
# Edges are named by their rank in weight, and an edge's *predecessor* is the next one on the way to
# the start. What fixes the dendrogram is each edge's first heavier edge on that way, its
# *dominator*. The heavy half of a problem finds its dominators with the light edges contracted; the
# light subproblems never look past a heavy edge. So the halves are independent, and are split again
# until every thread has one.

FEWEST_THREADS = 4  # that make up for sharing out a chain of dependent steps
_MOST_LEVELS = 4  # each level costs a pass over the edges


def find_dominators(pool: Pool, predecessor: np.ndarray, levels: int | None = None) -> None:
    """Replace each edge's predecessor by its dominator. The last entry stands for the start.

    With `levels` = 0 this is the sequential algorithm.
    """
    if levels is None:
        levels = min((pool.n_threads - 1).bit_length(), _MOST_LEVELS) * (
            pool.n_threads >= FEWEST_THREADS
        )
    shortcut = np.empty_like(predecessor)
    problems = [(0, len(predecessor) - 1)]
    for _ in range(levels):
        problems = _split(pool, predecessor, shortcut, problems)

    def solve(span: tuple[int, int]) -> None:
        _solve(predecessor, shortcut, *span)

    for done in range(0, max(stop - start for start, stop in problems), LONGEST_SLICE):
        spans = [
            (start + done, min(start + done + LONGEST_SLICE, stop)) for start, stop in problems
        ]
        if len(predecessor) < LONGEST_SLICE // 64:  # not worth waking a thread
            Pool().map(solve, spans)
        else:
            pool.map(solve, spans)


def _split(
    pool: Pool, predecessor: np.ndarray, shortcut: np.ndarray, problems: list[tuple[int, int]]
) -> list[tuple[int, int]]:
    """Halve each range of ranks, contracting the light half out of the heavy one."""
    halves = [(start, (start + stop) // 2, stop) for start, stop in problems]
    pool.skim(lambda a, b: np.copyto(shortcut[a:b], predecessor[a:b]), len(predecessor))
    longest = max(stop - middle for _, middle, stop in halves)

    def contract(first: int, last: int) -> None:
        for _, middle, stop in halves:
            _contract(predecessor, shortcut, middle, middle + first, min(middle + last, stop))

    # The first edges shorten the paths for the rest, so the slices start short and grow.
    n_slices = 2 * len(pool.slices(longest * len(halves))) - 1
    bounds = [longest * number**2 // n_slices**2 for number in range(1, n_slices + 1)]
    pool.map(lambda span: contract(*span), list(itertools.pairwise([0, *bounds])))
    return [half for start, middle, stop in halves for half in ((start, middle), (middle, stop))]


@inline
def _first_from(shortcut: np.ndarray, edge: int, rank: int) -> int:
    """The first edge of at least this rank on the way to the start, halving the path."""
    while edge < rank:
        following = shortcut[edge]
        if following < rank:
            following = shortcut[edge] = shortcut[following]
        edge = following
    return edge


@kernel
def _contract(
    predecessor: np.ndarray, shortcut: np.ndarray, first_heavy: int, start: int, stop: int
) -> None:
    # Threads race on the shortcuts, but each value written skips light edges only.
    for edge in range(start, stop):
        predecessor[edge] = _first_from(shortcut, predecessor[edge], first_heavy)


@kernel
def _solve(predecessor: np.ndarray, shortcut: np.ndarray, start: int, stop: int) -> None:
    for edge in range(start, stop):
        predecessor[edge] = shortcut[edge] = _first_from(shortcut, predecessor[edge], edge)


# Any weighted forest as one sorted tree, which is where a hierarchy starts.


def sorted_tree(
    pool: Pool, n_vertices: int, u: np.ndarray, v: np.ndarray, weights: np.ndarray, start: int
) -> SortedTree:
    """Of int32 edges with any weights but NaN. Equal ones merge in the order given.

    The trees of a forest are joined to `start` at infinity. A cycle raises a ValueError.
    """
    if n_apart := max(n_vertices - 1 - len(u), 0):
        others = np.empty(n_vertices, np.int32)
        if _other_trees(singletons(n_vertices), u, v, start, others) != n_apart:
            raise ValueError("The edges do not form a forest.")
        u, v = np.append(u, np.full(n_apart, start, np.int32)), np.append(v, others[:n_apart])
        weights = np.append(weights, np.full(n_apart, np.inf))
    # The hierarchy sorts floats by their bits and keeps infinity for the root, so it gets ranks.
    by_weight, ranks = np.argsort(weights, kind="stable"), np.empty(len(u))
    ranks[by_weight] = np.arange(len(u))
    rooted = root_at(pool, loose_edges(u, v, ranks), np.arange(n_vertices, dtype=np.int32), start)
    heights = np.append(weights[by_weight].astype(np.float64), np.inf)
    return sort_edges(pool, rooted)._replace(weights=heights)


@kernel
def _other_trees(
    sets: np.ndarray, u: np.ndarray, v: np.ndarray, start: int, others: np.ndarray
) -> int:
    """List the first vertex of each tree that does not hold `start`, and count them."""
    for edge in range(len(u)):
        unite(sets, u[edge], v[edge])
    count = 0
    for vertex in range(len(sets)):
        if find(sets, vertex) != find(sets, start):
            unite(sets, vertex, start)
            others[count], count = vertex, count + 1
    return count


# Directing a tree's edges towards the vertex at which its ordering starts.

# A tree's joining edges: how many, the XOR of their numbers, and that of the trees they lead to.
_TIES = np.dtype([("count", np.int32), ("edges", np.int32), ("others", np.int32)])


class Forest(NamedTuple):
    """Rooted trees, and the edges (u, v, weight) that join them into one."""

    parent: np.ndarray
    weight: np.ndarray
    member_of: np.ndarray  # the number of each vertex's tree
    u: np.ndarray
    v: np.ndarray
    edge_weights: np.ndarray


def loose_edges(u: np.ndarray, v: np.ndarray, weights: np.ndarray) -> Forest:
    """The forest in which each vertex stands alone, and all edges are joining ones."""
    vertices = np.arange(len(u) + 1, dtype=np.int32)
    return Forest(vertices, np.zeros(len(vertices)), vertices.copy(), u, v, weights)


def root_at(pool: Pool, forest: Forest, index: np.ndarray, root: int) -> RootedTree:
    """Root the joined forest at a vertex. Its `parent` and `weight` are overwritten."""
    n_trees, root_tree = len(forest.u) + 1, forest.member_of[root]
    tree_u, tree_v = (gather(pool, forest.member_of, ends) for ends in (forest.u, forest.v))
    ties = np.zeros(n_trees, _TIES)
    if _peel(tree_u, tree_v, root_tree, ties) != n_trees - 1:
        raise ValueError("The edges do not form a tree.")
    pool.run(_hang_trees, n_trees, forest, tree_u, ties, np.int32(root))
    return RootedTree(forest.parent, forest.weight, index)


@inline
def _toggle(ties: Any, change: int, edge: int, other: int) -> None:
    ties.count += change
    ties.edges ^= edge
    ties.others ^= other


@kernel
def _peel(tree_u: np.ndarray, tree_v: np.ndarray, root_tree: int, ties: np.ndarray) -> int:
    """Leave each tree only its edge towards the root, and return how many trees have one.

    We peel off trees with one edge left, which the XORs then name.
    """
    for edge in range(len(tree_u)):
        for tree, other in ((tree_u[edge], tree_v[edge]), (tree_v[edge], tree_u[edge])):
            _toggle(ties[tree], 1, edge, other)
    peeled = 0
    for first in range(len(ties)):
        tree = first
        while tree <= first and ties[tree].count == 1 and tree != root_tree:
            ties[tree].count, above = 0, ties[tree].others
            _toggle(ties[above], -1, ties[tree].edges, tree)
            tree, peeled = above, peeled + 1
    return peeled


@kernel
def _hang_trees(
    forest: Forest, tree_u: np.ndarray, ties: np.ndarray, root: int, start: int, stop: int
) -> None:
    """Hang each tree from its edge towards the root, reversing the path to its old root."""
    for tree in range(start, stop):
        vertex, parent, weight = root, root, np.inf
        if tree != forest.member_of[root]:
            edge = ties[tree].edges
            vertex, parent, weight = forest.u[edge], forest.v[edge], forest.edge_weights[edge]
            if tree_u[edge] != tree:
                vertex, parent = parent, vertex
        while True:
            old_parent, old_weight = forest.parent[vertex], forest.weight[vertex]
            forest.parent[vertex], forest.weight[vertex] = parent, weight
            if old_parent == vertex:
                break
            vertex, parent, weight = old_parent, vertex, old_weight
