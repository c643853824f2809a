"""Norms of the coordinates after a linear map: standardised, weighted and Mahalanobis."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dask_hclust.metrics.base import Metric


@dataclass(frozen=True, eq=False)
class Scaled(Metric):
    factors: np.ndarray  # by feature
    projects: ClassVar[bool] = True

    def embedded_features(self, n_features: int) -> int:
        if n_features != len(self.factors):
            raise ValueError(
                f"The metric_params of {self.name!r} are for {len(self.factors)} features, but "
                f"the points have {n_features}. Give them for the features in their order."
            )
        return n_features

    def largest_coordinate(self, n_features: int) -> float:
        return super().largest_coordinate(n_features) / max(float(self._gains().sum()), 1e-100)

    def coordinate_step(self, magnitudes: np.ndarray) -> float:
        return super().coordinate_step(magnitudes * self._gains())

    def _gains(self) -> np.ndarray:
        return self.factors

    def _project(self, coordinates: np.ndarray) -> np.ndarray:
        return coordinates * self.factors + 0.0


@dataclass(frozen=True, eq=False)
class Whitened(Scaled):
    """Its factors are a matrix, with a row for each feature."""

    keeps_zeros: ClassVar[bool] = False

    def _gains(self) -> np.ndarray:
        return np.abs(self.factors).sum(axis=1)

    def _project(self, coordinates: np.ndarray) -> np.ndarray:
        # Not a matrix product, whose rounding would depend on the chunks.
        mapped = np.zeros_like(coordinates)
        for values, row in zip(coordinates.T, self.factors, strict=True):
            mapped += values[:, None] * row
        return mapped


def square_root(matrix: np.ndarray, name: str, invert: bool) -> np.ndarray:
    """R, such that R @ R.T is the matrix, or its inverse."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"metric_params[{name!r}] must be a square matrix, not {matrix.shape}.")
    # With a unit diagonal, features of very different scales all keep their digits.
    scales = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / np.outer(scales, scales))
    if values[0] < (1e-14 if invert else -1e-10):
        raise ValueError(
            f"metric_params[{name!r}] is not positive definite, so it defines no distance. Leave "
            "out features that others determine, and compute it again."
        )
    root = vectors * np.sqrt(np.maximum(values, 0)) ** (-1 if invert else 1)
    return root * scales[:, None] ** (-1 if invert else 1)
