"""The units and coordinate systems that an input declares, held against what a metric takes."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import Any

from dask_hclust.inputs.geographic import find_pairs
from dask_hclust.inputs.points import Points, optional
from dask_hclust.metrics import Metric

DEGREES, RADIANS, METRES, SECONDS = "degrees", "radians", "metres", "seconds"
_SPELLINGS = {
    DEGREES: r"°[ne]?|deg(ree)?s?(_?([ne]|north|east|west|south))?|decimal.degrees?",
    RADIANS: r"rad(ian)?s?",
    METRES: r"m|met(er|re)s?",
    SECONDS: r"s|sec(ond)?s?",
    "kilometres": r"km|kilomet(er|re)s?",
    "feet": r"ft(us)?|(us.survey.|international.)?f(oo|ee)t(_us)?",  # two parts in a million apart
    "kelvin": r"k|kelvin",
    "": r"1?|-+|none|unknown|unitless|dimensionless",
}
_UNIT_IN_NAME = re.compile(r"(?i)[_ (\[](rad(?:ians)?|deg(?:rees)?)[)\]]?$")
_AXIS = re.compile(r"(?i)(.*\[)?[xyz]\]?")


def plain_unit(declared: Any) -> str:
    """One spelling for each unit, and "" for none."""
    text = str(declared or "").strip(" ()[]")
    found = (unit for unit, spelling in _SPELLINGS.items() if re.fullmatch(spelling, text.lower()))
    return next(found, text)


def as_crs(crs: Any) -> Any:
    return optional("pyproj", "Reading a coordinate system").CRS.from_user_input(crs)


def units_of_axes(crs: Any) -> dict[str, str]:
    """Of x and y, and of z if the coordinate system has heights."""
    across, *others = (plain_unit(axis.unit_name) for axis in as_crs(crs).axis_info)
    return {"x": across, "y": across} | ({"z": others[1]} if others[1:] else {})


def require_same_crs(first: Any, other: Any, subject: str) -> None:
    """An unknown CRS may be any. The order of axes does not count, as x always comes first."""
    if first is None or other is None or first == other:
        return
    if not (first := as_crs(first)).equals(other := as_crs(other), ignore_axis_order=True):
        raise ValueError(
            f"{subject} are in different coordinate systems, {first.name!r} and {other.name!r}. "
            "Reproject them to one."
        )


def require_same_units(fitted: Sequence[str], new: Points) -> None:
    for name, unit, own in zip(new.features or (), fitted, new.units, strict=False):
        if unit and own and unit != own:
            raise ValueError(
                f"Feature {name!r} is in {own} here, but was in {unit} in the fit. Convert it, "
                "or give both the same spelling of their unit."
            )


def require_angles(points: Points, metric: Metric) -> None:
    """Refuse a latitude and a longitude that are declared in other units than the metric's."""
    if points.crs is not None and not (crs := as_crs(points.crs)).is_geographic:
        raise ValueError(
            f"metric={metric.name!r} needs latitude and longitude, but the points are in the "
            f"projected CRS {crs.name!r}. Use metric='euclidean', or reproject them to EPSG:4326."
        )
    taken = RADIANS if metric.name == "haversine" else DEGREES
    for name, declared in zip(points.features or (), (*points.units, "", "")[:2], strict=False):
        in_name = _UNIT_IN_NAME.search(name)
        if (unit := declared or plain_unit(in_name and in_name[1])) not in ("", taken):
            other = {DEGREES: "great_circle", RADIANS: "haversine"}.get(unit)
            raise ValueError(
                f"Feature {name!r} is declared in {unit}, but metric={metric.name!r} takes "
                f"{taken}. Convert it{f', or use metric={other!r}' if other else ''}."
            )


def require_metric_for_degrees(points: Points, plain: str = "euclidean") -> None:
    """Where no metric is given: plain differences of degrees are wrong at the date line."""
    names = [n for n, u in zip(points.features or (), points.units, strict=False) if u == DEGREES]
    if names[1:] and (points.crs is not None or find_pairs(names)):
        raise ValueError(
            f"The features {names} are declared in degrees on a sphere, and no metric is given. "
            "Pass metric='great_circle' for metres between the places, metric='earth' to count "
            f"other features too, or metric={plain!r} to take the degrees as plain numbers."
        )


def require_one_unit(points: Points, metric: Metric, scaled: Collection[int]) -> None:
    """Refuse lengths in several units, unless `scale` covers those features."""
    declared = enumerate(zip(points.features or (), points.units, strict=False))
    free = {name: unit for at, (name, unit) in declared if unit and at not in scaled}
    if metric.takes_times:
        further = set((points.features or ())[2:])
        odd = [name for name in free if name in further and free[name] not in (METRES, SECONDS)]
        problem = f"but metric={metric.name!r} would take it as metres"
    else:
        axes = {name: unit for name, unit in free.items() if _AXIS.fullmatch(name)}
        lengths = [name for name, unit in axes.items() if unit in (METRES, "kilometres", "feet")]
        odd = [name for name in lengths if axes[name] != axes[lengths[0]] and not scaled]
        problem = "unlike the other axes"
    if odd:
        raise ValueError(
            f"Feature {odd[0]!r} is declared in {free[odd[0]]}, {problem}. Convert it, or say "
            f"how many make one unit of distance, as in scale={{{odd[0]!r}: 1.0}}."
        )
