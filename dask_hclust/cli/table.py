"""`--table`: the input's rows with their labels, as Parquet or CSV, written part by part."""

import contextlib
import io
import json
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr
from fsspec.utils import infer_compression

from dask_hclust.blocks.alerts import warn
from dask_hclust.inputs.frames import from_arrow
from dask_hclust.inputs.grid import free_name
from dask_hclust.inputs.places import Place
from dask_hclust.inputs.points import computed, optional
from dask_hclust.result.build import flat_rows
from dask_hclust.store.addresses import locate, overlaps

_SUFFIX = re.compile(r"(?i).*\.(?:parquet|parq|pq|geoparquet|(csv|tsv)(?:\.(?:gz|bz2|xz))?)")
# What a spreadsheet would run. A negative number or a lone dash is harmless.
_FORMULA = re.compile(
    r"[\t\r]|\s*(?:[=+@\uff1d\uff0b\uff0d\uff20]|-(?![\d.,]*(?:[eE][+-]?\d+)?\Z))"
)


class TableFile:
    def __init__(self, path: str, storage_options: Mapping[str, Any] | None) -> None:
        if not (suffix := _SUFFIX.fullmatch(path)):
            raise ValueError(f"--table {path} must end in .parquet, .csv or .tsv.")
        self._separator = {"csv": ",", "tsv": "\t"}.get((suffix[1] or "").lower())
        if self._separator is None:
            optional("pyarrow.parquet", "Writing Parquet", "parquet")
        self._place = Place.of(path, storage_options)

    def check(self, sources: Sequence[str], store: str, *, overwrite: bool) -> None:
        """Refuse, before the fit, a file that must not or cannot be written."""
        place = self._place
        location = locate(place.address, place.options or None)
        for other, what in [*((source, "the input") for source in sources), (store, "the store")]:
            if overlaps(location, other):
                raise ValueError(
                    f"--table {place.url} would be written over or into {what}, {other}. Choose "
                    "another place for it."
                )
        try:
            found = place.fs.info(place.path)["type"]  # `exists` would take any error for "no"
        except FileNotFoundError:
            found = None
        if found == "directory":
            raise IsADirectoryError(f"--table {place.url} is a folder. Give the name of a file.")
        if found and not overwrite:
            raise FileExistsError(f"{place.url} exists. Pass --overwrite to replace it.")
        if place.is_local:
            place.fs.makedirs(folder := place.path.rpartition("/")[0] or "/", exist_ok=True)
            location = locate(folder)
        location.check_writable()

    def write(self, parts: Iterable[Any], added: xr.Dataset) -> None:
        """`parts` are DataFrames or Arrow tables. The file appears whole or not at all."""
        fs, path = self._place.fs, self._place.path
        draft = f"{path.rpartition('/')[0]}/.dask_hclust-{uuid.uuid4().hex}.tmp"
        parts = _labelled(parts, {str(name): flat_rows(added[name].data) for name in added})
        try:
            with fs.open(draft, "wb", compression=infer_compression(path)) as stream:
                if self._place.is_local and os.path.exists(path):
                    shutil.copymode(path, draft)  # a private file stays private
                if self._separator is None:
                    _write_parquet(parts, stream)
                else:
                    _write_text(parts, stream, self._separator)
            fs.mv(draft, path)
        finally:
            with contextlib.suppress(OSError):
                fs.rm_file(draft)


def _labelled(parts: Iterable[Any], added: Mapping[str, Any]) -> Iterator[Any]:
    start, n_rows = 0, len(added["labels"])
    for number, part in enumerate(parts):
        is_frame = isinstance(part, pd.DataFrame)
        names = _names(part.columns if is_frame else part.column_names, added, warns=not number)
        part = part.set_axis(names, axis=1) if is_frame else _renamed(part, names)
        rows = slice(start, start := start + len(part))
        if start > n_rows:
            break
        for name, array in added.items():
            values = computed(array[rows])
            part = part.assign(**{name: values}) if is_frame else part.append_column(name, [values])
        yield part
    if start != n_rows:
        raise ValueError("The input changed during the fit, so its rows do not match the labels.")


def _names(labels: Iterable[Any], added: Iterable[str], *, warns: bool) -> list[str]:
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
    in_arrow = isinstance(column.array, pd.arrays.ArrowExtensionArray)  # which iterates slowly
    cells = column.array.__arrow_array__().to_pylist() if in_arrow else list(column)
    return pd.Series(cells, dtype=object).map(_as_text, na_action="ignore")


def _as_text(cell: Any) -> str:
    """An apostrophe makes a spreadsheet show what follows, and not run it."""
    text = cell.hex() if isinstance(cell, bytes) else str(cell)
    return f"'{text}" if _FORMULA.match(text) else text
