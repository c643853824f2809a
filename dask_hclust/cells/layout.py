"""Moving rows to cells of space. A cell is a range of the plan's buckets, and one task's work."""

from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed

from dask_hclust.cells.reading import Chunks
from dask_hclust.execution.cancel import task_pool
from dask_hclust.execution.scheduler import Worker, part, task
from dask_hclust.spatial.norms import Norm
from dask_hclust.spatial.plan import Plan
from dask_hclust.spatial.rows import Rows, deal

_LARGEST_CELL = 1 << 23


class Layout(NamedTuple):
    """What every task of a search has to know."""

    token: str
    plan: Plan
    cell_of: np.ndarray  # by bucket, ascending
    norm: Norm
    k: int

    @property
    def n_cells(self) -> int:
        return int(self.cell_of[-1]) + 1


def choose_cells(plan: Plan, n_points: int, n_axes: int, workers: list[Worker]) -> np.ndarray:
    """The cell of each bucket: no more cells than threads and memory need, as borders cost."""
    n_threads = max(sum(worker.n_threads for worker in workers), 1)
    largest = _LARGEST_CELL
    for worker in workers:
        if worker.memory_limit:
            # A task holds its points about four times over, and Dask spills only the rest.
            share = worker.memory_limit // (5 * worker.n_threads)
            largest = max(min(largest, share // (4 * (8 * n_axes + 12))), 1)
    wanted = -(-n_points // (largest * n_threads)) * n_threads
    middles = np.cumsum(plan.samples) - plan.samples / 2
    cells = (middles * wanted / max(plan.samples.sum(), 1)).astype(np.int64)
    return np.unique(cells, return_inverse=True)[1]


def shuffle(chunks: Chunks, layout: Layout, shared: Delayed) -> list[list[Delayed]]:
    """For each cell, its rows in pieces, in row order. `shared` holds the layout.

    Neighbouring chunks are dealt out together, so the pieces number about the square of the
    cells, however many chunks there are.
    """
    if layout.n_cells == 1:
        return [chunks.blocks]
    ends = np.cumsum(chunks.lengths)
    groups: dict[int, list[Delayed]] = {}
    for block, end, length in zip(chunks.blocks, ends, chunks.lengths, strict=True):
        if length:
            groups.setdefault((end - 1) * layout.n_cells // ends[-1], []).append(block)
    dealt = [task(_deal, shared, *blocks) for blocks in groups.values()]
    return [[part(pieces, cell) for pieces in dealt] for cell in range(layout.n_cells)]


def _deal(layout: Layout, *blocks: Rows) -> list[Rows]:
    with task_pool(layout.token) as pool:
        return deal(pool, layout.plan, layout.cell_of, blocks)
