"""The options of the public calls, checked before any work."""

import itertools
import math
import numbers
from collections.abc import Callable, Collection, Iterable
from dataclasses import asdict, dataclass
from typing import Any, Literal, get_args

import numpy as np

from dask_hclust.kernels.hierarchy.selection import Criteria

MetricName = (
    Literal["euclidean", "manhattan", "chebyshev", "minkowski", "seuclidean", "mahalanobis"]
    | Literal["cosine", "correlation", "haversine", "great_circle", "earth", "precomputed"]
    | str  # any other of SciPy's
    | Callable[..., float]
)
SelectionMethod = Literal["eom", "leaf"]
Algorithm = Literal["memogfk", "gantao", "delaunay"]
EmstAlgorithm = Literal["memogfk", "gfk", "naive", "boruvka", "delaunay"]
MstOn = Literal["auto", "client", "worker", "cells"] | str  # or the address of a worker
MemoryLimit = Literal["auto"] | int | str | None
VariableNames = Literal["all"] | str | Iterable[str] | None

ClusterSize = int | Literal["auto"]

# Under "auto" the size does the smoothing, and a low min_samples leaves fewer points as noise.
LEAST_AUTOMATIC_SIZE, AUTOMATIC_MIN_SAMPLES = 5, 3
_MOST_SETTINGS = 10_000
MOST_SAMPLES = 2**31 - 1


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if not least <= int(value) < 2**62:
        raise ValueError(f"{name} must be at least {least} and under 2**62, not {value}.")
    return int(value)


def is_automatic(min_cluster_size: Any) -> bool:
    if isinstance(min_cluster_size, str) and min_cluster_size != "auto":
        raise TypeError(
            f"min_cluster_size must be a whole number or 'auto', not {min_cluster_size!r}."
        )
    return isinstance(min_cluster_size, str)


def not_negative(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be finite and not negative, not {value}.")
    return float(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return str(value)


def true_or_false(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def each_once(name: str, values: Any) -> list[Any]:
    """One value, or several that are distinct, as a list."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        values = [values]
    elif hasattr(values, "ndim"):
        values = np.asarray(values).ravel()[: _MOST_SETTINGS + 1].tolist()
    listed = list(itertools.islice(values, _MOST_SETTINGS + 1))
    if len(listed) > _MOST_SETTINGS:
        raise ValueError(
            f"{name} lists more than {_MOST_SETTINGS:,} values, which is the limit. Try fewer, "
            "as those of numpy.geomspace."
        )
    if not listed or any(value in listed[:at] for at, value in enumerate(listed)):
        raise ValueError(f"{name} must list the values to try, each once, but is {listed}.")
    return listed


def in_units(weight: int, unit: float | None) -> int:
    """A size as a count, where fractional sample weights are counted in a unit."""
    return weight if unit is None else min(math.ceil(weight / unit), 2**62)


@dataclass
class SelectionOptions:
    """What turns a tree into flat clusters."""

    min_cluster_size: int
    cluster_selection_method: str
    cluster_selection_epsilon: float
    max_cluster_size: int | None
    allow_single_cluster: bool
    n_clusters: int | None = None
    cluster_selection_persistence: float = 0.0
    cluster_selection_epsilon_max: float | None = None

    def __post_init__(self) -> None:
        self.min_cluster_size = whole_number("min_cluster_size", self.min_cluster_size, 2)
        one_of("cluster_selection_method", self.cluster_selection_method, get_args(SelectionMethod))
        self.cluster_selection_epsilon = not_negative(
            "cluster_selection_epsilon", self.cluster_selection_epsilon
        )
        if self.max_cluster_size is not None:
            self.max_cluster_size = whole_number(
                "max_cluster_size", self.max_cluster_size, self.min_cluster_size
            )
        self.allow_single_cluster = true_or_false("allow_single_cluster", self.allow_single_cluster)
        self.cluster_selection_persistence = not_negative(
            "cluster_selection_persistence", self.cluster_selection_persistence
        )
        self._check_epsilon_max()
        if self.n_clusters is not None:
            self.n_clusters = whole_number("n_clusters", self.n_clusters, 2)
            if self.cluster_selection_epsilon or self.cluster_selection_epsilon_max is not None:
                raise ValueError(
                    "n_clusters chooses an epsilon itself, so it cannot be combined with "
                    "cluster_selection_epsilon or cluster_selection_epsilon_max."
                )

    def _check_epsilon_max(self) -> None:
        name, value = "cluster_selection_epsilon_max", self.cluster_selection_epsilon_max
        if value is None or value == math.inf:
            self.cluster_selection_epsilon_max = None
            return
        self.cluster_selection_epsilon_max = not_negative(name, value)
        if value < self.cluster_selection_epsilon:
            raise ValueError(f"{name}={value} must not be under cluster_selection_epsilon.")
        if self.cluster_selection_method == "leaf":
            raise ValueError(f"{name} is for cluster_selection_method='eom', not for 'leaf'.")

    def rule(self, unit: float | None = None) -> Criteria:
        latest = self.cluster_selection_epsilon_max
        return Criteria(
            leaves=self.cluster_selection_method == "leaf",
            epsilon=self.cluster_selection_epsilon,
            max_size=in_units(self.max_cluster_size or 2**62, unit),
            allow_root=self.allow_single_cluster,
            latest_birth=math.inf if latest is None else latest,
            n_clusters=self.n_clusters or 0,
            min_size=in_units(self.min_cluster_size, unit),
            persistence=self.cluster_selection_persistence,
        )

    def attributes(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True)
class InputOptions:
    """How the points are read. Each is checked against the input itself."""

    metric: Any = None
    metric_params: Any = None
    boxsize: Any = None
    feature_dim: Any = None
    columns: Any = None
    scale: Any = None
    by: Any = None
    storage_options: Any = None
    read_options: Any = None
    sample_weight: Any = None
    where: Any = None


@dataclass
class RunOptions:
    """How and where a fit runs; none of it changes the result."""

    store: Any = None
    overwrite: bool = False
    n_threads: int | None = None
    mst_on: str = "auto"
    memory_limit: int | str | None = "auto"
    progress: bool | None = None

    def __post_init__(self) -> None:
        if true_or_false("overwrite", self.overwrite) and self.store is None:
            raise ValueError("overwrite=True has no meaning without store=.")
        if self.n_threads is not None:
            self.n_threads = whole_number("n_threads", self.n_threads, 1)
        if not isinstance(self.mst_on, str):
            raise TypeError(
                f"mst_on must be 'auto', 'client', 'worker', 'cells' or an address, "
                f"not {self.mst_on!r}."
            )
        if self.progress is not None:
            self.progress = true_or_false("progress", self.progress)
        if self.memory_limit not in ("auto", None):
            from dask.utils import parse_bytes

            try:
                self.memory_limit = whole_number("memory_limit", parse_bytes(self.memory_limit), 1)
            except (AttributeError, ValueError):
                raise ValueError(
                    "memory_limit must be 'auto', a number of bytes or a size such as '16GB', not "
                    f"{self.memory_limit!r}. For no limit, pass memory_limit=None."
                ) from None
