"""Parquet and GeoParquet: a file, or the files of a folder or a pattern, Hive's included."""

from __future__ import annotations

import functools
import json
import re
import urllib.parse
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dask_hclust.blocks.chunks import BLOCK_VALUES, groups
from dask_hclust.inputs.frames import from_arrow, geometry_of, joined_grid, stored_index
from dask_hclust.inputs.geographic import require_same_crs
from dask_hclust.inputs.limits import require_countable
from dask_hclust.inputs.places import Place
from dask_hclust.inputs.points import Grid, optional
from dask_hclust.inputs.tables import SAMPLE_ROWS, FileTable

_READERS = 8  # threads for footers and indexes, which mostly wait
_WKB = "geoarrow.wkb"
_PLAIN = "bool|u?int|(half)?float|double|decimal|date|time|duration|dictionary|(large_)?string"


def read(files: list[Place], place: Place) -> FileTable:
    optional("pyarrow.parquet", "Reading Parquet")
    return _ParquetTable(files, place)


class _ParquetTable(FileTable):
    def __init__(self, files: list[Place], place: Place) -> None:
        with ThreadPoolExecutor(_READERS) as threads:
            footers = list(threads.map(_footer, files))
        self._files = list(zip(files, footers, strict=True))
        schemas = [footer.schema for _, footer in self._files]
        require_countable(sum(sum(footer.lengths) for footer in footers))
        fields: dict[str, Any] = {}
        for schema in schemas:
            index = stored_index(schema)
            fields |= {
                f.name: f.type for f in schema if f.name not in fields and f.name not in index
            }
        self.usual, root = list(fields), place.root
        keys = _hive_keys([file.path[len(root) :] for file, _ in self._files])
        paths = [file.path for file in files]
        self.is_reordered = bool(len(keys.columns)) and paths != sorted(paths)
        keys = keys.drop(columns=self.usual, errors="ignore")
        self.labels = pd.Index([*self.usual, *keys.columns])
        self.dtypes = [*map(_dtype, fields.values()), *keys.dtypes]
        for name, crs in map(geometry_of, schemas):
            require_same_crs(self.crs, crs, f"The files of {place.url}")
            self.geometry, self.crs = self.geometry or name, self.crs or crs
        self.parts: list[_Part] = []
        self.lengths: list[int] = []
        for at, (file, footer) in enumerate(self._files):
            for run in groups(footer.lengths, max(1, BLOCK_VALUES // footer.row_values)):
                row_groups = range(run.start, run.stop)
                self.parts.append(_Part(file, row_groups, self.labels, keys.iloc[at : at + 1]))
                self.lengths.append(sum(footer.lengths[run]))

    def sample(self, column: int) -> pd.Series:
        """The first values that are there; for plain types the schema says enough."""
        name, schema = self.labels[column], self._files[0][1].schema
        if name in schema.names and re.match(_PLAIN, str(schema.field(name).type)):
            return from_arrow(schema.empty_table().select([name])).iloc[:, 0]
        for part in self.parts:
            if (values := part([column], [], SAMPLE_ROWS).iloc[:, 0]).notna().any():
                break
        return values

    def rows(self, features: Collection[int]) -> Iterator[Any]:  # noqa: ARG002
        """As they are stored, with the metadata of pandas and GeoParquet, and Hive's keys."""
        import pyarrow as pa
        import pyarrow.parquet as pq

        schemas = [footer.schema for _, footer in self._files]
        schema = pa.unify_schemas(schemas, promote_options="permissive")
        own = {name: _own_geometry(facts) for name, facts in self._files[0][1].shapes.items()}
        for part in self.parts:
            with part.file.open() as stream:
                table = pq.ParquetFile(stream).read_row_groups(part.row_groups)
            table = pa.concat_tables([schema.empty_table(), table], promote_options="permissive")
            for name in own:
                shapes = own[name].wrap_array(table[name].cast(pa.binary()))
                table = table.set_column(table.column_names.index(name), name, shapes)
            for name, key in part.keys.items():
                kind = pa.from_numpy_dtype(key.dtype) if key.dtype.kind in "if" else pa.string()
                value = pa.array(key, kind, from_pandas=True)[0]
                table = table.append_column(name, pa.repeat(value, len(table)))
            yield table

    @functools.cached_property
    def grid(self) -> Grid:
        """Labelled by the index that pandas stored, unless it only counts each file's rows."""
        with ThreadPoolExecutor(_READERS) as threads:
            indexes = list(threads.map(lambda pair: _index(*pair), self._files))
        plain = super().grid
        if all(i.names == [None] and i.equals(pd.RangeIndex(len(i))) for i in indexes):
            return plain
        return Grid(plain.dims, plain.shape, joined_grid(indexes).coords, plain.chunks)


def _dtype(kind: Any) -> np.dtype:
    is_number = re.fullmatch(r"u?int\d+|(half)?float|double", str(kind))
    return np.dtype(kind.to_pandas_dtype() if is_number else object)


@dataclass(frozen=True)
class _Footer:
    schema: Any
    lengths: list[int]  # of the row groups
    row_values: int
    shapes: dict[str, dict[str, Any]]  # GeoArrow's facts of each column of a geometry type


def _footer(file: Place) -> _Footer:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with file.open() as stream:
        try:
            parquet = pq.ParquetFile(stream)
        except (pa.ArrowInvalid, OSError) as error:
            raise ValueError(
                f"{file.url} is not a whole Parquet file. Write it again, or leave it out with a "
                f"pattern such as '*.parquet'. ({error})"
            ) from error
        row_groups = [parquet.metadata.row_group(at) for at in range(parquet.num_row_groups)]
        lengths = [group.num_rows for group in row_groups]
        first = row_groups[0] if sum(lengths[:1]) else None
        values = [first.column(at).num_values for at in range(first.num_columns)] if first else []
        # Few of a wide table's columns are features, but a column of vectors is read whole.
        row_values = max(values) // lengths[0] if values else 1
        return _Footer(_schema(parquet), lengths, max(row_values, 4), _shapes(parquet))


def _shapes(parquet: Any) -> dict[str, dict[str, Any]]:
    """By column, what Parquet's own geometry types declare, in GeoArrow's terms."""
    shapes = {}
    for column in (parquet.schema.column(at) for at in range(len(parquet.schema))):
        if column.logical_type.type in ("GEOMETRY", "GEOGRAPHY") and "." not in column.path:
            crs = json.loads(column.logical_type.to_json()).get("crs") or "OGC:CRS84"
            if crs.startswith("projjson:"):  # the key under which the file's metadata has it
                crs = parquet.metadata.metadata[crs.removeprefix("projjson:").encode()].decode()
            shapes[column.path] = {
                "crs": None if crs == "srid:0" else crs.replace("srid:", "EPSG:")
            }
            shapes[column.path] |= (
                {"edges": "spherical"} if column.logical_type.type == "GEOGRAPHY" else {}
            )
    return shapes


def _schema(parquet: Any) -> Any:
    """The Arrow schema, with Parquet's own geometry types marked as GeoArrow's."""
    schema = parquet.schema_arrow
    for name, facts in _shapes(parquet).items():
        marks = {"ARROW:extension:name": _WKB, "ARROW:extension:metadata": json.dumps(facts)}
        schema = schema.set(schema.get_field_index(name), schema.field(name).with_metadata(marks))
    return schema


def _own_geometry(facts: dict[str, Any]) -> Any:
    """The Arrow type that pyarrow writes as Parquet's own geometry type."""
    import pyarrow as pa

    class Wkb(pa.ExtensionType):
        def __arrow_ext_serialize__(self) -> bytes:
            return json.dumps(facts).encode()

        @classmethod
        def __arrow_ext_deserialize__(cls, storage: Any, _: bytes) -> Any:
            return cls(storage, _WKB)

    return Wkb(pa.binary(), _WKB)


def _hive_keys(paths: Sequence[str]) -> pd.DataFrame:
    """A row for each file, of the values in folder names such as `year=2024`."""
    folders = (re.findall(r"([^/=]+)=([^/]*)(?=/)", path) for path in paths)
    keys = pd.DataFrame([{k: urllib.parse.unquote(v) for k, v in pairs} for pairs in folders])
    keys = keys.reindex(range(len(paths))).mask(lambda k: k == "__HIVE_DEFAULT_PARTITION__")
    for name, values in keys.items():
        # A code stays text if a number would lose a digit of it, as in 007 or 1.10.
        if values.dropna().str.fullmatch(r"-?(0|[1-9]\d{0,14})(\.(0|\d{0,14}[1-9]))?").all():
            keys[name] = pd.to_numeric(values)
    return keys


@dataclass(frozen=True, eq=False)
class _Part:
    file: Place
    row_groups: range
    labels: pd.Index
    keys: pd.DataFrame  # one row

    def __call__(
        self, columns: list[int], keys: list[int], first_rows: int | None = None
    ) -> pd.DataFrame:
        import pyarrow as pa
        import pyarrow.parquet as pq

        names = list(self.labels[columns + keys])
        stored = [name for name in dict.fromkeys(names) if name not in self.keys]
        with self.file.open() as stream:
            parquet = pq.ParquetFile(stream)
            schema = _schema(parquet)
            if missing := sorted({*stored} - {*schema.names}):
                raise ValueError(
                    f"{self.file.url} lacks the columns {missing}, which other files have. Leave "
                    "that file out, or choose other features with columns=[...]."
                )
            if first_rows is None:
                table = parquet.read_row_groups(self.row_groups, stored)
            else:
                batches = parquet.iter_batches(first_rows, self.row_groups, stored)
                batch = next(batches, None) if self.row_groups else None
                empty = schema.empty_table().select(stored)
                table = empty if batch is None else pa.table(batch)
            length = sum(parquet.metadata.row_group(at).num_rows for at in self.row_groups)
        fields = [schema.field(name).with_type(table[name].type) for name in stored]
        table = pa.table(table.select(stored).columns, schema=pa.schema(fields, schema.metadata))
        frame = from_arrow(table) if stored else pd.DataFrame()
        rows = np.zeros(len(frame) if stored else min(length, first_rows or length), int)
        if own := [name for name in self.keys if name in names]:
            frame = pd.concat([frame, self.keys[own].iloc[rows].reset_index(drop=True)], axis=1)
        return frame if list(frame.columns) == names else frame[names]


def _index(file: Place, footer: _Footer) -> pd.Index:
    import pyarrow.parquet as pq

    n_rows = sum(footer.lengths)
    if names := stored_index(footer.schema):
        with file.open() as stream:
            return pq.ParquetFile(stream).read(names).to_pandas().index
    for span in (footer.schema.pandas_metadata or {}).get("index_columns", []):
        index = pd.RangeIndex(span["start"], span["stop"], span["step"], name=span["name"])
        if len(index) == n_rows:  # a part of a partitioned frame has the whole frame's range
            return index
    return pd.RangeIndex(n_rows)
