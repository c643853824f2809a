"""Which of an input's columns are the features, and in what order.

A column may hold several features, which are named as its parts: `embedding[0]`, `u[level=500]`.
"""

from __future__ import annotations

import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_hclust.execution.alerts import warn
from dask_hclust.inputs.geographic import find_pairs, latitude_first, place_first
from dask_hclust.inputs.points import Reading
from dask_hclust.metrics import Metric

Column = str | int

_IDENTIFIER = re.compile(r"(?i:(.*[ _])?(id|index)|objectid|fid|unnamed: 0)|.*[a-z]I[Dd]")
_MOST_LISTED = 40


def as_columns(columns: Any) -> tuple[Column, ...] | None:
    """The option `columns`, checked."""
    if columns is None:
        return None
    if isinstance(columns, set | frozenset | dict):
        raise TypeError("columns must be a list, since the order of the features matters.")
    given = list(columns) if np.iterable(columns) and not isinstance(columns, str) else [columns]
    if not given or any(isinstance(column, bool | np.bool_ | slice) for column in given):
        raise ValueError(f"columns must list at least one name or number, not {columns!r}.")
    return tuple(int(c) if isinstance(c, numbers.Integral) else str(c) for c in given)


def is_part(name: str, column: Column) -> bool:
    return name.startswith(f"{column}[") and name.endswith("]")


def listed(names: Iterable[Any]) -> str:
    names = list(names)
    more = f" and {len(names) - _MOST_LISTED:,} more" if len(names) > _MOST_LISTED else ""
    return f"{names[:_MOST_LISTED]}{more}"


@dataclass(frozen=True)
class ColumnChoice:
    """Takes the columns asked for, or a fit's, or latitude and longitude, or else all of them."""

    metric: Metric
    columns: tuple[Column, ...] | None = None
    like: Reading | None = None
    spare: tuple[Column, ...] = ()  # these have another use, such as weights
    times: bool = False  # whether dates and durations are taken, as seconds

    @property
    def names_wanted(self) -> tuple[Column, ...] | None:
        return self.columns or (self.like.features if self.like else None)

    @property
    def time_origin(self) -> str | None:
        return self.like.time_origin if self.like else None

    def wants(self, column: str) -> bool:
        """Whether the column, or a part of it, may be taken."""
        if self.names_wanted is None:
            return column not in self.spare
        return any(str(name) == column or is_part(str(name), column) for name in self.names_wanted)

    def by_name(self, names: Sequence[str]) -> ColumnChoice:
        """With names in place of numbers, which would go stale when columns are split in parts."""

        def named(column: Column) -> Column:
            if str(column) in names:
                return column
            counts = isinstance(column, int) or column.isdecimal()
            if counts and -len(names) <= int(column) < len(names):
                return names[int(column)] if names.count(names[int(column)]) == 1 else column
            alike = [name for name in names if _plain(name) == _plain(str(column))]
            return alike[0] if len(alike) == 1 else column

        columns = self.columns and tuple(map(named, self.columns))
        return replace(self, columns=columns, spare=tuple(dict.fromkeys(map(named, self.spare))))

    def choose(self, names: Sequence[str] | None, width: int) -> tuple[list[int], Reading]:
        """The features' positions among `width` columns, and the record of them."""
        if not (positions := self._positions(names, width)):
            raise ValueError("The input has no features; pass at least one column or variable.")
        features = None if names is None else tuple(names[at] for at in positions)
        if features and len(set(features)) < len(features):
            features = None  # repeated names could not identify a column later
        reading = Reading(features, self.columns)
        if names and self.metric.spherical and self.names_wanted is None:
            reading = self.noting_ignored(reading, names, features or ())
        if positions != list(range(width)):
            reading = replace(reading, input_positions=tuple(positions), input_width=width)
        return positions, reading

    def noting_ignored(self, reading: Reading, names: Iterable[str], taken: Any) -> Reading:
        ignored = [name for name in names if name not in taken and self.wants(name)]
        return replace(reading, ignored_columns=tuple(ignored[:_MOST_LISTED]) or None)

    def _positions(self, names: Sequence[str] | None, width: int) -> list[int]:
        like = self.like or Reading()
        if not (names or self.columns or self.spare or like.input_positions):
            return list(range(width))
        labels = names or [str(at) for at in range(width)]
        if self.columns is not None:
            positions = _find(labels, self.columns)
        elif names is not None and like.features is not None:
            return self._match(names, like.features)
        elif like.input_positions and not (names and self.metric.spherical):
            return _as_before(like, width)
        else:
            spare = set(_find(labels, self.spare))
            positions = [at for at in range(width) if at not in spare]
        chosen = [labels[at] for at in positions]
        if names and self.metric.spherical:
            find = place_first if self.metric.takes_times else latitude_first
            positions = [positions[at] for at in find(chosen, chosen=bool(self.columns))]
            chosen = [labels[at] for at in positions[2:]]
        if not (self.columns or self.like) and (ids := list(filter(_IDENTIFIER.fullmatch, chosen))):
            warn(
                f"Every column is taken as a feature, {listed(ids)} too. If those only identify "
                "the rows, choose the features with columns=[...]."
            )
        return positions

    def _match(self, names: Sequence[str], fitted: tuple[str, ...]) -> list[int]:
        counts = Counter(names)
        if missing := [name for name in fitted if name not in counts]:
            if self.metric.spherical and len(pairs := find_pairs(names)) == 1 and not pairs[0].rank:
                renamed = (*(names[at] for at in pairs[0][1:]), *fitted[2:])
                if renamed != fitted:
                    return self._match(names, renamed)
            raise ValueError(
                f"The points lack the features {listed(missing)}, which the fit used; they have "
                f"{listed(names)}. Add or rename them, or pass a bare array in the fit's order."
            )
        if repeated := [name for name in fitted if counts[name] > 1]:
            raise ValueError(f"The features {repeated} occur more than once; keep one of each.")
        position = {name: at for at, name in enumerate(names)}
        if longer := [name for name in names if name not in fitted and _next_part(name, fitted)]:
            raise ValueError(
                f"The points have {longer[0]!r}, but the fit's vectors were shorter. Pass vectors "
                "of the same length."
            )
        return [position[name] for name in fitted]


def _plain(name: str) -> str:
    """Without what differs between two exports of one header: case, and how accents are stored."""
    return unicodedata.normalize("NFC", name).strip().casefold()


def _next_part(name: str, fitted: tuple[str, ...]) -> bool:
    """Whether `name` continues a vector that the fit took from its start."""
    column, _, number = name.removesuffix("]").rpartition("[")
    return number.isdecimal() and all(f"{column}[{n}]" in fitted for n in (0, int(number) - 1))


def _find(names: Sequence[str], columns: Sequence[Column]) -> list[int]:
    """Each column by its name, else by the names of its parts, else by its number."""
    if not columns:
        return []
    places: dict[str, list[int]] = {}
    for at, name in enumerate(names):
        places.setdefault(name, []).append(at)
    positions = []
    for column in columns:
        if len(found := places.get(str(column), [])) > 1:
            raise ValueError(f"The input has {len(found)} columns {column!r}; choose by number.")
        found = found or [at for at, name in enumerate(names) if is_part(name, column)]
        if not found and isinstance(column, int) and -len(names) <= column < len(names):
            found = [column % len(names)]
        if not found:
            raise ValueError(f"The input has no {column!r}; choose from {listed(names)}.")
        positions += found
    if len(set(positions)) < len(positions):
        raise ValueError(f"A column is repeated in {list(columns)}; give each once.")
    return positions


def _as_before(fit: Reading, width: int) -> list[int]:
    """For columns without names, after a fit that did not take its columns as they came."""
    positions = list(fit.input_positions or ())
    named = fit.features is not None and width == len(positions)
    if named and positions != sorted(positions):
        given = [name for _, name in sorted(zip(positions, fit.features or (), strict=True))]
        warn(
            f"These columns have no names, so they are taken as {listed(fit.features or ())}, "
            f"though the fit's input had them as {listed(given)}. Pass a DataFrame, whose names "
            "say which is which."
        )
    return positions if width == fit.input_width and not named else list(range(width))
