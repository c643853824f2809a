"""A block of delimited text as rows of cells, without its empty rows, comments and notes."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Self

import numpy as np

from dask_hclust.inputs.formats.text.cells import MISSING, is_number, tidy

if TYPE_CHECKING:
    from dask_hclust.inputs.formats.text.layout import Dialect

_TOTAL = re.compile(r"((grand |sub)?totals?|sum(me|ma)?|gesamt(summe)?|totaa?le?|average|mean):?")
_COMMENT = re.compile(r'(?m)^[ "]*#')
_LONGEST_CELL = 2**31 - 1


class OpenQuote(ValueError):
    """The text ends within a quoted cell."""


def decode(data: bytes) -> tuple[str, bool]:
    """(the text, whether it is in the encoding of Windows in place of UTF-8)"""
    data = data.removesuffix(b"\x1a")  # DOS's end of file
    try:
        return data.decode("utf-8-sig"), False
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace"), True


def split(lines: Iterable[str], separator: str, strict: bool) -> Iterator[tuple[int, list[str]]]:
    """(the number of lines read so far, a row). The separator " " means any run of blanks."""
    if csv.field_size_limit() < _LONGEST_CELL:  # a shape's outline can exceed the usual limit
        csv.field_size_limit(_LONGEST_CELL)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    return ((reader.line_num, row) for row in reader)


class Records:
    def __init__(self, text: str, layout: Dialect, first_line: int, url: str) -> None:
        self._text, self._layout, self._first_line, self._url = text, layout, first_line, url
        self.notes: list[tuple[int, str]] = []  # (line, text)
        self._rows: list[list[str]] | None = None
        self._lines: list[int] = []
        self.n_lines = self._length = _plain_lines(text, layout)
        if not self._length:
            self._length = len(self._parsed())

    def __len__(self) -> int:
        return self._length

    def first(self, n_rows: int) -> Self:
        self._length = n_rows
        return self

    def column(self, place: int) -> list[str]:
        return [row[place] for row in self._parsed()[: self._length]]

    def line_of(self, row: int) -> int:
        self._parsed()
        return self._lines[row]

    def plain_numbers(self, places: list[int]) -> np.ndarray | None:
        """The columns at NumPy's speed, if the lines and the numbers in them are all plain."""
        marks, text = {self._layout.marks[place] for place in places}, self._text
        if self._rows is not None or not self._length:
            return None
        if marks == {","} and "." not in text and self._layout.separator != ",":
            text = text.replace(",", ".")
        elif marks != {"."}:
            return None
        options = {"delimiter": self._layout.separator, "comments": None, "max_rows": self._length}
        options["quotechar"] = '"'
        try:
            return np.loadtxt(text.split("\n"), usecols=places, ndmin=2, **options)  # type: ignore[call-overload]
        except ValueError:
            return None

    def without_footer(self) -> int:
        """How many rows precede the notes under the table. A row of totals there is refused."""
        if self._rows is None:  # plain lines have no gap, so only the last can be at fault
            last = self._text.rstrip().rpartition("\n")[2].split(self._layout.separator)
            if not any(_TOTAL.fullmatch(tidy(cell.strip('"'))) for cell in last):
                return len(self)
        rows, lines = self._parsed(), self._lines
        end = at = len(rows)
        while at > 1 and self._layout.width > 1 and _is_lone_text(rows[at - 1]):
            at -= 1
            end = at if lines[at] > lines[at - 1] + 1 else end  # a gap sets notes apart
        self.notes += [(lines[at], "".join(rows[at])) for at in range(end, len(rows))]
        for place, cell in enumerate(rows[end - 1] if end > 1 else ()):
            if _TOTAL.fullmatch(tidy(cell)) and all(row[place] != cell for row in rows[: end - 1]):
                raise ValueError(
                    f"Line {lines[end - 1]} of {self._url} ends the table with {cell!r}, so it "
                    "seems to sum up the rows. Delete that line, or rename it if it is a point."
                )
        return end

    def _parsed(self) -> list[list[str]]:
        if self._rows is not None:
            return self._rows
        rows, width, header, done = [], self._layout.width, self._layout.header, 0
        try:
            for end, row in split(io.StringIO(self._text, ""), self._layout.separator, True):
                line, done = self._first_line + done, end
                is_usual = len(row) == width and row[0].strip()[:1] not in ("", "#", "\ufeff")
                if row != header and (is_usual or self._is_data(row, line)):
                    rows.append(row)
                    self._lines.append(line)
        except csv.Error as error:
            kind = OpenQuote if "end of data" in str(error) else ValueError
            raise kind(
                f"The row at line {self._first_line + done} of {self._url} has a quote that does "
                'not close at the end of its cell. Close it, and write a quote within a cell as "".'
            ) from None
        self._rows, self.n_lines = rows, done
        return rows

    def _is_data(self, row: list[str], line: int) -> bool:
        """For an odd row, which is brought to the table's width if it is data."""
        layout, filled = self._layout, [at for at, cell in enumerate(row) if cell.strip()]
        if not filled or [row[0].removeprefix("\ufeff"), *row[1:]] == layout.header:
            return False
        is_prose = len(row) != layout.width or not any(map(is_number, row))
        if re.match(r"#(?![A-Z/0]+[!?]|N/A|#*$)", row[0]) and is_prose:  # but not `#VALUE!`
            return False
        if len(row) == 1 < layout.width and _is_lone_text(row):
            self.notes.append((line, row[0]))
            return False
        # Spreadsheets drop a row's last cells if they are empty, but blanks leave no such trace.
        if filled[-1] >= layout.width or (len(row) < layout.width and layout.separator == " "):
            raise ValueError(
                f"Line {line} of {self._url} has {len(row)} cells, but the table has "
                f"{layout.width} columns: {layout.separator.join(row)!r:.80}. Correct the line, "
                f"and put a cell that holds {layout.separator!r} in quotes."
            )
        row += [""] * (layout.width - len(row))
        return True


def _is_lone_text(row: list[str]) -> bool:
    filled = [cell for cell in row if tidy(cell) not in MISSING]
    return len(filled) == 1 and not is_number(filled[0])


def _plain_lines(text: str, layout: Dialect) -> int:
    """The number of lines if each is a whole row, and none a comment or a header. Otherwise 0."""
    if layout.separator == " " or "\ufeff" in text or ("#" in text and _COMMENT.search(text)):
        return 0
    if text.count("\r") != text.count("\r\n"):
        return 0
    bare = text.replace('"', "").replace(", ", ",")
    if layout.header and layout.separator.join(layout.header) in bare:
        return 0
    codes = np.frombuffer((text.removesuffix("\n") + "\n").encode(), np.uint8)
    is_separator, is_quote = codes == ord(layout.separator), codes == ord('"')
    ends, separators = np.flatnonzero(codes == ord("\n")), np.flatnonzero(is_separator)
    if len(quotes := np.flatnonzero(is_quote)):
        beside = np.r_[codes[quotes[::2] - 1], codes[quotes[1::2] + 1]]
        at_borders = np.isin(beside, list(f'"\r\n{layout.separator}'.encode())).all()
        if not at_borders or (quotes.searchsorted(ends) % 2).any():
            return 0
        separators = separators[quotes.searchsorted(separators) % 2 == 0]
    expected = np.arange(1, len(ends) + 1) * (layout.width - 1)
    if not np.array_equal(separators.searchsorted(ends), expected):
        return 0
    is_content = (codes > ord(" ")) & (codes < 128) & ~is_separator & ~is_quote
    return len(ends) * bool(np.logical_or.reduceat(is_content, np.r_[0, ends[:-1] + 1]).all())
