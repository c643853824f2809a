"""Rows with further columns, as Parquet or CSV, written part by part."""

import contextlib
import io
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pandas as pd

from dask_hclust.blocks.progress import warn
from dask_hclust.inputs.frames import from_arrow
from dask_hclust.inputs.points import computed, free_name, is_a
from dask_hclust.query.export.target import Target

# What a spreadsheet would run. A negative number or a lone dash is harmless.
_FORMULA = re.compile(
    r"[\t\r]|\s*(?:[=+@\uff1d\uff0b\uff0d\uff20]|-(?![\d.,]*(?:[eE][+-]?\d+)?\Z))"
)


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
    with io.TextIOWrapper(stream, "utf-8", newline="") as text:
        for number, part in enumerate(parts):
            frame = part if isinstance(part, pd.DataFrame) else from_arrow(part, with_index=True)
            cells = pd.DataFrame({_as_text(name): _cells(frame[name]) for name in frame.columns})
            # The writer quotes a cell for the characters of its line end, so both must be in it.
            cells.to_csv(text, sep=separator, header=not number, index=False, lineterminator="\r\n")


def _cells(column: pd.Series) -> pd.Series:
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
