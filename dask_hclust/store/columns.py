"""pandas extension arrays as plain NumPy arrays and a JSON description, and back."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from dask_hclust.execution.alerts import warn
from dask_hclust.store import values
from dask_hclust.store.group import GroupWriter

_MASKED = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)


def add_column(writer: GroupWriter, name: str, column: Any) -> dict[str, Any]:
    """Queue a NumPy array, an extension array or an Index, and describe how to restore it."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype):
        return {"kind": "array", "path": writer.add(name, np.asarray(column))}
    column = pd.array(column, copy=False)

    def split(kind: str, parts: dict[str, Any], **details: Any) -> dict[str, Any]:
        added = {part: add_column(writer, f"{name}.{part}", data) for part, data in parts.items()}
        return {"kind": kind, "parts": added, **details}

    if isinstance(dtype, pd.CategoricalDtype):
        parts = {"codes": column.codes, "categories": column.categories}
        return split("categorical", parts, ordered=bool(dtype.ordered))
    if isinstance(dtype, pd.DatetimeTZDtype):
        return split("zoned", {"utc": column.tz_convert(None)}, zone=values.encode(dtype.tz))
    if isinstance(dtype, pd.PeriodDtype):
        return split("period", {"ordinals": column.asi8}, dtype=str(dtype))
    if isinstance(dtype, pd.IntervalDtype):
        return split("interval", {"left": column.left, "right": column.right}, closed=dtype.closed)
    if isinstance(column, _MASKED):
        filled = column.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return split("masked", {"values": filled, "missing": column.isna()})
    if isinstance(dtype, pd.StringDtype):
        parts = {"values": column.to_numpy(object, na_value=""), "missing": column.isna()}
        return split("string", parts, dtype=describe_string_dtype(dtype))
    objects = values.array_of(list(column), np.dtype(object))
    return split("extension", {"values": objects}, dtype=_name_of(dtype))


def _name_of(dtype: Any) -> str:
    # pandas reads "string[pyarrow]" as its own StringDtype.
    name = "utf8[pyarrow]" if str(dtype) == "string[pyarrow]" else str(dtype)
    try:
        if pd.api.types.pandas_dtype(name) == dtype:
            return name
    except (TypeError, NotImplementedError):
        pass
    warn(
        f"pandas cannot rebuild the dtype {dtype} from its name, so the coordinate is saved with "
        "dtype object."
    )
    return "object"


def load_column(description: dict[str, Any], load: Callable[[str], np.ndarray]) -> Any:
    kind = description["kind"]
    if kind == "array":
        return load(description["path"])
    parts = {part: load_column(inner, load) for part, inner in description["parts"].items()}
    if kind == "categorical":
        categories = as_index(parts["categories"])
        return pd.Categorical.from_codes(parts["codes"], categories, description["ordered"])
    if kind == "zoned":
        return (
            pd.array(parts["utc"]).tz_localize("UTC").tz_convert(values.decode(description["zone"]))
        )
    if kind == "period":
        dtype = pd.api.types.pandas_dtype(description["dtype"])
        return pd.arrays.PeriodArray(parts["ordinals"], dtype=dtype)
    if kind == "interval":
        closed = description["closed"]
        return pd.arrays.IntervalArray.from_arrays(parts["left"], parts["right"], closed)
    if kind == "masked":
        masked = dict(zip("iufb", (_MASKED[0], *_MASKED), strict=True))
        return masked[parts["values"].dtype.kind](parts["values"], parts["missing"])
    if kind == "string":
        parts["values"][parts["missing"]] = None
        return pd.array(parts["values"], dtype=restore_string_dtype(description["dtype"]))
    if description["dtype"] == "object":
        return parts["values"]
    return pd.array(parts["values"], dtype=description["dtype"])


def describe_string_dtype(dtype: pd.StringDtype) -> dict[str, Any]:
    return {"storage": dtype.storage, "nan": dtype.na_value is not pd.NA}


def restore_string_dtype(description: dict[str, Any]) -> pd.StringDtype:
    options = {"na_value": np.nan} if description["nan"] else {}
    try:
        return pd.StringDtype(description["storage"], **options)
    except ImportError:  # Saved with pyarrow, opened without: the strings are the same.
        return pd.StringDtype("python", **options)


def as_index(column: Any) -> pd.Index:
    """An Index of exactly this dtype: pandas would infer another from objects."""
    return pd.Index(column, dtype=column.dtype, tupleize_cols=False)
