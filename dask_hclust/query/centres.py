"""Where clusters lie, in the points' own units: on a line, in a box, on a sphere, by direction."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dask_hclust.metrics import get_metric, metric_of

# A periodic axis is kept in this many arcs, so that the cluster's widest gap is found afterwards.
ARCS = 64
_LONGITUDE = 1  # its column, after the latitude


class Extents(NamedTuple):
    """A line for each key, ascending. Sums start from the minimum, so an offset costs no digits."""

    keys: np.ndarray
    weight: np.ndarray  # a column
    low: np.ndarray
    high: np.ndarray
    excess: np.ndarray  # the weighted sum of the values less `low`

    @classmethod
    def of_rows(cls, keys: np.ndarray, weights: np.ndarray, values: np.ndarray) -> Extents:
        """Much faster if equal keys are already together."""
        return cls(keys, weights[:, None], values, values, np.empty(0))._merged()

    @property
    def mean(self) -> np.ndarray:
        return np.minimum(self.low + self.excess / self.weight, self.high)

    def joined(self, more: Extents) -> Extents:
        return Extents._make(map(np.concatenate, zip(self, more, strict=True)))._merged()

    def moved(self, keys: np.ndarray, shift: np.ndarray) -> Extents:
        """Under other keys, and with each line's values shifted."""
        low, high = self.low + shift[:, None], self.high + shift[:, None]
        return self._replace(keys=keys, low=low, high=high)._merged()

    def _merged(self) -> Extents:
        if (self.keys[1:] < self.keys[:-1]).any():
            order = np.argsort(self.keys, kind="stable")
            self = Extents._make(np.take(part, order, 0) if len(part) else part for part in self)
        starts, lengths = runs_of(self.keys)
        low = np.minimum.reduceat(self.low, starts)
        excess = (self.low - np.repeat(low, lengths, axis=0)) * self.weight
        excess += self.excess if len(self.excess) else 0
        weight, excess = np.add.reduceat(self.weight, starts), np.add.reduceat(excess, starts)
        return Extents(
            self.keys[starts], weight, low, np.maximum.reduceat(self.high, starts), excess
        )


def runs_of(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The starts and the lengths of the runs of equal keys."""
    starts = np.flatnonzero(np.append(len(keys) > 0, keys[1:] != keys[:-1]))
    return starts, np.diff(starts, append=len(keys))


def first_least(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The place of the first least value in each run of equal keys."""
    starts, lengths = runs_of(keys)
    places = np.flatnonzero(values == np.repeat(np.minimum.reduceat(values, starts), lengths))
    return places[places.searchsorted(starts)]


def in_arcs(labels: np.ndarray, weights: np.ndarray, values: np.ndarray, period: float) -> Extents:
    """By label and arc. The values keep their sign, and lose whole turns, which rounds nothing."""
    values = np.fmod(values, period)
    arcs = np.clip(np.floor(values / period * ARCS), -ARCS, ARCS - 1).astype(np.int64)
    return Extents.of_rows(labels * (2 * ARCS) + ARCS + arcs, weights, values[:, None])


class ArcSpan(NamedTuple):
    """Of each label along a periodic axis. It runs up from `start`, perhaps over the edge."""

    centre: np.ndarray
    start: np.ndarray
    end: np.ndarray
    edge: float  # values lie from here to one period above

    @classmethod
    def of_arcs(cls, arcs: Extents, period: float) -> ArcSpan:
        is_centred = arcs.low.min(initial=0) < 0 and arcs.high.max(initial=0) <= period / 2
        first, edge = (-ARCS // 2, -period / 2) if is_centred else (0, 0.0)
        labels, arc = np.divmod(arcs.keys, 2 * ARCS)
        turns, arc = np.divmod(arc - ARCS - first, ARCS)
        arcs = arcs.moved(labels * ARCS + arc, -turns * period)

        labels, low, high = arcs.keys // ARCS, arcs.low[:, 0], arcs.high[:, 0]
        starts, lengths = runs_of(labels)
        before = np.arange(len(labels)) - 1
        before[starts] += lengths
        gaps = low - high[before]
        gaps[starts] += period
        pulls = (arcs.weight * np.exp(2j * np.pi / period * arcs.mean))[:, 0]
        pulled = np.angle(np.add.reduceat(pulls, starts)) / (2 * np.pi) * period
        # Of gaps that are about as wide, the one that faces away from the weight is the outside.
        widest, opposite = (
            np.maximum.reduceat(gaps, starts),
            np.repeat(pulled, lengths) + period / 2,
        )
        away = np.abs(within(low - gaps / 2 - opposite, -period / 2, period)) - gaps / 2
        opening = first_least(labels, np.where(2 * gaps > np.repeat(widest, lengths), away, np.inf))
        # A narrower gap could be inside an arc, unseen; such a cluster goes all the way round.
        is_ring = widest < period / ARCS
        opening[is_ring] = starts[is_ring]
        is_beyond = np.arange(len(labels)) < np.repeat(opening, lengths)
        centre = arcs.moved(labels, is_beyond * period).mean[:, 0]
        centre[is_ring] = pulled[is_ring]
        start, end = low[opening], high[before[opening]]
        end[(end == edge) & (start > end)] += period  # it reaches 180 degrees, and not -180
        return cls(within(centre, edge, period), start, end, edge)


def within(values: np.ndarray, edge: float, period: float) -> np.ndarray:
    return values - period * np.floor((values - edge) / period)


class Geometry(NamedTuple):
    """What a metric makes of the features, as far as that moves a centre."""

    periods: dict[int, float]  # by column
    direction: str | None  # the metric whose unit vectors are averaged
    on_sphere: bool
    scale: Any = 1.0  # the divisors under which directions were compared

    @classmethod
    def of_result(cls, attributes: Mapping[Any, Any]) -> Geometry:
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
            centroid[:, at], minimum[:, at], maximum[:, at], edge = ArcSpan.of_arcs(arcs, period)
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
