"""CSV, TSV and other delimited text, as programs and spreadsheets write it.

One pass counts each file's rows and cuts it into blocks, which tasks then parse.
"""

from __future__ import annotations

import codecs
import contextlib
import copy
import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dask_hclust.execution.alerts import warn
from dask_hclust.inputs.formats.text.cells import (
    BadCell,
    as_floats,
    as_kind,
    as_times,
    holds_times,
    kind_of,
)
from dask_hclust.inputs.formats.text.layout import Dialect, find_layout
from dask_hclust.inputs.formats.text.records import OpenQuote, Records, decode, split
from dask_hclust.inputs.places import Place
from dask_hclust.inputs.read_options import ReadOptions
from dask_hclust.inputs.tables import FileTable

BLOCK_BYTES = 4 << 20
_HEAD_BYTES, _HEAD_LINES = 1 << 20, 1000  # in which the layout is sought


def read(files: list[Place], place: Place, options: ReadOptions) -> FileTable:
    texts = [_TextFile.at(file) for file in files]
    for text in texts[1:]:
        if text.layout.names != texts[0].layout.names:
            raise ValueError(
                f"The files of {place.url} differ in their columns: {texts[0].file.name} has "
                f"{texts[0].layout.names} and {text.file.name} has {text.layout.names}. Give them "
                "the same header, or choose some of them with a pattern."
            )
    dated = frozenset().union(*(text.dated for text in texts))
    return _TextTable([replace(text, dated=dated) for text in texts])


class _TextTable(FileTable):
    def __init__(self, texts: list[_TextFile]) -> None:
        layout = texts[0].layout
        self.labels = pd.Index(layout.names) if layout.names else pd.RangeIndex(len(layout.places))
        if layout.has_row_names:
            self.usual = list(self.labels[1:])
        self.parts = self._parts = [part for text in texts for part in text.parts()]
        self.lengths = [sum(block.n_rows for block in part.blocks) for part in self._parts]
        dated = texts[0].dated
        self.dtypes = [np.dtype("M8[s]" if at in dated else "f8") for at in range(len(self.labels))]

    def read(self, columns, keys):
        kinds = [
            max((kind_of(*p) for part in self._parts for p in part.cells(k)), default=0)
            for k in keys
        ]
        typed = copy.copy(self)
        typed.parts = [functools.partial(_both, part, kinds) for part in self._parts]
        return FileTable.read(typed, columns, keys)

    def rows(self, features) -> Iterator[pd.DataFrame]:
        """A column holds numbers only if all its cells do, which takes a pass of its own."""
        blocks = [block for part in self._parts for block in part.blocks]
        if any(block.is_legacy for block in blocks):
            _warn_of_encoding()
        kinds = [0] * len(self.labels)
        for columns in self._cells():
            kinds = [max(kind, kind_of(*pair)) for kind, pair in zip(kinds, columns, strict=True)]
        for columns in self._cells():
            values = [as_kind(*pair, kind) for kind, pair in zip(kinds, columns, strict=True)]
            yield pd.DataFrame(dict(enumerate(values))).set_axis(self.labels, axis=1)

    def _cells(self) -> Iterator[list[tuple[list[str], Any]]]:
        """For each block, each column's cells and decimal mark."""
        for part in self._parts:
            layout = part.text.layout
            for records in part.records():
                yield [(records.column(at), layout.marks[at]) for at in layout.places]


def _both(part, kinds, columns, keys):
    return pd.concat(
        [part(columns), *(part.of_kind(kind, [k]) for kind, k in zip(kinds, keys))], axis=1
    )


class _Block(NamedTuple):
    size: int  # in bytes
    first_line: int
    first_row: int
    n_rows: int
    is_legacy: bool  # whether it is not UTF-8


@dataclass(frozen=True)
class _TextFile:
    file: Place
    wide_encoding: str | None = None  # UTF-16 or UTF-32
    layout: Dialect = None  # type: ignore[assignment]
    start: int = 0  # of the first row, in the bytes that `open` gives
    dated: frozenset[int] = frozenset()  # the columns that hold times

    @classmethod
    def at(cls, file: Place) -> _TextFile:
        text = cls(file.unpacked())
        with text.open() as stream:
            text = replace(text, wide_encoding=_wide_encoding(stream.read(4)))
        with text.open() as stream:
            head = stream.read(_HEAD_BYTES)
        lines = head.splitlines(keepends=True)[: -1 if len(head) == _HEAD_BYTES else None]
        first = [decode(line)[0] for line in lines[:_HEAD_LINES]]
        layout = find_layout(first, file.url)
        text = replace(text, dated=_dated_columns(first, layout))
        header = b"".join(lines[: layout.skip])
        if re.search(rb"[\x80-\xff]{2}", header) and decode(header)[1]:  # rare in Western words
            _warn_of_encoding()
        mark = len(codecs.BOM_UTF8) * head.startswith(codecs.BOM_UTF8)
        return replace(text, layout=layout, start=max(sum(map(len, lines[: layout.skip])), mark))

    @contextlib.contextmanager
    def open(self, start: int = 0) -> Iterator[Any]:
        """Bytes in which ASCII means what it says."""
        with self.file.open() as stream:
            if self.wide_encoding:
                stream = _AsUtf8(stream, self.wide_encoding)
            (stream.seek if self.can_seek else stream.read)(start)
            yield stream

    @property
    def can_seek(self) -> bool:
        return self.file.can_seek and not self.wide_encoding

    def parts(self) -> list[_Part]:
        blocks = list(self._blocks())
        if not (self.can_seek and blocks):
            return [_Part(self, self.start, blocks)]
        starts = np.cumsum([self.start, *(block.size for block in blocks)]).tolist()
        return [_Part(self, start, [block]) for start, block in zip(starts, blocks, strict=False)]

    def _blocks(self) -> Iterator[_Block]:
        line, row = self.layout.skip + 1, 0
        notes: list[tuple[int, str]] = []
        with self.open(self.start) as stream:
            data = stream.read(BLOCK_BYTES)
            while data:
                more = stream.read(BLOCK_BYTES)
                if len(more) < BLOCK_BYTES // 2:  # so that the table's last lines stay together
                    data, more = data + more, stream.read(BLOCK_BYTES)
                end = _last_line_end(data) if more else len(data)
                text, is_legacy = decode(data[:end])
                try:
                    records = Records(text, self.layout, line, self.file.url)
                except OpenQuote:
                    if not more or len(data) > 16 * BLOCK_BYTES + _HEAD_BYTES:
                        raise
                    end = 0
                if end:
                    n_rows = len(records) if more else records.without_footer()
                    yield _Block(end, line, row, n_rows, is_legacy)
                    line, row, notes = line + records.n_lines, row + n_rows, notes + records.notes
                data = data[end:] + more
        if notes:
            warn(
                f"{self.file.url} has notes that are not rows, and are left out: {len(notes):,} in "
                f"all, from line {notes[0][0]}, {notes[0][1]!r:.60}."
            )


@dataclass(frozen=True, eq=False)
class _Part:
    text: _TextFile
    start: int
    blocks: list[_Block]

    def records(self) -> Iterator[Records]:
        layout, url = self.text.layout, self.text.file.url
        with self.text.open(self.start) as stream:
            for block in self.blocks:
                data = stream.read(block.size)
                records = Records(decode(data)[0], layout, block.first_line, url)
                if len(data) != block.size or len(records) < block.n_rows:
                    raise ValueError(f"{url} changed while it was read. Try again.")
                yield records.first(block.n_rows)

    def cells(self, column: int) -> Iterator[tuple[list[str], Any]]:
        """For each block, the cells and their decimal mark."""
        place = (layout := self.text.layout).places[column]
        return ((records.column(place), layout.marks[place]) for records in self.records())

    def of_kind(self, kind: int, columns: list[int]) -> pd.DataFrame:
        [column] = columns
        if column in self.text.dated and self.blocks:
            return self(columns)[0].dt.tz_convert(None).to_frame()
        blocks = [pd.Series(as_kind(*pair, kind)) for pair in self.cells(column)]
        return pd.concat(blocks or [pd.Series([])], ignore_index=True).to_frame()

    def __call__(self, columns: list[int]) -> pd.DataFrame:
        pairs = zip(self.records(), self.blocks, strict=True)
        frames = [self._values(records, columns, block.first_row) for records, block in pairs]
        return pd.concat(frames or [pd.DataFrame(np.empty((0, len(columns))))], ignore_index=True)

    def _values(self, records: Records, columns: list[int], first_row: int) -> pd.DataFrame:
        layout = self.text.layout
        places = [layout.places[column] for column in columns]
        if (plain := records.plain_numbers(places)) is not None:
            return pd.DataFrame(plain, copy=False)
        values = {}
        for at, (column, place) in enumerate(zip(columns, places, strict=True)):
            try:
                cells, is_dated = records.column(place), column in self.text.dated
                values[at] = as_times(cells) if is_dated else as_floats(cells, layout.marks[place])
            except BadCell as bad:
                raise ValueError(
                    f"Column {layout.names[column] if layout.names else column!r} has "
                    f"{bad.cell!r:.60} in line {records.line_of(bad.row)} (row "
                    f"{first_row + bad.row}) of {self.text.file.url}, {bad.problem}"
                ) from None
        return pd.DataFrame(values)


def _dated_columns(lines: list[str], layout: Dialect) -> frozenset[int]:
    rows = [row for _, row in split(lines[layout.skip :], layout.separator, strict=False)]
    columns = ((row[place] for row in rows if len(row) >= layout.width) for place in layout.places)
    return frozenset(at for at, cells in enumerate(columns) if holds_times(cells))


def _warn_of_encoding() -> None:
    warn(
        "The input is not UTF-8, so its text is read as Windows-1252. If letters come out wrong, "
        "save it as 'CSV UTF-8'."
    )


def _last_line_end(data: bytes) -> int:
    return (data.rfind(b"\n") + 1) or (data.rfind(b"\r", 0, -1) + 1)


def _wide_encoding(start: bytes) -> str | None:
    if start in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        return "utf-32"
    if start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return "utf-16"
    return {(0, 2): "utf-16-be", (1, 3): "utf-16-le"}.get(
        tuple(at for at, byte in enumerate(start) if not byte)  # type: ignore[arg-type]
    )


class _AsUtf8:
    """`codecs.EncodedFile` would count characters, and blocks are measured in bytes."""

    def __init__(self, stream: Any, encoding: str) -> None:
        self._reader, self._ahead = codecs.getreader(encoding)(stream), b""

    def read(self, size: int) -> bytes:
        while len(self._ahead) < size and (text := self._reader.read(size)):
            self._ahead += text.encode()
        data, self._ahead = self._ahead[:size], self._ahead[size:]
        return data
