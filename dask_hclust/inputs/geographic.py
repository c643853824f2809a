"""Latitude and longitude by their names, and the units and coordinate systems that inputs declare.

A name is an axis word and a stem, as `lat` and `pickup` in `pickup_lat_deg`. Two names are a pair
if their axis words belong together and their stems are equal.
"""

from __future__ import annotations

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from dask_hclust.inputs.points import Points, optional
from dask_hclust.metrics import Metric

RANK_OF_X_AND_Y = 4
# (latitude, longitude, rank with no stem, rank with one). The lowest rank wins.
_FAMILIES = (
    (
        "lat lats latitude latitudes latitud latitudine lattitude breite breitengrad "
        "ylat gphi широта 纬度 緯度 위도",
        "lon lons lng long longitude longitudes longitud longitudine longtitude länge laenge "
        "längengrad laengengrad xlon glam долгота 经度 經度 経度 경도",
        0,
        2,
    ),
    ("dec decl declination de", "ra rightascension", 1, 3),
    ("y", "x", RANK_OF_X_AND_Y, 5),
    ("b", "l", 6, None),
    ("delta", "alpha", 6, None),
    ("north northing", "east easting", 6, None),
)
_WORD = re.compile(r"[A-Z]?[^\W\d_A-Z]+|[A-Z]+(?![^\W\d_A-Z])|\d+")
_FRAME = re.compile(r"(?i)wgs[ _]?84|(epsg[ _:]?)?4326|[jb](2000|1950)|icrs|deg(rees?)?(?![a-z])")
_UNITS = frozenset({"dd", "decimal", "rad", "radians", "coord", "coordinate", "n", "e", "s", "w"})
_NOT_A_PLACE = re.compile(
    r"e?rr(or)?s?|sig(ma)?|std(ev|dev)?|sd|se|rmse?|unc(ert(ainty)?)?|acc(uracy)?|prec(ision)?"
    r"|i?var(iance)?|cov|corr|resid(ual)?|res(olution)?|d|diff|delta|offset|shift|pm|vel(ocity)?"
    r"|speed|u?u?id|idx|index|key|code|name|count|bnds|bounds|flag|qc|quality|ref|dir|hem(isphere)?"
)
_SIDE = re.compile(r"ref|dir(ection)?|hem(i|isphere)?|sign|ns|ew|card(inal)?")
_HEMISPHERE = re.compile(  # VizieR's is `DE-`
    r"(?i)hem(i|ispheres?)|(n|north)[ _/-]?(or[ _])?(s|south)([ _]?ind\w*)?|de-"
    r"|(e|east)[ _/-]?(or[ _])?(w|west)([ _]?ind\w*)?"
)
_XY_STEM = r"coord(?:inate)?|point|gps|geo|pos|loc|centroid"  # which may be glued to x and y
_GLUED_XY = re.compile(rf"(?i)\b(?:({_XY_STEM})([xy])|([xy])({_XY_STEM}))(?![a-z])")
_SHORTEST_GLUED = 3  # `startlat` has an axis word in it, but `extra` and `day` have none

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


class Axis(NamedTuple):
    at: int
    is_latitude: bool
    family: int
    stem: tuple[str, ...]
    glued: bool  # to its stem, so that only a partner shows it to be an axis word


class LatLon(NamedTuple):
    rank: int
    latitude: int
    longitude: int


def find_pairs(names: Sequence[str]) -> list[LatLon]:
    """The latitudes and longitudes that belong together, likeliest first."""
    axes = [axis for axis in _axes(names) if not _describes_a_place(names[axis.at], axis.stem)]
    ranks: dict[tuple[int, int], int] = {}
    partners = defaultdict(list)
    for across in (axis for axis in axes if not axis.is_latitude):
        partners[across.family, across.stem].append(across.at)
    for up in (axis for axis in axes if axis.is_latitude):
        rank = _FAMILIES[up.family][3] if up.stem else _FAMILIES[up.family][2]
        for at in partners[up.family, up.stem]:
            if rank is not None and at != up.at:
                ranks[up.at, at] = min(rank, ranks.get((up.at, at), rank))
    return sorted(LatLon(rank, *places) for places, rank in ranks.items())


def latitude_first(names: Sequence[str], *, chosen: bool) -> list[int]:
    """The positions of the two. `chosen` says that the caller picked these columns, in order."""
    if (found := _by_names(names, chosen)) is None:
        raise ValueError(
            f"Cannot tell which of {list(names)[:40]} are the latitude and the longitude. Choose "
            "the two, latitude first, as in columns=['lat', 'lon']."
        )
    if not chosen and (signs := list(filter(_is_hemisphere, names))):
        raise ValueError(
            f"The hemisphere may be given apart from the latitude and the longitude, in {signs}. "
            "Make the southern and western values negative. If they have their signs already, "
            f"say so with columns={[names[at] for at in found]}."
        )
    return found


def _by_names(names: Sequence[str], chosen: bool) -> list[int] | None:
    pairs = find_pairs(names)
    if len(pairs) == 1 or (pairs and pairs[0].rank < min(pairs[1].rank, 2)):
        return list(pairs[0][1:])
    if len(names) != 2:
        return None
    # `lat` means latitude wherever it stands, but a lone `b` or `de` means nothing.
    axes = [a for a in _axes(names) if not a.glued and a.family < (1 if a.stem else 3)]
    if not chosen:
        axes = [axis for axis in axes if not _describes_a_place(names[axis.at], axis.stem)]
    ups, acrosses = ({a.at for a in axes if a.is_latitude == up} for up in (True, False))
    if len(ups) == len(acrosses) == 1 and ups != acrosses:
        return [*ups, *acrosses]
    if chosen or all(map(str.isdigit, names)):
        return [1, 0] if ups == {1} or acrosses == {0} else [0, 1]
    return None


def place_first(names: Sequence[str], *, chosen: bool) -> list[int]:
    """The positions of the two, and then of all the others."""
    in_order = chosen or all(map(str.isdigit, names))
    # Of columns in the caller's order it is the first two, unless the names say otherwise.
    is_first = in_order and (find_pairs(names[:2]) or not find_pairs(names))
    place = (
        latitude_first(names[:2], chosen=True) if is_first else latitude_first(names, chosen=chosen)
    )
    return [*place, *(at for at in range(len(names)) if at not in place)]


def _words(name: str) -> list[str]:
    plain = re.sub(r"(?i)right[ _]ascension", "rightascension", _FRAME.sub(" ", name))
    plain = _GLUED_XY.sub(r"\1\3 \2\4", plain)
    return [word.lower() for word in _WORD.findall(plain) if word.lower() not in _UNITS]


def _axes(names: Sequence[str]) -> Iterator[Axis]:
    spellings = [
        (spelling, side == 0, number)
        for number, family in enumerate(_FAMILIES)
        for side, words in enumerate(family[:2])
        for spelling in words.split()
    ]
    for at, name in enumerate(names):
        words = _words(name)
        for (place, word), (spelling, is_latitude, family) in itertools.product(
            enumerate(words), spellings
        ):
            if word == spelling or len(spelling) >= _SHORTEST_GLUED or spelling == "ra":
                for rest in {word.removeprefix(spelling), word.removesuffix(spelling)} - {word}:
                    stem = (*words[:place], rest, *words[place + 1 :])
                    stem = tuple(part for part in stem if part and part not in _UNITS)
                    yield Axis(at, is_latitude, family, stem, glued=bool(rest))


def _describes_a_place(name: str, stem: Sequence[str]) -> bool:
    """Whether a name is that of a coordinate's error, index or the like. VizieR's start `e_`."""
    return name.startswith("e_") or any(map(_NOT_A_PLACE.fullmatch, stem))


def _is_hemisphere(name: str) -> bool:
    if _HEMISPHERE.fullmatch(name.strip()):
        return True
    stems = [axis.stem for axis in _axes([name]) if axis.family < 2]
    return any(_SIDE.fullmatch(word) for stem in stems for word in stem)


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
