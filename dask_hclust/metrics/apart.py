"""One space for many groups of points, which a further axis keeps apart.

Within a group the gap along that axis is exactly 0, so keys have the bits that they would have
without it. Between groups it is nearly as wide as keys can hold, and counts as infinite.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dask_hclust.metrics.base import Metric, RowNumber


@dataclass(frozen=True, eq=False)
class Apart(Metric):
    """Another metric within each group. The last feature is the group's number, from -1."""

    within: Metric
    gap: float  # a power of two, so that its multiples are exact
    room: float  # the share of the usual range of coordinates in which distances stay far under it
    projects: ClassVar[bool] = True

    @classmethod
    def of(cls, within: Metric, n_features: int, n_groups: int) -> Apart:
        n_axes, norm = within.embedded_features(n_features) + 1, within.norm
        norm = norm._replace(periods=norm.periods and (*norm.periods, math.inf))
        widest = Metric(within.name, norm).largest_coordinate(n_axes) / (n_groups + 1)
        gap, room = 2.0 ** math.floor(math.log2(widest)), 1 / (64 * n_axes * (n_groups + 1))
        return cls(within.name, norm, within, gap, room)

    @property
    def why_undefined(self) -> str:  # type: ignore[override]
        return self.within.why_undefined

    @property
    def in_group(self) -> Metric:
        return self.within

    @property
    def ceiling(self) -> float:
        """Above every key within a group, and under every key between two."""
        return (self.gap / 2) ** self.norm.power

    def with_axis(self, embedded: np.ndarray, groups: np.ndarray) -> np.ndarray:
        return np.column_stack([embedded, groups * self.gap])

    def embed(self, coordinates: np.ndarray, rows: RowNumber) -> np.ndarray:
        features = np.ascontiguousarray(coordinates[:, :-1])
        return self.with_axis(self.within.embed(features, rows), coordinates[:, -1])

    def embedded_features(self, n_features: int) -> int:
        return self.within.embedded_features(n_features - 1) + 1

    def undefined_rows(self, coordinates: np.ndarray) -> np.ndarray:
        return self.within.undefined_rows(self.within.scaled(coordinates[:, :-1]))

    def largest_input(self, n_features: int) -> float:
        return self.within.largest_input(n_features - 1) * self.room

    def to_distance(self, keys: np.ndarray) -> np.ndarray:
        return np.where(keys > self.ceiling, np.inf, self.within.to_distance(keys))
