"""The stages of a fit that need the points, wherever those are."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dask_hclust.execution.progress import Progress
from dask_hclust.fit.memory import Size
from dask_hclust.inputs.checks import Findings
from dask_hclust.inputs.points import Points
from dask_hclust.metrics import Metric
from dask_hclust.mst.spanning import Request, Spanning
from dask_hclust.options import RunOptions
from dask_hclust.runtime.arrays import kernel_ready, scatter_into
from dask_hclust.runtime.pool import Pool


class Context(NamedTuple):
    pool: Pool
    phases: Progress
    points: Points
    metric: Metric
    run: RunOptions


class Source(ABC):
    """A fit calls its public methods in the order in which they stand here."""

    n_rows: int
    through_files = False  # whether a lazy result should be read from temporary files

    def __init__(self, context: Context) -> None:
        self.context = context
        self.n_axes = context.metric.embedded_features(context.points.matrix.shape[1])

    def check_memory(self, spanning: bool) -> None:
        """Refuse a search, or a whole fit, that cannot fit."""
        with contextlib.suppress(MemoryError):
            return self._require_memory(Size(self.n_rows, self.n_rows, self.n_axes), spanning)
        n_points = round(self.n_rows * self._usable_share())  # much of a grid may be missing
        self._require_memory(Size(self.n_rows, n_points, self.n_axes), spanning)

    @abstractmethod
    def _require_memory(self, size: Size, spanning: bool) -> None: ...

    @abstractmethod
    def _usable_share(self) -> float:
        """Estimated from a small part of the rows."""

    @abstractmethod
    def read(self, counts: np.ndarray | None) -> Findings:
        """Check the points. `counts` are the sample weights, as the search needs them."""

    @abstractmethod
    def search(self, k: int, known: np.ndarray | None) -> None:
        """Build the k-d tree and find the core keys, unless they are known by row."""

    @abstractmethod
    def core_keys(self) -> np.ndarray:
        """By row; NaN for a row left out."""

    @abstractmethod
    def span(self, request: Request) -> Spanning:
        """Find the spanning tree."""

    def by_row(self, parts: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        keys = np.full(self.n_rows, np.nan)
        for rows, values in parts:
            scatter_into(self.context.pool, kernel_ready(values), kernel_ready(rows), keys)
        return keys
