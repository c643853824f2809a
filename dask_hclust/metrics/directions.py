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
        distances = np.multiply(keys, 0.5, dtype=np.float64)
        if distances.max(initial=0) <= 2:
            return distances
        return np.where(np.isinf(distances), np.inf, np.minimum(distances, 2.0))

    def key_factor(self, factor: float) -> float:
        return factor

    def coordinate_step(self, magnitudes: np.ndarray) -> float:  # noqa: ARG002
        # Rounding is relative, so it turns a row by the same angle at any magnitude.
        return float(np.finfo(np.float32).eps) ** 2 / 2

    def undefined_rows(self, coordinates: np.ndarray) -> np.ndarray:
        return np.flatnonzero(~coordinates.any(axis=1))

    def embed_stored(self, matrix: Any) -> np.ndarray:
        unit, starts, lengths = self.scaled_stored(matrix), matrix.indptr, np.diff(matrix.indptr)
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

    why_undefined: ClassVar[str] = "are constant, so they have no variance"

    def largest_coordinate(self, n_features: int) -> float:
        return 1e306 / n_features

    def undefined_rows(self, coordinates: np.ndarray) -> np.ndarray:
        first = coordinates[:, :1]
        return np.flatnonzero((coordinates == first).all(axis=1) & np.isfinite(first[:, 0]))

    def embed_stored(self, matrix: Any) -> np.ndarray:
        """A row is as `embed` maps it once its mean is taken away, which would fill its zeros."""
        values = self.scaled_stored(matrix)
        starts = matrix.indptr[:-1]
        lengths = np.diff(matrix.indptr)
        n_zeros = matrix.shape[1] - lengths
        means = np.add.reduceat(values, starts) / matrix.shape[1]
        gaps = values - means.repeat(lengths)
        # Scaling first keeps the squares from overflowing or vanishing.
        sizes = np.maximum(np.maximum.reduceat(np.abs(gaps), starts), np.abs(means) * (n_zeros > 0))
        squares = np.add.reduceat(np.square(gaps / sizes.repeat(lengths)), starts)
        norms = sizes * np.sqrt(squares + n_zeros * np.square(means / sizes))
        # A row without zeros may lie far from the origin, so it is centred here.
        return np.where((n_zeros > 0).repeat(lengths), values, gaps) / norms.repeat(lengths)

    def _project(self, coordinates: np.ndarray) -> np.ndarray:
        return super()._project(coordinates - coordinates.mean(axis=1, keepdims=True))
