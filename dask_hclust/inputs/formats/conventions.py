"""The CF conventions, which Zarr and NetCDF share, decoded by xarray."""

from __future__ import annotations

import warnings

import xarray as xr


def decode(raw: xr.Dataset) -> xr.Dataset:
    """Unpacked and masked. A time axis that cannot be decoded keeps its numbers."""
    with warnings.catch_warnings():
        # They are of variables that may never be used, such as bounds that are named but absent.
        warnings.simplefilter("ignore", xr.SerializationWarning)
        warnings.filterwarnings("ignore", r"Variable\(s\) referenced")
        # Cell bounds and map projections are coordinates, not features.
        options = {"decode_coords": "all", "decode_timedelta": False}
        try:
            return xr.decode_cf(raw, **options)  # type: ignore[arg-type]
        except (ValueError, OverflowError):
            return xr.decode_cf(raw, decode_times=False, **options)  # type: ignore[arg-type]
