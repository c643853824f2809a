"""Dates and durations as features, which count in seconds.

In seconds since 1970, float64 would round today's times to a quarter of a microsecond. So times
count from an *origin*: the midnight, in UTC, before the earliest of them. In another
CF calendar, the origin lies as many days after that calendar's 1970-01-01 as it does after ours.
"""

from __future__ import annotations

import sys
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

NUMBER, TIME, DURATION = "number", "time", "duration"
EPOCH = "1970-01-01"

_SECOND = np.timedelta64(1, "s")
_CF_UNITS = f"microseconds since {EPOCH}"
_OF_DTYPES = {"M": TIME, "m": DURATION}
_OF_OBJECTS = dict.fromkeys(("date", "datetime", "datetime64"), TIME)
_OF_OBJECTS |= dict.fromkeys(("timedelta", "timedelta64"), DURATION)


def kind_of(values: Any) -> str:
    """Of an array or a column. Whatever is neither a time nor a duration should be a number."""
    if isinstance(values, pd.Series | np.ndarray) and pd.api.types.is_object_dtype(values):
        if calendar_of(values):
            return TIME
        return _OF_OBJECTS.get(pd.api.types.infer_dtype(values[~pd.isna(values)]), NUMBER)
    return _OF_DTYPES.get(values.dtype.kind, NUMBER)


def calendar_of(values: Any) -> str | None:
    """The CF calendar of an array or a column of cftime's dates, and None for anything else."""
    if "cftime" not in sys.modules or not pd.api.types.is_object_dtype(values):
        return None
    first = first_present(np.asarray(values))
    return first.calendar if isinstance(first, sys.modules["cftime"].datetime) else None


def first_present(values: np.ndarray) -> Any:
    """The first object that is not missing, or None."""
    return next((value for value in values.flat if pd.isna(value) is not True), None)


def as_time_like(text: str, others: np.ndarray) -> Any:
    """The time or the duration that the text gives, of the same kind as the others."""
    if calendar := calendar_of(others):
        return xr.date_range(text, periods=1, calendar=calendar, use_cftime=True)[0]
    return (pd.Timedelta if others.dtype.kind == "m" else pd.Timestamp)(text).to_numpy()


def in_seconds(values: np.ndarray, origin: str) -> np.ndarray:
    """Of datetime64 or timedelta64 in any unit, with NaN for NaT."""
    if values.dtype.kind == "m":
        return values / _SECOND
    whole = values.astype("M8[s]")  # apart from the fraction, so that no unit overflows
    return (whole - np.datetime64(origin, "s")) / _SECOND + (values - whole) / _SECOND


def column_in_seconds(column: pd.Series, kind: str, origin: str) -> np.ndarray:
    """A time without a zone is taken to be in UTC."""
    if column.isna().all():
        return np.full(len(column), np.nan)
    if kind_of(column) != kind:
        raise TypeError(
            f"Column {column.name!r} starts with {kind}s, but holds other values too (dtype "
            f"{column.dtype}). Convert it with pandas.to_datetime or pandas.to_timedelta."
        )
    if calendar := calendar_of(column):
        codes, dates = pd.factorize(column)
        counted = sys.modules["cftime"].date2num(dates.to_numpy(), _CF_UNITS, calendar)
        return in_seconds(np.append(counted.astype("M8[us]"), np.datetime64("NaT"))[codes], origin)
    if isinstance(column.dtype, pd.ArrowDtype):
        return in_seconds(column.array.__arrow_array__().to_numpy(), origin)
    if kind == DURATION:
        return in_seconds(pd.to_timedelta(column).to_numpy(), origin)
    if column.dtype.kind == "O":
        column = pd.to_datetime(column, utc=True)
    return in_seconds((column.dt.tz_convert(None) if column.dt.tz else column).to_numpy(), origin)


def origin_of(since_epoch: Iterable[Any]) -> str:
    """From NumPy or Dask arrays of seconds. It is the same for any order or chunks of the rows."""
    least = (np.where(np.isnan(each), np.inf, each).min() for each in since_epoch if each.size)
    earliest = min(map(float, least), default=np.inf)
    return EPOCH if earliest == np.inf else str(np.datetime64(int(earliest // 86_400), "D"))


def from_seconds(
    seconds: np.ndarray, kind: str, origin: str, calendar: str | None = None
) -> np.ndarray:
    """The reverse of `in_seconds`, to the microsecond."""
    durations = np.rint(np.asarray(seconds) * 1e6).astype("m8[us]")
    if kind == DURATION:
        return durations
    times = np.datetime64(origin, "us") + durations
    if calendar is None:
        return times
    import cftime

    return cftime.num2date(times.astype(np.int64), _CF_UNITS, calendar)
