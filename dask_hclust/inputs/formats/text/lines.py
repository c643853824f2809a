"""A text file as numbered records. A record is a line, or several that quotes hold together."""

from __future__ import annotations

import codecs
import contextlib
import io
import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from charset_normalizer import from_bytes

from dask_hclust.inputs import limits
from dask_hclust.inputs.formats.text.fields import remedy
from dask_hclust.inputs.places import Place

BLANKS = r"\s+"  # pandas' name for any run of spaces and tabs
END = r"(?:\r\n|\r|\n)"
UNKNOWN = "ascii"  # the encoding of a file that has shown no other byte so far

_LINE, _BLANK_LINES = re.compile(rf"[^\r\n]*{END}".encode()), re.compile(rb"[\r\n]+")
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
    """Of text from a guessed code page, or from bytes that did not all decode."""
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
    """Reads the file's own bytes if the encoding is bytewise, and otherwise UTF-8."""
    with file.open() as stream:
        if is_bytewise(encoding):
            yield stream.read
            return
        text = io.TextIOWrapper(stream, encoding, newline="")
        try:
            yield lambda size: text.read(size).encode()
        except UnicodeError as error:
            raise ValueError(f"{file.url} does not decode ({error}). {ENCODING_REMEDY}") from None


def count_lines(data: bytes) -> int:
    returns = data.count(b"\r") - data.count(b"\r\n") if b"\r" in data else 0
    return data.count(b"\n") + returns


def pieces(read: Callable[[int], bytes], size: int) -> Iterator[bytes]:
    """Runs of whole lines. A line over the limit comes last, cut short and without an end."""
    held, end, most = b"", 0, limits.MAX_LINE_BYTES
    while data := read(min(size, most)):
        held += data
        if len(held) - end > most and not count_lines(line := held[end : end + most + 1]):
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
        text = ("" if self.sep == BLANKS else self.sep) + record.rstrip("\r\n")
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
    piece: int
    is_run: bool


def end_of_blanks(data: bytes, at: int, _start: Position) -> int:
    return blanks.end() if (blanks := _BLANK_LINES.match(data, at)) else at


def spans(
    data_pieces: Iterable[bytes],
    syntax: Syntax | None,
    url: str,
    start: Position,
    end_of_run: Callable[[bytes, int, Position], int] = end_of_blanks,
) -> Iterator[Span]:
    """Without a syntax, or if its quotes do not close where a field ends, a line is a record."""
    data = b""
    for number, piece in enumerate(itertools.chain(data_pieces, [b""])):
        if piece and not piece.endswith((b"\n", b"\r")):
            raise ValueError(
                f"Line {start.line + count_lines(data)} of {url} is longer than the limit of "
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
            n_lines = count_lines(own := data[at:end])
            n_records = n_lines if is_run else 1
            after = Position(
                start.offset + end - at, start.line + n_lines, start.record + n_records
            )
            yield Span(own.removeprefix(codecs.BOM_UTF8), start, after, number, is_run)
            start, at = after, end
        data = data[at:]
