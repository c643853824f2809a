"""Where clusters lie, in the points' own units: on a line, in a box, on a sphere, by direction."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dask_hclust.metrics import get_metric, metric_of
from dask_hclust.query.extents import Extents, Span, in_arcs, within

_LONGITUDE = 1  # its column, after the latitude


class Space(NamedTuple):
    """What a metric makes of the features, as far as that moves a centre."""

    periods: dict[int, float]  # by column
    direction: str | None  # the metric whose unit vectors are averaged
    on_sphere: bool
    scale: Any = 1.0  # the divisors under which directions were compared

    @classmethod
    def of_result(cls, attributes: Mapping[Any, Any]) -> Space:
        metric = metric_of(attributes)
        if metric.spherical and metric.name == "haversine":
            return cls({_LONGITUDE: 2 * np.pi}, "haversine", True)
        if metric.spherical:
            return cls({_LONGITUDE: 360.0}, "great_circle", True)
        periods = {at: float(size) for at, size in enumerate(attributes.get("boxsize", ())) if size}
        direction = metric.name if metric.name in ("cosine", "correlation") else None
        return cls(periods, direction, False, np.array(attributes.get("scale") or 1.0))

    def measure(self, labels: np.ndarray, weights: np.ndarray, values: np.ndarray) -> list[Extents]:
        """Tables for the features, for each periodic axis, and for the directions."""
        tables = [Extents.of_rows(labels, weights, values)]
        tables += [
            in_arcs(labels, weights, values[:, at], size) for at, size in self.periods.items()
        ]
        if self.direction is not None:
            tables.append(Extents.of_rows(labels, weights, self._directions(values)))
        return tables

    def locate(self, tables: list[Extents]) -> dict[str, np.ndarray]:
        centroid, minimum, maximum = tables[0].mean, tables[0].low.copy(), tables[0].high.copy()
        for (at, period), arcs in zip(self.periods.items(), tables[1:], strict=False):
            centroid[:, at], minimum[:, at], maximum[:, at], edge = Span.of_arcs(arcs, period)
        if self.on_sphere:
            (x, y, z), per_radian = tables[-1].mean.T, period / (2 * np.pi)
            centroid[:, 0] = np.arctan2(z, np.hypot(x, y)) * per_radian
            centroid[:, _LONGITUDE] = within(np.arctan2(y, x) * per_radian, edge, period)
        elif self.direction is not None:
            unit, length, level = np.split(tables[-1].mean, [-2, -1], axis=1)
            norm = np.linalg.norm(unit, axis=1, keepdims=True)
            centroid = (level + unit * length / np.where(norm > 0, norm, 1)) * self.scale
        return {"centroid": centroid, "minimum": minimum, "maximum": maximum}

    def _directions(self, values: np.ndarray) -> np.ndarray:
        """Unit vectors; off the sphere also the length, and the level that they start from."""
        embed = get_metric(str(self.direction)).embed
        if self.on_sphere:
            return embed(values[:, :2], int)
        values = values / self.scale
        level = values.mean(axis=1) if self.direction == "correlation" else np.zeros(len(values))
        unit = embed(values, int)
        return np.column_stack([unit, ((values - level[:, None]) * unit).sum(axis=1), level])
