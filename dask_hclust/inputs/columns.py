"""Which of an input's columns are the features, and in what order.

A column may hold several features, which are named as its parts: `embedding[0]`, `u[level=500]`.
"""

from __future__ import annotations

import numbers
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dask_hclust.inputs.geographic import find_pairs, latitude_first, place_first
from dask_hclust.inputs.points import Reading
from dask_hclust.metrics import Metric

Column = str | int

_IDENTIFIER = re.compile(
    r"(?i:(.*[ _.-])?u?u?id|id[ _].*|(obj|object|row|f|g|ogc_f)id|index|idx|#|nr\.?|recno|mmsi"
    r"|(row|record)[ _]?(no|nr|num|number)|unnamed: 0(\.\d+)*|level_0|__.*index.*__)|.*[a-z]I[Dd]"
)
_INDEX = re.compile(r"(?i).*[ _](index|idx)")  # an identifier, or a measure such as a heat index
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


def whole_of(name: str) -> str:
    """The column that a feature is, or is a part of."""
    return (name.endswith("]") and name.rpartition("[")[0]) or name


def listed(names: Iterable[Any]) -> str:
    names = list(names)
    more = f" and {len(names) - _MOST_LISTED:,} more" if len(names) > _MOST_LISTED else ""
    return f"{names[:_MOST_LISTED]}{more}"


class Names:
    """Finds columns among many, in time that does not grow with their number."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names

    @cached_property
    def _places(self) -> tuple[dict[str, list[int]], ...]:
        exact, parts, alike = places = tuple(defaultdict[str, list[int]](list) for _ in range(3))
        for at, name in enumerate(self.names):
            exact[name].append(at)
            parts[whole_of(name)].append(at)
            alike[_plain(name)].append(at)
        return places

    def matching(self, column: Column) -> list[int]:
        """The places of a column: by its name, its parts' names, its number, or in another case."""
        exact, parts, alike = self._places
        if found := exact.get(str(column)):
            if found[1:]:
                raise ValueError(
                    f"The input has {len(found)} columns {column!r}; choose by number."
                )
            return found
        if found := parts.get(str(column)):
            return found
        counts = not isinstance(column, str) or column.isdecimal()
        if counts and -len(self.names) <= int(column) < len(self.names):
            return [int(column) % len(self.names)]
        return found if len(found := alike.get(_plain(str(column)), [])) == 1 else []

    def find(self, columns: Sequence[Column]) -> list[int]:
        positions = []
        for column in columns:
            if not (found := self.matching(column)):
                raise ValueError(f"The input has no {column!r}; choose from {listed(self.names)}.")
            positions += found
        if len(set(positions)) < len(positions):
            raise ValueError(f"A column is repeated in {list(columns)}; give each once.")
        return positions

    def named(self, column: Column) -> Column:
        """The column's own name, if it has one to itself. Otherwise, as it was given."""
        if len(found := self.matching(column)) != 1 or str(column) in self._places[1]:
            return column
        return name if len(self._places[0][name := self.names[found[0]]]) == 1 else column


@dataclass(frozen=True)
class ColumnChoice:
    """Takes the columns asked for, or a fit's, or latitude and longitude, or else all of them."""

    metric: Metric
    columns: tuple[Column, ...] | None = None
    like: Reading | None = None
    spare: tuple[Column, ...] = ()  # these have another use, such as weights
    times: bool = False  # whether dates and durations are taken, as seconds
    cells: tuple[str, ...] = ()  # the dimensions of a cube whose every cell is a point
    is_implied: bool = False  # whether `columns` follows from the input, and not from the caller

    @property
    def names_wanted(self) -> tuple[Column, ...] | None:
        return self.columns or (self.like.features if self.like else None)

    @property
    def time_origin(self) -> str | None:
        return self.like.time_origin if self.like else None

    @cached_property
    def _mentioned(self) -> set[str]:
        names = [*map(str, self.names_wanted or self.spare)]
        return {*names, *(map(whole_of, names) if self.names_wanted else ())}

    def wants(self, column: str) -> bool:
        """Whether the column, or a part of it, may be taken."""
        if self.names_wanted is None:
            return column not in self._mentioned
        return column in self._mentioned or whole_of(column) in self._mentioned

    def by_name(self, names: Sequence[str]) -> ColumnChoice:
        """This choice with names for numbers, which go stale when columns are split in parts."""
        named = Names(names).named
        columns = self.columns and tuple(map(named, self.columns))
        return replace(self, columns=columns, spare=tuple(dict.fromkeys(map(named, self.spare))))

    def implying(self, columns: Iterable[Any]) -> ColumnChoice:
        return replace(self, columns=tuple(map(str, columns)), is_implied=True)

    def choose(
        self, names: Sequence[str] | None, width: int, fractional: Container[str] = ()
    ) -> tuple[list[int], Reading]:
        """The features' positions among `width` columns, and the record of them.

        `fractional` names the columns whose type is a float's.
        """
        if not (positions := self._positions(names, width)):
            raise ValueError("The input has no features; pass at least one column or variable.")
        features = None if names is None else tuple(names[at] for at in positions)
        if features and self.like is None and (self.is_implied or not self.columns):
            _refuse_identifiers(features, fractional)
        if features and len(set(features)) < len(features):
            features = None  # repeated names could not identify a column later
        columns = self.columns if names or not self.columns else tuple(map(str, positions))
        reading = Reading(features, columns)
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
            positions = Names(labels).find(self.columns)
        elif names is not None and like.features is not None:
            return self._match(names, like.features)
        elif like.input_positions and not (names and self.metric.spherical):
            return _as_before(like, width)
        else:
            spare = set(Names(labels).find(self.spare))
            positions = [at for at in range(width) if at not in spare]
        if names and self.metric.spherical:
            find = place_first if self.metric.takes_times else latitude_first
            order = find([labels[at] for at in positions], chosen=bool(self.columns))
            positions = [positions[at] for at in order]
        return positions

    def _match(self, names: Sequence[str], fitted: tuple[str, ...]) -> list[int]:
        counts, known = Counter(names), set(fitted)
        if missing := [name for name in fitted if name not in counts]:
            if self.metric.spherical and len(pairs := find_pairs(names)) == 1 and not pairs[0].rank:
                renamed = (*(names[at] for at in pairs[0][1:]), *fitted[2:])
                if renamed != fitted:
                    return self._match(names, renamed)
            raise ValueError(
                f"The points lack the features {listed(missing)}, which the fit used; they have "
                f"{listed(names)}. Add or rename them."
            )
        if repeated := [name for name in fitted if counts[name] > 1]:
            raise ValueError(f"The features {repeated} occur more than once; keep one of each.")
        if longer := [name for name in names if name not in known and _next_part(name, known)]:
            raise ValueError(
                f"The points have {longer[0]!r}, but the fit's vectors were shorter. Pass vectors "
                "of the same length."
            )
        position = {name: at for at, name in enumerate(names)}
        return [position[name] for name in fitted]


def _refuse_identifiers(features: Sequence[str], fractional: Container[str]) -> None:
    ids = {
        name: None
        for name in features
        if _IDENTIFIER.fullmatch(name) or (_INDEX.fullmatch(name) and name not in fractional)
    }
    if ids:
        others = list(dict.fromkeys(whole_of(name) for name in features if name not in ids))
        example = others if 0 < len(others) <= _MOST_LISTED else "[...]"
        raise ValueError(
            f"Every column would be a feature, but {listed(ids)} may only identify the rows. Say "
            f"which the features are, as in columns={example}."
        )


def _plain(name: str) -> str:
    """The name without what differs between two exports: case, and how accents are stored."""
    return unicodedata.normalize("NFC", name).strip().casefold()


def _next_part(name: str, fitted: Container[str]) -> bool:
    """Whether `name` continues a vector that the fit took from its start."""
    column, _, number = name.removesuffix("]").rpartition("[")
    return number.isdecimal() and all(f"{column}[{n}]" in fitted for n in (0, int(number) - 1))


def _as_before(fit: Reading, width: int) -> list[int]:
    """The positions among unnamed columns, after a fit that did not take its own as they came."""
    positions = list(fit.input_positions or ())
    named = fit.features is not None and width == len(positions)
    if named and positions != sorted(positions):
        given = [name for _, name in sorted(zip(positions, fit.features or (), strict=True))]
        raise ValueError(
            f"These columns have no names, and could be {listed(fit.features or ())}, as the "
            f"fit's features are, or {listed(given)}, as its input had them. Pass a DataFrame, "
            "whose names say which is which."
        )
    return positions if width == fit.input_width and not named else list(range(width))
