"""Points in a Dask array: Dask tasks search cells of space, and one node spans them."""

from functools import partial

import numpy as np

from dask_hclust.cells import core, layout, placement, reading
from dask_hclust.execution.scheduler import Scheduler, Worker, constant, part, task
from dask_hclust.fit import memory
from dask_hclust.fit.source import Context, Source
from dask_hclust.inputs.checks import Findings, check_block, count_usable, merge_findings
from dask_hclust.mst.spanning import Request, Spanning
from dask_hclust.runtime.cache import is_cold
from dask_hclust.spatial.build import Branches


class Chunked(Source):
    def __init__(self, context: Context, token: str) -> None:
        super().__init__(context)
        self._token = token
        self._scheduler = Scheduler(context.run.n_threads, context.phases)
        if is_cold():
            context.phases.explain_compile()  # the workers cannot say so themselves
        self._chunks = reading.chunks_of(self._scheduler, context.points.matrix)
        self.n_rows = sum(self._chunks.lengths)

    def read(self, counts: np.ndarray | None) -> Findings:
        check = partial(
            check_block, metric=self.context.metric, n_features=self.context.points.matrix.shape[1]
        )
        self._chunks, findings, self._plan = reading.read(
            self._scheduler, self._token, self._chunks, counts, check
        )
        self.through_files = self._scheduler.client is not None and self._scheduler.is_on_this_host
        self._n_points = sum(self._chunks.lengths)
        return merge_findings(findings)

    def _require_memory(self, size: memory.Size, spanning: bool) -> None:
        self._size, run = size, self.context.run
        needed = [12 * size.n_points + 16 * size.n_rows]  # the cells' keys; all by row, twice
        if self._scheduler.client is None:  # chunks, pieces and cells are all in this process
            needed.append(memory.search_bytes(size, copies=1.5))
        if spanning:
            needed.append(memory.result_bytes(size))
            self._worker = placement.choose_worker(self._scheduler, run.mst_on)
            if self._worker is None:
                needed.append(memory.spanning_bytes(size, from_cells=True))
            else:
                self._admit(self._worker)
        memory.require_memory(max(needed), run.memory_limit)

    def _admit(self, worker: Worker) -> None:
        needed = memory.spanning_bytes(self._size, from_cells=True)
        limit = self.context.run.memory_limit
        memory.require_memory(needed, limit, (worker.address, worker.memory_limit))

    def _usable_share(self) -> float:
        some = slice(len(self._chunks.blocks) // 16, None, len(self._chunks.blocks) // 8 + 1)
        counts, _ = self._scheduler.run([task(count_usable, b) for b in self._chunks.blocks[some]])
        return sum(counts) / max(sum(self._chunks.lengths[some]), 1)

    def search(self, k: int, known: np.ndarray | None) -> None:
        scheduler, plan = self._scheduler, self._plan
        cell_of = layout.choose_cells(plan, self._n_points, self.n_axes, scheduler.workers())
        self._layout = layout.Layout(self._token, plan, cell_of, self.context.metric.norm, k)
        shared = constant(self._layout)
        with self.context.phases.phase("k-d tree"):
            groves = core.grow_cells(layout.shuffle(self._chunks, self._layout, shared), shared)
            del self._chunks
            groves = scheduler.hand_over(groves)
        with self.context.phases.phase("core distances"):
            if known is None:
                self._groves, self._found = groves, core.search_cells(scheduler, groves, shared)
            else:
                by_row = constant(known)
                self._groves, self._found = groves, [task(_look_up, g, by_row) for g in groves]

    def core_keys(self) -> np.ndarray:
        with self.context.phases.phase("core distances"):
            found, _ = self._scheduler.run(self._found)
            return self.by_row((cell.rows, cell.keys) for cell in found)

    def span(self, request: Request) -> Spanning:
        pool, phases, _, _, run = self.context
        wanted = self._groves + [part(cell, 1) for cell in self._found]
        n_cells = len(self._groves)
        del self._groves, self._found
        if self._worker is not None:
            request = request._replace(
                max_bytes=request.max_bytes or self._worker.memory_limit or None
            )
            settings = self._layout, request, run.n_threads
            return placement.span_on_worker(
                self._scheduler, phases, self._worker, self._admit, settings, wanted
            )
        with phases.phase("gather"):
            groves, _ = self._scheduler.run(wanted)
            keys = groves[n_cells:]
            del wanted, groves[n_cells:]
        return placement.span_cells(pool, phases, self._layout, request, groves, keys)


def _look_up(grove: Branches, by_row: np.ndarray) -> core.CellKeys:
    return core.CellKeys(grove.index, by_row[grove.index], np.empty(0, np.int32))
