"""An xarray object with further variables, as NetCDF or Zarr."""

from typing import Any

import xarray as xr

from dask_hclust.query.export.tables import names_beside
from dask_hclust.query.export.target import Target

# How values are packed, which any format can keep, unlike the source's chunks and codecs.
_CF = {"dtype", "_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}
_CF |= {"units", "calendar", "bounds", "grid_mapping", "cell_measures", "formula_terms"}


def write_cube(target: Target, data: xr.Dataset | xr.DataArray, added: xr.Dataset) -> None:
    cube = data.to_dataset(name=data.name or "values") if isinstance(data, xr.DataArray) else data
    names = names_beside(cube.variables, map(str, added), warns=True)
    cube = cube.rename(
        {old: new for old, new in zip(cube.variables, names, strict=True) if old != new}
    )
    cube = cube.assign(added.variables).copy()
    for variable in cube.variables.values():
        kept: dict[Any, Any] = {key: own for key, own in variable.encoding.items() if key in _CF}
        variable.encoding = kept
        variable.attrs.pop("___FillValue", None)  # the NetCDF reader's own note
    if not target.is_zarr:
        with target.local_file() as path:
            cube.to_netcdf(path, engine="h5netcdf")
        return
    for variable in (own for own in cube.variables.values() if own.chunks):
        variable.data = variable.data.rechunk(variable.data.chunksize)  # Zarr's are regular
    with target.draft() as draft:
        cube.to_zarr(draft.address, storage_options=dict(draft.options) or None, consolidated=False)
