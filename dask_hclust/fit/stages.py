"""One call's way from its input to its result."""

import contextlib
import hashlib
import sys
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from dask.system import CPU_COUNT

from dask_hclust.execution.cancel import new_fit
from dask_hclust.execution.progress import Progress
from dask_hclust.fit import variables
from dask_hclust.fit.checkpoint import Checkpoint
from dask_hclust.fit.in_memory import InMemory
from dask_hclust.fit.source import Context, Source
from dask_hclust.hierarchy.leaving import plot_of
from dask_hclust.hierarchy.numbering import RowNumbers
from dask_hclust.hierarchy.rooting import RootedTree
from dask_hclust.inputs.checks import require_countable, require_measurable, warn_if_coarse
from dask_hclust.inputs.convert import as_points
from dask_hclust.inputs.weights import require_total
from dask_hclust.metrics import get_metric
from dask_hclust.mst.spanning import Request, Spanning
from dask_hclust.options import RunOptions, SelectionOptions
from dask_hclust.result.backing import as_lazy
from dask_hclust.result.building import make_result
from dask_hclust.runtime.arrays import elementwise, kernel_ready
from dask_hclust.runtime.pool import Pool
from dask_hclust.store import check_target, open_result, save_result

_MOST_SAMPLES = 2**31 - 1


class Fit:
    """Each `add_` method needs the one before it, and adds variables to the result."""

    def __init__(self, context: Context, token: str, parameters: dict[str, Any]) -> None:
        self._context, self._token = context, token
        self._pool, self._phases = context.pool, context.phases
        self._attributes = {**parameters, "metric": context.metric.name}
        self._arrays: variables.Arrays = {}
        self._checkpoint: Checkpoint | None = None
        self._store = context.run.store
        if self._store is not None:
            self._store = check_target(
                self._store, overwrite=context.run.overwrite, source=context.points.source
            )

    def add_core_distances(self, min_samples: int) -> None:
        source = self._read(min_samples, spanning=False)
        source.search(min_samples, known=None)
        self._arrays["core_distances"] = distances = self._distances(source.core_keys(), 0.0)
        if self._context.points.single_precision:
            warn_if_coarse(self._findings, self._context.metric, distances)

    def add_tree(
        self, request: Request, resolution: float = 0.0, core_distances: bool = False
    ) -> None:
        # The points and the k-d tree go with the source, before the result needs the room.
        parent, keys, rows, core = self._span(
            self._read(request.min_samples, spanning=True), request
        )
        with self._phases.phase("sort"):
            if core_distances:
                core = core if request.min_samples > 1 else np.zeros(len(rows))
                core = self._distances(core, resolution)
                self._arrays["core_distances"] = self._numbers.by_row(self._pool, core, rows)
            tree = RootedTree(parent, self._distances(keys, resolution), rows)
            del keys, core
            arrays, self._ranked = variables.tree_arrays(self._pool, tree, self._numbers)
        self._arrays |= arrays
        if self._context.points.single_precision:
            warn_if_coarse(self._findings, self._context.metric, arrays["mst_weights"])

    def add_dendrogram(self) -> None:
        with self._phases.phase("dendrogram"):
            arrays, self._bars = variables.dendrogram_arrays(
                self._pool, self._ranked, self._numbers
            )
            del self._ranked
        self._arrays |= arrays

    def add_clusters(self, options: SelectionOptions) -> None:
        with self._phases.phase("clusters"):
            if (weights := self._context.points.weights) is not None:
                self._arrays["sample_weight"] = weights.copy()
            plot = plot_of(self._pool, self._arrays, self._bars)
            del self._bars
            ordering = self._arrays["ordering"]
            arrays = variables.cluster_arrays(self._pool, plot, ordering, self._numbers, options)
        self._arrays = arrays | self._arrays

    def result(self) -> xr.Dataset:
        points = self._context.points
        seconds = {name: round(value, 6) for name, value in self._phases.seconds.items()}
        result = make_result(self._grid, self._arrays, {**self._attributes, "seconds": seconds})
        self._arrays = {}
        with self._phases.phase("save" if self._store else "result"):
            if self._store is not None:
                overwrite = self._context.run.overwrite
                save_result(result, self._store, overwrite=overwrite, source=points.source)
                return open_result(self._store) if points.lazy else result
            return as_lazy(result, through_files=self._through_files) if points.lazy else result

    def _read(self, min_samples: int, spanning: bool) -> Source:
        _, _, points, metric, _ = self._context
        if min_samples > _MOST_SAMPLES:
            raise ValueError(f"min_samples must be at most {_MOST_SAMPLES}, not {min_samples}.")
        with self._phases.phase("read"):
            source = self._open_source()
            require_countable(source.n_rows)
            self._grid, weights = points.grid.with_rows(source.n_rows), points.weights
            if weights is not None and len(weights) != source.n_rows:
                raise ValueError(
                    f"sample_weight has {len(weights)} values for {source.n_rows} rows; pass one "
                    "for each row."
                )
            source.check_memory(spanning)
            counts = (
                None if weights is None else np.minimum(weights, _MOST_SAMPLES).astype(np.int32)
            )
            self._findings = findings = source.read(counts)
        self._numbers = RowNumbers(findings.n_rows, findings.left_out, findings.left_out_labels)
        self._through_files = source.through_files
        self._require_enough(min_samples)
        require_measurable(findings, metric, points.matrix.dtype)
        self._attributes |= {**points.attributes(), "fingerprint": findings.fingerprint}
        return source

    def _open_source(self) -> Source:
        if not self._context.points.lazy:
            return InMemory(self._context)
        from dask_hclust.fit.chunked import Chunked  # Dask is slow to import

        return Chunked(self._context, self._token)

    def _require_enough(self, min_samples: int) -> None:
        findings, weights = self._findings, self._context.points.weights
        usable = (
            findings.n_usable
            if weights is None
            else weights.sum() - weights[findings.left_out].sum()
        )
        if usable >= min_samples:
            return
        found = f"The input has {usable or 'no'} usable rows"
        if len(findings.left_out):
            found += f" ({len(findings.left_out)} hold a NaN, a mask or an infinity)"
        if not usable:
            raise ValueError(f"{found}; check the selection or filter that made it.")
        raise ValueError(
            f"{found}, fewer than min_samples={min_samples}. Pass more rows or a lower "
            "min_samples, which defaults to min_cluster_size in hdbscan."
        )

    def _span(self, source: Source, request: Request) -> Spanning:
        limit = self._context.run.memory_limit or sys.maxsize
        max_bytes = limit if isinstance(limit, int) else None
        request = request._replace(start=self._start_row(request.start), max_bytes=max_bytes)
        self._attributes["start"] = request.start
        if self._store is not None:
            weights = self._context.points.weights
            digest = weights is not None and hashlib.sha256(kernel_ready(weights).data).hexdigest()
            self._checkpoint = Checkpoint(self._store, {**self._attributes, "weights": digest})
        if (saved := self._resume("tree")) is not None:
            return Spanning(**saved)
        saved = self._resume("core_distances")
        source.search(request.k, known=saved["keys"] if saved else None)
        if self._checkpoint is not None and saved is None:
            self._keep("core_distances", {"keys": source.core_keys()})
        del saved
        spanning = Spanning._make(map(kernel_ready, source.span(request)))
        self._keep("tree", spanning._asdict())
        return spanning

    def _start_row(self, start: int) -> int:
        left_out = self._findings.left_out
        if start == 0:  # the default gives way to the first usable row
            return int(np.count_nonzero(left_out == np.arange(len(left_out))))
        if start >= self._findings.n_rows or start in left_out:
            raise ValueError(
                f"start={start} is not a usable row: there are {self._findings.n_rows} rows, and "
                "it must be one without a NaN, a mask or an infinity."
            )
        return start

    def _resume(self, stage: str) -> variables.Arrays | None:
        if self._checkpoint is None:
            return None
        with self._phases.phase("checkpoint"):
            saved = self._checkpoint.load(stage)
        if saved is None:
            return None
        self._attributes["resumed_from"] = stage
        return {name: kernel_ready(array) for name, array in saved.items()}

    def _keep(self, stage: str, arrays: variables.Arrays) -> None:
        if self._checkpoint is not None:
            with self._phases.phase("checkpoint"):
                self._checkpoint.save(stage, arrays)

    def _distances(self, keys: np.ndarray, resolution: float) -> np.ndarray:
        """A floor under the core distances is one under the weights, and keeps the tree."""

        def convert(part: np.ndarray) -> np.ndarray:
            distances = self._context.metric.to_distance(part)
            return np.maximum(distances, resolution, out=distances) if resolution else distances

        return elementwise(self._pool, convert, keys, np.float64)


@contextlib.contextmanager
def fitting(
    data: Any,
    parameters: dict[str, Any],
    run: RunOptions,
    *,
    metric: str,
    **reading: Any,
) -> Iterator[Fit]:
    """A fit, with its threads, tasks and progress line, none of which outlives the block."""
    measure = get_metric(metric)
    points = as_points(data, metric=measure, **reading)
    if points.weights is not None:
        points = replace(points, weights=np.asarray(points.weights))
        require_total(points.weights.sum(dtype=np.float64))
    with (
        Progress(run.progress) as phases,
        Pool(run.n_threads or CPU_COUNT, phases.advance) as pool,
        new_fit() as token,
    ):
        yield Fit(Context(pool, phases, points, measure, run), token, parameters)
