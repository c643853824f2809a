"""Points in a NumPy array: every stage runs on this process's threads."""

import numpy as np

from dask_hclust.fit import memory
from dask_hclust.fit.source import Context, Source
from dask_hclust.inputs.checks import Findings, check_block, count_usable
from dask_hclust.mst.spanning import Request, Spanning, span
from dask_hclust.runtime.arrays import gather
from dask_hclust.spatial.build import tree_of_rows
from dask_hclust.spatial.knn import core_keys
from dask_hclust.spatial.scan import refuse_vanishing
from dask_hclust.spatial.tree import padded


class InMemory(Source):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        if context.run.mst_on not in ("auto", "client"):
            raise ValueError(
                f"mst_on={context.run.mst_on!r} needs Dask or Zarr input, but these points are in "
                "this process's memory. Leave mst_on out, or pass a Dask array."
            )
        self.n_rows = len(context.points.matrix)

    def read(self, counts: np.ndarray | None) -> Findings:
        pool, _, points, metric, _ = self.context
        self._rows, findings = check_block(
            pool, points.matrix, 0, counts, metric=metric, n_features=points.matrix.shape[1]
        )
        return findings

    def _require_memory(self, size: memory.Size, spanning: bool) -> None:
        _, _, points, metric, run = self.context
        as_given = points.matrix.dtype == np.float64 and points.matrix.flags.c_contiguous
        copies = metric.embeds or not as_given
        estimate = memory.in_memory_bytes if spanning else memory.search_bytes
        memory.require_memory(estimate(size, copies), run.memory_limit)

    def _usable_share(self) -> float:
        rows = np.random.default_rng(0).integers(self.n_rows, size=1024)
        return count_usable(self.context.points.matrix[rows]) / len(rows)

    def search(self, k: int, known: np.ndarray | None) -> None:
        pool, phases, _, metric, _ = self.context
        with phases.phase("k-d tree"):
            self._tree = tree = tree_of_rows(pool, self._rows, self.n_rows, metric.norm)
            del self._rows
        with phases.phase("core distances"):
            if known is not None:
                self._core = padded(pool, gather(pool, known, tree.index))
                return
            self._core = core_keys(pool, tree, k)
            if k > 1:
                refuse_vanishing(pool, tree, self._core)

    def core_keys(self) -> np.ndarray:
        return self.by_row([(self._tree.index, self._core)])

    def span(self, request: Request) -> Spanning:
        with self.context.phases.phase("spanning tree"):
            return span(self.context.pool, self._tree, self._core, request)
