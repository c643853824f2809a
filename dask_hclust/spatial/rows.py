"""Points on their way to a tree, and dealing them out to cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_hclust.runtime.arrays import read_only
from dask_hclust.runtime.jit import kernel
from dask_hclust.runtime.pool import Pool
from dask_hclust.spatial.plan import Plan, route

UNWEIGHTED = np.empty(0, np.int32)


class Rows(NamedTuple):
    points: np.ndarray  # (point, axis): float64, C order, finite
    index: np.ndarray  # type: ignore[assignment]  # int32
    counts: np.ndarray  # int32, or UNWEIGHTED

    def take(self, chosen: np.ndarray) -> "Rows":
        counts = self.counts[chosen] if len(self.counts) else UNWEIGHTED
        return Rows(self.points.take(chosen, axis=0), self.index[chosen], counts)

    def among(self, indices: np.ndarray) -> "Rows":
        """Those of the ascending rows that have one of these indices."""
        places = self.index.searchsorted(indices.astype(np.int32))
        inside = places < len(self.index)
        return self.take(places[inside][self.index[places[inside]] == indices[inside]])


def join_rows(parts: Sequence[Rows]) -> Rows:
    return Rows(*map(np.concatenate, zip(*parts, strict=True)))


def deal(pool: Pool, plan: Plan, cell_of: np.ndarray, blocks: Sequence[Rows]) -> list[Rows]:
    """The blocks' rows by cell, in their order. `cell_of` gives each bucket's cell."""
    plan, n_cells = plan.for_kernels(), int(cell_of[-1]) + 1
    plan = plan._replace(bucket=np.where(plan.bucket < 0, -1, cell_of[plan.bucket]))
    blocks = [Rows._make(map(read_only, block)) for block in blocks]
    cells = [np.empty(len(block.index), np.int32) for block in blocks]
    sizes = np.zeros(n_cells, np.int64)
    for block, cell in zip(blocks, cells, strict=True):
        pool.run_in_order(route, len(cell), plan, block.points, block.index, cell, sizes)
    total, n_axes = sizes.sum(), blocks[0].points.shape[1]
    counts = np.empty(total if any(len(block.counts) for block in blocks) else 0, np.int32)
    dealt = Rows(np.empty((total, n_axes)), np.empty(total, np.int32), counts)
    ends = np.cumsum(sizes)
    cursor = ends - sizes
    for block, cell in zip(blocks, cells, strict=True):
        pool.run_in_order(_move_rows, len(cell), block, cell, dealt, cursor)
    # Copies, or the last piece to be used would keep all the others in memory.
    spans = map(slice, ends - sizes, ends)
    return [Rows._make(array[span].copy() for array in dealt) for span in spans]


@kernel
def _move_rows(
    source: Rows, cell: np.ndarray, target: Rows, cursor: np.ndarray, start: int, stop: int
) -> None:
    for row in range(start, stop):
        slot = cursor[cell[row]]
        cursor[cell[row]] = slot + 1
        target.index[slot] = source.index[row]
        if len(source.counts):
            target.counts[slot] = source.counts[row]
        for axis in range(source.points.shape[1]):
            target.points[slot, axis] = source.points[row, axis]
