"""The k-d tree as the kernels see it."""

import math
from typing import Any, NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.arrays import concatenate, empty, full
from dask_hclust.kernels.runtime.jit import inline
from dask_hclust.kernels.runtime.lanes import LANES
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.norms import Norm

# A node owns the positions start:stop. Its children are `left`, which is odd, and
# left + 1, divided along `axis`; a leaf has left == 0. Children follow their parent.
NODE = np.dtype([(name, np.int32) for name in ("start", "stop", "left", "parent", "axis")])
ROOT = 0
LOW, HIGH = 0, 1


class Tree(NamedTuple):
    """Points in tree order. A *position* numbers them in that order, an *index* as given."""

    coordinates: np.ndarray  # (axis, position), padded so that any leaf loads as lanes
    index: np.ndarray  # type: ignore[assignment]  # of the point at each position
    counts: np.ndarray  # how many equal rows each position stands for; empty if all are 1
    nodes: Any  # an array of NODE, whose fields kernels read as attributes
    boxes: np.ndarray  # (node, LOW or HIGH, axis), tight
    # Branch b is the subtree at node branch_roots[b], whose descendants are the nodes
    # branch_bounds[b]:branch_bounds[b + 1]. Threads share out the branches.
    branch_roots: np.ndarray
    branch_bounds: np.ndarray
    depth: int
    norm: Norm


def empty_coordinates(pool: Pool, n_axes: int, n_points: int) -> np.ndarray:
    # An odd number of cache lines a row, or a point's coordinates compete for one cache set.
    coordinates = empty(pool, (n_axes, 8 * ((n_points + LANES + 7) // 8 | 1)))
    coordinates[:, n_points:] = 0
    return coordinates


def per_position(pool: Pool, tree: Tree, value: float) -> np.ndarray:
    """An array over positions, padded so that any leaf loads as lanes."""
    return full(pool, len(tree.index) + LANES, value)


def padded(pool: Pool, *parts: np.ndarray) -> np.ndarray:
    """A copy of values by position, padded likewise."""
    return concatenate(pool, parts, padding=LANES)


def node_stack(tree: Tree) -> np.ndarray:
    """Room for a depth-first walk, which holds at most one sibling a level."""
    return np.empty(tree.depth + 2, np.int64)


def pair_stack_depth(tree: Tree) -> int:
    """Room for a depth-first walk over pairs of nodes.

    Splitting one node of a pair leaves one pair waiting and goes one level down. Splitting a
    node paired with itself leaves two and takes both sides down.
    """
    return 2 * tree.depth + 2


@inline
def size_of(tree: Tree, node: int) -> int:
    return tree.nodes[node].stop - tree.nodes[node].start


@inline
def lanes_of(tree: Tree, leaf: int) -> int:
    """The mask of the lanes that a leaf fills."""
    return (1 << size_of(tree, leaf)) - 1


def branch_slices(pool: Pool, tree: Tree) -> list[tuple[int, int]]:
    return pool.slices(
        len(tree.branch_roots), shortest=max(math.isqrt(len(tree.branch_roots)), 4), longest=64
    )
