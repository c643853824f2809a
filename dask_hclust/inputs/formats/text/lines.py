"""A text file as numbered records, and which of those are the rows of its table.

A record is a line, or several that quotes hold together.
"""

from __future__ import annotations

import codecs
import contextlib
import io
import itertools
import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from charset_normalizer import from_bytes

from dask_hclust.inputs import limits
from dask_hclust.inputs.formats.text.fields import NUMBER, WORD, kind_of, remedy
from dask_hclust.inputs.places import Place

HEAD_ROWS, HEAD_BYTES = 1000, 1 << 18  # by which the table is judged
BLANKS = r"\s+"  # pandas' name for any run of spaces and tabs
END = r"(?:\r\n|\r|\n)"
UNKNOWN = "ascii"  # the encoding of a file that has shown no other byte so far

_LINE, _BLANK_LINES = re.compile(rf"[^\r\n]*{END}".encode()), re.compile(rb"[\r\n]+")
_TOTAL = re.compile(r"((grand |sub)?totals?|sum(me|ma)?|gesamt(summe)?|totaa?le?|average|mean):?")
_SIGNS = r"\xa0¡£§©«®°±²³\xb4µ·º»ª¼½¿€™•…\u2013—\u2018\u2019“”„"
# Other encodings decode as Windows-1252 too, but give what Western words do not have.
_NOT_WESTERN = re.compile(
    rf"[^\0-\x7f{_SIGNS}À-ÏÑ-Üß-ïñ-üÿŒœ]"  # a rare letter or sign
    rf"|[Â-ÅÎÏÑ][{_SIGNS}Œœ]|[à-ï][{_SIGNS}Œœ]{{2}}"  # a letter in UTF-8
    r"|[À-ÿ]{3}|[ìòù][a-z]|[a-z][À-ÖØ-ÞŒ]"  # a letter out of place
    r"|[£³±¼][a-zà-ÿ]{2}|[A-Za-zà-ÿ][¡£§©«®±²³»¼½¿•“”„][a-zà-ÿ]"  # a sign within a word
)


def settled(encoding: str, sample: bytes) -> str:
    """The encoding, or that of the sample if it is the first to show one."""
    is_wide = sample.count(0) > len(sample) // 4
    if encoding != UNKNOWN or (sample.isascii() and not is_wide):
        return encoding
    allowed = ["utf_16", "utf_32"]
    allowed += ["utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"] * is_wide or ["utf_8", "cp1252"]
    # Tables are a mess by the measure of prose, so no threshold applies. `is_certain` judges.
    found = [each.encoding for each in from_bytes(sample, cp_isolation=allowed, threshold=math.inf)]
    return found[0] if found and "utf_8" not in found else "utf_8"


def is_certain(text: str, is_guess: bool, is_whole: bool) -> bool:
    """Whether text is sure to be right, if its code page was guessed or not all bytes decoded."""
    is_foreign = is_guess and not text.isascii() and _NOT_WESTERN.search(text)
    return not is_foreign and (is_whole or "\ufffd" not in text)


ENCODING_REMEDY = (
    "Save the file as UTF-8 throughout, or name its encoding, as in "
    f"{remedy(encoding='cp1252')} for Western Europe or {remedy(encoding='cp1250')} for Central."
)
UNCERTAIN = f"is not UTF-8, and its encoding is not certain. {ENCODING_REMEDY}"


def is_bytewise(encoding: str) -> bool:
    """Whether lines and fields can be found in the bytes, from any line on."""
    return codecs.lookup(encoding).name.startswith(("ascii", "utf-8", "cp125", "iso8859"))


@contextlib.contextmanager
def reader(file: Place, encoding: str) -> Iterator[Callable[[int], bytes]]:
    """A `read` that gives the file's own bytes if the encoding is bytewise, and else UTF-8."""
    with file.open() as stream:
        if is_bytewise(encoding):
            yield stream.read
            return
        text = io.TextIOWrapper(stream, encoding, newline="")
        try:
            yield lambda size: text.read(size).encode()
        except UnicodeError as error:
            raise ValueError(f"{file.url} does not decode ({error}). {ENCODING_REMEDY}") from None


def _count_lines(data: bytes) -> int:
    returns = data.count(b"\r") - data.count(b"\r\n") if b"\r" in data else 0
    if len(data) < 4096:  # beyond that, NumPy counts faster
        return data.count(b"\n") + returns
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n"))) + returns


def pieces(read: Callable[[int], bytes], size: int) -> Iterator[bytes]:
    """Runs of whole lines. A line over the limit comes last, cut short and without an end."""
    held, end, most = b"", 0, limits.MAX_LINE_BYTES
    while data := read(min(size, most)):
        held += data
        if len(held) - end > most and not _count_lines(line := held[end : end + most + 1]):
            yield from filter(None, (held[:end], line))
            return
        end = max(held.rfind(b"\n"), held.rfind(b"\r", 0, -1)) + 1
        if end and len(held) >= size:
            yield held[:end]
            held, end = held[end:], 0
    if held:
        yield held if held.endswith(b"\n") else held + b"\n"


@dataclass(frozen=True)
class Syntax:
    """How pandas splits records. A misplaced quote, which pandas lets pass, fails to match."""

    sep: str
    is_padded: bool = False  # whether spaces after a separator belong to it

    def pattern(self, quoted: str, repeat: str) -> str:
        if self.sep == BLANKS:
            field = rf'(?:{quoted}|[^" \t\r\n][^ \t\r\n]*+)'
            return rf"[ \t]*+{field}(?:[ \t]++{field}){repeat}[ \t]*+"
        sep = re.escape(self.sep)
        field = " *+" * self.is_padded + rf'(?:{quoted}|(?!")[^{sep}\r\n]*+)'
        return rf"{field}(?:{sep}{field}){repeat}"

    @cached_property
    def record(self) -> re.Pattern[bytes]:
        """Its group is the line end, which is empty if the data ends within quotes."""
        fields = self.pattern(r'"[^"]*+(?:""[^"]*+)*+(?:"|\Z)', "*+")
        return re.compile(
            rf"(?:\xef\xbb\xbf)?+(?:#[ \t][^\r\n]*|{fields}|[ \t]*)({END}|\Z)".encode()
        )

    @cached_property
    def _field(self) -> re.Pattern[str]:
        quoted, sep = r'"([^"]*+(?:""[^"]*+)*+)"', re.escape(self.sep)
        if self.sep == BLANKS:
            return re.compile(rf"{quoted}|([^ \t]+)")
        return re.compile(rf"{sep}{' *+' * self.is_padded}(?:{quoted}|([^{sep}]*+))")

    def fields(self, record: str) -> list[str]:
        text = record.rstrip("\r\n")
        if self.sep != BLANKS and '"' not in text and not (self.is_padded and " " in text):
            return text.split(self.sep, limits.MAX_FEATURES)
        text = text if self.sep == BLANKS else self.sep + text
        found = itertools.islice(self._field.finditer(text), limits.MAX_FEATURES + 1)
        return [field[2] or (field[1] or "").replace('""', '"') for field in found]


class Position(NamedTuple):
    offset: int = 0  # in bytes
    line: int = 1
    record: int = 0  # as pandas' `skiprows` counts


class Span(NamedTuple):
    """One record, or several that need no closer look."""

    data: bytes
    start: Position
    end: Position
    piece: int  # the number of the piece in which it ends
    is_run: bool

    @property
    def shown(self) -> str:
        """Its start, as a message quotes it."""
        return f"{self.data[:200].decode(errors='replace').strip()!r:.80}"


def _end_of_blanks(data: bytes, at: int, _start: Position) -> int:
    return blanks.end() if (blanks := _BLANK_LINES.match(data, at)) else at


def spans(
    data_pieces: Iterable[bytes],
    syntax: Syntax | None,
    url: str,
    start: Position,
    end_of_run: Callable[[bytes, int, Position], int] = _end_of_blanks,
) -> Iterator[Span]:
    """The records of the pieces, singly or in the runs that `end_of_run` finds.

    Without a syntax, or if its quotes do not close where a field ends, a line is a record.
    """
    data = b""
    for number, piece in enumerate(itertools.chain(data_pieces, [b""])):
        if piece and not piece.endswith((b"\n", b"\r")):
            raise ValueError(
                f"Line {start.line + _count_lines(data)} of {url} is longer than the limit of "
                f"{limits.MAX_LINE_BYTES:,} bytes. Check its line ends, or save it as Parquet."
            )
        data, at = data + piece, 0
        while at < len(data):
            end = end_of_run(data, at, start)
            if not (is_run := end > at):
                record = syntax.record.match(data, at) if syntax else None
                if record and not record[1] and piece and len(data) - at <= limits.MAX_LINE_BYTES:
                    break  # the quote may close in the next piece
                end = (record if record and record[1] else _LINE.match(data, at)).end()  # type: ignore[union-attr]
            n_lines = _count_lines(own := data[at:end])
            n_records = n_lines if is_run else 1
            after = Position(
                start.offset + end - at, start.line + n_lines, start.record + n_records
            )
            yield Span(own.removeprefix(codecs.BOM_UTF8), start, after, number, is_run)
            start, at = after, end
        data = data[at:]


class TextBlock(NamedTuple):
    start: Position
    size: int  # in bytes, with what lies between the rows
    data: bytes  # the rows alone
    lines: list[range]  # where each starts


@dataclass(frozen=True)
class Layout:
    """Tells the rows of a file from its other lines."""

    url: str
    syntax: Syntax
    width: int  # fields in a row
    first_line: int  # under the header
    header: bytes  # as it is written, if no row could equal it
    skipped: Collection[int]  # the option `skiprows`

    def blocks(self, data_pieces: Iterable[bytes], start: Position) -> Iterator[TextBlock]:
        """The rows of each piece. Any other line is refused, unless it is certainly no row."""
        note: Span | None = None
        is_apart = False
        found = spans(data_pieces, self.syntax, self.url, start, self._end_of_run)
        for _, group in itertools.groupby(found, lambda span: span.piece):
            rows = []
            for span in group:
                if self._empty.fullmatch(span.data):
                    is_apart = True
                elif not span.is_run and self._is_left_out(span):
                    continue
                elif not span.is_run and is_apart and self._is_note(span):
                    note = note or span
                elif note:
                    raise self._refusal(note, "is not a row, though rows follow it")
                else:
                    rows.append(span if span.is_run else self._checked(span))
                    is_apart = False
            if rows:
                size, data = rows[-1].end.offset - rows[0].start.offset, (r.data for r in rows)
                starts = [range(r.start.line, r.end.line)[: None if r.is_run else 1] for r in rows]
                yield TextBlock(rows[0].start, size, b"".join(data), starts)

    @cached_property
    def _empty(self) -> re.Pattern[bytes]:
        sep = "" if self.syntax.sep == BLANKS else re.escape(self.syntax.sep)
        quotes = '|""' * (self.width > 1)  # alone, they are how pandas writes a missing value
        return re.compile(rf"(?:(?:[ \t\x1a{sep}]{quotes})*+{END})++".encode())

    @cached_property
    def _plain_rows(self) -> re.Pattern[bytes]:
        row = self.syntax.pattern(r'"[^"\r\n]*+(?:""[^"\r\n]*+)*+"', f"{{{self.width - 1}}}+")
        odd = [
            self._empty.pattern,
            rb' *"?#|\xef\xbb\xbf|[^\d\r\n]*+[\r\n]',
            *[re.escape(self.header)] * bool(self.header),
        ]
        return re.compile(b"(?:(?!%b)%b)*+" % (b"|".join(odd), (row + END).encode()))

    def _end_of_run(self, data: bytes, at: int, start: Position) -> int:
        """Where the plain rows from here on end, or the empty ones."""
        listed = self.skipped if isinstance(self.skipped, frozenset) else ()
        n_free = min((n - start.record for n in listed if n >= start.record), default=len(data))
        if start.line < self.first_line or not n_free:
            return _end_of_blanks(data, at, start)
        if (at == 0 or start.line == self.first_line) and self._is_plain(data[at:]):
            end = len(data)
        else:
            run = self._empty.match(data, at) or self._plain_rows.match(data, at)
            end = run.end() if run else at
        if n_free < end - at:
            return at + sum(map(len, data[at:end].splitlines(keepends=True)[:n_free]))
        return end

    def _is_plain(self, data: bytes) -> bool:
        """Whether all lines are bare rows, as is usual. It is far quicker than `_plain_rows`."""
        sep, unwanted = self.syntax.sep.encode(), [b'"']
        if self.syntax.sep == BLANKS:
            sep, unwanted = b" ", [b'"', b"  ", b" \n", b" \r", b"\t"]
        if not data.endswith(b"\n") or any(each in data for each in unwanted):
            return False
        codes = np.frombuffer(data, np.uint8)
        ends = np.flatnonzero(codes == ord("\n"))
        if b"\r" in data and _count_lines(data) != len(ends):
            return False
        starts = np.append(0, ends[:-1] + 1)
        narrow = np.min_scalar_type((ends - starts).max())
        n_seps = np.add.reduceat((codes == ord(sep)).view(np.uint8), starts, dtype=narrow)
        firsts = codes[starts].tobytes()
        may_be_note = b": " in data[: ends[0]]  # only the first line can follow a blank one
        has_header = self.header and self.header[0] in firsts and self.header in data
        return bool(
            (n_seps == self.width - 1).all()
            and not (may_be_note or has_header or sep in firsts)
            and re.fullmatch(rb"[\w.+-]+", firsts)
        )

    def _fields(self, data: bytes) -> list[str]:
        return self.syntax.fields(data.decode(errors="replace"))

    def _is_left_out(self, span: Span) -> bool:
        """Whether it is above the table, skipped, a comment, or the header again."""
        if span.start.line < self.first_line or span.start.record in self.skipped:
            return True
        if span.data.rstrip(b"\r\n") == self.header:
            return True
        if not (text := span.data.lstrip(b' "')).startswith(b"#"):
            return False
        is_full = len(fields := self._fields(span.data)) == self.width
        if re.match(rb"#+[ \t]|#[\r\n]", text):
            return not (is_full and NUMBER in map(kind_of, fields) and self.syntax.sep != BLANKS)
        return not (is_full or re.search(rb"\d|^#[A-Z/]+[!?]|^#N/A", text))

    def _is_note(self, span: Span) -> bool:
        """Whether a line is words without a digit, and does not have a row's fields."""
        first, *others = fields = self._fields(span.data)
        is_labelled = ": " in first and not any(others)  # a spreadsheet pads a note with separators
        is_row = self.width == 1 or (len(fields) == self.width and not is_labelled)
        return not (is_row or re.search(rb"\d", span.data)) and kind_of(first) == WORD

    def _checked(self, span: Span) -> Span:
        if not ((record := self.syntax.record.fullmatch(span.data)) and record[1]):
            raise self._refusal(span, "has a quote that does not close at the end of its field")
        if (found := len(self._fields(span.data))) != self.width:
            problem = f"has {found} field{'s' * (found != 1)}, but the table has {self.width}"
            raise self._refusal(span, f"{problem}, separated by {self.syntax.sep!r}")
        bare = [self._fields(line) for line in span.data.replace(b'"', b"'").splitlines() if line]
        if bare[1:] and all(len(f) >= self.width and NUMBER in map(kind_of, f) for f in bare):
            raise self._refusal(span, "has a quote that joins lines which are rows by themselves")
        return span

    def _refusal(self, span: Span, problem: str) -> ValueError:
        way_out = ""
        if span.end.line == span.start.line + 1 and len(self.skipped) < 100:
            skip = sorted({*self.skipped, span.start.record})
            way_out = f", or leave it out with {remedy(skiprows=skip)}"
        return ValueError(
            f"Line {span.start.line} of {self.url}, {span.shown}, {problem}. Correct it{way_out}."
        )

    def refuse_total(self, last: TextBlock) -> None:
        """Refuse a last row that is named as a spreadsheet's sum is."""
        *above, line = last.data[-HEAD_BYTES:].splitlines()
        for field in self._fields(line):
            if _TOTAL.fullmatch(field.strip().lower()) and field.encode() not in b"".join(above):
                raise ValueError(
                    f"Line {last.lines[-1][-1]} of {self.url} ends the table with {field!r}, so it "
                    "seems to sum up the rows. Delete that line, or rename it if it is a point."
                )
