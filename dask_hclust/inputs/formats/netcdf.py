"""NetCDF, classic or in HDF5, as a Dataset."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dask_hclust.inputs.arrays import in_blocks
from dask_hclust.inputs.conventions import decode, is_time, require_loadable
from dask_hclust.inputs.places import Place
from dask_hclust.inputs.points import optional

# Of values that were never written, where no attribute names another. Those of bytes and of
# unsigned types are left alone, as they are also what a saturated sensor gives.
_DEFAULT_FILLS = {"f4": 9.969209968386869e36, "i2": -32767, "i4": -2147483647}
_DEFAULT_FILLS |= {"f8": _DEFAULT_FILLS["f4"], "i8": -9223372036854775806}
_ONE_AT_A_TIME = threading.RLock()  # HDF5 shares its state among the handles of one file


def read(files: list[Place], place: Place, group: str | None = None) -> xr.Dataset:
    if files[1:]:
        raise ValueError(
            f"{place.url} holds several NetCDF files, and nothing says how they join. Pass one. "
            "In Python, you can open them with xarray.open_mfdataset."
        )
    with _opened(files[0], group) as raw:
        if not raw.variables:
            raise ValueError(
                f"{place.url} has no variables at this level. If they are in a group, add its "
                f"name to the path, as in {place.name}/{_first_group(files[0], group)}."
            )
        variables = {n: _lazy(files[0], group, n, each) for n, each in raw.variables.items()}
    return decode(xr.Dataset(variables, attrs=raw.attrs))


def _first_group(file: Place, group: str | None) -> str:
    """The path of the first group that holds an array, to be shown as an example."""
    import h5py

    def parent(_: str, node: Any) -> str | None:
        return node.parent.name.lstrip("/") if isinstance(node, h5py.Dataset) else None

    with contextlib.suppress(OSError), file.open() as stream, h5py.File(stream) as opened:
        return opened[group or "/"].visititems(parent) or "group"
    return "group"


@contextlib.contextmanager
def _opened(file: Place, group: str | None) -> Iterator[xr.Dataset]:
    with _ONE_AT_A_TIME, file.open() as stream, contextlib.ExitStack() as stack:
        engine = "scipy" if stream.read(3) == b"CDF" else "h5netcdf"
        stream.seek(0)
        options: dict[str, Any] = {"group": group, "decode_cf": False, "cache": False}
        options["create_default_indexes"] = False  # which would load an axis of any declared size
        if engine == "h5netcdf":
            options["phony_dims"] = "access"  # plain HDF5 does not name its dimensions
            optional("h5netcdf", "Reading NetCDF")
            optional("h5py", "Reading NetCDF")
            if file.fs.async_impl:
                from dask_hclust.store.netcdf_file import without_collection

                stack.enter_context(without_collection())
        try:  # SciPy maps a file that it opens itself, and otherwise loads all of it
            source = file.url if file.is_local else stream
            raw = xr.open_dataset(source, engine=engine, **options)
        except (OSError, ValueError, TypeError, IndexError) as error:
            raise ValueError(
                f"{file.url} is not a whole NetCDF file in the classic or the NetCDF-4 format"
                f"{f', with the group {group!r}' if group else ''}. Check it, or write it again. "
                f"({error})"
            ) from error
        with raw:
            yield raw


def _lazy(file: Place, group: str | None, name: Hashable, variable: xr.Variable) -> xr.Variable:
    if (
        variable.dims in ((), (name,))
        or variable.dtype.kind not in "biuf"
        or is_time(variable.attrs)
    ):
        require_loadable(f"{name!r} of {file.url}", variable.shape, variable.dtype.itemsize)
        return xr.Variable(variable.dims, np.array(variable.values), variable.attrs)
    dtype, attrs = variable.dtype.newbyteorder("="), dict(variable.attrs)
    if (fill := _DEFAULT_FILLS.get(dtype.str[1:])) and (
        dtype.kind == "f" or not {"_FillValue", "_Unsigned"} & {*attrs}
    ):
        attrs["___FillValue"] = fill  # beside any other mark
    stored = _Stored(file, group, name, variable.shape, dtype)
    return xr.Variable(variable.dims, in_blocks(stored, variable.encoding.get("chunksizes")), attrs)


@dataclass(frozen=True)
class _Stored:
    """Opens the file in each task, so that no handle outlives the fit and locks the file."""

    file: Place
    group: str | None
    name: Hashable
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, region: tuple[slice, ...]) -> np.ndarray:
        with _opened(self.file, self.group) as raw:
            return np.array(raw.variables[self.name][region].values, self.dtype)
