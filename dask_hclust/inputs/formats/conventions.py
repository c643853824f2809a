"""The CF conventions, which Zarr and NetCDF share, decoded by xarray."""

from __future__ import annotations

import math
import warnings
from typing import Any

import xarray as xr

from dask_hclust.inputs.limits import require_countable
from dask_hclust.kernels.runtime.system import require_free


def decode(raw: xr.Dataset) -> xr.Dataset:
    """Unpacked and masked. A time that cannot be decoded, such as in months, keeps its numbers."""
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
