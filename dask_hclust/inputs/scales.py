"""``scale``: one divisor for each feature, from numbers, durations or the points' own spread."""

from __future__ import annotations

import contextlib
import datetime
import math
import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_hclust.inputs.columns import Names, listed, whole_of
from dask_hclust.inputs.deviations import standard_deviations
from dask_hclust.inputs.points import Points, Reading
from dask_hclust.inputs.times import NUMBER
from dask_hclust.inputs.units import require_one_unit
from dask_hclust.metrics import PRECOMPUTED, Metric

STD = "std"


def with_scale(metric: Metric, scale: Any, points: Points) -> Metric:
    """The metric that divides these points as the option asks."""
    if scale is None:
        require_one_unit(points, metric, ())
        return metric
    _require_scalable(metric)
    reading, n_features = points.reading, points.n_features
    names = reading.features or tuple(map(str, reading.input_positions or range(n_features)))
    kinds = reading.feature_kinds or (NUMBER,) * n_features
    given = _by_feature(scale, names, reading, metric)
    require_one_unit(points, metric, given)
    for at in (at for at, kind in enumerate(kinds) if kind != NUMBER and at not in given):
        if not metric.takes_times:
            raise TypeError(
                f"Feature {names[at]!r} holds {kinds[at]}s, and scale does not say how long one "
                f"unit of distance is. Add it, as in scale={{{names[at]!r}: '5min'}}, or choose "
                "other features with columns=[...]."
            )
    divisors = [_divisor(given.get(at, 1.0), names[at], kinds[at]) for at in range(n_features)]
    if metric.spherical and divisors[0] != divisors[1]:
        raise ValueError(
            f"metric='earth' turns {names[0]!r} and {names[1]!r} into metres, so they share one "
            "divisor. Leave both out of scale, or give both the same, such as 1000 for kilometres."
        )
    if None in divisors and points.groups is not None:
        raise ValueError(
            "scale='std' cannot be combined with by, as it could mean all rows or each group's. "
            "Pass the divisors, as in scale=frame[features].std(), or divide each group's rows by "
            "their own deviations first."
        )
    if None in divisors:
        spreads = standard_deviations(points, metric).tolist()
        divisors = [own or spread or 1.0 for own, spread in zip(divisors, spreads, strict=True)]
    return metric.with_scale(divisors)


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
    """As in `columns`, a name covers the parts of a vector, and a number counts input columns."""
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
    """None stands for the standard deviation."""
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
