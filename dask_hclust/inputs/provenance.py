"""The stores behind a Dask array or an xarray object, which neither library records.

Zarr reads whatever it does not find as the fill value, so nothing else would tell of a loss.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from dask_hclust.execution.dask_private import block_type, stored_arrays
from dask_hclust.inputs.chunking import chunk_variable, unique_name
from dask_hclust.inputs.points import is_a


def traced(data: Any) -> tuple[Any, tuple[str, ...]]:
    """(the data, lazy where Zarr holds it and safe to send to workers; the places it reads)"""
    variables: dict[Any, Any] = {None: data}
    sources = []
    if isinstance(data, xr.DataArray | xr.Dataset):
        own = {None: data.variable} if isinstance(data, xr.DataArray) else data.variables
        variables = {**data.coords.variables, **own}
        sources = [each.encoding.get("source") for each in (data, *variables.values())]
    behind = {name: _zarr_behind(variable) for name, variable in variables.items()}
    if arrays := [array for own_arrays in behind.values() for array in own_arrays]:
        from dask_hclust.inputs import stores

        sources += map(stores.location, arrays)
        if any(stores.is_being_written(array.store, strict=True) for array in arrays):
            # A worker would open the archive for writing again, and so empty it.
            data = data.compute(scheduler="threads")
        else:
            unchunked = [n for n, v in variables.items() if behind[n] and v.ndim and not v.chunks]
            if None in unchunked:
                data = data.copy(deep=False, data=chunk_variable(data.variable).data)
            elif isinstance(data, xr.Dataset):
                names = [name for name in unchunked if name in data.data_vars]
                data = data.assign({name: chunk_variable(variables[name]) for name in names})
    return data, tuple(place for place in sources if isinstance(place, str))


def guarded(array: Any) -> Any:
    """Warn of absent chunks, and make each block fail on a worker that cannot see its store."""
    if isinstance(array, np.ndarray) or not (arrays := _zarr_behind(array)):
        return array
    from dask_hclust.inputs import stores

    for stored in arrays:
        stores.inspect_chunks(stored)
    witness = stores.Witness.of(arrays)
    return array.map_blocks(witness, name=unique_name("stored"), meta=block_type(array))


def _zarr_behind(lazy: Any) -> list[Any]:
    arrays = (getattr(array, "zarr_array", array) for array in stored_arrays(lazy))
    return list({id(a): a for a in arrays if is_a(a, "zarr", "Array")}.values())
