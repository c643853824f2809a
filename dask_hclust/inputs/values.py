"""A column as numbers, whichever way its cells hold them. Dates and durations become seconds.

In seconds since 1970, float64 would round today's times to a quarter of a microsecond. So times
count from an *origin*: the midnight, in UTC, before the earliest of them. In another CF calendar,
the origin lies as many days after that calendar's 1970-01-01 as it does after ours.
"""

from __future__ import annotations

import decimal
import numbers
import sys
from collections.abc import Iterable
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from dask_hclust.inputs.limits import require_exact, require_real, too_large

_NUMBERS = (numbers.Real, decimal.Decimal, np.bool_)
_SEQUENCES = (np.ndarray, list, tuple)

NUMBER, TIME, DURATION = "number", "time", "duration"
EPOCH = "1970-01-01"

_SECOND = np.timedelta64(1, "s")
_CF_UNITS = f"microseconds since {EPOCH}"
_OF_DTYPES = {"M": TIME, "m": DURATION}
_OF_OBJECTS = dict.fromkeys(("date", "datetime", "datetime64"), TIME)
_OF_OBJECTS |= dict.fromkeys(("timedelta", "timedelta64"), DURATION)


def parts_of(sample: pd.Series) -> list[str] | None:
    """The names of the numbers in each cell, if a cell holds several."""
    if not (sample.dtype.kind == "O" and len(present := sample.dropna())):
        return None
    if sample.dtype.name == "geometry" and not (is_empty := present.array.is_empty).all():
        present = present[~is_empty]
    cell = present.iloc[0]
    if sample.dtype.name == "geometry":
        return list("xyz" if cell.has_z else "xy") if cell.geom_type == "Point" else None
    if isinstance(cell, dict):
        return list(map(str, cell))
    return [str(at) for at in range(len(cell))] if isinstance(cell, _SEQUENCES) else None


def as_numbers(
    column: pd.Series,
    parts: list[str] | None,
    taken: list[int],
    first_row: int,
    subject: str = "",
    ignore_z: bool = False,
) -> np.ndarray:
    """Rows by the parts `taken`, or by one for plain cells. What is missing becomes NaN."""
    subject = subject or f"Column {column.name!r}"
    if parts is None:
        return _scalars(column, subject, first_row)[:, None]
    if column.dtype.name == "geometry":
        values = _coordinates(column, subject, first_row)
        if not ignore_z and len(taken) == len(parts):
            _require_z(column, "z" in parts, subject, first_row)
    elif parts[0] == "0":
        values = _vectors(column, len(parts), subject, first_row)
    else:
        fields = (_field(column, parts[at]) for at in taken)
        return np.column_stack([_scalars(field, subject, first_row) for field in fields])
    return values if taken == list(range(values.shape[1])) else values[:, taken]


def from_objects(cells: np.ndarray, subject: str, first_row: int = 0) -> np.ndarray:
    """Python numbers of any class as float64. Text is refused even where it spells a number."""
    flat = cells.ravel()
    missing = pd.isna(flat)
    if not all(issubclass(kind, _NUMBERS) for kind in set(map(type, flat[~missing]))):
        _refuse_cell(cells, subject, first_row)
    values = np.where(missing, np.nan, flat).astype(np.float64)
    for cell in flat[(np.abs(values) >= 2**53) & np.isfinite(values)]:
        if cell == int(cell) and int(cell) != int(float(cell)):
            raise too_large(int(cell), subject)
    return values.reshape(cells.shape)


def _scalars(column: pd.Series, subject: str, first_row: int) -> np.ndarray:
    dtype = column.dtype
    if isinstance(dtype, pd.SparseDtype):
        raise TypeError(f"{subject} is sparse; make it dense with .sparse.to_dense().")
    if isinstance(dtype, pd.ArrowDtype) and dtype.name.startswith("decimal"):
        # Arrow's direct cast can be an ulp off the float that the digits spell.
        values = _arrow(column).cast("string").cast("double").to_numpy(zero_copy_only=False)
        from_objects(column[np.abs(values) >= 2**53].to_numpy(object), subject)  # refuses rounding
        return values
    if pd.api.types.is_object_dtype(dtype) or dtype.name == "null[pyarrow]":
        return from_objects(column.to_numpy(object), subject, first_row)
    if pd.api.types.is_string_dtype(dtype) and column.notna().any():
        _refuse_cell(column.to_numpy(object), subject, first_row)
    if dtype.name == "geometry":
        _coordinates(column, subject, first_row)  # names a cell that is not a point
    require_real(dtype, subject)
    plain = getattr(dtype, "numpy_dtype", dtype)
    if plain.kind == "f":
        return column.to_numpy(plain, na_value=np.nan)
    require_exact(whole := (column.dropna() if column.hasnans else column).to_numpy(plain), subject)
    return whole if len(whole) == len(column) else column.to_numpy(np.float64, na_value=np.nan)


def _refuse_cell(cells: np.ndarray, subject: str, first_row: int) -> NoReturn:
    """Name the first cell that does not even spell a number, or else the first that only does."""
    flat = cells.ravel()
    present = np.flatnonzero(~pd.isna(flat))
    bad = (int(at) for at in present if not isinstance(flat[at], _NUMBERS))
    at = first = next(bad)
    while at >= 0 and _spells_a_number(flat[at]):
        at = next(bad, -1)
    remedy = "Correct the cell, or choose other features with columns=[...]."
    if at < 0:
        at, remedy = first, "Convert it to numbers, or choose other features with columns=[...]."
    if str(flat[at]).startswith("[") and isinstance(flat[at], str):
        remedy += " In Python, Dask makes text of vectors unless 'dataframe.convert-string' is off."
    found = "text" if isinstance(flat[at], str | bytes) else f"a {type(flat[at]).__name__}"
    raise TypeError(
        f"{subject} holds {found}, not a real number: row "
        f"{first_row + at // (cells.size // len(cells))} has {flat[at]!r:.60}. {remedy}"
    )


def _spells_a_number(cell: Any) -> bool:
    try:
        float(cell)
    except (TypeError, ValueError):
        return False
    return True


def _arrow(column: pd.Series) -> Any:
    return column.array.__arrow_array__().combine_chunks()


def _field(column: pd.Series, name: str) -> pd.Series:
    if isinstance(column.dtype, pd.ArrowDtype):
        return column.struct.field(name)
    return column.map(lambda cell: cell.get(name), na_action="ignore")


def _vectors(column: pd.Series, width: int, subject: str, first_row: int) -> np.ndarray:
    present = column.notna().to_numpy()
    cells = column[present]
    if is_arrow := isinstance(column.dtype, pd.ArrowDtype):
        lengths = _arrow(cells).value_lengths().to_numpy()
    else:
        lengths = np.array([len(cell) if isinstance(cell, _SEQUENCES) else -1 for cell in cells])
    if (odd := lengths != width).any():
        row = first_row + np.flatnonzero(present)[odd.argmax()]
        raise ValueError(
            f"{subject} holds vectors of {width} numbers, but row {row} has "
            f"{cells.iloc[odd.argmax()]!r:.60}. Give every vector the same length."
        )
    if is_arrow:
        flat = pd.Series(pd.arrays.ArrowExtensionArray(_arrow(cells).flatten()))
        values = _scalars(flat, subject, first_row * width).reshape(-1, width)
    else:
        values = np.array(list(cells)).reshape(len(cells), width)
        if values.dtype.kind not in "biuf":
            values = from_objects(np.array(list(cells), object), subject, first_row)
    require_exact(values, subject)
    if present.all():
        return values
    filled = np.full((len(column), width), np.nan, np.result_type(values, np.float32))
    filled[present] = values
    return filled


def _coordinates(column: pd.Series, subject: str, first_row: int) -> np.ndarray:
    import shapely

    shapes = np.asarray(column.array)
    shapes = np.where(shapely.is_empty(shapes), None, shapes)  # type: ignore[call-overload]
    if (other := shapely.get_type_id(shapes) > shapely.GeometryType.POINT).any():
        raise TypeError(
            f"{subject} must hold points, but row {first_row + other.argmax()} has a "
            f"{shapes[other.argmax()].geom_type}. Take each shape's centroid first, or choose "
            "other features with columns=[...]."
        )
    return np.column_stack([get(shapes) for get in (shapely.get_x, shapely.get_y, shapely.get_z)])


def _require_z(column: pd.Series, has_z: bool, subject: str, first_row: int) -> None:
    shapes = column.array
    if (odd := (shapes.has_z != has_z) & ~(shapes.is_empty | shapes.isna())).any():
        raise ValueError(
            f"{subject} holds points with and without a z, as at row {first_row + odd.argmax()}. "
            "Give all of them the same axes, with .force_2d() or .force_3d()."
        )


def as_plain(column: Any) -> np.ndarray:
    """A column of any kind as a flat array: of numbers, of times in UTC, or else of objects.

    What is missing becomes NaN or NaT.
    """
    if np.ma.is_masked(column):
        column = np.where(column.mask, np.nan, column.data)
    if isinstance(column, np.ndarray):
        if column.dtype.kind != "O":
            return np.asarray(column).ravel()
        column = pd.Series(column.ravel(), dtype=object)
    column = column if isinstance(column, pd.Series) else pd.Series(column)
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "iufmM":
        return column.array.__arrow_array__().to_numpy()
    if column.dtype.kind in "mM":
        return without_zone(column)
    if column.dtype.kind in "biu" and column.hasnans:
        return column.to_numpy(float, na_value=np.nan)
    if column.dtype.kind in "biuf":
        return np.asarray(column)
    if column.dtype == object and pd.api.types.infer_dtype(column, skipna=False) == "string":
        return column.to_numpy()
    codes, distinct = pd.factorize(column)
    found = pd.Series(np.asarray(distinct, object), dtype=object)
    if kind_of(found) == TIME and not calendar_of(found):
        found = pd.to_datetime(found, utc=True)
    elif not isinstance(next(iter(found), ""), str):
        found = found.infer_objects()
    return pd.api.extensions.take(without_zone(found), codes, allow_fill=True)


def kind_of(values: Any) -> str:
    """TIME or DURATION if an array or a column holds such, and NUMBER for anything else."""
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
    """Seconds since the origin for datetime64, or those of timedelta64, with NaN for NaT."""
    if values.dtype.kind == "m":
        return values / _SECOND
    whole = values.astype("M8[s]")  # apart from the fraction, so that no unit overflows
    return (whole - np.datetime64(origin, "s")) / _SECOND + (values - whole) / _SECOND


def column_in_seconds(column: pd.Series, kind: str, origin: str) -> np.ndarray:
    """As `in_seconds`, for times of any type. One without a zone is taken to be in UTC."""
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
    return in_seconds(without_zone(column), origin)


def without_zone(column: pd.Series) -> np.ndarray:
    """The column's values. Times with a zone become NumPy's, in UTC."""
    return (column.dt.tz_convert(None) if getattr(column.dtype, "tz", None) else column).to_numpy()


def origin_of(since_epoch: Iterable[Any]) -> str:
    """The day of the earliest time among NumPy or Dask arrays of seconds since 1970."""
    earliest = np.inf
    for seconds in since_epoch:
        if not isinstance(seconds, np.ndarray):
            seconds = seconds.map_blocks(_least, chunks=(1,) * seconds.ndim, dtype=float).compute()
        earliest = min(earliest, _least(seconds).item())
    return EPOCH if earliest == np.inf else str(np.datetime64(int(earliest // 86_400), "D"))


def _least(values: np.ndarray) -> np.ndarray:
    return np.fmin.reduce(values, axis=None, initial=np.inf, keepdims=True)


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
