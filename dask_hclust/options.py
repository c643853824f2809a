"""The options of the public calls, checked before any work."""

import math
import numbers
from collections.abc import Collection, Iterable
from dataclasses import asdict, dataclass
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from dask_hclust.hierarchy.selection import Criteria

MetricName = Literal[
    "euclidean",
    "manhattan",
    "chebyshev",
    "cosine",
    "haversine",
    "great_circle",
    "l1",
    "l2",
    "cityblock",
]
SelectionMethod = Literal["eom", "leaf"]
Algorithm = Literal["memogfk", "gantao", "delaunay"]
EmstAlgorithm = Literal["memogfk", "gfk", "naive", "boruvka", "delaunay"]
Placement = Literal["auto", "client", "worker", "cells"] | str  # or the address of a worker
MemoryLimit = Literal["auto"] | int | str | None
Variables = Literal["all"] | str | Iterable[str] | None


def whole_number(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if not least <= int(value) < 2**62:
        raise ValueError(f"{name} must be at least {least} and under 2**62, not {value}.")
    return int(value)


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


@dataclass
class SelectionOptions:
    """What turns a tree into flat clusters."""

    min_cluster_size: int
    cluster_selection_method: str
    cluster_selection_epsilon: float
    max_cluster_size: int | None
    allow_single_cluster: bool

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

    def rule(self) -> Criteria:
        return Criteria(
            leaves=self.cluster_selection_method == "leaf",
            epsilon=self.cluster_selection_epsilon,
            max_size=self.max_cluster_size or 2**62,
            allow_root=self.allow_single_cluster,
        )

    def attributes(self) -> dict[str, Any]:
        return asdict(self)


class InputOptions(NamedTuple):
    """How the points are read. Each is checked against the input itself."""

    metric: str
    feature_dim: Any
    columns: Any
    storage_options: Any
    sample_weight: Any = None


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
                    "memory_limit must be 'auto', None, a number of bytes or a size such as "
                    f"'16GB', not {self.memory_limit!r}."
                ) from None
