"""Which of an input's named columns are the features, and in what order."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from dask_hclust.execution.alerts import warn
from dask_hclust.metrics import Metric

_LATITUDE = frozenset({"lat", "lats", "latitude", "latitudes"})
_LONGITUDE = frozenset({"lon", "lons", "lng", "long", "longitude", "longitudes"})
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")


@dataclass(frozen=True)
class ColumnChoice:
    """Takes the columns of an earlier fit, or latitude and longitude, or else all of them."""

    metric: Metric
    fitted: tuple[str, ...] | None = None

    def positions(self, names: Sequence[str]) -> list[int]:
        if self.fitted is not None:
            return _match(names, self.fitted)
        if self.metric.spherical:
            return _latitude_first(names)
        return list(range(len(names)))


def feature_names(names: Sequence[str]) -> tuple[str, ...] | None:
    """The names to record with a fit; repeated names could not identify a column later."""
    return tuple(names) if len(set(names)) == len(names) else None


def find_latitude_longitude(names: Sequence[str]) -> tuple[list[int], list[int]]:
    """The positions of the names that read as a latitude, and as a longitude."""
    return _find(names, _LATITUDE), _find(names, _LONGITUDE)


def _find(names: Sequence[str], spellings: frozenset[str]) -> list[int]:
    whole = [at for at, name in enumerate(names) if name.strip().lower() in spellings]
    return whole or [
        at
        for at, name in enumerate(names)
        if any(word.lower() in spellings for word in _WORD.findall(name))
    ]


def _latitude_first(names: Sequence[str]) -> list[int]:
    latitudes, longitudes = find_latitude_longitude(names)
    if len(latitudes) == len(longitudes) == 1 and latitudes != longitudes:
        return latitudes + longitudes
    if len(names) == 2 and len(latitudes) + len(longitudes) == 1:
        return [1, 0] if latitudes == [1] or longitudes == [0] else [0, 1]
    if len(names) != 2 or latitudes != longitudes:
        raise ValueError(
            f"Cannot tell which of {list(names)} are the latitude and the longitude. Pass only "
            "those two, latitude first, or name them 'lat' and 'lon'."
        )
    if [name.lower() for name in names] == ["x", "y"]:
        warn(
            f"Taking {names[0]!r} as the latitude because it comes first, though it usually "
            "means longitude. Name the columns 'lat' and 'lon' to say which is which."
        )
    return [0, 1]


def _match(names: Sequence[str], fitted: tuple[str, ...]) -> list[int]:
    counts = Counter(names)
    if missing := [name for name in fitted if name not in counts]:
        raise ValueError(
            f"The points lack the features {missing}, which the fit used; they have "
            f"{list(names)}. Add or rename them, or pass a bare array in the fit's order."
        )
    if repeated := [name for name in fitted if counts[name] > 1]:
        raise ValueError(f"The features {repeated} occur more than once; keep one of each.")
    position = {name: at for at, name in enumerate(names)}
    return [position[name] for name in fitted]
