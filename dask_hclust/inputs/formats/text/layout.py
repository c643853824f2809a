"""What a text file's first lines tell: its separator, its header and its decimal marks."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from typing import NamedTuple

from dask_hclust.execution.alerts import warn
from dask_hclust.inputs.formats.text.cells import (
    MISSING,
    decimal_mark,
    is_doubtful,
    is_number,
    tidy,
)
from dask_hclust.inputs.formats.text.records import split

# Blanks also stand between words, so they must explain the lines far better than the others.
_SEPARATORS = {",": 1.0, ";": 1.0, "\t": 1.0, "|": 1.0, " ": 0.6}
_UNIT = re.compile(
    r"[(\[].*[)\]]|[°%]\w?|deg\w*|rad\w*|[kcmnµ]?[msg](/[sh])?|met(er|re)s|ft|utc|-?"
)
_ERROR = re.compile(r"#[A-Z/0]+[!?]")  # a spreadsheet's, such as #VALUE!
_FRACTION = re.compile(r"\d[.,]\d")
_ENOUGH_CELLS = 20_000  # to judge by


class Dialect(NamedTuple):
    separator: str
    width: int  # cells in a row
    skip: int  # lines above the first row
    header: list[str] | None  # as it is written
    places: list[int]  # of the cells that are columns; a margin or a last separator makes none
    names: list[str] | None  # of those
    has_row_names: bool  # in a first column without a name, as pandas and R write them
    marks: list[str | None]  # each cell's decimal mark, if it is known


class _Row(NamedTuple):
    start: int  # its first line, from 0
    end: int
    cells: list[str]


def find_layout(lines: list[str], url: str) -> Dialect:
    if any("\0" in line for line in lines[:1]) or "".join(lines).count("\0") > 4 * len(lines):
        raise ValueError(f"{url} is not text. Save it as CSV, or give it its format's suffix.")
    separator = _separator(lines)
    rows = _rows(lines, separator)
    if not rows:
        raise ValueError(f"{url} has no rows; check what wrote it.")
    width = _usual_width(rows)
    body = [row.cells for row in rows[len(rows) // 2 :] if len(row.cells) == width]
    numeric = [at for at, cells in enumerate(zip(*body, strict=True)) if _holds_numbers(cells)]
    header, first = _header(rows, width, numeric, url)
    data = [row.cells for row in rows[first:] if not row.cells[0].startswith("#")]
    skip = rows[first].start if first < len(rows) else len(lines)
    width = max(width, len(header or ()))
    columns = [[cells[at] for cells in data if at < len(cells)] for at in range(width)]
    names = [name.strip() for name in header or ()] + [""] * (width - len(header or ()))
    places = [at for at in range(width) if names[at] or any(map(str.strip, columns[at]))]
    return Dialect(
        separator,
        width,
        skip,
        header,
        places,
        [names[at] or f"Unnamed: {at}" for at in places] if header else None,
        bool(header and places[1:] and places[0] == 0 and not names[0]),
        _marks(columns, separator, url),
    )


def _rows(lines: list[str], separator: str) -> list[_Row]:
    """Those that are not empty."""
    rows, start, n_cells = [], 0, 0
    for end, cells in split(lines, separator, strict=False):
        if any(map(str.strip, cells)) and not (start == 0 and lines[0].startswith("sep=")):
            rows.append(_Row(start, end, cells))
        start, n_cells = end, n_cells + len(cells) * any(map(is_number, cells))
        if n_cells > _ENOUGH_CELLS and len(rows) > 20:
            break
    return rows


def _usual_width(rows: list[_Row]) -> int:
    data = [row for row in rows if not row.cells[0].startswith("#")] or rows
    data = [row for row in data if any(map(is_number, row.cells))] or data
    counts = Counter(len(row.cells) for row in data)
    return max(counts, key=lambda width: (counts[width], width))


def _separator(lines: list[str]) -> str:
    """The one that makes numbers of the most digits, in rows of one width."""
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?[\r\n]*', lines[0])):
        return declared[1]
    text = [line.strip() for line in lines if line.strip()]
    is_titled = bool(text) and not re.search(r"[,;\t|]|^[\d+-]", text[0])
    if is_titled and all(re.fullmatch(r"-?\d+(,\d+)?", line) for line in text[1:]):
        return ";"  # one column, with decimal commas

    def score(separator: str) -> tuple[float, int]:
        rows = _rows(lines, separator)
        width, stop = _usual_width(rows) if rows else 0, rows[-1].end if rows else 1
        cells = (cell for row in rows if len(row.cells) >= min(width, 2) for cell in row.cells)
        digits = sum(sum(map(str.isdigit, cell)) for cell in cells if is_number(cell))
        return _SEPARATORS[separator] * digits / stop, width

    present = [separator for separator in _SEPARATORS if any(separator in line for line in text)]
    return max(present, key=score) if present[1:] else [*present, ","][0]


def _holds_numbers(cells: tuple[str, ...]) -> bool:
    present = [cell for cell in cells if tidy(cell) not in MISSING]
    return 2 * sum(map(is_number, present)) > len(present)


def _header(
    rows: list[_Row], width: int, numeric: list[int], url: str
) -> tuple[list[str] | None, int]:
    """(the header, if there is one; the place of the first row of data)"""

    def values(row: _Row) -> list[str]:
        return [row.cells[at] for at in numeric if at < len(row.cells)]

    def is_data(row: _Row) -> bool:
        cells = values(row)
        is_whole = len(row.cells) >= min(width, 2) and not row.cells[0].startswith("# ")
        fit = (is_number(c) or tidy(c) in MISSING or _ERROR.fullmatch(c) for c in cells)
        return is_whole and all(fit) and any(is_number(c) or _ERROR.fullmatch(c) for c in cells)

    if not numeric:
        return rows[0].cells, 1
    first = next((at for at, row in enumerate(rows) if is_data(row)), len(rows))
    lead = [_uncommented(row, width) for row in rows[:first]]
    full = [at for at, row in enumerate(lead) if _could_name(row.cells, width, numeric)]
    top = values(lead[full[0]]) if full else []
    if any(map(is_number, top)) and all(_FRACTION.search(tidy(cell)) for cell in top):
        first, full = full[0], []  # a first row with a mistyped number
    if not full:
        return _without_names(rows, first, width, values(rows[min(first, len(rows) - 1)]), url)
    at = full[-1]
    # Under the header may stand units, or rows whose numbers are missing or mistyped.
    while at - 1 in full and any(map(is_number, values(lead[at]))):
        at -= 1
    if at - 1 in full and lead[at - 1].end == lead[at].start and lead[at - 1] == rows[at - 1]:
        if all(_UNIT.fullmatch(tidy(cell)) for cell in values(lead[at])):
            return lead[at - 1].cells, at + 1
        warn(
            f"Line {lead[at].start + 1} of {url}, {lead[at].cells!r:.80}, is taken as the header, "
            "though the line above it could be. If that is wrong, delete it."
        )
    elif (numbers := list(filter(is_number, values(lead[at])))) and not _rise(numbers):
        _warn_of_header(lead[at], url)
    dashes = at + 1 < first and all(set(cell.strip()) <= {"-"} for cell in rows[at + 1].cells)
    return lead[at].cells, at + 1 + dashes  # they are a rule, or say that there are no units


def _rise(cells: list[str]) -> bool:
    """Whether they are whole numbers in rising order, as years or column numbers are."""
    whole = [int(cell) for cell in cells if cell.strip().isdecimal()]
    return len(whole) == len(cells) and all(a < b for a, b in itertools.pairwise(whole))


def _warn_of_header(row: _Row, url: str) -> None:
    warn(
        f"Line {row.start + 1} of {url}, {row.cells!r:.80}, is taken as the header. If it is a "
        "point, put a line of names above it."
    )


def _uncommented(row: _Row, width: int) -> _Row:
    """NumPy writes its header as a comment. A comment of another width names nothing."""
    if not row.cells[0].startswith("#") or (row.cells[0] == "#" and len(row.cells) == width):
        return row
    cells = [cell for cell in (row.cells[0].lstrip("# "), *row.cells[1:]) if cell]
    return row._replace(cells=cells if len(cells) == width else [])


def _could_name(cells: list[str], width: int, numeric: list[int]) -> bool:
    if len(cells) <= numeric[-1] or all(tidy(cells[at]) in MISSING for at in numeric):
        return False
    named = [at for at in numeric if cells[at].strip() or at == 0]
    return len(named) == len(numeric) and (len(cells) >= width - 1 or width < 3)


def _without_names(
    rows: list[_Row], first: int, width: int, values: list[str], url: str
) -> tuple[list[str] | None, int]:
    """No words stand above the numbers. A header may be numbers itself, such as years."""
    above = rows[first - 1] if first else None
    if above and sum(bool(c.strip()) for c in above.cells) > 1 and above.cells[0][:1] != "#":
        raise ValueError(
            f"Line {above.start + 1} of {url}, {above.cells!r:.80}, does not name each of the "
            f"{width} columns below it. Give each a name, and if the numbers have decimal commas, "
            "separate the cells with semicolons."
        )
    if first >= len(rows):
        return None, 0
    row, below = rows[first], rows[first + 1 :]
    values = [cell for cell in values if cell]
    fractions = sum(bool(_FRACTION.search(" ".join(each.cells))) for each in below)
    counts = values == list(map(str, range(len(values))))  # as pandas names an array's columns
    if _rise(values) and fractions > 0.95 * len(below):
        if not counts:
            _warn_of_header(row, url)
        return row.cells, first + 1
    if counts or not all(is_number(c) or tidy(c) in MISSING for c in row.cells):
        warn(
            f"Line {row.start + 1} of {url}, {row.cells!r:.80}, is taken as a point. If it is the "
            "header, give the columns names that are not numbers."
        )
    return None, first


def _marks(columns: list[list[str]], separator: str, url: str) -> list[str | None]:
    """A column's own cells decide, then the other columns, then the separator."""
    own = [decimal_mark(cells) if _holds_numbers(tuple(cells)) else None for cells in columns]
    shared = set(own) - {None}
    if len(shared) == 1:
        return [mark or min(shared) for mark in own]  # type: ignore[type-var]
    doubtful = [cell for cells in columns for cell in cells if is_doubtful(cell)]
    signs = {sign for cell in doubtful for sign in ".," if sign in cell}
    if shared or (signs - {"."} and separator == ","):
        return own
    if separator != ";" and signs <= {"."} and (signs or separator == ","):
        return ["."] * len(columns)
    # With thousands, some numbers would be too small to have a mark.
    marked = [cells for cells in columns if any(map(is_doubtful, cells))]
    if len(signs) == 1 and all(is_doubtful(c) for cells in marked for c in cells if is_number(c)):
        warn(
            f"The mark in numbers such as {doubtful[0]!r} in {url} is taken to set off decimals. "
            "If it sets off thousands, save the numbers without it."
        )
        return [min(signs)] * len(columns)
    return own
