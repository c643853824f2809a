"""``scale``: one divisor for each feature, from numbers, durations or the points' own spread."""

from __future__ import annotations

import contextlib
import datetime
import math
import numbers
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
import xarray as xr

from dask_hclust.blocks.chunks import BLOCK_VALUES, unique_name
from dask_hclust.blocks.dask_private import delayed_blocks
from dask_hclust.inputs.by_row import require_one_each
from dask_hclust.inputs.columns import Names, listed, whole_of
from dask_hclust.inputs.geographic import METRES, SECONDS
from dask_hclust.inputs.points import Points, Reading, counted
from dask_hclust.inputs.values import NUMBER
from dask_hclust.metrics import PRECOMPUTED, Metric

STD = "std"
_AXIS = re.compile(r"(?i)(.*\[)?[xyz]\]?")
_RATE = re.compile(
    r"(?P<amount>.+?)(?: per |/) ?(?P<length>[1-9]\d*(?:\.\d+)?|0\.\d*[1-9])? ?(?P<unit>k?m)"
)


def with_scale(metric: Metric, scale: Any, points: Points, are_named: bool = True) -> Metric:
    """The metric that divides these points as the option asks. `columns` may have named them."""
    if scale is None:
        _require_one_unit(points, metric, ())
        _require_meant(points, metric, (), are_named)
        return metric
    _require_scalable(metric)
    reading, n_features = points.reading, points.n_features
    names = reading.features or tuple(map(str, reading.input_positions or range(n_features)))
    kinds = reading.feature_kinds or (NUMBER,) * n_features
    given = _by_feature(scale, names, reading, metric)
    _require_one_unit(points, metric, given)
    for at in (at for at, kind in enumerate(kinds) if kind != NUMBER and at not in given):
        if not metric.takes_times:
            raise TypeError(
                f"Feature {names[at]!r} holds {kinds[at]}s, and scale does not say how long one "
                f"unit of distance is. Add it, as in scale={{{names[at]!r}: '5min'}}, or choose "
                "other features with columns=[...]."
            )
    divisors = _divisors(given, names, kinds, metric)
    _require_meant(points, metric, given, are_named)
    if None in divisors and points.groups is not None:
        raise ValueError(
            "scale='std' cannot be combined with by, as it could mean all rows or each group's. "
            "Give each feature's divisor, or divide each group's rows by their own deviations "
            "first. In Python, scale=frame[features].std() gives those of all rows."
        )
    if None in divisors:
        spreads = _standard_deviations(points, metric).tolist()
        divisors = [own or spread or 1.0 for own, spread in zip(divisors, spreads, strict=True)]
    return metric.with_scale(divisors)


def _divisors(
    given: dict[int, Any], names: Sequence[str], kinds: Sequence[str], metric: Metric
) -> list[float | None]:
    """A number for each feature, or None where it is to be the standard deviation."""
    divisors: list[float | None] = []
    for at, (name, kind) in enumerate(zip(names, kinds, strict=True)):
        value = given.get(at, 1.0)
        rate = _RATE.fullmatch(value) if isinstance(value, str) else None
        divisor = _divisor(_amount(rate) if rate else value, name, kind)
        if rate:
            if not (metric.takes_times and at >= 2 and divisor and (of_place := divisors[0])):
                raise ValueError(
                    f"The scale of {name!r} is a rate, {value!r}, which is for the further "
                    "features of metric='earth', and not beside 'std'. Give a plain divisor."
                )
            metres = float(rate["length"] or 1) * (1000 if rate["unit"] == "km" else 1)
            divisor = divisor * of_place / metres
        divisors.append(divisor)
    if metric.spherical and divisors[0] != divisors[1]:
        raise ValueError(
            f"metric='earth' turns {names[0]!r} and {names[1]!r} into metres, so they share one "
            "divisor. Leave both out of scale, or give both the same, such as 1000 for kilometres."
        )
    return divisors


def _require_meant(
    points: Points, metric: Metric, scaled: Collection[int], are_named: bool
) -> None:
    """Under "earth", refuse a column that would count as metres only because it is there."""
    if are_named or not metric.takes_times:
        return
    reading, n_features = points.reading, points.n_features
    names: Sequence[Any] = reading.features or reading.input_positions or range(n_features)
    for at, kind in enumerate(reading.feature_kinds or (NUMBER,) * n_features):
        is_height = str(names[at]).endswith("[z]") or (names[at] == "z" and points.crs is not None)
        if at > 1 and at not in scaled and kind == NUMBER and not is_height:
            others = [name for name in names if name != names[at]]
            raise ValueError(
                f"metric='earth' would take column {names[at]!r} as metres. Leave it out, as in "
                f"columns={others[:40]}, or say how much of it is as far as a metre, as in "
                f"scale={{{names[at]!r}: 1}}."
            )


def _amount(rate: re.Match[str]) -> Any:
    with contextlib.suppress(ValueError):
        return float(rate["amount"])
    return rate["amount"]


def _require_scalable(metric: Metric) -> None:
    if metric.name == PRECOMPUTED:
        raise ValueError(
            "scale cannot be combined with metric='precomputed', whose input has no features. "
            "Scale the points before you measure them."
        )
    if metric.spherical and not metric.takes_times:
        raise ValueError(
            f"scale cannot be combined with metric={metric.name!r}, which measures only the "
            "place. For a place with a time or a height, use metric='earth'."
        )


def _by_feature(
    scale: Any, names: tuple[str, ...], reading: Reading, metric: Metric
) -> dict[int, Any]:
    """What the option gives for each feature that it covers."""
    if isinstance(scale, xr.Dataset):  # such as `dataset.std()`
        scale = {name: array.values[()] for name, array in scale.data_vars.items()}
    if isinstance(scale, Mapping | pd.Series):
        return dict(_by_name(scale, names, reading))
    if isinstance(scale, str) and scale == STD:
        return dict.fromkeys(range(len(names)), STD)
    if isinstance(scale, str | set | frozenset) or not np.iterable(scale):
        raise TypeError(
            f"scale must be 'std', a divisor for each feature, or a dict of them by name, such as "
            f"{{{names[-1]!r}: 2.0}}, not {scale!r}."
        )
    values = list(np.asarray(scale) if hasattr(scale, "__array__") else scale)
    if len(values) != len(names):
        raise ValueError(
            f"scale has {len(values)} divisors for the {len(names)} features {listed(names)}. Give "
            "one for each, or a dict by name."
        )
    if metric.spherical and _place_was_moved(reading):
        raise ValueError(
            f"metric='earth' puts the features in the order {listed(names)}, which is not that of "
            f"the input. Give scale by name, as in {{{names[-1]!r}: 2.0}}."
        )
    return dict(enumerate(values))


def _by_name(scale: Any, names: tuple[str, ...], reading: Reading) -> Iterator[tuple[int, Any]]:
    """Each feature that the mapping covers, with its value.

    As in `columns`, a name covers the parts of a vector, and a number counts the input's columns.
    """
    inputs = reading.input_positions or range(len(names))
    by_number: dict[Any, int] = {str(number): at for at, number in enumerate(inputs)}
    known, exact = Names(names), set(names)
    for key, value in scale.items():
        if str(key) in exact or not str(key).lstrip("-").isdecimal():
            found = known.matching(str(key))
        else:
            found = [by_number[str(key)]] if str(key) in by_number else []
        if not found:
            raise ValueError(
                f"scale names {key!r}, but the features are {listed(names)}. Correct the name, or "
                "make it a feature with columns=[...]."
            )
        yield from ((at, value) for at in found)


def _place_was_moved(reading: Reading) -> bool:
    """Whether other features came before the latitude or the longitude."""
    positions = reading.input_positions or ()
    if reading.columns is None:
        return max(positions[:2], default=0) > min(positions[2:], default=math.inf)
    place, first = (reading.features or ())[:2], reading.columns[0]
    return bool(place) and not (
        all(whole_of(name) == first for name in place)
        or {*reading.columns[:2]} <= {*place, *(positions[:2] or (0, 1))}
    )


def _divisor(value: Any, name: str, kind: str) -> float | None:
    """One value of the option as a number, or None for the standard deviation."""
    if isinstance(value, str) and value == STD:
        return None
    divisor = _seconds(value) if kind != NUMBER else None
    if isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64):
        divisor = float(value)
    if divisor is None:
        other = f"as {name!r} holds no times" if kind == NUMBER else "or a duration such as '5min'"
        raise TypeError(f"The scale of {name!r} must be a number or 'std', {other}, not {value!r}.")
    if not 0 < divisor < math.inf:
        raise ValueError(
            f"The scale of {name!r} must be finite and above 0, not {value}. To leave a feature "
            "out, choose the others with columns=[...]."
        )
    return divisor


def _seconds(value: Any) -> float | None:
    # Text without a unit would be taken for nanoseconds.
    is_text = isinstance(value, str) and any(sign.isalpha() or sign == ":" for sign in value)
    if is_text or isinstance(value, datetime.timedelta | np.timedelta64 | pd.offsets.Tick):
        with contextlib.suppress(ValueError):
            return pd.Timedelta(value) / pd.Timedelta(seconds=1)
    return None


class _Moments(NamedTuple):
    """The weight, means and deviations of rows. Features lie along the first axis."""

    weight: Any
    mean: np.ndarray
    deviation: np.ndarray


def _standard_deviations(points: Points, metric: Metric) -> np.ndarray:
    """The standard deviation of each feature, over the usable rows.

    It divides by n and not by n - 1, so that a weight of 2 is two equal rows.
    The rows are summed in runs of a fixed length, so the bits are the same for any chunks.
    Latitude and longitude both get that of the place, in metres along one direction.
    """
    matrix = counted(points.matrix) if points.sparse is None else points.sparse
    n_rows, weights = matrix.shape[0], points.weights
    require_one_each(weights, n_rows)
    weights = points.chosen if weights is None else weights  # which are 0 for the other rows
    step = max(BLOCK_VALUES // 4 // matrix.shape[1], 1)
    starts, of_run = range(0, n_rows, step), partial(_of_run, metric)
    measure = dask.delayed(of_run, name=unique_name("deviations")) if points.lazy else of_run

    def runs(array: Any) -> Any:
        if array is None:
            return [None] * len(starts)
        if dask.is_dask_collection(array) and n_rows:
            return delayed_blocks(array.rechunk({0: step}, method="tasks"))
        return (array[start : start + step] for start in starts)

    found = list(map(measure, runs(matrix), runs(weights), starts))
    if not (found := list(filter(None, dask.compute(*found) if points.lazy else found))):
        return np.zeros(matrix.shape[1])  # the fit says why there are no rows
    deviation = _pooled(_Moments(*(np.stack(each, -1) for each in zip(*found, strict=True))))[2]
    if not metric.spherical:
        return deviation
    return np.r_[[np.sqrt(np.square(deviation[:3]).sum() / 2)] * 2, deviation[3:]]


def _of_run(metric: Metric, block: Any, weights: np.ndarray | None, first: int) -> _Moments | None:
    block = block.toarray() if hasattr(block, "toarray") else block
    values = np.ma.filled(block.astype(np.float64), np.nan)
    weights = np.ones(len(values)) if weights is None else weights * 1
    usable = np.isfinite(values).all(axis=1) & (weights > 0)
    if metric.keeps_zeros:  # then no divisor changes which rows it cannot measure
        usable[metric.undefined_rows(values)] = False
    if not len(rows := np.flatnonzero(usable)):
        return None
    values = metric.embed(values[rows], (first + rows).item) if metric.spherical else values[rows]
    return _pooled(_Moments(weights[rows], np.ascontiguousarray(values.T), np.zeros((1, 1))))


def _pooled(parts: _Moments) -> _Moments:
    total = parts.weight.sum()
    shares, first = parts.weight / total, parts.mean[:, :1]
    gaps = parts.mean - first  # so that a constant has no deviation at all
    shift = (gaps * shares).sum(axis=1, keepdims=True)
    gaps -= shift
    # In units of the widest gap, no square overflows or vanishes.
    unit = np.maximum(np.abs(gaps), parts.deviation).max(axis=1, keepdims=True)
    unit[unit == 0] = 1
    squares = np.square(gaps / unit) + np.square(parts.deviation / unit)
    deviation = unit[:, 0] * np.sqrt((squares * shares).sum(axis=1))
    return _Moments(total, (first + shift)[:, 0], deviation)


def _require_one_unit(points: Points, metric: Metric, scaled: Collection[int]) -> None:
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
