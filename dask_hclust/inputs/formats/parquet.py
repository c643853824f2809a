"""Parquet and GeoParquet: a file, or the files of a folder or a pattern, Hive's included."""

from __future__ import annotations

import functools
import itertools
import json
import re
import urllib.parse
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dask_hclust.blocks.chunks import BLOCK_VALUES, groups
from dask_hclust.inputs.frames import (
    THREADED_ROWS,
    from_arrow,
    geometry_of,
    joined_grid,
    stored_index,
)
from dask_hclust.inputs.geographic import require_same_crs
from dask_hclust.inputs.limits import require_countable
from dask_hclust.inputs.places import Place
from dask_hclust.inputs.points import Grid, optional
from dask_hclust.inputs.tables import SAMPLE_ROWS, FileTable

_READERS = 8  # threads for footers and indexes, which mostly wait
_NO_KEY = "__HIVE_DEFAULT_PARTITION__"
# A key stays text if a number would lose a digit of it, as in 007 or 1.10.
_NUMBER = r"-?(0|[1-9]\d{0,14})(\.(0|\d{0,14}[1-9]))?"
_WKB = "geoarrow.wkb"
_PLAIN = "bool|u?int|(half)?float|double|decimal|date|time|duration|dictionary|(large_)?string"


def read(files: list[Place], place: Place) -> FileTable:
    optional("pyarrow.parquet", "Reading Parquet")
    return _ParquetTable(files, place)


class _ParquetTable(FileTable):
    def __init__(self, files: list[Place], place: Place) -> None:
        self._footers = footers = _in_threads(_footer, files)
        require_countable(sum(sum(footer.lengths) for footer in footers))
        schemas = [footers[0].schema]  # without repeats, as most folders have only one
        for footer in footers:
            if not footer.schema.equals(schemas[-1], check_metadata=True):
                schemas.append(footer.schema)
        types: dict[str, Any] = {}
        for schema in schemas:
            taken = {*types, *stored_index(schema)}
            types |= {field.name: field.type for field in schema if field.name not in taken}
            name, crs = geometry_of(schema)
            require_same_crs(self.crs, crs, f"The files of {place.url}")
            self.geometry, self.crs = self.geometry or name, self.crs or crs
        paths, n_root = [file.path for file in files], len(place.root)
        keys = _hive_keys([path[n_root:] for path in paths])
        self.is_reordered = bool(keys) and paths != sorted(paths)
        keys = {name: values for name, values in keys.items() if name not in types}
        self.usual, self.labels = list(types), pd.Index([*types, *keys])
        self.dtypes = [*map(_dtype, types.values()), *(values.dtype for values in keys.values())]
        self.parts: list[_Part] = []
        names = list(self.labels)
        for at, footer in enumerate(footers):
            own = {name: values[at : at + 1] for name, values in keys.items()}
            for run in groups(footer.lengths, max(1, BLOCK_VALUES // footer.row_values)):
                row_groups, length = range(run.start, run.stop), sum(footer.lengths[run])
                self.parts.append(_Part(footer, row_groups, length, names, own))
        self.lengths = [part.length for part in self.parts]

    def sample(self, column: int) -> pd.Series:
        """The first values that are there; for plain types the schema says enough."""
        name, schema = self.labels[column], self._footers[0].schema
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

        schemas = [footer.schema for footer in self._footers]
        schema = pa.unify_schemas(schemas, promote_options="permissive")
        own = {name: _own_geometry(facts) for name, facts in self._footers[0].shapes.items()}
        for part in self.parts:
            with part.footer.file.open() as stream:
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
        indexes = _in_threads(_index, self._footers)
        if all(i.names == [None] and i.equals(pd.RangeIndex(len(i))) for i in indexes):
            return super().grid
        return replace(super().grid, coords=joined_grid(indexes).coords)


def _in_threads(function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
    """function of each item. The threads take them in runs, which costs less than singly."""
    if len(items) == 1:
        return [function(items[0])]
    step = -(-len(items) // _READERS)
    with ThreadPoolExecutor(_READERS) as threads:
        starts = range(0, len(items), step)
        runs = threads.map(lambda at: list(map(function, items[at : at + step])), starts)
        return list(itertools.chain(*runs))


def _dtype(kind: Any) -> np.dtype:
    is_number = re.fullmatch(r"u?int\d+|(half)?float|double", str(kind))
    return np.dtype(kind.to_pandas_dtype() if is_number else object)


class _Footer(NamedTuple):
    file: Place
    schema: Any  # Arrow's, with Parquet's own geometry types marked as GeoArrow's
    lengths: list[int]  # of the row groups
    row_values: int  # how many numbers a task should expect in a row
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
        schema, shapes = parquet.schema_arrow, _shapes(parquet)
    for name, facts in shapes.items():
        marks = {"ARROW:extension:name": _WKB, "ARROW:extension:metadata": json.dumps(facts)}
        schema = schema.set(schema.get_field_index(name), schema.field(name).with_metadata(marks))
    return _Footer(file, schema, lengths, max(row_values, 4), shapes)


def _shapes(parquet: Any) -> dict[str, dict[str, Any]]:
    """By column, what Parquet's own geometry types declare, in GeoArrow's terms."""
    shapes = {}
    for column in (parquet.schema.column(at) for at in range(len(parquet.schema))):
        if column.logical_type.type in ("GEOMETRY", "GEOGRAPHY") and "." not in column.path:
            crs = json.loads(column.logical_type.to_json()).get("crs") or "OGC:CRS84"
            if crs.startswith("projjson:"):  # the key under which the file's metadata has it
                crs = parquet.metadata.metadata[crs.removeprefix("projjson:").encode()].decode()
            crs = None if crs == "srid:0" else crs.replace("srid:", "EPSG:")
            edges = {"edges": "spherical"} if column.logical_type.type == "GEOGRAPHY" else {}
            shapes[column.path] = {"crs": crs} | edges
    return shapes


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


def _hive_keys(paths: Sequence[str]) -> dict[str, Any]:
    """By name, each file's value in folder names such as `year=2024`."""
    folders = [dict(re.findall(r"([^/=]+)=([^/]*)(?=/)", path)) for path in paths]
    keys = {}
    for name in dict.fromkeys(itertools.chain(*folders)):
        texts = pd.Series([urllib.parse.unquote(own.get(name, _NO_KEY)) for own in folders])
        texts = texts.mask(texts == _NO_KEY)
        is_number = texts.dropna().str.fullmatch(_NUMBER).all()
        keys[name] = (pd.to_numeric(texts) if is_number else texts).values
    return keys


@dataclass(frozen=True, eq=False)
class _Part:
    """Some row groups of a file. Called as `Table.read` is, it gives their rows or the first."""

    footer: _Footer
    row_groups: range
    length: int
    labels: list[str]
    keys: dict[str, Any]  # Hive's, each as an array of one value

    def __call__(
        self, columns: list[int], keys: list[int], first_rows: int | None = None
    ) -> pd.DataFrame:
        import pyarrow as pa
        import pyarrow.parquet as pq

        file, schema, shapes = self.footer.file, self.footer.schema, self.footer.shapes
        names = [self.labels[at] for at in columns + keys]
        stored = [name for name in dict.fromkeys(names) if name not in self.keys]
        if missing := sorted({*stored} - {*schema.names}):
            raise ValueError(
                f"{file.url} lacks the columns {missing}, which other files have. Leave "
                "that file out, or choose other features with columns=[...]."
            )
        with file.open() as stream:
            # Reading ahead goes through Arrow's threads, which only a distant file repays.
            parquet = pq.ParquetFile(stream, pre_buffer=not file.is_local)
            if first_rows is None or not self.length:
                table = parquet.read_row_groups(
                    self.row_groups, stored, self.length > THREADED_ROWS
                )
            else:
                table = pa.table(next(parquet.iter_batches(first_rows, self.row_groups, stored)))
        table = table.select(stored).replace_schema_metadata(schema.metadata)
        for name in shapes.keys() & stored:  # with their marks
            field = schema.field(name).with_type(table[name].type)
            table = table.set_column(stored.index(name), field, table[name])
        frame = from_arrow(table)
        if own := [name for name in self.keys if name in names]:
            rows = np.zeros(len(frame) if stored else self.length, int)
            frame = pd.concat([frame, pd.DataFrame({n: self.keys[n][rows] for n in own})], axis=1)
        return frame if list(frame.columns) == names else frame[names]


def _index(footer: _Footer) -> pd.Index:
    import pyarrow.parquet as pq

    n_rows = sum(footer.lengths)
    levels = (footer.schema.pandas_metadata or {}).get("index_columns", [])
    if names := [level for level in levels if isinstance(level, str)]:
        with footer.file.open() as stream:
            return pq.ParquetFile(stream).read(names).to_pandas().index
    for span in levels:
        index = pd.RangeIndex(span["start"], span["stop"], span["step"], name=span["name"])
        if len(index) == n_rows:  # a part of a partitioned frame has the whole frame's range
            return index
    return pd.RangeIndex(n_rows)
