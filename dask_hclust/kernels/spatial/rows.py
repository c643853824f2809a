"""Points on their way to a tree, and the cells that they belong to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.arrays import read_only
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.plan import Plan, route

UNWEIGHTED = np.empty(0, np.int32)


class Rows(NamedTuple):
    points: np.ndarray  # (point, axis): float64, C order, finite
    index: np.ndarray  # type: ignore[assignment]  # of the type that `index_type` gives
    counts: np.ndarray  # int32, or UNWEIGHTED

    def take(self, chosen: np.ndarray) -> "Rows":
        counts = self.counts[chosen] if len(self.counts) else UNWEIGHTED
        return Rows(self.points.take(chosen, axis=0), self.index[chosen], counts)

    def among(self, indices: np.ndarray) -> "Rows":
        """Those of the ascending rows that have one of these indices."""
        indices = indices[indices <= np.iinfo(self.index.dtype).max]
        places = self.index.searchsorted(indices.astype(self.index.dtype))
        inside = places < len(self.index)
        return self.take(places[inside][self.index[places[inside]] == indices[inside]])


def join_rows(parts: Sequence[Rows]) -> Rows:
    return parts[0] if len(parts) == 1 else Rows(*map(np.concatenate, zip(*parts, strict=True)))


def cells_of(pool: Pool, plan: Plan, cell_of: np.ndarray, rows: Rows) -> np.ndarray:
    """Each row's cell. `cell_of` gives each bucket's."""
    plan = plan.for_kernels()._replace(bucket=np.where(plan.bucket < 0, -1, cell_of[plan.bucket]))
    points, index = read_only(rows.points), read_only(rows.index)
    cells = np.empty(len(index), np.int32)

    def send(start: int, stop: int) -> None:
        route(plan, points, index, cells, np.zeros(cell_of[-1] + 1, np.int64), start, stop)

    pool.run(send, len(cells))
    return cells
