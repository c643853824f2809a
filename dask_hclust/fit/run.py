"""What the stages of one fit share: its threads, its cluster, its progress and its checkpoints."""

import contextlib
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from hashlib import sha256
from typing import Any

import numpy as np

from dask_hclust.blocks.cluster import open_runner
from dask_hclust.blocks.columns import Arrays, Blocks, Columns
from dask_hclust.blocks.progress import Progress, in_words, warn
from dask_hclust.blocks.runner import Inline, Runner
from dask_hclust.blocks.scheduler import local_threads
from dask_hclust.fit.checkpoint import Checkpoint
from dask_hclust.fit.request import Request
from dask_hclust.inputs.points import Grid, Points
from dask_hclust.kernels.mst.spanning import Method
from dask_hclust.kernels.runtime.arrays import elementwise, kernel_ready
from dask_hclust.kernels.runtime.cache import code_digest
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.metrics import Metric
from dask_hclust.options import in_units
from dask_hclust.stages.ordering import Ordering
from dask_hclust.store import StoreError
from dask_hclust.store.scratch import use_chosen_scratch

_WORTH_A_WARNING, _WORTH_ADVICE = 120, 10  # seconds, that are hard to save and that are easy


@dataclass(frozen=True)
class Distances:
    """Turns keys into distances. A floor under all of them keeps the tree."""

    metric: Metric
    floor: float
    vanish: bool = False  # as core keys do that were searched only for the seeds that they give

    def __call__(self, pool: Pool, keys: np.ndarray) -> np.ndarray:
        def convert(part: np.ndarray) -> np.ndarray:
            distances = self.metric.to_distance(np.zeros_like(part) if self.vanish else part)
            return np.maximum(distances, self.floor, out=distances) if self.floor else distances

        return elementwise(pool, convert, keys, np.float64)


@dataclass
class Run:
    request: Request
    points: Points  # whose weights are counts
    metric: Metric
    store: Any  # the place of the checkpoints, or None
    pool: Pool
    phases: Progress
    cleanup: contextlib.ExitStack
    attributes: dict[str, Any] = field(default_factory=dict)  # of the result
    _checkpoint: Checkpoint | None = None

    @functools.cached_property
    def runner(self) -> Runner:
        """Opened on first use, so that an array that fits in memory leaves Dask alone."""
        opened = open_runner(self.request.running.n_threads, self.phases)
        runner = self.cleanup.enter_context(opened)
        if runner.client is not None:
            use_chosen_scratch(runner)
        return runner

    @property
    def inline(self) -> Runner:
        """For the one block of a fit that this process holds."""
        return Inline(self.pool)

    @property
    def memory_limit(self) -> int | str | None:
        return self.request.running.memory_limit

    @property
    def n_axes(self) -> int:
        return self.metric.embedded_features(self.points.matrix.shape[1])

    @property
    def methods(self) -> list[Method]:
        """One for each min_samples, in counts, from the greatest down."""
        counts = (in_units(k, self.points.weight_unit) for k in self.request.min_samples)
        return [self.request.method._replace(min_samples=k) for k in sorted(counts, reverse=True)]

    def neighbour(self, method: Method) -> int:
        """The rank of the neighbour to search for."""
        return method.k if self.request.spans else method.min_samples

    def distances(self, metric: Metric, method: Method) -> tuple[Distances, Distances]:
        """Of edge keys, and of core keys."""
        floor = self.request.resolution
        return Distances(metric, floor), Distances(metric, floor, method.min_samples == 1)

    def keep_checkpoints(self, digest: int) -> None:
        """From now on, once the attributes and this digest of weights and groups tell the input."""
        if self.store is not None:
            # Positions in the k-d tree hold only for the kernels that built it.
            key = self.attributes | {"beside": digest, "kernels": code_digest()}
            self._checkpoint = Checkpoint(self.store.address, key, self.store.options)

    def keep_journal(self, shape: list[Any], largest_cell: int) -> int:
        """As `keep_checkpoints`, job by job. Returns the cells' size, maybe an earlier run's."""
        asked = self.request.min_samples, self.request.selections, self.store and self.store.url
        key = repr([sorted(self.attributes.items()), asked, shape, code_digest("dask_hclust")])
        largest_cell = self.runner.keep_journal(sha256(key.encode()).hexdigest(), largest_cell)
        self._note_replay("tasks")
        return largest_cell

    def _note_replay(self, name: str) -> None:
        if self.runner.journal is not None and self.runner.journal.has_only_replayed:
            self.attributes["resumed_from"] = name.removesuffix("_of_cells")

    @property
    def has_checkpoints(self) -> bool:
        return self._checkpoint is not None

    def stage(self, name: str, method: Method, compute: Callable[[], Arrays]) -> Arrays:
        """What `compute` gives, from a checkpoint if there is one, and else saved as one."""
        if (saved := self._resume(name, method, (), kernel_ready)) is not None:
            return saved
        arrays = compute()
        self._keep(name, method, lambda: arrays)
        return arrays

    def stage_in_blocks(
        self,
        name: str,
        method: Method,
        columns: Collection[str],
        bounds: np.ndarray,
        compute: Callable[[], Columns],
    ) -> Columns:
        """As `stage`, for columns that stay with the workers, in blocks with these bounds."""
        with contextlib.suppress(StoreError, FileNotFoundError):  # damage shows when it is read
            saved = self._resume(name, method, columns, lambda a: Blocks.of(self.runner, a, bounds))
            if saved is not None:
                return saved
        found = compute()
        self._note_replay(name)
        self._keep(name, method, lambda: {n: found[n].lent().to_dask() for n in found})
        return found

    def _resume(
        self, name: str, method: Method, columns: Collection[str], take: Callable[[Any], Any]
    ) -> dict[str, Any] | None:
        if self._checkpoint is None:
            return None
        with self.phases.phase("checkpoint"):
            saved = self._checkpoint.load(self._series(name, method), lazy=bool(columns))
            if saved is None or not set(columns) <= set(saved):
                return None
            taken = {column: take(saved[column]) for column in columns or saved}
        self.attributes["resumed_from"] = name.removesuffix("_of_cells")
        return taken

    def _keep(self, name: str, method: Method, arrays: Callable[[], Mapping[str, Any]]) -> None:
        if self._checkpoint is not None:
            with self.phases.phase("checkpoint"):
                self._checkpoint.save(self._series(name, method), arrays())

    def _series(self, name: str, method: Method) -> str:
        if self.request.call != "sweep":
            return name
        return f"{name}_{round(method.min_samples * (self.points.weight_unit or 1))}"

    def announce_quadratic(self, n_points: int, seconds: float) -> None:
        """At the start of a fit that compares all pairs, with an estimate from a timed sample."""
        costs = {"core distances": 0.7 * seconds}
        costs |= {"spanning tree": 0.3 * seconds * len(self.methods)} if self.request.spans else {}
        self.phases.expect(costs, is_measured=True)
        if (seconds := sum(costs.values())) > _WORTH_A_WARNING:
            warn(
                f"This fit compares nearly all pairs of its {n_points:,} points, as no k-d tree "
                f"can prune them. By a timed sample, that takes about {in_words(seconds)} here, "
                "and twice the rows take four times as long. For a quicker one, reduce the points "
                "to a few dimensions, with PCA or UMAP, or pass a neighbour graph with "
                "metric='precomputed'."
            )

    def announce_huge_k(self, seconds: float) -> None:
        """At the start of a search for very many neighbours, likewise."""
        if seconds > _WORTH_ADVICE:
            warn(
                f"By a timed sample, the core distances take about {in_words(seconds)} here, as "
                f"min_samples is {max(self.request.min_samples):,}. Unless it is given, it follows "
                "min_cluster_size. Large clusters need no large one: pass min_samples=50 or less."
            )


@contextlib.contextmanager
def open_run(request: Request, points: Points, metric: Metric, store: Any) -> Iterator[Run]:
    """None of the run's threads, tasks or progress lines outlives it."""
    with (
        Progress(request.running.progress) as phases,
        Pool(request.running.n_threads or local_threads(), phases.advance) as pool,
        contextlib.ExitStack() as cleanup,
    ):
        attributes = {**request.parameters, **metric.attributes(), **points.attributes()}
        yield Run(request, points, metric, store, pool, phases, cleanup, attributes)


Variables = dict[str, Any]  # NumPy arrays, or blocks; per-point ones are flat, by row


class Space(ABC):
    """It answers once for each of the run's methods, in their order, and then frees its points."""

    stays_in_cells = False  # otherwise this process holds the variables

    def __init__(self, run: Run, grid: Grid, wanted: frozenset[str]) -> None:
        self.run, self.grid, self.wanted = run, grid, wanted

    @abstractmethod
    def core_distances(self, method: Method) -> Variables: ...

    @abstractmethod
    def spanning_tree(self, method: Method) -> Variables:
        """The sorted edges, and the core distances if they are wanted."""

    @abstractmethod
    def ordering(self, method: Method) -> Ordering: ...

    @abstractmethod
    def components(self, method: Method, eps: float) -> Variables:
        """DBSCAN's labels, core points and sizes."""

    def is_last(self, method: Method) -> bool:
        return method.min_samples == self.run.methods[-1].min_samples
