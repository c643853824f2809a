"""The k-d tree as the kernels see it, and the norm that it is measured in.

Kernels compare *keys*, which rise with the distance and are cheaper to compute. A `Norm`
travels in the tree to every function of `distance.py`, the only code that folds gaps into
keys. A field that is None costs nothing: kernels are compiled without its case.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.arrays import concatenate, empty, full
from dask_hclust.kernels.runtime.jit import inline
from dask_hclust.kernels.runtime.lanes import LANES
from dask_hclust.kernels.runtime.pool import Pool

SUM_OF_SQUARES, SUM, LARGEST = range(3)


class Norm(NamedTuple):
    fold: int  # how the gaps along the axes make a key
    exponent: float | None = None  # to which SUM raises each gap; over 1
    periods: tuple[float, ...] | None = None  # by axis, which runs from 0; infinite if it is open

    @property
    def power(self) -> float:
        """A key is the distance to this power."""
        return self.exponent or (2 if self.fold == SUM_OF_SQUARES else 1)

    def to_distance(self, keys: np.ndarray) -> np.ndarray:
        """A new float64 array."""
        if self.exponent is not None:
            return coarsened(keys, 7) ** (1 / self.exponent)
        return np.sqrt(keys) if self.power == 2 else np.array(keys, dtype=np.float64)


EUCLIDEAN, MANHATTAN, CHEBYSHEV = NORMS = Norm(SUM_OF_SQUARES), Norm(SUM), Norm(LARGEST)


def coarsened(values: np.ndarray, bits: int) -> np.ndarray:
    """Rounded to 2**bits ulps, for a vectorised function that may be an ulp off.

    Distinct arguments are then too far apart for that error to put them out of order.
    """
    whole = np.asarray(values, np.float64).view(np.int64)
    return np.asarray((whole + (1 << bits - 1)) >> bits << bits).view(np.float64)


def require_known(norm: Norm) -> None:
    """Kernels cannot raise, and would take any other fold for the last one."""
    if not isinstance(norm, Norm) or Norm(norm.fold) not in NORMS:
        raise ValueError(f"{norm!r} is not a norm that the kernels know: use one of {NORMS}.")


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
