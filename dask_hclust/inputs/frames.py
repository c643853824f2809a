"""Other libraries' tables, as ours."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import pandas as pd

from dask_hclust.inputs.points import is_a, optional
from dask_hclust.inputs.tables import DaskTable, MemoryTable, Table
from dask_hclust.inputs.values import parts_of


def as_table(data: Any) -> Table | None:
    """None for what has no columns."""
    if isinstance(data, pd.DataFrame):
        return MemoryTable(data)
    if is_a(data, "geopandas.array", "GeometryArray"):
        return MemoryTable(pd.DataFrame({"geometry": data}), indexed=False)
    if is_a(data, "laspy", "LasData"):
        from dask_hclust.inputs.formats.las import in_memory

        return in_memory(data)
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
    if isinstance(data, np.ndarray) and data.dtype.names and data.ndim == 1:
        return MemoryTable(from_records(data), indexed=False)
    if isinstance(data, np.ndarray) and data.dtype.kind == "O" and data.ndim == 1:
        if len(data) and is_a(data[0], "shapely", "Geometry"):
            return as_table(optional("geopandas", "Reading shapes", "geo").array.from_shapely(data))
        cells = pd.Series(data, name="values")
        return MemoryTable(cells.to_frame(), indexed=False) if parts_of(cells) else None
    return None


def from_arrow(table: Any, *, with_index: bool = False) -> pd.DataFrame:
    """The columns without a copy; those in which pandas stored an index only `with_index`."""
    stored = [] if with_index else stored_index(table.schema)
    encodings = _geo(table.schema).get("columns", {})
    table = table.select([at for at, name in enumerate(table.column_names) if name not in stored])
    for at, column in enumerate(table.columns):
        if storage := getattr(column.type, "storage_type", None):  # such as a tensor's
            table = table.set_column(at, table.column_names[at], column.cast(storage))
    frame = table.to_pandas(types_mapper=pd.ArrowDtype, ignore_metadata=True)
    for name in frame.columns:
        if encodings.get(name, {}).get("encoding") == "WKB":
            shapes = optional("geopandas", "Reading GeoParquet", "geo").GeoSeries
            frame[name] = shapes.from_wkb(table[name].to_numpy())
        elif encodings.get(name, {}).get("encoding") == "point":
            frame[name] = _with_named_axes(frame[name])
    return frame


def _with_named_axes(points: pd.Series) -> Any:
    """GeoArrow's points may be vectors, whose one field is named `xy` or `xyz`."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if not pa.types.is_fixed_size_list(kind := points.dtype.pyarrow_dtype):
        return points
    axes = [pc.list_element(pa.array(points), at) for at in range(kind.list_size)]
    names = kind.value_field.name if kind.value_field.name.startswith("xy") else "xyzm"
    return pd.arrays.ArrowExtensionArray(pc.make_struct(*axes, field_names=names[: len(axes)]))


def stored_index(schema: Any) -> list[str]:
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    return [name for name in index if isinstance(name, str)]


def geometry_of(schema: Any) -> tuple[str | None, Any]:
    """(the name of a GeoParquet table's main column of shapes, its CRS)"""
    geo = _geo(schema)
    if (name := geo.get("primary_column")) not in schema.names:
        return None, None
    return name, geo["columns"][name].get("crs", "OGC:CRS84")  # the standard's default


def _geo(schema: Any) -> dict[str, Any]:
    """GeoParquet's metadata, or the same facts from GeoArrow's."""
    if b"geo" in (schema.metadata or {}):
        return json.loads(schema.metadata[b"geo"])
    columns = {}
    for field in schema:
        marks = field.metadata or {}
        if (kind := marks.get(b"ARROW:extension:name", b"").decode()).startswith("geoarrow."):
            crs = json.loads(marks.get(b"ARROW:extension:metadata") or "{}").get("crs")
            encoding = kind.removeprefix("geoarrow.").replace("wkb", "WKB")
            columns[field.name] = {"encoding": encoding, "crs": crs}
    return {"primary_column": next(iter(columns), None), "columns": columns}


def from_records(records: np.ndarray) -> pd.DataFrame:
    """A structured array's fields. One that has a shape gives a column for each of its places."""
    columns = {}
    for name in records.dtype.names or ():
        values = records[name]
        values = values.astype(values.dtype.newbyteorder("="), copy=False)  # FITS is big-endian
        if values.ndim == 1:
            columns[name] = values
        else:
            flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
            columns |= {f"{name}[{at}]": flat[:, at] for at in range(flat.shape[1])}
    return pd.DataFrame(columns, copy=False)


class _PolarsTable(MemoryTable):
    """Only the chosen columns are collected and converted, and that needs no pyarrow."""

    def __init__(self, frame: Any) -> None:
        self._polars, self._indexed = frame.lazy(), False
        self.labels = pd.Index(self._polars.collect_schema().names())

    def sample(self, column: int) -> pd.Series:
        name = self.labels[column]
        return _from_polars(self._polars.select(name).head(1000).collect())[name]

    def matrix(self, columns: list[int], convert: Any, meta: np.ndarray) -> np.ndarray:  # noqa: ARG002
        self._frame = _from_polars(self._polars.select(list(self.labels[columns])).collect())
        return convert(self._frame, 0)


def _from_polars(frame: Any) -> pd.DataFrame:
    def cells(column: Any) -> Any:
        if hasattr(column.dtype, "fields"):
            return column.to_list()
        values = column.to_numpy()
        return values if values.ndim == 1 else list(values)

    return pd.DataFrame({column.name: pd.Series(cells(column)) for column in frame})
