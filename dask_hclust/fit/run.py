"""What the stages of one fit share: its threads, its cluster, its progress and its checkpoints."""

import contextlib
import functools
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from hashlib import sha256
from typing import Any

import numpy as np
import xarray as xr

from dask_hclust.blocks.cluster import open_runner
from dask_hclust.blocks.columns import Blocks
from dask_hclust.blocks.progress import Progress, in_words, warn
from dask_hclust.blocks.runner import Inline, Runner
from dask_hclust.blocks.scheduler import local_threads
from dask_hclust.fit.request import Request
from dask_hclust.inputs.points import Grid, Points
from dask_hclust.kernels.mst.spanning import Method
from dask_hclust.kernels.runtime.arrays import elementwise, kernel_ready
from dask_hclust.kernels.runtime.cache import code_digest
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.metrics import Metric
from dask_hclust.options import in_units
from dask_hclust.stages.ordering import Ordering
from dask_hclust.store import (
    FORMAT_VERSION,
    StoreError,
    catalog,
    datasets,
    privacy_of,
    workspace_of,
)
from dask_hclust.store.location import StorageOptions, StoreLike, locate
from dask_hclust.store.scratch import use_chosen_scratch

Variables = dict[str, Any]  # NumPy arrays, or blocks; per-point ones are flat, by row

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


class Checkpoint:
    """The finished stages of a fit, kept in `store`, or beside it if it is a NetCDF file.

    `key` is a JSON dict of everything the stages depend on: the input's fingerprint and the
    parameters. A result in the same store is never touched, and saving one removes the stages.
    """

    def __init__(
        self, store: StoreLike, key: dict[str, Any], storage_options: StorageOptions = None
    ) -> None:
        self._store = locate(store, storage_options)
        self._location = workspace_of(self._store)
        # As text, so that a tuple equals its list and NaN equals itself.
        self._key = json.dumps(key, sort_keys=True)

    def load(self, stage: str, read: Callable[[Variables], Any] | None = None) -> Any:
        """The stage's arrays; None if it is absent, unfinished, damaged or another job's.

        With `read`, what that makes of them as Dask arrays, in the chunks that were saved.
        """
        from dask_hclust.store.zarr_store import open_arrays

        location = self._location
        with contextlib.suppress(StoreError, FileNotFoundError):  # damage shows when it is read
            catalog.check_ours(location)
            if (generation := catalog.current(location, catalog.CHECKPOINT_PREFIX + stage)) is None:
                return None
            manifest = catalog.read_manifest(location, generation)
            if (manifest["format_version"], manifest["key"]) != (FORMAT_VERSION, self._key):
                return None
            arrays = open_arrays(location, generation, manifest)
            if read is not None:
                saved = datasets.restore(manifest, arrays).variables
                return read({str(name): variable.data for name, variable in saved.items()})
            paths = {entry["name"]: entry["content"]["path"] for entry in manifest["variables"]}
            return {name: kernel_ready(arrays[path].load()) for name, path in paths.items()}
        return None

    def save(self, stage: str, arrays: Mapping[str, Any]) -> None:
        """Replace the stage, all at once or not at all. The arrays are NumPy's or Dask's."""
        from dask_hclust.store.zarr_store import write_group

        location, series = self._location, catalog.CHECKPOINT_PREFIX + stage
        variables = {
            name: ([f"{name}.{axis}" for axis in range(data.ndim)], data)
            for name, data in arrays.items()
        }
        plain = datasets.flatten(xr.Dataset(variables))
        with catalog.new_generation(location, series, privacy_of(self._store)) as generation:
            # Not flushed: checksums catch what a power cut loses, and the stage is then redone.
            manifest = write_group(location, generation, plain, flush=False)
            catalog.commit(location, generation, manifest | {"key": self._key})
        catalog.remove(location, catalog.older_than(location, generation))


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

    @functools.cached_property
    def inline(self) -> Runner:
        """For the one block of a fit that this process holds."""
        return Inline(self.pool)

    @property
    def memory_limit(self) -> int | str | None:
        return self.request.running.memory_limit

    @property
    def n_axes(self) -> int:
        return self.metric.embedded_features(self.points.matrix.shape[1])

    @functools.cached_property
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
        if self.runner.has_only_replayed:
            self.attributes["resumed_from"] = "tasks"
        return largest_cell

    @property
    def has_checkpoints(self) -> bool:
        return self._checkpoint is not None

    def stage(
        self,
        name: str,
        method: Method,
        compute: Callable[[], Variables],
        blocks: tuple[Collection[str], np.ndarray] | None = None,
    ) -> Variables:
        """What `compute` gives, from a checkpoint if there is one, and else saved as one.

        That is arrays, or else `Blocks` with the names and the bounds that `blocks` has.
        """

        def in_blocks(saved: Variables) -> Variables | None:
            names, bounds = blocks or ((), None)
            if not set(names) <= set(saved):
                return None
            return {name: Blocks.of(self.runner, saved[name], bounds) for name in names}

        series = name + "_of_cells" * bool(blocks)
        if self.request.call == "sweep":
            series += f"_{round(method.min_samples * (self.points.weight_unit or 1))}"
        if self._checkpoint is not None:
            with self.phases.phase("checkpoint"):
                found = self._checkpoint.load(series, in_blocks if blocks else None)
            if found is not None:
                self.attributes["resumed_from"] = name
                return found
        found = compute()
        if blocks and self.runner.has_only_replayed:
            self.attributes["resumed_from"] = name
        if self._checkpoint is not None:
            with self.phases.phase("checkpoint"):
                arrays = {n: own.lent().to_dask() if blocks else own for n, own in found.items()}
                self._checkpoint.save(series, arrays)
        return found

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
