"""What a call asks for, and what its stages share."""

import contextlib
import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dask_hclust.blocks.cluster import open_runner
from dask_hclust.blocks.progress import Progress
from dask_hclust.blocks.runner import Runner
from dask_hclust.inputs.grid import Grid
from dask_hclust.inputs.points import Points
from dask_hclust.metrics import Metric
from dask_hclust.kernels.mst.spanning import Request
from dask_hclust.options import RunOptions, SelectionOptions
from dask_hclust.result.schema import VARIABLES
from dask_hclust.kernels.runtime.arrays import elementwise
from dask_hclust.kernels.runtime.pool import Pool

CORE = frozenset({"core_distances"})
TREE = frozenset({"mst_edges", "mst_weights"})
DENDROGRAM = frozenset({"linkage", "ordering", "reachability"})
CLUSTERS = frozenset(name for name, entry in VARIABLES.items() if entry.selected) - {"is_core"}
PER_EDGE = TREE | {"linkage"}
OF_HDBSCAN = CORE | TREE | DENDROGRAM | CLUSTERS | {"sample_weight"}


class Recipe(NamedTuple):
    parameters: Mapping[str, Any]  # for the result's attributes
    request: Request
    offered: frozenset[str]  # the variables that the call can give
    resolution: float = 0.0
    selection: SelectionOptions | None = None
    chosen: frozenset[str] | None = None  # by `variables=`
    eps: float | None = None  # of DBSCAN, which needs no tree

    @property
    def spans(self) -> bool:
        names = self.offered if self.chosen is None else self.chosen
        return self.eps is None and bool(names - CORE or self.selection)

    @property
    def other_method(self) -> str:
        """The option that takes a fit off the main path, for a message."""
        name = "rho" if self.request.algorithm == "memogfk" else "algorithm"
        return f"{name}={self.parameters.get(name)!r}"

    @property
    def k(self) -> int:
        return self.request.k if self.spans else self.request.min_samples

    def choosing(self, variables: Any) -> "Recipe":
        if variables is None or (isinstance(variables, str) and variables == "all"):
            return self._replace(chosen=None if variables is None else self.offered)
        if not isinstance(variables, Iterable):
            raise TypeError(f"variables must be a list of names, or 'all', not {variables!r}.")
        names = [variables] if isinstance(variables, str) else list(variables)
        if (unknown := [name for name in names if name not in self.offered]) or not names:
            found = f"has {unknown[0]!r}" if unknown else "is empty"
            offered = ", ".join(name for name in VARIABLES if name in self.offered)
            raise ValueError(f"variables {found}. This call can give: {offered}.")
        return self._replace(chosen=frozenset(names))

    def wanted(self, weighted: bool, with_edges: bool) -> frozenset[str]:
        """The chosen variables or the default ones, and what they cannot be read without."""
        names = self.chosen or (self.offered if with_edges else self.offered - PER_EDGE or TREE)
        if "reachability" in names:
            names |= {"infinite_rows"} | (CORE if weighted else set())
        if weighted and names & {"reachability", "leave_node", "leave_distance"}:
            names |= {"sample_weight"}
        return names if weighted else names - {"sample_weight"}


class Outcome(NamedTuple):
    """What any route hands on to be made a result."""

    grid: Grid
    arrays: dict[str, Any]  # NumPy or Dask; per-point ones are flat
    wanted: frozenset[str]  # which of them are kept, beside the tables
    attributes: dict[str, Any]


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


@dataclass(frozen=True)
class Context:
    pool: Pool
    phases: Progress
    token: str
    points: Points
    metric: Metric
    recipe: Recipe
    run: RunOptions
    cleanup: contextlib.ExitStack

    @functools.cached_property
    def runner(self) -> Runner:
        """Opened on first use, so that an array that fits in memory leaves Dask alone."""
        return self.cleanup.enter_context(open_runner(self.run.n_threads, self.phases, self.token))

    @property
    def n_axes(self) -> int:
        return self.metric.embedded_features(self.points.matrix.shape[1])

    @property
    def edge_distances(self) -> Distances:
        return Distances(self.metric, self.recipe.resolution)

    @property
    def core_distances(self) -> Distances:
        return Distances(self.metric, self.recipe.resolution, self.recipe.request.min_samples == 1)
