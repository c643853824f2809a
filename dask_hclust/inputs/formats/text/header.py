"""What the first lines of a text file tell: its separator, its header, and where the rows start."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from dask_hclust.inputs import limits
from dask_hclust.inputs.formats.text import lines
from dask_hclust.inputs.formats.text.fields import MISSING, NUMBER, TIME, WORD, kind_of, remedy
from dask_hclust.inputs.formats.text.lines import (
    BLANKS,
    HEAD_BYTES,
    HEAD_ROWS,
    Layout,
    Position,
    Span,
    Syntax,
)
from dask_hclust.inputs.places import Place
from dask_hclust.inputs.points import ReadOptions

# Blanks also stand between words, so they must explain the lines far better than the others.
_SEPARATORS = {",": 1.0, ";": 1.0, "\t": 1.0, "|": 1.0, BLANKS: 0.6}
_UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|[°%]\w?|deg\w*|rad\w*|[kcmnµ]?[msg](/[sh])?|met(er|re)s|ft|utc|-?"
)
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)")  # but not a spreadsheet's error, such as #REF!
_SPOILT_NUMBER = re.compile(r"(?<![^\W_])\d+[.,]\d|^\W*$|^#[A-Z/0]+[!?]|^\W+\d+\W*$")


class _Row(NamedTuple):
    span: Span
    text: str
    fields: list[str]


class Head(NamedTuple):
    layout: Layout
    encoding: str
    names: list[str] | None
    units: dict[str, str]
    columns: list[tuple[str, ...]]  # the fields of the first rows


def read_head(file: Place, options: ReadOptions) -> Head:
    """How the file is laid out, as far as its first rows and the options tell."""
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

    top = _Top(rows, width, options, file.url)
    at, first = top.find_header()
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
            raise top.unclear(at)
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
    """The first records that are not blank. Comments hardly count, as there may be thousands."""
    spans: list[Span] = []
    n_rows = n_bytes = 0.0
    skipped, above = options.get("skiprows", ()), options.get("header") or 0
    with lines.reader(file, encoding) as read:
        for span in lines.spans(lines.pieces(read, HEAD_BYTES), syntax, file.url, Position()):
            if span.start.record not in skipped and span.data.strip(b" \r\n\x1a"):
                spans.append(span)
                share = 0.01 if span.data.startswith(b"#") else len(spans) > above
                n_rows, n_bytes = n_rows + share, n_bytes + share * len(span.data)
            if n_rows > HEAD_ROWS or (n_bytes > HEAD_BYTES and len(spans) > 5):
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
    """The commonest number of fields, among the rows with a number if there are such."""
    data = [row for row in rows if row and not row[0].startswith("#")] or rows
    if len(counts := Counter(map(len, data))) > 1:
        counts = Counter(len(row) for row in data if NUMBER in map(kind_of, row)) or counts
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
    """The separator that puts the most digits into fields that are numbers or times."""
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

    signs = set("".join(texts))
    present = [sep for sep in _SEPARATORS if signs & set(" \t" if sep == BLANKS else sep)]
    if present == [","]:
        return ","
    scores = {sep: score(sep) for sep in present}
    best = max(scores, key=scores.__getitem__, default=",")
    return best if present and scores[best][0] else ","


class _Top:
    """The first rows, among which the header is sought. `at` is a place among them.

    A row is judged by its fields in the columns that hold mostly numbers or times.
    """

    def __init__(self, rows: list[_Row], width: int, options: ReadOptions, url: str) -> None:
        self.rows, self.width, self.options, self.url = rows, width, options, url
        self.typed = _typed_columns([row.fields for row in rows if len(row.fields) == width])

    def find_header(self) -> tuple[int | None, int]:
        """The places of the header, if there is one, and of the first line under it."""
        rows, width = self.rows, self.width
        if "header" in self.options:
            at = self.options["header"]
            return (None, 0) if at is None else self._with_units(at)
        filled = [at for at, row in enumerate(rows) if "".join(row.fields).strip()] or [0]
        plain = [at for at in filled if not _COMMENT.match(rows[at].text.removeprefix('"'))]
        if not self.typed:
            at = next((at for at in plain if len(rows[at].fields) == width), filled[-1])
            if at < filled[-1] and not all(map(_is_name, filter(None, rows[at].fields))):
                raise self.unclear(at)
            return at, at + 1
        first = next(filter(self._is_row, filled), len(rows))
        named = self._last_names([at for at in filled if at < first], plain)
        if named is not None and (named in plain or named + 1 != first):
            return self._with_units(named)

        # No header but a comment was found. The first line that is no title may yet be one.
        others = (at for at in plain if not _is_title(rows[at], width, 0 in self.typed))
        at = min(first, next(others, first), filled[-1])
        if len(rows[at].fields) != width:
            raise self.unclear(at)
        below = [self._values(n) for n in filled if n > at and self._is_row(n)]
        if _is_numbering(self._values(at), below):
            return at, at + 1
        if WORD in self._kinds(at) or _may_be_labels(self._values(at), below):
            raise self.unclear(at)
        return named, at

    def _last_names(self, above: list[int], plain: list[int]) -> int | None:
        """Of the lines `above` the first row, the one that names the columns, if any does."""
        rows = self.rows
        if not (named := list(filter(self._is_names, above))):
            return None
        at = next(at for at in named if rows[at].text == rows[named[-1]].text)
        at -= self._is_under_names(at) and self._is_units(at)
        if self._is_under_names(at):
            skip = sorted({*self.options.get("skiprows", ()), rows[at].span.start.record})
            raise ValueError(
                f"{self._line(at)} could be the header, and so could the line above it. Pass "
                f"{remedy(header=at)} for this one, or {remedy(header=at - 1, skiprows=skip)} "
                "for that."
            )
        names = [name for name in self._values(at) if name]
        if not any(map(_is_name, names)) or len(set(names)) == 1 < len(names):
            raise self.unclear(at)
        for n in plain:
            if n < at and rows[n].fields[1:] and set(map(kind_of, rows[n].fields)) == {NUMBER}:
                raise ValueError(
                    f"{self._line(n)} holds numbers above the header. Correct it, or leave it out "
                    f"with {remedy(header=at)}."
                )
        return at

    def _with_units(self, at: int) -> tuple[int, int]:
        """The header's place, and that of the first line under it, its units and its rule."""
        first = at + 1 + self._is_units(at + 1)
        return at, first + self._is_rule(first)

    def _values(self, at: int) -> list[str]:
        fields = _uncommented(self.rows[at], self.width)
        return [fields[column].strip() for column in self.typed if column < len(fields)]

    def _kinds(self, at: int) -> set[str]:
        """Of the values that are there. One of another kind than its column's counts as a word."""
        found = zip(map(kind_of, self._values(at)), self.typed.values(), strict=False)
        return {kind if kind == own else WORD for kind, own in found if kind != MISSING}

    def _is_row(self, at: int) -> bool:
        row = self.rows[at]
        is_whole = len(row.fields) == self.width and not re.match(r"#\s", row.text)
        return is_whole and bool(kinds := self._kinds(at)) and WORD not in kinds

    def _is_names(self, at: int) -> bool:
        names, surplus = self._values(at), _uncommented(self.rows[at], self.width)[self.width :]
        is_whole = len(names) == len(self.typed) and all(names[0 in self.typed :])
        return is_whole and not any(surplus) and self._kinds(at) == {WORD} and not self._is_rule(at)

    def _is_rule(self, at: int) -> bool:
        """Dashes, which may also say that there are no units, unless they mark missing values."""
        rows = self.rows
        if at >= len(rows) or set("".join(rows[at].fields)) - {" ", ":"} != {"-"}:
            return False
        below = map(self._values, range(at + 1, len(rows)))
        return "--" in rows[at].text or not any("-" in values for values in below)

    def _is_units(self, at: int) -> bool:
        is_whole = at < len(self.rows) and len(self.rows[at].fields) == self.width
        if not is_whole or self._kinds(at) - {WORD}:
            return False
        units = [unit for unit in self._values(at) if unit.strip("-")]
        known = all(_UNIT.fullmatch(unit) and not re.match(r"\W\d", unit) for unit in units)
        return self._is_rule(at + 1) or (known and bool(units))

    def _is_under_names(self, at: int) -> bool:
        """Whether a line that could be the header stands above this one, and is not set apart."""
        if at == 0:
            return False
        gaps = np.diff([row.span.start.record for row in self.rows[at - 1 : at + 2]])
        is_next, above = gaps[0] <= (gaps[1] if len(gaps) > 1 else 1), self.rows[at - 1]
        is_comment = _uncommented(above, self.width) != above.fields
        return bool(is_next) and self._is_names(at - 1) and not is_comment

    def _line(self, at: int) -> str:
        span = self.rows[at].span
        return f"Line {span.start.line} of {self.url}, {span.shown},"

    def unclear(self, at: int) -> ValueError:
        """The refusal of a line that may be the header, with the options that settle it."""
        row, width = self.rows[at], self.width
        if len(row.fields) != width:
            first = next((below for below in self.rows[at:] if len(below.fields) == width), row)
            return ValueError(
                f"{self._line(at)} does not name each of the {width} columns below it, and is no "
                "row of them. Correct it, or start under it with "
                f"{remedy(skiprows=first.span.start.record)}. If the fields were split wrongly, "
                f"name the separator, as in {remedy(sep=';')}."
            )
        above = {"skiprows": row.span.start.record} if at else {}
        return ValueError(
            f"{self._line(at)} could be the header or a point. Pass {remedy(header=at)} if it is "
            f"the header, or {remedy(**above, header=None)} if it is a point."
        )


def _typed_columns(rows: list[list[str]]) -> dict[int, str]:
    """By place, the kind of each column that holds mostly numbers or times."""
    typed: dict[int, str] = {}
    for at, column in enumerate(zip(*rows[len(rows) // 2 :], strict=True)):
        if (kind := usual_kind(column)) == MISSING:
            kind = usual_kind([row[at] for row in rows[1:]])
        typed |= {at: kind} if kind in (NUMBER, TIME) else {}
    return typed


def usual_kind(fields: Iterable[str]) -> str:
    """The commonest kind among the first few fields that are not missing."""
    present = list(itertools.islice((k for k in map(kind_of, fields) if k != MISSING), 50))
    return max((NUMBER, TIME, WORD), key=present.count) if present else MISSING


def _uncommented(row: _Row, width: int) -> list[str]:
    """The fields without the `#` that NumPy puts before a header; none for another comment."""
    first, *others = row.fields or [""]
    if not _COMMENT.match(first) or (first == "#" and len(row.fields) == width):
        return row.fields
    fields = [first.lstrip("# ")] * bool(first.lstrip("# ")) + others
    return fields if len(fields) == width else []


def _is_name(field: str) -> bool:
    return kind_of(field) in (WORD, TIME) and not _SPOILT_NUMBER.search(field)


def _is_title(row: _Row, width: int, starts_with_value: bool) -> bool:
    """Whether a line above a table without names is words, and no header or row spelt wrongly."""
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


def _ecsv_units(comments: list[str]) -> dict[str, str]:
    """By column, the units in an ECSV header, whose YAML has each in braces or on several lines."""
    units = {}
    is_ecsv = comments[:1] and comments[0].startswith("# %ECSV")
    for entry in re.split(r"\n# -", "\n".join(comments)) if is_ecsv else ():
        pairs = re.findall(r"[{,#\s](name|unit): +('[^']*'|[^,}\n]+)", entry)
        if len(found := {key: value.strip("'\" ") for key, value in reversed(pairs)}) == 2:
            units[found["name"]] = found["unit"]
    return units
