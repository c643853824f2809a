"""Files with further columns, in each format: never over the input, and whole or not at all."""

import contextlib
import copy
import io
import json
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from fsspec.utils import infer_compression

from dask_hclust.blocks.progress import warn
from dask_hclust.inputs.frames import from_arrow
from dask_hclust.inputs.places import Place
from dask_hclust.inputs.points import computed, free_name, is_a
from dask_hclust.store.catalog import CATALOG
from dask_hclust.store.location import locate, overlaps
from dask_hclust.store.secrets import hiding_secrets, without_secrets

# What a spreadsheet would run. A negative number or a lone dash is harmless.
_FORMULA = re.compile(
    r"[\t\r]|\s*(?:[=+@\uff1d\uff0b\uff0d\uff20]|-(?![\d.,]*(?:[eE][+-]?\d+)?\Z))"
)
# How values are packed, which any format can keep, unlike the source's chunks and codecs.
_CF = {"dtype", "_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}
_CF |= {"units", "calendar", "bounds", "grid_mapping", "cell_measures", "formula_terms"}
_LONGEST_NAME = 32  # of a field of a LAS file, in bytes
_CELLS_AT_ONCE = 100_000


def require_apart(place: Place, others: Iterable[tuple[str, str]]) -> None:
    """Refuse a place that cannot be written, or that overlaps another. Those come with a name."""
    location = locate(place.address, place.options or None)
    for other, what in others:
        if overlaps(location, other):
            raise ValueError(
                f"{place.url} would be written over or into {what}, {without_secrets(other)}. "
                "Choose another place for it."
            )
    if place.is_local:
        place.fs.makedirs(folder := place.path.rpartition("/")[0] or "/", exist_ok=True)
        location = locate(folder)
    location.check_writable()


class Target(NamedTuple):
    place: Place
    overwrite: bool
    is_zarr: bool = False  # and so a folder

    def require_free(self) -> bool:
        """Whether something is there, which may be replaced."""
        place = self.place
        try:
            with hiding_secrets(place.address):
                found = place.fs.info(place.path)["type"]  # `exists` takes any error for "no"
        except FileNotFoundError:
            return False
        is_store = self.is_zarr and any(map(place.has, ("zarr.json", ".zgroup")))
        if found == "directory" and not is_store:
            raise IsADirectoryError(f"{place.url} is a folder. Give another name.")
        if is_store and place.has(CATALOG):
            raise FileExistsError(f"{place.url} holds a saved result. Choose another place.")
        if not self.overwrite:
            raise FileExistsError(f"{place.url} exists. Pass overwrite=True to replace it.")
        return True

    @contextlib.contextmanager
    def draft(self) -> Iterator[Place]:
        """A hidden place beside the target, which becomes the target if all goes well."""
        place, fs = self.place, self.place.fs
        folder = place.path.rpartition("/")[0]
        draft = f"{folder}/.dask_hclust-{uuid.uuid4().hex}"
        with hiding_secrets(place.address):
            fs.makedirs(draft, exist_ok=True)
            try:
                if place.is_local:
                    os.chmod(draft, 0o700)  # what replaces a private file is never open to others
                yield place.at(path := f"{draft}/{place.name}")
                if (is_taken := self.require_free()) and place.is_local:
                    shutil.copymode(place.path, path)
                if is_taken and self.is_zarr:
                    fs.mv(place.path, f"{draft}/.replaced", recursive=True)
                fs.mv(path, place.path, recursive=self.is_zarr)
            finally:
                with contextlib.suppress(OSError):
                    fs.rm(draft, recursive=True)

    @contextlib.contextmanager
    def stream(self) -> Iterator[Any]:
        """The draft's bytes, compressed as its name says."""
        compression = infer_compression(self.place.path)
        with (
            self.draft() as draft,
            draft.fs.open(draft.path, "wb", compression=compression) as stream,
        ):
            yield stream

    @contextlib.contextmanager
    def local_file(self) -> Iterator[str]:
        """A path for a library that must seek, or that opens its files itself."""
        with self.draft() as draft:
            if draft.is_local:
                yield draft.path
                return
            with tempfile.TemporaryDirectory() as folder:
                yield (path := os.path.join(folder, draft.name))
                draft.fs.put_file(path, draft.path)


def write_table(target: Target, kind: str, parts: Iterable[Any], added: Mapping[str, Any]) -> None:
    """`parts` are DataFrames or Arrow tables, and `added` has a value for each of their rows."""
    parts = _labelled(parts, added)
    with target.stream() as stream:
        if kind == "parquet":
            _write_parquet(parts, stream)
        else:
            is_tabbed = re.search(r"(?i)\.tsv(\.\w+)?$", target.place.name)
            _write_text(parts, stream, "\t" if is_tabbed else ",")


def next_rows(
    parts: Iterable[Any], added: Mapping[str, Any]
) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Each part, with the values of its own rows."""
    start, lengths = 0, set(map(len, added.values()))
    for part in parts:
        rows = slice(start, start := start + len(part))
        if start > max(lengths, default=start):
            break
        yield part, {name: computed(array[rows]) for name, array in added.items()}
    if lengths - {start}:
        raise ValueError("The data's rows do not match the labels in number. Pass the fitted rows.")


def _labelled(parts: Iterable[Any], added: Mapping[str, Any]) -> Iterator[Any]:
    for number, (part, values) in enumerate(next_rows(parts, added)):
        if is_a(part, "geopandas", "GeoDataFrame"):
            part = _as_geoparquet(part)
        is_frame = isinstance(part, pd.DataFrame)
        names = names_beside(
            part.columns if is_frame else part.column_names, added, warns=not number
        )
        part = part.set_axis(names, axis=1) if is_frame else _renamed(part, names)
        for name, own in values.items():
            part = part.assign(**{name: own}) if is_frame else part.append_column(name, [own])
        yield part


def _as_geoparquet(frame: Any) -> Any:
    """An Arrow table with GeoParquet's metadata, which geopandas gives only in a file."""
    import pyarrow.parquet as pq

    frame.to_parquet(file := io.BytesIO(), index=False, compression=None)
    return pq.read_table(file)


def names_beside(labels: Iterable[Any], added: Iterable[str], *, warns: bool) -> list[str]:
    """The labels as names that differ from each other and from the added ones."""
    given, names = list(map(str, labels)), list(added)
    for label in given:
        names.append(free_name(label, [*names, *given]) if label in names else label)
        if warns and names[-1] != label:
            warn(f"The table has another {label!r}, so that column is written as {names[-1]!r}.")
    return names[len(names) - len(given) :]


def _renamed(table: Any, names: list[str]) -> Any:
    """pandas' metadata goes by name, and would give the new labels an old column's type."""
    import pyarrow as pa

    metadata = dict(table.schema.metadata or {})
    if names != table.column_names:
        metadata.pop(b"pandas", None)
    if b"geo" in metadata:  # the bounds are those of the first file alone
        geo = json.loads(metadata[b"geo"])
        for column in geo.get("columns", {}).values():
            column.pop("bbox", None)
        metadata[b"geo"] = json.dumps(geo).encode()
    fields = (field.with_name(name) for field, name in zip(table.schema, names, strict=True))
    return pa.table(table.columns, schema=pa.schema(fields, metadata))


def _write_parquet(parts: Iterable[Any], stream: Any) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with contextlib.ExitStack() as stack:
        writer = None
        for part in parts:
            if isinstance(part, pd.DataFrame):
                part = pa.Table.from_pandas(part, preserve_index=False)
            writer = writer or stack.enter_context(pq.ParquetWriter(stream, part.schema))
            writer.write_table(part.cast(writer.schema))


def _write_text(parts: Iterable[Any], stream: Any, separator: str) -> None:
    for number, part in enumerate(parts):
        frame = part if isinstance(part, pd.DataFrame) else from_arrow(part, with_index=True)
        step = max(_CELLS_AT_ONCE // frame.shape[1], 1)
        for start in range(0, max(len(frame), 1), step):
            rows = frame.iloc[start : start + step].reset_index(drop=True)
            cells = pd.DataFrame({_as_text(name): _cells(rows[name]) for name in rows.columns})
            # The writer quotes a cell for the characters of its line end, so both must be in it.
            text = cells.to_csv(
                sep=separator, header=not (number or start), index=False, lineterminator="\r\n"
            )
            stream.write(text.encode())


def _cells(column: pd.Series) -> pd.Series:
    if column.dtype == "float64":  # Python prints the same digits as NumPy, and sooner
        return column.astype(object)
    if column.dtype.kind in "biufmM":
        return column
    if isinstance(column.dtype, pd.StringDtype) and column.dropna().str.match("[0-9A-Za-z]").all():
        return column  # no formula starts so
    in_arrow = isinstance(column.array, pd.arrays.ArrowExtensionArray)  # which iterates slowly
    cells = column.array.__arrow_array__().to_pylist() if in_arrow else list(column)
    return pd.Series(cells, dtype=object).map(_as_text, na_action="ignore")


def _as_text(cell: Any) -> str:
    """An apostrophe makes a spreadsheet show what follows, and not run it."""
    text = cell.hex() if isinstance(cell, bytes) else str(cell)
    return f"'{text}" if _FORMULA.match(text) else text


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


def write_cloud(
    target: Target, header: Any, records: Iterable[Any], added: Mapping[str, Any]
) -> None:
    """`added` become extra dimensions, and the header keeps all else that it says."""
    import laspy

    header = _with_fields(header, added)
    with target.local_file() as path, laspy.open(path, "w", header=header) as writer:
        for points, values in next_rows(records, added):
            wider = laspy.ScaleAwarePointRecord.zeros(len(points), header=header)
            own = (
                np.ascontiguousarray(points.array).view(np.uint8).reshape(-1, points.array.itemsize)
            )
            wider.array.view(np.uint8).reshape(-1, wider.array.itemsize)[:, : own.shape[1]] = own
            for name in values:
                wider.array[name] = values[name]
            writer.write_points(wider)
        if header.evlrs:
            writer.write_evlrs(header.evlrs)


def _with_fields(header: Any, added: Mapping[str, Any]) -> Any:
    import laspy

    header = copy.deepcopy(header)
    # COPC's index holds the places of the chunks in the old file.
    for records in filter(None, (header.vlrs, header.evlrs)):
        records[:] = [record for record in records if record.user_id != "copc"]
    fields = header.point_format.dimensions
    for name in added:
        if (
            name in header.point_format.standard_dimension_names
            or len(name.encode()) > _LONGEST_NAME
        ):
            raise ValueError(f"A further field of a LAS file cannot be named {name!r}. Rename it.")
    names = names_beside([field.name for field in fields], added, warns=True)
    fields[:] = [field._replace(name=name) for field, name in zip(fields, names, strict=True)]
    types = {name: np.uint8 if own.dtype == bool else own.dtype for name, own in added.items()}
    earlier = [
        own for record in header.vlrs.get("ExtraBytesVlr") for own in record.extra_bytes_structs
    ]
    header.add_extra_dims([laspy.ExtraBytesParams(name, types[name]) for name in added])
    # laspy describes all the fields anew, and forgets their no-data values.
    described = header.vlrs.get("ExtraBytesVlr")[0].extra_bytes_structs
    for at, own in enumerate(earlier):
        own.name, described[at] = described[at].name, own
    return header
