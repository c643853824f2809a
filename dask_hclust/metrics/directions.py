"""Metrics that see only the direction of a row."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dask_hclust.metrics.base import Metric


@dataclass(frozen=True, eq=False)
class Cosine(Metric):
    """One minus the cosine, which is half the squared distance between unit vectors."""

    projects: ClassVar[bool] = True
    has_triangles: ClassVar[bool] = False
    why_undefined: ClassVar[str] = "are all zeros, so they have no direction"

    def largest_coordinate(self, n_features: int) -> float:  # noqa: ARG002
        return np.inf

    def to_distance(self, keys: np.ndarray) -> np.ndarray:
        return np.where(np.isinf(keys), np.inf, np.minimum(keys, 4.0) / 2)

    def key_factor(self, factor: float) -> float:
        return factor

    def coordinate_step(self, magnitudes: np.ndarray) -> float:  # noqa: ARG002
        # Rounding is relative, so it turns a row by the same angle at any magnitude.
        return float(np.finfo(np.float32).eps) ** 2 / 2

    def undefined_rows(self, coordinates: np.ndarray) -> np.ndarray:
        return np.flatnonzero(~coordinates.any(axis=1))

    def embed_stored(self, matrix: Any) -> np.ndarray:
        unit, starts, lengths = self._scaled_stored(matrix), matrix.indptr, np.diff(matrix.indptr)
        unit /= np.maximum.reduceat(np.abs(unit), starts[:-1]).repeat(lengths)
        return unit / np.sqrt(np.add.reduceat(np.square(unit), starts[:-1])).repeat(lengths)

    def _project(self, coordinates: np.ndarray) -> np.ndarray:
        # Scaling first keeps the squares from overflowing or vanishing.
        unit = coordinates / np.abs(coordinates).max(axis=1, keepdims=True)
        unit /= np.sqrt(np.square(unit).sum(axis=1, keepdims=True))
        unit += 0.0  # -0.0 becomes 0.0, so equal points have equal bits
        return unit


@dataclass(frozen=True, eq=False)
class Correlation(Cosine):
    """The cosine distance between rows less their own means."""

    keeps_zeros: ClassVar[bool] = False
    why_undefined: ClassVar[str] = "are constant, so they have no variance"

    def largest_coordinate(self, n_features: int) -> float:
        return 1e306 / n_features

    def undefined_rows(self, coordinates: np.ndarray) -> np.ndarray:
        first = coordinates[:, :1]
        return np.flatnonzero((coordinates == first).all(axis=1) & np.isfinite(first[:, 0]))

    def _project(self, coordinates: np.ndarray) -> np.ndarray:
        return super()._project(coordinates - coordinates.mean(axis=1, keepdims=True))
