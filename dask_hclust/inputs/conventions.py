"""The CF conventions of xarray, Zarr and NetCDF: missing values, packing and times."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dask_hclust.blocks.dask_private import block_type
from dask_hclust.inputs.limits import require_countable, require_exact
from dask_hclust.kernels.runtime.system import require_free

# CF's and GDAL's
NODATA = re.compile(r"(?i)_*((fill|missing)_?values?|no_?data(_?val(ue)?s?)?)")


class _Declared(NamedTuple):
    nodata: np.ndarray  # as stored
    low: float
    high: float
    packing: tuple[float, float] | None  # (offset, step) of values that were unpacked
    is_range_packed: bool
    # xarray keeps a range through arithmetic, which drops the encoding that a file gave.
    may_be_stale: bool
    subject: str

    def blank(self, block: np.ndarray) -> np.ndarray:
        stored = np.rint((block - self.packing[0]) / self.packing[1]) if self.packing else block
        ranged = stored if self.is_range_packed else block
        is_missing = np.isin(stored, self.nodata) | np.ma.getmaskarray(block)
        is_outside = ((ranged < self.low) | (ranged > self.high)) & ~is_missing
        if self.may_be_stale and is_outside.any():
            raise ValueError(
                f"{self.subject} has the value {block[is_outside][0]}, outside the valid range "
                f"that its attributes declare, {self.low} to {self.high}. Mask such values with "
                ".where() if they are missing, or use .drop_attrs() if the range no longer holds."
            )
        is_missing |= is_outside
        require_exact(np.ma.array(block, mask=is_missing), self.subject)
        return np.where(is_missing, np.nan, block)


def declares_missing(attrs: Mapping[Any, Any]) -> bool:
    return any(NODATA.fullmatch(str(key)) or str(key).startswith("valid_") for key in attrs)


def without_missing(
    data: Any, attrs: Mapping[Any, Any], encoding: Mapping[Any, Any], subject: str
) -> Any:
    """The NumPy or Dask array, with NaN for whatever the attributes declare to be missing."""
    nodata = [v for key in attrs if NODATA.fullmatch(str(key)) for v in _numbers(attrs[key])]
    low, high = (*_numbers(attrs.get("valid_range")), -np.inf, np.inf)[:2]
    low = (*_numbers(attrs.get("valid_min")), low)[0]
    high = (*_numbers(attrs.get("valid_max")), high)[0]
    if data.dtype.kind not in "iuf" or not (nodata or np.isfinite([low, high]).any()):
        return data
    stored, packing = np.dtype(encoding.get("dtype", data.dtype)), None
    if stored.kind in "iu" and {"scale_factor", "add_offset"} & {*encoding}:
        packing = (
            np.ravel(encoding.get("add_offset", 0))[0],
            np.ravel(encoding.get("scale_factor", 1))[0],
        )
    # CF gives the range of packed values as they are stored, but some write it unpacked, as floats.
    is_packed = all(isinstance(bound, int) or np.isinf(bound) for bound in (low, high))
    if str(encoding.get("_Unsigned")).lower() == "true" and is_packed:
        low, high = (b % 256**stored.itemsize if np.isfinite(b) else b for b in (low, high))
    with np.errstate(over="ignore"):  # float32's least value is often written out too long
        marks = np.array(nodata, data.dtype if data.dtype.kind == "f" and not packing else None)
    declared = _Declared(marks, low, high, packing, is_packed, "dtype" not in encoding, subject)
    if isinstance(data, np.ndarray):
        return declared.blank(data)
    return data.map_blocks(declared.blank, meta=declared.blank(block_type(data)))


def _numbers(declared: Any) -> list[Any]:
    """An attribute's numbers, which some formats write as text. None, NaN and words give none."""
    found = []
    for value in np.ravel(np.array(declared, object)).tolist():
        try:
            found.append(float(value) if isinstance(value, str) else np.asarray(value + 0).item())
        except (TypeError, ValueError):
            continue
    return [value for value in found if value == value]


def decode(raw: xr.Dataset) -> xr.Dataset:
    """The Dataset, unpacked and masked. A time that does not decode, as in months, is kept."""
    with warnings.catch_warnings():
        # They are of variables that may never be used, such as bounds that are named but absent.
        warnings.simplefilter("ignore", xr.SerializationWarning)
        warnings.filterwarnings("ignore", r"Variable\(s\) referenced")
        return xr.decode_cf(
            raw,
            decode_coords="all",  # cell bounds and map projections are no features
            decode_times={str(name): _is_decodable(each) for name, each in raw.variables.items()},
            # Units such as "days" alone do not make a duration, but xarray's own mark does.
            decode_timedelta={
                str(name): "timedelta64" in str(each.attrs.get("dtype"))
                for name, each in raw.variables.items()
            },
        )


def _is_decodable(variable: xr.Variable) -> bool:
    if not is_time(variable.attrs):
        return True
    try:
        xr.decode_cf(xr.Dataset({"_": variable.to_base_variable()}))
    except (ValueError, OverflowError):
        return False
    return True


def is_time(attrs: Any) -> bool:
    return " since " in str(attrs.get("units"))


def require_loadable(name: str, shape: tuple[int, ...], itemsize: int) -> None:
    """For the variables that are read at once: labels of axes, times and text."""
    require_countable(max(shape, default=0))
    remedy = "or open the store with xarray, drop that variable, and pass the rest"
    require_free(math.prod(shape) * max(itemsize, 8), f"Loading {name}", remedy)
