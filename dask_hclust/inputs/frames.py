"""Other libraries' tables, as ours."""

from __future__ import annotations

import functools
import json
import zlib
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import dask
import numpy as np
import pandas as pd
from dask.task_spec import TaskRef
from dask.tokenize import tokenize

from dask_hclust.blocks.dask_private import has_separate_index, partitions_of
from dask_hclust.inputs.arrays import as_array
from dask_hclust.inputs.limits import require_countable
from dask_hclust.inputs.points import Grid, index_grid, is_a, matrix_grid, optional
from dask_hclust.inputs.tables import SAMPLE_ROWS, Frames, Table, lazy_frames
from dask_hclust.inputs.values import parts_of

THREADED_ROWS = 1 << 16  # from which Arrow's threads save more than they cost


def as_table(data: Any) -> Table | None:
    """The data as a table, or None if it has no columns."""
    if isinstance(data, pd.DataFrame):
        return MemoryTable(data)
    if is_a(data, "geopandas.array", "GeometryArray"):
        return MemoryTable(pd.DataFrame({"geometry": data}), indexed=False)
    if is_a(data, "dask.dataframe", "DataFrame"):
        return DaskTable(data)
    if is_a(data, "dask.dataframe", "Series"):
        return DaskTable(data.to_frame(data.name or "values"))
    if isinstance(data, pd.Series) and (data.dtype.name == "geometry" or parts_of(data)):
        usual = "geometry" if data.dtype.name == "geometry" else "values"
        return MemoryTable(data.to_frame(usual if data.name is None else data.name))
    if is_a(data, "polars", "DataFrame", "LazyFrame"):
        return _PolarsTable(data)
    if is_a(data, "pyarrow", "Table", "RecordBatch"):
        table = MemoryTable(from_arrow(data), indexed=False)
        table.geometry, table.crs = geometry_of(data.schema)
        return table
    if type(data).__module__.startswith("astropy.") and (found := _from_astropy(data)):
        return found
    if isinstance(data, np.ndarray) and data.dtype.names and data.ndim == 1:
        return MemoryTable(from_arrays({n: data[n] for n in data.dtype.names}), indexed=False)
    if isinstance(data, np.ndarray) and data.dtype.kind == "O" and data.ndim == 1:
        if len(data) and is_a(data[0], "shapely", "Geometry"):
            return as_table(optional("geopandas", "Reading shapes").array.from_shapely(data))
        cells = pd.Series(data, name="values")
        return MemoryTable(cells.to_frame(), indexed=False) if parts_of(cells) else None
    return None


class MemoryTable(Table):
    def __init__(self, frame: pd.DataFrame, *, indexed: bool = True) -> None:
        self._frame, self._indexed = frame, indexed
        self.labels, self.dtypes = frame.columns, frame.dtypes.tolist()
        self.geometry, self.crs = _shapes_in(frame)

    def column_of(self, values: Any) -> int | None:
        is_named = self._indexed and isinstance(values, pd.Series) and values.name in self.labels
        if is_named and values.equals(self._frame[values.name]):
            return self.labels.get_loc(values.name)
        return None

    def sample(self, column: int) -> pd.Series:
        values = self._frame.iloc[:, column]
        return values if values.dtype.kind == "O" else values.iloc[:0]

    def read(self, columns: list[int], keys: list[int]) -> Frames:
        is_whole = columns + keys == list(range(len(self.labels)))
        return self._frame if is_whole else self._frame.iloc[:, columns + keys]

    def rows(self, features: Collection[int]) -> Iterator[Any]:  # noqa: ARG002
        index = self._frame.index
        is_bare = index.names == [None] and index.equals(pd.RangeIndex(len(index)))
        frame = self._frame.reset_index(drop=is_bare, allow_duplicates=True)
        if self.geometry is not None and frame[self.geometry].dtype.name == "geometry":
            frame = frame.set_geometry(self.geometry, crs=self.crs)
        yield frame

    @property
    def grid(self) -> Grid:
        return index_grid(self._frame.index) if self._indexed else matrix_grid(len(self._frame))


def _shapes_in(frame: Any) -> tuple[str | None, Any]:
    """The label of a pandas or Dask frame's column of shapes, and their CRS."""
    dtypes = zip(frame.columns, frame.dtypes.tolist(), strict=True)
    shapes = [n for n, dtype in dtypes if not isinstance(dtype, np.dtype) and dtype == "geometry"]
    if not shapes:
        return None, None
    label = getattr(frame, "active_geometry_name", None) or shapes[0]
    return str(label), getattr(getattr(frame[label], "array", frame[label]), "crs", None)


class DaskTable(Table):
    """The index is computed at once, as the answer must have a length and carries the labels.

    A shuffle can give its rows in another order each time. Such a frame is computed whole for its
    index, and each later pass is held to a checksum of that one.
    """

    def __init__(self, frame: Any) -> None:
        self._frame, self.labels, self.dtypes = frame, frame.columns, frame.dtypes.tolist()
        self.geometry, self.crs = _shapes_in(frame)
        self._indexes: list[pd.Index] = []

    def column_of(self, values: Any) -> int | None:
        is_named = is_a(values, "dask.dataframe", "Series") and values.name in self.labels
        if is_named and tokenize(values) == tokenize(self._frame[values.name]):
            return self.labels.get_loc(values.name)
        return None

    def sample(self, column: int) -> pd.Series:
        dtype = self.dtypes[column]
        if dtype.kind == "O" and not isinstance(dtype, pd.CategoricalDtype):
            return self._first_rows.iloc[:, column]
        return super().sample(column)

    @functools.cached_property
    def _first_rows(self) -> pd.DataFrame:
        for partition in self._frame.partitions:
            if len(rows := partition.map_partitions(pd.DataFrame.head, SAMPLE_ROWS).compute()):
                break
        return rows

    def read(self, columns: list[int], keys: list[int]) -> Frames:
        distinct = sorted({*columns, *keys})
        is_whole = len(distinct) == len(self._frame.columns)
        parts = partitions_of(self._frame if is_whole else self._frame.iloc[:, distinct])
        is_bare = has_separate_index(self._frame)  # Dask then drops the steps that make columns
        surveyed = partitions_of(self._frame[[]]) if is_bare else parts
        found = dask.compute(*map(dask.delayed(_index_and_digest), surveyed))
        self._indexes = [index for index, _ in found]
        order = np.searchsorted(distinct, columns + keys)
        reads = [
            (_in_order, TaskRef(part.key), is_bare, digest, order)
            for part, (_, digest) in zip(parts, found, strict=True)
        ]
        return lazy_frames(reads, list(map(len, self._indexes)), parts)

    @property
    def grid(self) -> Grid:
        return joined_grid(self._indexes)


def joined_grid(indexes: list[pd.Index]) -> Grid:
    require_countable(sum(map(len, indexes)))
    grid = index_grid(indexes[0].append(indexes[1:]) if indexes[1:] else indexes[0])
    return replace(grid, chunks=(tuple(map(len, indexes)),))


def digest_of(partition: pd.DataFrame) -> int:
    """A checksum of a frame's index and cells, in their order."""
    digest = zlib.crc32(pd.util.hash_pandas_object(partition.index).to_numpy().data)
    for _, column in partition.items():
        if column.dtype.kind == "O" and column.dtype != "geometry" and parts_of(column):
            column = column.astype(object).map(
                lambda cell: str(cell) if isinstance(cell, dict) else np.asarray(cell).tobytes(),
                "ignore",
            )
        is_plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
        values = column if is_plain else pd.util.hash_pandas_object(column, index=False)
        digest = zlib.crc32(np.ascontiguousarray(values).data, digest)
    return digest


def unchanged(partition: pd.DataFrame, digest: int) -> pd.DataFrame:
    """The partition, which is refused unless it still has this checksum."""
    if digest_of(partition) != digest:
        raise ValueError(
            "The Dask DataFrame gave different rows, or another order, when computed again, as "
            "it can after a merge or a shuffle, or if its files were rewritten. Call .persist() "
            "on it first, and use that frame throughout."
        )
    return partition


def _index_and_digest(partition: pd.DataFrame) -> tuple[pd.Index, int]:
    return partition.index, digest_of(partition)


def _in_order(
    partition: pd.DataFrame, is_bare: bool, digest: int, order: np.ndarray
) -> pd.DataFrame:
    unchanged(partition[[]] if is_bare else partition, digest)
    return partition.iloc[:, order]


class _PolarsTable(Table):
    """A query is collected once, with only the columns that are needed. That needs no pyarrow."""

    def __init__(self, frame: Any) -> None:
        self._query, self._length = frame.lazy(), 0
        empty = _from_polars(self._query.collect_schema().to_frame())
        self.labels, self.dtypes = empty.columns, empty.dtypes.tolist()

    def sample(self, column: int) -> pd.Series:
        head = self._query.select(self.labels[column]).drop_nulls().head(SAMPLE_ROWS)
        return _from_polars(head.collect()).iloc[:, 0]

    def read(self, columns: list[int], keys: list[int]) -> Frames:
        names = list(self.labels[columns + keys])
        frame = _from_polars(self._query.select(list(dict.fromkeys(names))).collect())
        self._length = len(frame)
        return frame[names]

    def rows(self, features: Collection[int]) -> Iterator[Any]:  # noqa: ARG002
        yield self._query.collect().to_arrow()

    @property
    def grid(self) -> Grid:
        return matrix_grid(self._length)


def _from_polars(frame: Any) -> pd.DataFrame:
    def cells(column: Any) -> Any:
        if hasattr(column.dtype, "fields"):
            return pd.Series(column.to_list(), dtype=object)
        if column.dtype.is_integer() and column.has_nulls():  # which floats could round
            is_null = column.is_null().to_numpy()
            return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), is_null)
        values = column.to_numpy()
        return values if values.ndim == 1 else pd.Series(list(values), dtype=object)

    return pd.DataFrame({column.name: cells(column) for column in frame})


def from_arrays(arrays: dict[str, np.ndarray]) -> pd.DataFrame:
    """A frame of arrays, masked or not. One with a shape gives a column for each of its places."""
    columns = {}
    for name, values in arrays.items():
        values = values.astype(values.dtype.newbyteorder("="), copy=False)  # FITS is big-endian
        if values.ndim == 1:
            columns[name] = values
        else:
            flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
            columns |= {f"{name}[{at}]": flat[:, at] for at in range(flat.shape[1])}
    return pd.DataFrame({name: _with_nulls(each) for name, each in columns.items()}, copy=False)


def _with_nulls(values: np.ndarray) -> Any:
    data, mask = np.ma.getdata(values), np.ma.getmaskarray(values)
    if not mask.any():
        return data
    if data.dtype.kind in "iu":  # which floats could round
        return pd.arrays.IntegerArray(data, mask)
    return pd.Series(data).mask(mask)


def _from_astropy(data: Any) -> Table | None:
    """Tables, FITS tables and sky coordinates, with their masks and units."""
    import astropy.table

    if is_a(data, "astropy.io.fits", "FITS_rec"):
        data = astropy.io.fits.BinTableHDU(data)
    if is_a(data, "astropy.io.fits", "HDUList", "BinTableHDU", "TableHDU"):
        data = astropy.table.Table.read(data)  # which scales the values, and masks the null ones
    elif is_a(data, "astropy.coordinates", "SkyCoord"):
        data = astropy.table.Table({"place": data.ravel()})
    if not isinstance(data, astropy.table.Table):
        return None
    columns: dict[str, Any] = {}
    for name, column in data.columns.items():
        if is_a(column, "astropy.coordinates", "SkyCoord"):
            names = {own: its for its, own in column.representation_component_names.items()}
            angles = {axis: getattr(column.spherical, axis).to("deg") for axis in ("lat", "lon")}
            columns |= {names.get(axis, axis): angle for axis, angle in angles.items()}
        elif is_a(column, "astropy.time", "Time"):
            columns[name] = column.utc.datetime64
        else:
            columns[name] = column
    table = MemoryTable(from_arrays({n: as_array(c) for n, c in columns.items()}), indexed=False)
    table.units = {name: str(getattr(each, "unit", None) or "") for name, each in columns.items()}
    return table


def from_arrow(table: Any, *, with_index: bool = False) -> pd.DataFrame:
    """The columns as a frame; those in which pandas stored an index only `with_index`."""
    import pyarrow as pa

    stored = [] if with_index else stored_index(table.schema)
    shapes = _geometry_columns(table.schema)
    table = table.select([at for at, name in enumerate(table.column_names) if name not in stored])
    for at, field in enumerate(table.schema):
        if storage := getattr(field.type, "storage_type", None):  # such as a tensor's
            table = table.set_column(at, field.name, table.column(at).cast(storage))
    frame = table.to_pandas(
        types_mapper=lambda kind: None if pa.types.is_floating(kind) else pd.ArrowDtype(kind),
        ignore_metadata=True,
        use_threads=len(table) > THREADED_ROWS,
    )
    for name in shapes.keys() & set(table.column_names):
        if shapes[name].get("encoding") == "WKB":
            from_wkb = optional("geopandas", "Reading GeoParquet").GeoSeries.from_wkb
            frame[name] = from_wkb(table[name].to_numpy(zero_copy_only=False))
        elif shapes[name].get("encoding") == "point":
            frame[name] = _with_named_axes(pa.array(frame[name]))
    return frame


def _with_named_axes(points: Any) -> Any:
    """GeoArrow's points as x, y and any z. They may be vectors, whose field is named as `xym`."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if pa.types.is_fixed_size_list(kind := points.type):
        names = kind.value_field.name if kind.value_field.name.startswith("xy") else "xyzm"
        axes = {names[at]: pc.list_element(points, at) for at in range(kind.list_size)}
    else:
        axes = {field.name: pc.struct_field(points, field.name) for field in kind}
    axes.pop("m", None)  # a measure, such as a time, and no coordinate
    return pd.arrays.ArrowExtensionArray(pc.make_struct(*axes.values(), field_names=list(axes)))


def stored_index(schema: Any) -> list[str]:
    """The columns of an Arrow table in which pandas stored its index."""
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    return [name for name in index if isinstance(name, str)]


def geometry_of(schema: Any) -> tuple[str | None, Any]:
    """The name of an Arrow table's main column of shapes, and its CRS."""
    shapes = _geometry_columns(schema)
    name = next((name for name in shapes if name in schema.names), None)
    return name, shapes[name].get("crs", "OGC:CRS84") if name else None  # the standard's default


def _geometry_columns(schema: Any) -> dict[str, dict[str, Any]]:
    """GeoParquet's metadata by column, the main one first, or the same facts from GeoArrow's."""
    if b"geo" in (schema.metadata or {}):
        geo = json.loads(schema.metadata[b"geo"])
        return dict(sorted(geo["columns"].items(), key=lambda c: c[0] != geo["primary_column"]))
    columns = {}
    for field in schema:
        marks = field.metadata or {}
        kind = marks.get(b"ARROW:extension:name", b"").decode()
        facts = marks.get(b"ARROW:extension:metadata")
        if hasattr(field.type, "__arrow_ext_serialize__"):  # where geoarrow.pyarrow is imported
            kind, facts = field.type.extension_name, field.type.__arrow_ext_serialize__()
        if kind.startswith("geoarrow."):
            encoding = kind.removeprefix("geoarrow.").replace("wkb", "WKB")
            crs = json.loads(facts or "{}").get("crs")
            columns[field.name] = {"encoding": encoding, "crs": crs}
    return columns
