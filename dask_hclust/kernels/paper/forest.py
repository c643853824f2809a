"""The spanning forest that a baseline grows, batch by batch."""

from collections.abc import Sequence

import numpy as np

from dask_hclust.kernels.mst.candidates import CANDIDATE
from dask_hclust.kernels.mst.graph import Edges
from dask_hclust.kernels.mst.kruskal import kruskal
from dask_hclust.kernels.runtime.jit import kernel
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.union_find import find, singletons
from dask_hclust.kernels.spatial.tree import Tree

MIXED = -1


class GrowingForest:
    """Its candidates name positions, not components, in their `pair`."""

    def __init__(self, pool: Pool, tree: Tree) -> None:
        self._pool, self._nodes = pool, tree.nodes
        self._joined = [np.empty(0, CANDIDATE)]
        self._labels, self._stale = np.empty(len(tree.nodes), np.int32), True
        self.sets = singletons(len(tree.index))
        self.missing = len(tree.index) - 1

    def join(self, batches: Sequence[np.ndarray]) -> None:
        """Add what Kruskal's algorithm takes from these candidates."""
        taken = _kruskal(self._pool, self.sets, batches)
        self._joined.append(taken)
        self.missing -= len(taken)
        self._stale |= len(taken) > 0

    def thin(self, batches: Sequence[np.ndarray]) -> np.ndarray:
        """What `join` would take. No further candidate can make the others useful."""
        return _kruskal(self._pool, self.sets.copy(), batches)

    def labels(self) -> np.ndarray:
        """The component that holds each node, or MIXED. For a tree with one point a leaf."""
        if self._stale:
            arrays = self._nodes, self.sets, self._labels
            self._pool.run_in_order(_label, len(self._nodes), *arrays, backwards=True)
            self._stale = False
        return self._labels

    def edges(self) -> Edges:
        edges = np.concatenate(self._joined)
        return Edges(*(edges[field].copy() for field in ("u", "v", "key")))


def apart(labels: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Which pairs of nodes are not all in one component."""
    first = labels[pairs[:, 0]]
    return (first == MIXED) | (first != labels[pairs[:, 1]])


def _kruskal(pool: Pool, sets: np.ndarray, batches: Sequence[np.ndarray]) -> np.ndarray:
    candidates = np.concatenate([np.empty(0, CANDIDATE), *batches])
    return kruskal(pool, sets, candidates) if len(candidates) else candidates


@kernel
def _label(nodes: np.ndarray, sets: np.ndarray, labels: np.ndarray, start: int, stop: int) -> None:
    for number in range(stop - 1, start - 1, -1):
        left = nodes[number].left
        if left:
            labels[number] = labels[left] if labels[left] == labels[left + 1] else MIXED
        else:
            labels[number] = find(sets, nodes[number].start)
