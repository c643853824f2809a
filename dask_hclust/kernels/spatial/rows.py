"""Points on their way to a tree, and dealing them out to cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.arrays import read_only
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.plan import Plan, route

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
    return parts[0] if len(parts) == 1 else Rows(*map(np.concatenate, zip(*parts, strict=True)))


def deal(pool: Pool, plan: Plan, cell_of: np.ndarray, blocks: Sequence[Rows]) -> list[Rows]:
    """The blocks' rows by cell, in their order. `cell_of` gives each bucket's cell."""
    plan, n_cells = plan.for_kernels(), int(cell_of[-1]) + 1
    plan = plan._replace(bucket=np.where(plan.bucket < 0, -1, cell_of[plan.bucket]))
    tallies = np.zeros((len(blocks), n_cells), np.int64)
    chosen = []  # by block and cell
    for block, tally in zip(blocks, tallies, strict=True):
        points, index = read_only(block.points), read_only(block.index)
        cell = np.empty(len(index), np.int32)
        pool.run_in_order(route, len(cell), plan, points, index, cell, tally)
        # NumPy sorts the narrowest integers by radix.
        order = np.argsort(cell.astype(np.min_scalar_type(n_cells)), kind="stable")
        chosen.append(np.split(order, np.cumsum(tally)[:-1]))
    return pool.map(lambda rows: _collect(blocks, rows), list(zip(*chosen, strict=True)))


def _collect(blocks: Sequence[Rows], chosen: Sequence[np.ndarray]) -> Rows:
    """The chosen rows of each block, joined, with one copy."""
    bounds = np.cumsum([0, *map(len, chosen)]).tolist()
    total, n_axes = bounds[-1], blocks[0].points.shape[1]
    counts = np.empty(total if any(len(block.counts) for block in blocks) else 0, np.int32)
    joined = Rows(np.empty((total, n_axes)), np.empty(total, np.int32), counts)
    for block, rows, start, stop in zip(blocks, chosen, bounds, bounds[1:], strict=False):
        for source, target in zip(block, joined, strict=True):
            if len(source):
                source.take(rows, axis=0, out=target[start:stop], mode="clip")  # "raise" buffers
    return joined
