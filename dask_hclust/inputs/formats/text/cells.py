"""Cells of text as numbers. Whether `1,234` is one or a thousand is never guessed in silence."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

MISSING = frozenset({"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "\\n", "-"})
WHOLE, REAL, TEXT = range(3)  # what a column holds; each kind includes those before it

_NO_TIME = MISSING | {"nat"}
_DATE = re.compile(r"\d{1,4}([/. -])(\d\d?|[a-z]{3,9})\1\d{2,4}\b")
_TRUTH = {"true": "1", "false": "0"}
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '", "\u200b\u200e\ufeff")
_TYPOGRAPHY |= {0xFEE0 + ord(sign): ord(sign) for sign in "0123456789+-.,"}  # full-width forms
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def _spelling(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+"
    digits = rf"(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[+-]?(?:(?:{digits})(?:e[+-]?\d+)?|inf(?:inity)?)")


_NUMBER = {".": _spelling(".", ","), ",": _spelling(",", ".")}  # by decimal mark
_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


class BadCell(ValueError):
    def __init__(self, row: int, cell: str, problem: str) -> None:
        super().__init__(row, cell, problem)
        self.row, self.cell, self.problem = row, cell, problem


def tidy(cell: str) -> str:
    text = cell.translate(_TYPOGRAPHY).strip().lower()
    # A spreadsheet's ways to keep digits as they were typed.
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text.removeprefix("'")


def is_number(cell: str) -> bool:
    text = tidy(cell)
    return any(spelling.fullmatch(text) for spelling in _NUMBER.values())


def is_doubtful(cell: str) -> bool:
    """Whether its mark could set off decimals or thousands."""
    return bool(_EITHER.fullmatch(tidy(cell)))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """That of the first cell which can be read in only one way."""
    for text in map(tidy, cells):
        marks = [mark for mark, spelling in _NUMBER.items() if spelling.fullmatch(text)]
        if len(marks) == 1:
            return marks[0]
    return None


def as_floats(cells: Sequence[str], mark: str | None) -> np.ndarray:
    """Missing values become NaN. Without a `mark`, the cells themselves must show it."""
    joined = "\n".join(cells)
    if not any(other in joined for other in {".": "_", ",": "_.", None: "_.,"}[mark]):
        try:
            plain = joined.replace(",", ".").split("\n") if mark == "," else cells
            return np.array([float(cell or "nan") for cell in plain]).reshape(len(cells))
        except ValueError:
            pass
    mark = mark or decimal_mark(cells)
    return np.array([_as_float(row, cell, mark) for row, cell in enumerate(cells)], np.float64)


def _as_float(row: int, cell: str, mark: str | None) -> float:
    if (text := tidy(cell)) in MISSING:
        return np.nan
    if mark is None and is_doubtful(cell):
        raise BadCell(
            row,
            cell,
            "whose mark may set off decimals or thousands. Save the numbers without thousands "
            "separators, and with more or fewer than three decimals.",
        )
    text = _TRUTH.get(text, text)
    if _NUMBER[mark or "."].fullmatch(text):
        return float(text.translate(_PLAIN[mark or "."]))
    if is_number(cell):
        raise BadCell(row, cell, f"but the decimal mark elsewhere is {mark!r}. Use one throughout.")
    if _DATE.match(text):
        raise BadCell(
            row,
            cell,
            "which looks like a date. Write dates as in ISO 8601, such as 2024-05-31 14:30, or "
            "choose other features with columns=[...].",
        )
    raise BadCell(
        row,
        cell,
        "which is not a number. Correct the cell, or choose other features with columns=[...].",
    )


def holds_times(cells: Iterable[str]) -> bool:
    """By the first cell that is not missing. Only ISO 8601 leaves no doubt which is the month."""
    first = next((text for text in map(tidy, cells) if text not in _NO_TIME), "")
    return bool(re.fullmatch(r"\d{4}-\d\d-\d\d([t ]\d\d:\d\d.*)?", first))


def as_times(cells: Sequence[str]) -> pd.DatetimeIndex:
    """In UTC, as which a time without a zone is taken."""
    texts = [cell.strip().removesuffix(" UTC") for cell in cells]
    times = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
    for row in np.flatnonzero(times.isna()).tolist():
        if tidy(cells[row]) not in _NO_TIME:
            raise BadCell(row, cells[row], "which is not a time such as 2024-05-31 14:30:00.")
    return times


def kind_of(cells: Sequence[str], mark: str | None) -> int:
    """A code stays text if a number would lose its leading zeros, its plus or its last digits."""
    joined = "\n".join(cells)
    if re.search(r"(?mi)^\s*(0\d+|\+\d+|-?\d{19,}|true|false)\s*$", joined):
        return TEXT
    if re.fullmatch(r"(?:(?:-?\d+)?\n)*+", joined + "\n"):
        return WHOLE
    try:
        as_floats(cells, mark)
    except BadCell:
        return TEXT
    return REAL


def as_kind(cells: Sequence[str], mark: str | None, kind: int) -> Any:
    if kind == REAL:
        return as_floats(cells, mark)
    if kind == WHOLE:
        return pd.array([int(cell) if cell else None for cell in cells], "Int64")
    return pd.array([cell or None for cell in cells], "string")
