"""Which lines of a text file are the table, and what its first lines tell of the columns."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dask_hclust.inputs import limits
from dask_hclust.inputs.formats.text import lines
from dask_hclust.inputs.formats.text.fields import MISSING, NUMBER, TIME, WORD, kind_of, remedy
from dask_hclust.inputs.formats.text.lines import BLANKS, END, Position, Span, Syntax
from dask_hclust.inputs.places import Place
from dask_hclust.inputs.points import ReadOptions

_HEAD_ROWS, _HEAD_BYTES = 1000, 1 << 18  # by which the table is judged
# Blanks also stand between words, so they must explain the lines far better than the others.
_SEPARATORS = {",": 1.0, ";": 1.0, "\t": 1.0, "|": 1.0, BLANKS: 0.6}
_UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|[°%]\w?|deg\w*|rad\w*|[kcmnµ]?[msg](/[sh])?|met(er|re)s|ft|utc|-?"
)
_SPOILT_NUMBER = re.compile(r"(?<![^\W_])\d+[.,]\d|^\W*$|^#[A-Z/0]+[!?]|^\W+\d+\W*$")
_TOTAL = re.compile(r"((grand |sub)?totals?|sum(me|ma)?|gesamt(summe)?|totaa?le?|average|mean):?")


class _Row(NamedTuple):
    span: Span
    text: str
    fields: list[str]


class TextBlock(NamedTuple):
    start: Position
    size: int  # in bytes, with what lies between the rows
    data: bytes  # the rows alone
    lines: list[range]  # where each starts


@dataclass(frozen=True)
class Layout:
    url: str
    syntax: Syntax
    width: int  # fields in a row
    first_line: int  # under the header
    header: bytes  # as it is written, if no row could equal it
    skipped: Collection[int]  # the option `skiprows`

    def blocks(self, pieces: Iterable[bytes], start: Position) -> Iterator[TextBlock]:
        """The rows of each piece. Any other line is refused, unless it is certainly no row."""
        note: Span | None = None
        is_apart = False
        spans = lines.spans(pieces, self.syntax, self.url, start, self._end_of_run)
        for _, group in itertools.groupby(spans, lambda span: span.piece):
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
            return lines.end_of_blanks(data, at, start)
        if (at == 0 or start.line == self.first_line) and self._is_plain(data[at:]):
            end = len(data)
        else:
            end = (
                run.end()
                if (run := self._empty.match(data, at) or self._plain_rows.match(data, at))
                else at
            )
        if n_free < end - at:
            return at + sum(map(len, data[at:end].splitlines(keepends=True)[:n_free]))
        return end

    def _is_plain(self, data: bytes) -> bool:
        """A shortcut for the usual piece, which is several times as fast as `_plain_rows`."""
        data = b"\n" + (data.replace(b"\r\n", b"\n") if b"\r" in data else data)
        sep, unwanted = self.syntax.sep.encode(), [self.header, b": "]
        if self.syntax.sep == BLANKS:
            sep, unwanted = b" ", [*unwanted, b"  ", b" \n", b"\t"]
        signs = data.translate(None, bytes(set(range(256)) - {*sep, *b'"\r\n'}))
        if signs[1:] != (sep * (self.width - 1) + b"\n") * ((len(signs) - 1) // self.width):
            return False
        codes = np.frombuffer(data, np.uint8)
        starts = codes[np.flatnonzero(codes[:-1] == ord("\n")) + 1].tobytes()
        is_odd = any(each and each[0] in data and each in data for each in unwanted)
        return not is_odd and sep not in starts and bool(re.fullmatch(rb"[\w.+-]+", starts))

    def _fields(self, data: bytes) -> list[str]:
        return self.syntax.fields(data.decode(errors="replace"))

    def _is_left_out(self, span: Span) -> bool:
        """Above the table, skipped, a comment, or the header again, as in joined files."""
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
            f"Line {span.start.line} of {self.url}, {_shown(span)}, {problem}. Correct it{way_out}."
        )

    def refuse_total(self, last: TextBlock) -> None:
        *above, line = last.data[-_HEAD_BYTES:].splitlines()
        for field in self._fields(line):
            if _TOTAL.fullmatch(field.strip().lower()) and field.encode() not in b"".join(above):
                raise ValueError(
                    f"Line {last.lines[-1][-1]} of {self.url} ends the table with {field!r}, so it "
                    "seems to sum up the rows. Delete that line, or rename it if it is a point."
                )


class Head(NamedTuple):
    layout: Layout
    encoding: str
    names: list[str] | None
    units: dict[str, str]
    columns: list[tuple[str, ...]]  # the fields of the first rows


def read_head(file: Place, options: ReadOptions) -> Head:
    with file.open() as stream:
        encoding = lines.settled(options.get("encoding", lines.UNKNOWN), stream.read(4096))
    if "encoding" not in options and lines.is_bytewise(encoding):
        encoding = lines.UNKNOWN  # the sample may end within a letter
    spans, above = _first_records(file, encoding, None, options), options.get("header") or 0
    syntax = _syntax([s.data.decode(errors="replace") for s in spans[above:]], options, file.url)
    if any(b'"' in span.data for span in spans):
        spans = _first_records(file, encoding, syntax, options)
    encoding = lines.settled(encoding, b"".join(span.data for span in spans))
    codec = encoding if lines.is_bytewise(encoding) else "utf_8"
    texts = [span.data.decode(codec, "replace").strip("\r\n") for span in spans]
    rows = [_Row(span, text, syntax.fields(text)) for span, text in zip(spans, texts, strict=True)]
    width = _usual_width([row.fields for row in rows[above:]])
    limits.require_few_features(width)

    at, first = _header(rows, width, options, file.url)
    body = [r.fields for r in rows[first:] if len(r.fields) == width and r.text[:2] != "# "]
    columns = list(zip(*body, strict=True)) or [()] * width
    names, units, header = None, {}, b""
    if at is not None:
        names = [name.strip() for name in _uncommented(rows[at], width)]
        is_guess = "encoding" not in options and encoding == "cp1252"
        if not lines.is_certain(rows[at].text, is_guess, is_whole=False):
            line = f"Line {rows[at].span.start.line} of {file.url}, {rows[at].text!r:.80},"
            raise ValueError(f"{line} {lines.UNCERTAIN}")
        if any(names[width:]) or any(map(str.strip, itertools.chain(*columns[len(names) :]))):
            raise _unclear_header(rows, at, width, options, file.url)
        names = (names + [""] * width)[:width]
        units = dict(zip(names, rows[at + 1].fields, strict=False)) if first > at + 1 else {}
        units |= _ecsv_units(texts[:at])
        is_distinct = WORD in map(kind_of, names)
        header = rows[at].span.data.rstrip(b"\r\n") if is_distinct else b""
    first_line = rows[first - 1].span.end.line if first else rows[0].span.start.line
    layout = Layout(file.url, syntax, width, first_line, header, options.get("skiprows", ()))
    return Head(layout, encoding, names, units, columns)


def _first_records(
    file: Place, encoding: str, syntax: Syntax | None, options: ReadOptions
) -> list[Span]:
    """Those that are not blank. Comments hardly count, as there may be thousands."""
    spans: list[Span] = []
    n_rows = n_bytes = 0.0
    skipped, above = options.get("skiprows", ()), options.get("header") or 0
    with lines.reader(file, encoding) as read:
        for span in lines.spans(lines.pieces(read, _HEAD_BYTES), syntax, file.url, Position()):
            if span.start.record not in skipped and span.data.strip(b" \r\n\x1a"):
                spans.append(span)
                share = 0.01 if span.data.startswith(b"#") else len(spans) > above
                n_rows, n_bytes = n_rows + share, n_bytes + share * len(span.data)
            if n_rows > _HEAD_ROWS or (n_bytes > _HEAD_BYTES and len(spans) > 5):
                break
    if len(spans) <= above:
        given = {key: options[key] for key in ("header", "skiprows") if options.get(key)}
        raise ValueError(
            f"{file.url} has no rows; check {remedy(**given) if given else 'what wrote it'}."
        )
    if b"\0" in spans[0].data or sum(span.data.count(0) for span in spans) > 4 * len(spans):
        raise ValueError(
            f"{file.url} is not text. Save it as CSV, give it its format's suffix, or name its "
            f"encoding, as in {remedy(encoding='utf-16-le')}."
        )
    return spans


def _usual_width(rows: Sequence[list[str]]) -> int:
    data = [row for row in rows if row and not row[0].startswith("#")] or rows
    counts = Counter(map(len, [row for row in data if NUMBER in map(kind_of, row)] or data))
    return max(counts, key=lambda width: (counts[width], width))


def _syntax(texts: list[str], options: ReadOptions, url: str) -> Syntax:
    declared = re.fullmatch(r'"?sep=([ -~\t])"?[\r\n]+', texts[0])
    texts = [text.strip("\r\n") for text in texts if not text.startswith("#")] or texts
    sample = [text[:10_000] for text in texts[:: len(texts) // 100 + 1]]
    sep = options.get("sep") or (declared[1] if declared else _separator(sample, options, url))
    bare = re.sub(r'"[^"]*"', "_", "\n".join(sample[len(sample) // 2 :]))
    after = set(re.findall(f"{re.escape(sep)}(.)", bare)) - {sep}
    return Syntax(sep, after == {" "})


def _separator(texts: list[str], options: ReadOptions, url: str) -> str:
    """The one that makes values of the most digits."""
    top, below = texts[0].strip(), [text.strip() for text in texts[1:]]
    if below and all(re.fullmatch(r"-?\d+,\d+( +-?\d+,\d+)+", text) for text in below):
        return BLANKS
    has_commas = "," in (options.get("decimal"), options.get("thousands"))
    may_be_one = all(kind_of(text) in (NUMBER, MISSING) for text in below) and "," in "".join(below)
    if may_be_one and (has_commas or (kind_of(top) == WORD and not re.search(r"[,;\t|]", top))):
        if has_commas or re.fullmatch(r"\S+( [(\[].*)?", top):
            return ";"  # one column, whose commas are within its numbers
        raise ValueError(
            f"Line 1 of {url}, {top!r:.80}, may name one column of numbers such as "
            f"{below[0]!r:.40}, or be a title. Pass {remedy(sep=';')} for one column, or "
            f"{remedy(sep=',')} if the commas separate columns."
        )

    def score(sep: str) -> tuple[bool, float, int]:
        rows = list(map(Syntax(sep, is_padded=sep != BLANKS).fields, texts))
        values = (f for row in rows if row[1:] for f in row if kind_of(f) in (NUMBER, TIME))
        n_digits, width = sum(map(str.isdigit, "".join(values))), _usual_width(rows)
        return width > 1, _SEPARATORS[sep] * n_digits * (width > 1), width * (sep != BLANKS)

    best = max(_SEPARATORS, key=score)
    return best if score(best)[0] else ","


def _header(rows: list[_Row], width: int, options: ReadOptions, url: str) -> tuple[int | None, int]:
    """The places among the rows of the header, if there is one, and of the first line under it."""
    typed = _typed_columns([row.fields for row in rows if len(row.fields) == width])

    def values(at: int) -> list[str]:
        fields = _uncommented(rows[at], width)
        return [fields[column].strip() for column in typed if column < len(fields)]

    def kinds(at: int) -> set[str]:
        found = zip(map(kind_of, values(at)), typed.values(), strict=False)
        return {kind if kind in (own, MISSING) else WORD for kind, own in found}

    def is_row(at: int) -> bool:
        is_whole = len(rows[at].fields) == width and not re.match(r"#\s", rows[at].text)
        return is_whole and WORD not in kinds(at) and bool(kinds(at) - {MISSING})

    def is_names(at: int) -> bool:
        names, fields = values(at), _uncommented(rows[at], width)
        is_whole = len(names) == len(typed) and all(names[0 in typed :]) and not any(fields[width:])
        return is_whole and kinds(at) - {MISSING} == {WORD} and not is_rule(at)

    def is_rule(at: int) -> bool:
        """Dashes, which may also say that there are no units, unless they mark missing values."""
        if at >= len(rows) or set("".join(rows[at].fields)) - {" ", ":"} != {"-"}:
            return False
        return "--" in rows[at].text or not any("-" in values(n) for n in range(at + 1, len(rows)))

    def is_units(at: int) -> bool:
        if at >= len(rows) or len(rows[at].fields) != width or not kinds(at) <= {WORD, MISSING}:
            return False
        units = [unit for unit in values(at) if unit.strip("-")]
        known = all(_UNIT.fullmatch(unit) and not re.match(r"\W\d", unit) for unit in units)
        return is_rule(at + 1) or (known and bool(units))

    def is_under(at: int) -> bool:
        """Whether a line that could be the header stands above this one, and is not set apart."""
        gaps = np.diff([row.span.start.record for row in rows[at - 1 : at + 2]])
        is_next = at > 0 and gaps[0] <= (gaps[1] if len(gaps) > 1 else 1)
        return (
            is_next
            and is_names(at - 1)
            and _uncommented(rows[at - 1], width) == rows[at - 1].fields
        )

    def with_units(at: int) -> tuple[int, int]:
        first = at + 1 + is_units(at + 1)
        return at, first + is_rule(first)

    if "header" in options:
        return (None, 0) if options["header"] is None else with_units(options["header"])
    filled = [at for at, row in enumerate(rows) if any(map(str.strip, row.fields))] or [0]
    plain = [at for at in filled if not re.match(r'"?#(?![A-Z/0]+[!?]|N/A)', rows[at].text)]
    if not typed:
        at = next((at for at in plain if len(rows[at].fields) == width), filled[-1])
        if at < filled[-1] and not all(map(_is_name, filter(None, rows[at].fields))):
            raise _unclear_header(rows, at, width, options, url)
        return at, at + 1
    first = next(filter(is_row, filled), len(rows))
    comment = None  # one that names the columns
    if named := [at for at in filled if at < first and is_names(at)]:
        at = next(at for at in named if rows[at].text == rows[named[-1]].text)
        at -= is_under(at) and is_units(at)
        names = [name for name in values(at) if name]
        if is_under(at) or not any(map(_is_name, names)) or len(set(names)) == 1 < len(names):
            raise _unclear_header(rows, at, width, options, url, rival=is_under(at))
        for row in (rows[n] for n in plain if n < at):
            if row.fields[1:] and set(map(kind_of, row.fields)) == {NUMBER}:
                raise ValueError(
                    f"Line {row.span.start.line} of {url}, {_shown(row.span)}, holds numbers above "
                    f"the header. Correct it, or leave it out with {remedy(header=at)}."
                )
        if at in plain or at + 1 != first:
            return with_units(at)
        comment = at

    others = (at for at in plain if not _is_title(rows[at], width, 0 in typed))
    at = min(first, next(others, first), filled[-1])
    below = [values(n) for n in filled if n > at and is_row(n)]
    if len(rows[at].fields) == width and _is_numbering(values(at), below):
        return at, at + 1
    if len(rows[at].fields) != width or WORD in kinds(at) or _may_be_labels(values(at), below):
        raise _unclear_header(rows, at, width, options, url)
    return comment, at


def _typed_columns(rows: list[list[str]]) -> dict[int, str]:
    """By place, the kind of each column that holds mostly numbers or times."""
    typed: dict[int, str] = {}
    for at, column in enumerate(zip(*rows[len(rows) // 2 :], strict=True)):
        if (kind := usual_kind(column)) == MISSING:
            kind = usual_kind([row[at] for row in rows[1:]])
        typed |= {at: kind} if kind in (NUMBER, TIME) else {}
    return typed


def usual_kind(fields: Iterable[str]) -> str:
    """Of the first few fields that are not missing."""
    present = list(itertools.islice((k for k in map(kind_of, fields) if k != MISSING), 50))
    return max((NUMBER, TIME, WORD), key=present.count) if present else MISSING


def _uncommented(row: _Row, width: int) -> list[str]:
    """NumPy writes its header as a comment. A comment of another width names nothing."""
    first, *others = row.fields or [""]
    if not re.match(r"#(?![A-Z/0]+[!?]|N/A)", first) or (first == "#" and len(row.fields) == width):
        return row.fields
    fields = [first.lstrip("# ")] * bool(first.lstrip("# ")) + others
    return fields if len(fields) == width else []


def _is_name(field: str) -> bool:
    return kind_of(field) in (WORD, TIME) and not _SPOILT_NUMBER.search(field)


def _is_title(row: _Row, width: int, starts_with_value: bool) -> bool:
    """Above a table without names: words, which are no header or row with other separators."""
    if row.text.lstrip('"').startswith("sep="):
        return True
    text = row.text.strip(',;|\t "') if starts_with_value else ""  # or it may be a row cut short
    is_prose = re.fullmatch(r"[^\W\d][^,;|\t\d]*(\d+[^,;|\t\d]*)?|```\w*", text)
    return (
        bool(is_prose) and len(text.split()) != width and (len(row.fields) != width or " " in text)
    )


def _is_numbering(values: list[str], below: list[list[str]]) -> bool:
    """Whether a line is certainly 0, 1, ..., as pandas names an array's columns."""
    numbers = [value for value in values if kind_of(value) == NUMBER]
    if not numbers or numbers != list(map(str, range(len(numbers)))) or not below:
        return False
    if values[0] == "":  # above row names
        return all(row[0] for row in below) and (len(numbers) > 1 or below[0][0] == "0")
    is_fractional = not any(re.fullmatch(r"-?\d+", v) for row in below for v in row[: len(numbers)])
    return len(numbers) > 1 and (is_fractional or WORD in map(kind_of, values))


def _may_be_labels(values: list[str], below: list[list[str]]) -> bool:
    """Whether a line of numbers differs from those below it, as years or wavelengths would."""
    if not (own := _traits(values) if below else set()):
        return False
    counts = Counter(trait for row in below for trait in _traits(row))
    counts["distinct and whole"] = counts["whole"]
    is_rare = any(20 * counts[trait] <= len(below) for trait in own - {"whole"})
    return is_rare or values == list(map(str, range(len(values))))


def _traits(values: list[str]) -> set[str]:
    numbers = [float(value) for value in values if re.fullmatch(r"-?\d+(\.\d+)?", value)]
    steps, is_whole = np.diff(numbers), all(re.fullmatch(r"-?\d*", value) for value in values)
    found = {
        "whole": is_whole,
        "distinct and whole": is_whole and len(set(values)) == len(values),
        "years": is_whole and all(1800 <= number <= 2100 for number in numbers),
        "evenly spaced": len(steps) > 1 and len(set(steps)) == 1 and steps[0] != 0,
        "rising": len(steps) > 6 and (steps > 0).all(),
    }
    return {trait for trait, holds in found.items() if holds and numbers}


def _unclear_header(
    rows: list[_Row], at: int, width: int, options: ReadOptions, url: str, rival: bool = False
) -> ValueError:
    span, given = rows[at].span, options.get("skiprows", range(0))
    subject = f"Line {span.start.line} of {url}, {_shown(span)},"
    if rival:
        skip = sorted({*given, span.start.record})
        return ValueError(
            f"{subject} could be the header, and so could the line above it. Pass "
            f"{remedy(header=at)} for this one, or {remedy(header=at - 1, skiprows=skip)} for that."
        )
    if len(rows[at].fields) != width:
        first = next((row for row in rows[at:] if len(row.fields) == width), rows[at])
        return ValueError(
            f"{subject} does not name each of the {width} columns below it, and is no row of "
            f"them. Correct it, or start under it with {remedy(skiprows=first.span.start.record)}. "
            f"If the fields were split wrongly, name the separator, as in {remedy(sep=';')}."
        )
    above = {"skiprows": span.start.record} if at else {}
    return ValueError(
        f"{subject} could be the header or a point. Pass {remedy(header=at)} if it is the header, "
        f"or {remedy(**above, header=None)} if it is a point."
    )


def _shown(span: Span) -> str:
    return f"{span.data[:200].decode(errors='replace').strip()!r:.80}"


def _ecsv_units(comments: list[str]) -> dict[str, str]:
    """An ECSV header lists the columns in YAML, each in braces or on several lines."""
    units = {}
    is_ecsv = comments[:1] and comments[0].startswith("# %ECSV")
    for entry in re.split(r"\n# -", "\n".join(comments)) if is_ecsv else ():
        pairs = re.findall(r"[{,#\s](name|unit): +('[^']*'|[^,}\n]+)", entry)
        if len(found := {key: value.strip("'\" ") for key, value in reversed(pairs)}) == 2:
            units[found["name"]] = found["unit"]
    return units
