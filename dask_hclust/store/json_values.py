"""Python values as strict JSON and back, without pickle: opening a store must run no code.

None, booleans, integers, finite floats, strings and lists stand for themselves. Anything else
is an object `{"type": ..., "value": ...}`.
"""

from __future__ import annotations

import contextlib
import datetime as dt
import decimal
import math
import pathlib
import uuid
import zoneinfo
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

MOST_DEPTH = 64
_NESTS = (list, tuple, set, frozenset, dict)


class UnsavableError(TypeError):
    """A value would not come back from a store as it went in."""


def encode(value: Any) -> Any:
    if value is None or type(value) in (bool, int, str):
        return value
    if type(value) is float and math.isfinite(value):
        return value
    if isinstance(value, list):
        return [encode(item) for item in value]
    for name, (kind, simplify, _) in _TYPES.items():
        if isinstance(value, kind):
            return {"type": name, "value": encode(simplify(value))}
    if is_cftime(value):
        fields = [*value.timetuple()[:6], value.microsecond]
        return {"type": "cftime", "value": [type(value).__name__, fields, value.calendar]}
    raise _unsavable(value)


def _unsavable(value: Any) -> UnsavableError:
    return UnsavableError(
        f"it holds a {type(value).__name__}, which would not come back as it is. Convert that to "
        "numbers, strings or dates, or drop it."
    )


def check_depth(value: Any) -> None:
    """Refuse lists, dicts and the like that are nested too deeply to be read back."""
    level = [value]
    for _ in range(MOST_DEPTH + 1):
        # By identity, or a list that holds itself twice would double at each level.
        nests = {id(each): each for each in level if isinstance(each, _NESTS)}.values()
        if not nests:
            return
        level = [
            item for each in nests for item in (each.values() if isinstance(each, dict) else each)
        ]
    raise UnsavableError(
        f"it is nested more than {MOST_DEPTH} deep, which is the limit. Flatten it, or drop it."
    )


def decode(document: Any) -> Any:
    if isinstance(document, list):
        return [decode(item) for item in document]
    if not isinstance(document, dict):
        return document
    restore = _restore_cftime if document["type"] == "cftime" else _TYPES[document["type"]][2]
    return restore(decode(document["value"]))


def is_cftime(value: Any) -> bool:
    return type(value).__module__.startswith("cftime")


def describe_dtype(dtype: np.dtype) -> Any:
    if dtype.kind == "T":
        return "|O" if hasattr(dtype, "na_object") else "T"
    return encode(dtype.descr) if dtype.names else dtype.str


def restore_dtype(description: Any) -> np.dtype:
    return np.lib.format.descr_to_dtype(decode(description))


def array_of(items: list[Any], dtype: np.dtype) -> np.ndarray:
    """A flat array of the items, in which a tuple or a list stays one element."""
    array = np.empty(len(items), dtype)
    for position, item in enumerate(items):
        array[position] = item
    return array


def _simplify_array(array: np.ndarray) -> list[Any]:
    if type(array) not in (np.ndarray, np.memmap):  # its mask or its unit would be lost
        raise _unsavable(array)
    by_item = array.dtype.hasobject or array.dtype.kind in "TUS"
    content = array.ravel().tolist() if by_item else array.tobytes()
    return [array.dtype, list(array.shape), content]


def _restore_array(parts: list[Any]) -> np.ndarray:
    dtype, shape, content = parts
    if isinstance(content, list):
        return array_of(content, dtype).reshape(shape)
    return np.frombuffer(content, dtype).reshape(shape).copy()


def _simplify_zone(zone: dt.tzinfo) -> str | float:
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if name:
        return name
    offset = zone.utcoffset(None)
    if offset is not None:
        return offset.total_seconds()
    raise UnsavableError(
        f"its time zone {zone!r} has no IANA name. Convert it to a zoneinfo.ZoneInfo, as with "
        "tz_convert('Europe/Paris')."
    )


def _restore_zone(zone: str | float) -> dt.tzinfo:
    if isinstance(zone, str):
        return zoneinfo.ZoneInfo(zone)
    return dt.timezone(dt.timedelta(seconds=zone))


def _restore_timestamp(parts: list[Any]) -> pd.Timestamp:
    instant, zone = parts
    naive = pd.Timestamp(instant)
    return naive if zone is None else naive.tz_localize("UTC").tz_convert(zone)


def _restore_datetime(parts: list[Any]) -> dt.datetime:
    moment = dt.datetime.fromisoformat(parts[0])
    return moment if parts[1] is None else moment.astimezone(parts[1])


def _restore_cftime(parts: list[Any]) -> Any:
    import cftime

    name, fields, calendar = parts
    if name.startswith("Datetime"):
        return getattr(cftime, name)(*fields)
    year, month, day, hour, minute, second, micro = fields
    return cftime.datetime(year, month, day, hour, minute, second, micro, calendar=calendar)


def _name_dtype(dtype: Any) -> str:
    # pandas reads "string[pyarrow]" as its own StringDtype.
    name = "utf8[pyarrow]" if str(dtype) == "string[pyarrow]" else str(dtype)
    with contextlib.suppress(TypeError, NotImplementedError):
        if pd.api.types.pandas_dtype(name) == dtype:
            return name
    raise UnsavableError(
        f"pandas cannot rebuild its dtype {dtype} from the name. Convert it, as with "
        "astype(object), or drop it."
    )


def string_dtype(description: dict[str, Any]) -> pd.StringDtype:
    options = {"na_value": np.nan} if description["nan"] else {}
    try:
        return pd.StringDtype(description["storage"], **options)
    except ImportError:  # Saved with pyarrow, opened without: the strings are the same.
        return pd.StringDtype("python", **options)


def as_index(column: Any, dtype: Any = None) -> pd.Index:
    """An Index of exactly this dtype: pandas would infer another from objects."""
    return pd.Index(column, dtype=dtype or column.dtype, tupleize_cols=False)


# name: (type, to a simpler value, back from it). A subclass comes before its base.
_TYPES: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "ndarray": (np.ndarray, _simplify_array, _restore_array),
    "scalar": (np.generic, np.asarray, lambda array: array[()]),
    "dtype": (np.dtype, lambda dtype: decode(describe_dtype(dtype)), np.lib.format.descr_to_dtype),
    "float": (float, float.__repr__, float),
    "int": (int, int, int),
    "str": (str, str.__str__, str),
    "complex": (complex, repr, complex),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "tuple": (tuple, list, tuple),
    "set": (set, list, set),
    "frozenset": (frozenset, list, frozenset),
    "dict": (dict, lambda mapping: [list(item) for item in mapping.items()], dict),
    "NA": (type(pd.NA), lambda _: None, lambda _: pd.NA),
    "NaT": (type(pd.NaT), lambda _: None, lambda _: pd.NaT),
    "Timestamp": (pd.Timestamp, lambda t: [t.to_datetime64(), t.tz], _restore_timestamp),
    "Timedelta": (pd.Timedelta, lambda t: t.to_timedelta64(), pd.Timedelta),
    "Period": (
        pd.Period,
        lambda period: [period.ordinal, period.freqstr],
        lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
    ),
    "Interval": (pd.Interval, lambda i: [i.left, i.right, i.closed], lambda p: pd.Interval(*p)),
    "datetime": (dt.datetime, lambda t: [t.isoformat(), t.tzinfo], _restore_datetime),
    "date": (dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "time": (dt.time, dt.time.isoformat, dt.time.fromisoformat),
    "timedelta": (
        dt.timedelta,
        lambda span: [span.days, span.seconds, span.microseconds],
        lambda parts: dt.timedelta(*parts),
    ),
    "timezone": (dt.tzinfo, _simplify_zone, _restore_zone),
    "Decimal": (decimal.Decimal, str, decimal.Decimal),
    "UUID": (uuid.UUID, str, uuid.UUID),
    "Path": (pathlib.PurePath, str, pathlib.Path),
    "Index": (pd.Index, lambda i: [np.asarray(i, object), i.dtype], lambda p: as_index(*p)),
    "CategoricalDtype": (
        pd.CategoricalDtype,
        lambda dtype: [dtype.categories, bool(dtype.ordered)],
        lambda parts: pd.CategoricalDtype(*parts),
    ),
    "ZonedDtype": (pd.DatetimeTZDtype, lambda d: [d.unit, d.tz], lambda p: pd.DatetimeTZDtype(*p)),
    "StringDtype": (
        pd.StringDtype,
        lambda dtype: {"storage": dtype.storage, "nan": dtype.na_value is not pd.NA},
        string_dtype,
    ),
    "ExtensionDtype": (pd.api.extensions.ExtensionDtype, _name_dtype, pd.api.types.pandas_dtype),
}
