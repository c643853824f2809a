"""A result's variables as NumPy arrays."""

import numpy as np
import xarray as xr

from dask_hclust.result.schema import PER_POINT


def read(result: xr.Dataset, *names: str, made_by: str) -> list[np.ndarray]:
    """Per-point variables come flat, by row. `made_by` names the calls that give them."""
    if missing := [name for name in names if name not in result.variables]:
        raise ValueError(
            f"This plot needs {', '.join(missing)}, which the result lacks. Pass the whole "
            f"result of {made_by}."
        )
    loaded = xr.Dataset({name: result.variables[name] for name in names}).compute()
    arrays = {name: loaded[name].values for name in names}
    for name in PER_POINT.intersection(names):
        _require_every_row(result, name)
        arrays[name] = arrays[name].ravel()
    return list(arrays.values())


def read_labels(result: xr.Dataset) -> np.ndarray | None:
    """None for a result without clusters, such as that of `optics`."""
    return read(result, "labels", made_by="hdbscan")[0] if "labels" in result.variables else None


def fitted_rows(result: xr.Dataset) -> int | None:
    rows, _, _ = result.attrs.get("fingerprint", "").partition("x")
    return int(rows) if rows.isdigit() else None


def _require_every_row(result: xr.Dataset, name: str) -> None:
    if (n_rows := fitted_rows(result)) not in (None, result[name].size):
        raise ValueError(
            f"{name} has the sizes {dict(result[name].sizes)}, but the fit had {n_rows} rows. "
            "Plot a whole result, not a slice of one; after a sweep, select one setting."
        )
