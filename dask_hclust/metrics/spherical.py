"""Distances on a sphere, from latitude and longitude."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dask_hclust.kernels.spatial.tree import coarsened
from dask_hclust.metrics.base import Metric, RowNumber

EARTH_RADIUS_METRES = 6_371_008.8  # the mean radius of the WGS 84 ellipsoid


@dataclass(frozen=True, eq=False)
class Spherical(Metric):
    """Arc length from (latitude, longitude), which grows with the chord between unit vectors."""

    in_degrees: bool
    radius: float
    projects: ClassVar[bool] = True
    spherical: ClassVar[bool] = True
    keeps_zeros: ClassVar[bool] = False

    def embedded_features(self, n_features: int) -> int:
        if n_features != 2:
            raise ValueError(
                f"metric={self.name!r} needs 2 features, latitude and longitude, but the points "
                f"have {n_features}. Choose those two, latitude first, with columns=[...]. For "
                "a place with a time or a height, use metric='earth'."
            )
        return 3

    def to_distance(self, keys: np.ndarray) -> np.ndarray:
        half_chord = coarsened(np.minimum(np.sqrt(keys, dtype=np.float64) / 2, 1.0), 3)
        return np.where(np.isinf(keys), np.inf, 2 * self.radius * np.arcsin(half_chord))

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
        outside = np.abs(coordinates[:, :2]) > limits
        if not outside.any():
            return
        index = int(outside.any(axis=1).argmax())
        latitude, longitude = coordinates[index, :2]
        found = f"Row {rows(index)} has latitude {latitude:.9g} and longitude {longitude:.9g}"
        swapped = "If the columns are swapped, put latitude first, as with columns=[1, 0]."
        if not self.in_degrees:
            raise ValueError(
                f"{found}, but metric='haversine' takes radians: latitudes within +-pi/2 and "
                f"longitudes within +-2 pi. For degrees, use metric='great_circle'. {swapped}"
            )
        raise ValueError(
            f"{found}, but metric={self.name!r} takes degrees: latitudes within +-90 and "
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


@dataclass(frozen=True, eq=False)
class Earth(Spherical):
    """The straight line between places in Earth-centred metres, with any further axes."""

    takes_times: ClassVar[bool] = True
    has_triangles: ClassVar[bool] = False
    to_distance, key_factor = Metric.to_distance, Metric.key_factor

    def embedded_features(self, n_features: int) -> int:
        if n_features < 2:
            raise ValueError(
                f"metric='earth' needs a latitude and a longitude, but the points have only "
                f"{n_features} feature. Choose those two, and then any others, with columns=[...]."
            )
        return n_features + 1

    def largest_coordinate(self, n_features: int) -> float:
        return super().largest_coordinate(n_features) / self.radius

    def scaled(self, coordinates: np.ndarray) -> np.ndarray:
        """The place's divisor is for metres, so the degrees stay."""
        return coordinates if self.scale is None else coordinates / (1, 1, *self.scale[2:])

    def coordinate_step(self, magnitudes: np.ndarray) -> float:
        of_place = super().coordinate_step(magnitudes[:2]) / self._unit
        return max(of_place, Metric.coordinate_step(self, np.append(magnitudes[2:], 0)))

    @property
    def _unit(self) -> float:
        return 1.0 if self.scale is None else self.scale[0]

    def _project(self, coordinates: np.ndarray) -> np.ndarray:
        place = super()._project(coordinates[:, :2]) * (self.radius / self._unit)
        return np.hstack([place, coordinates[:, 2:]])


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
