"""Metrics, each as an embedding in which one of the kernels' norms orders pairs as it does."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dask_hclust.spatial.norms import CHEBYSHEV, EUCLIDEAN, MANHATTAN, Norm

EARTH_RADIUS_METRES = 6_371_008.8  # the mean radius of the WGS 84 ellipsoid

RowNumber = Callable[[int], int]


@dataclass(frozen=True)
class Metric:
    """A metric that is a plain norm of the coordinates; subclasses embed them first."""

    name: str
    norm: Norm
    embeds: ClassVar[bool] = False
    spherical: ClassVar[bool] = False

    def embed(self, coordinates: np.ndarray, rows: RowNumber) -> np.ndarray:
        """Map finite float64 rows into the space the kernels search.

        ``rows`` turns an index in the block into the input's row number, for error messages.
        """
        self._check_rows(coordinates, rows)
        return self._project(coordinates)

    def embedded_features(self, n_features: int) -> int:
        """The width of ``embed``'s output. Refuses a width that the metric cannot take."""
        if n_features < 1:
            raise ValueError("The points have no features; pass at least one column.")
        return n_features

    def undefined_rows(self, coordinates: np.ndarray) -> np.ndarray:  # noqa: ARG002
        """The finite rows that have no distance to any other. `embed` must not be given them."""
        return np.empty(0, np.intp)

    def to_distance(self, keys: np.ndarray) -> np.ndarray:
        """Turn the kernels' keys into a new array of distances in the metric's own units."""
        return self.norm.to_distance(keys)

    def key_factor(self, factor: float) -> float:
        """A ratio of two keys that keeps the ratio of their distances within `factor`."""
        return factor**self.norm.power

    def coordinate_step(self, magnitudes: np.ndarray) -> float:
        """The coarsest float32 spacing among raw values this large, in the metric's units."""
        largest = max(float(np.max(magnitudes)), float(np.finfo(np.float32).smallest_normal))
        return float(np.ldexp(1.0, np.frexp(largest)[1] - 24))

    def _check_rows(self, coordinates: np.ndarray, rows: RowNumber) -> None:
        """Raise on a row outside the metric's domain. A plain norm has none."""

    def _project(self, coordinates: np.ndarray) -> np.ndarray:
        return coordinates


@dataclass(frozen=True)
class Cosine(Metric):
    """One minus the cosine, which is half the squared distance between unit vectors."""

    embeds: ClassVar[bool] = True

    def to_distance(self, keys: np.ndarray) -> np.ndarray:
        return np.where(np.isinf(keys), np.inf, np.minimum(keys, 4.0) / 2)

    def key_factor(self, factor: float) -> float:
        return factor

    def coordinate_step(self, magnitudes: np.ndarray) -> float:  # noqa: ARG002
        # Rounding is relative, so it turns a row by the same angle at any magnitude.
        return float(np.finfo(np.float32).eps) ** 2 / 2

    def undefined_rows(self, coordinates: np.ndarray) -> np.ndarray:
        return np.flatnonzero(~coordinates.any(axis=1))

    def _project(self, coordinates: np.ndarray) -> np.ndarray:
        # Scaling first keeps the squares from overflowing or vanishing.
        unit = coordinates / np.abs(coordinates).max(axis=1, keepdims=True)
        unit /= np.sqrt(np.square(unit).sum(axis=1, keepdims=True))
        unit += 0.0  # -0.0 becomes 0.0, so equal points have equal bits
        return unit


@dataclass(frozen=True)
class Spherical(Metric):
    """Arc length from (latitude, longitude), which grows with the chord between unit vectors."""

    in_degrees: bool
    radius: float
    embeds: ClassVar[bool] = True
    spherical: ClassVar[bool] = True

    def embedded_features(self, n_features: int) -> int:
        if n_features != 2:
            raise ValueError(
                f"metric={self.name!r} needs 2 features, latitude and longitude, but the points "
                f"have {n_features}. Choose those two, latitude first, with columns=[...]."
            )
        return 3

    def to_distance(self, keys: np.ndarray) -> np.ndarray:
        half_chord = np.asarray(np.minimum(np.sqrt(keys, dtype=np.float64) / 2, 1.0))
        # A vectorised arcsin may be an ulp off, and so put neighbouring floats out of order.
        # Rounded to 8 ulps, distinct arguments are further apart than that error.
        rounded = ((half_chord.view(np.int64) + 4) & ~7).view(np.float64)
        return np.where(np.isinf(keys), np.inf, 2 * self.radius * np.arcsin(rounded))

    def key_factor(self, factor: float) -> float:
        # A chord says least about its arc at the antipode.
        return float(np.sin(np.pi / 2 / factor)) ** -2

    def coordinate_step(self, magnitudes: np.ndarray) -> float:
        step = super().coordinate_step(magnitudes)
        return self.radius * (float(np.radians(step)) if self.in_degrees else step)

    def _check_rows(self, coordinates: np.ndarray, rows: RowNumber) -> None:
        self.embedded_features(coordinates.shape[1])
        # Radians get some slack, because the float32 nearest to pi is above it.
        limits = (90.0, 720.0) if self.in_degrees else (np.pi / 2 + 1e-6, 2 * np.pi + 1e-6)
        outside = np.abs(coordinates) > limits
        if not outside.any():
            return
        index = int(outside.any(axis=1).argmax())
        latitude, longitude = coordinates[index]
        found = f"Row {rows(index)} has latitude {latitude:.9g} and longitude {longitude:.9g}"
        swapped = "If the columns are swapped, put latitude first, as with columns=[1, 0]."
        if not self.in_degrees:
            raise ValueError(
                f"{found}, but metric='haversine' takes radians: latitudes within +-pi/2 and "
                f"longitudes within +-2 pi. For degrees, use metric='great_circle'. {swapped}"
            )
        raise ValueError(
            f"{found}, but metric='great_circle' takes degrees: latitudes within +-90 and "
            f"longitudes within +-720. {swapped} Set placeholders for missing values to NaN, "
            "and use metric='euclidean' for projected coordinates."
        )

    def _project(self, coordinates: np.ndarray) -> np.ndarray:
        degrees = coordinates if self.in_degrees else coordinates / np.pi * 180
        sin_latitude, cos_latitude = _sin_cos(np.clip(degrees[:, 0], -90, 90))
        sin_longitude, cos_longitude = _sin_cos(_wrap_longitude(degrees[:, 1]))
        unit = np.empty((len(coordinates), 3))
        unit[:, 0] = cos_latitude * cos_longitude
        unit[:, 1] = cos_latitude * sin_longitude
        unit[:, 2] = sin_latitude
        unit += 0.0  # -0.0 becomes 0.0, so equal points have equal bits
        return unit


def _wrap_longitude(degrees: np.ndarray) -> np.ndarray:
    """Bring longitudes into (-180, 180]; no step rounds."""
    wrapped = np.fmod(degrees, 360)
    wrapped[wrapped > 180] -= 360
    wrapped[wrapped <= -180] += 360
    return wrapped


def _sin_cos(degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sine and cosine, exact at right angles, so that each pole is a single point."""
    right_angles = np.rint(degrees / 90)
    rest = np.radians(degrees - 90 * right_angles)
    sin, cos = np.sin(rest), np.cos(rest)
    quadrant = right_angles.astype(np.int64) % 4
    return np.choose(quadrant, (sin, cos, -sin, -cos)), np.choose(quadrant, (cos, -sin, -cos, sin))


_METRICS = {
    metric.name: metric
    for metric in (
        Metric("euclidean", EUCLIDEAN),
        Metric("manhattan", MANHATTAN),
        Metric("chebyshev", CHEBYSHEV),
        Cosine("cosine", EUCLIDEAN),
        Spherical("haversine", EUCLIDEAN, in_degrees=False, radius=1.0),
        Spherical("great_circle", EUCLIDEAN, in_degrees=True, radius=EARTH_RADIUS_METRES),
    )
}
_ALIASES = {"l2": "euclidean", "l1": "manhattan", "cityblock": "manhattan"}


def get_metric(name: str) -> Metric:
    """Look a metric up by its name or by one of scikit-learn's aliases."""
    if isinstance(name, str) and (metric := _METRICS.get(_ALIASES.get(name, name))):
        return metric
    raise ValueError(f"metric={name!r} is not supported. Choose one of: {', '.join(_METRICS)}.")
