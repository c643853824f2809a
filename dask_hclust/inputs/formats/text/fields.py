"""Fields of text as numbers and times. What could be read in two ways is refused."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dask_hclust.inputs.limits import too_large
from dask_hclust.inputs.points import ReadOptions

MISSING, NUMBER, TIME, WORD = "missing", "number", "time", "word"  # the kinds of field
NO_VALUE = {
    "",
    "-",
    "NA",
    "N/A",
    "n.a.",
    "#N/A",
    "<NA>",
    "NaN",
    "-NaN",
    "NaT",
    "null",
    "None",
    "\\N",
}
NO_VALUE |= {spell(word) for word in NO_VALUE for spell in (str.lower, str.upper)}

_PLAIN_NUMBER = re.compile(r"-?[0-9]+\.?[0-9]*")  # the usual field, which needs no tidying
_TRUTH = {"true": "1", "false": "0"}
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '", "\u200b\u200e\ufeff")
_TYPOGRAPHY |= {0xFEE0 + ord(sign): ord(sign) for sign in "0123456789+-.,"}  # full-width forms
_DATE = re.compile(
    r"(\d{1,4}([/.-])\d\d?\2\d{1,4}|\d\d?([ -])[a-z]{3,9}\3\d{2,4}|[a-z]{3,9} \d\d?, \d{4})"
    r"([t ]\d.*)?|\d{8}[t_]\d{6}z?"
)
_DAYS = [sign.join(("%Y", "%m", "%d")) for sign in "-/."]
_DAYS += ["%d %b %Y", "%d-%b-%Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"]
_CLOCKS = [f" %H:%M{s}{zone}" for s in ("", ":%S", ":%S.%f") for zone in ("", "%z", " %z")]
_CLOCKS += ["", " %I:%M %p", " %I:%M:%S %p"]
_ZONED = re.compile(r"\d[T ]\d.*[Z+-]")
_YEAR_LAST = re.compile(r"\s*(\d\d?)([/.-])(\d\d?)\2\d{4}")


class BadField(ValueError):
    """Its arguments are the field, and the rest of a sentence about it."""


class Spelling(NamedTuple):
    decimal: str
    thousands: str  # any one of these


_POINT, _COMMA = Spelling(".", ", '"), Spelling(",", ". '")


def _tidy(field: str) -> str:
    text = (field if field.isascii() else field.translate(_TYPOGRAPHY)).strip().lower()
    # A spreadsheet's ways to keep digits as they were typed.
    text = text[2:-1] if text.startswith('="') and text.endswith('"') else text.removeprefix("'")
    return _TRUTH.get(text, text)


@functools.cache
def _pattern(spelling: Spelling) -> re.Pattern[str]:
    mark, groups = map(re.escape, spelling)
    whole = r"\d+" + (rf"|[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+" if groups else "")
    return re.compile(
        rf"[+-]?(?:(?:(?:{whole})(?:{mark}\d*)?|{mark}\d+)(?:e[+-]?\d+)?|inf(inity)?)"
    )


def _readings(text: str, spellings: Iterable[Spelling]) -> set[str]:
    """The numbers that a tidy field may mean, as Python spells them."""
    fitting = (spelling for spelling in spellings if _pattern(spelling).fullmatch(text))
    return {text.translate(str.maketrans(mark, ".", groups)) for mark, groups in fitting}


def kind_of(field: str) -> str:
    if _PLAIN_NUMBER.fullmatch(field):
        return NUMBER
    if (text := _tidy(field)) in NO_VALUE:
        return MISSING
    if _pattern(_POINT).fullmatch(text) or _pattern(_COMMA).fullmatch(text):
        return NUMBER
    return TIME if _DATE.fullmatch(text) else WORD


def spellings_of(
    columns: Sequence[Sequence[str]], options: ReadOptions, point_is_decimal: bool
) -> list[tuple[Spelling, ...]]:
    """How each column may write numbers. Its own fields decide, or else the other columns' do."""
    possible = [_POINT, _COMMA]
    if "decimal" in options or "thousands" in options:
        groups = (options.get("thousands") or "").translate(_TYPOGRAPHY)
        possible = [Spelling(m, groups) for m in options.get("decimal", ".,") if m != groups]

    patterns = {spelling: _pattern(spelling) for spelling in possible}

    def shown(column: Sequence[str]) -> Spelling | None:
        """The spelling of the first field that has only one."""
        fitting = ([s for s in patterns if patterns[s].fullmatch(t)] for t in map(_tidy, column))
        return next((found[0] for found in fitting if len(found) == 1), None)

    own = list(map(shown, columns))
    shared = tuple(spelling for spelling in possible if spelling in own)
    if point_is_decimal and possible == [_POINT, _COMMA] and shared != (_POINT,):
        shared = (_POINT, _COMMA._replace(thousands=" '"))

    def borrowed(column: Sequence[str]) -> tuple[Spelling, ...]:
        """The others' spellings, unless every number has their mark of thousands, as few would."""
        signs = set(shared[0].thousands) if shared and not point_is_decimal else set()
        numbers = (field for field in column if kind_of(field) == NUMBER)
        is_doubtful = all(map(signs.intersection, numbers)) and any(map(signs.intersection, column))
        return shared if shared and not is_doubtful else tuple(possible)

    return [(found,) if found else borrowed(c) for found, c in zip(own, columns, strict=True)]


def as_numbers(fields: np.ndarray, spellings: tuple[Spelling, ...], subject: str) -> np.ndarray:
    """float64, with NaN for what is missing."""
    values = {field: _as_number(field, spellings, subject) for field in distinct(fields)}
    return np.array([values.get(field, np.nan) for field in fields], np.float64)


def _as_number(field: str, spellings: tuple[Spelling, ...], subject: str) -> float:
    if (text := _tidy(field)) in NO_VALUE:
        return np.nan
    if len(readings := _readings(text, spellings)) == 1:
        value = float(plain := readings.pop())
        if abs(value) >= 2**53 and re.fullmatch(r"[+-]?\d{,400}", plain) and int(plain) != value:
            raise too_large(int(plain), subject)
        return value
    if readings:
        mark = "," if "," in text else "."
        raise BadField(
            field,
            f"whose mark may set off decimals or thousands. Say which, with "
            f"{remedy(decimal=mark)} or {remedy(thousands=mark)}.",
        )
    if kind_of(field) == NUMBER:
        raise BadField(
            field,
            f"but the decimal mark elsewhere is {spellings[0].decimal!r}. Write the numbers in one "
            f"way, or name both marks, as in {remedy(decimal=',', thousands='.')}.",
        )
    raise BadField(
        field, "which is not a number. Correct it, or choose other features with columns=[...]."
    )


def day_spelling(fields: Iterable[str]) -> str | None:
    """The format of dates whose year comes last, if a number over 12 shows which is the day."""
    for first, sign, second in (day.groups() for day in map(_YEAR_LAST.match, fields) if day):
        if (int(first) > 12) != (int(second) > 12):
            return sign.join(("%d", "%m", "%Y") if int(first) > 12 else ("%m", "%d", "%Y"))
    return None


def has_year_last(field: str) -> bool:
    return bool(_YEAR_LAST.match(field))


def time_formats(*days: str) -> tuple[str, ...]:
    """The formats that leave no doubt, and these spellings of a day, each with any clock time."""
    return ("ISO8601", *(day + c for day in (*days, *_DAYS) for c in _CLOCKS), "%Y%m%d_%H%M%S")


def in_format(texts: Any, form: str) -> np.ndarray:
    """The times in UTC, as which one without a zone is taken, and NaT for another format."""
    parse = functools.partial(pd.to_datetime, format=form, utc=True, errors="coerce")
    if form != "ISO8601" or not pd.__version__.startswith("2."):
        return parse(texts).tz_convert(None).to_numpy()
    # pandas 2 gives a time without a zone that of the last time with one, so those go last.
    order = np.argsort([bool(_ZONED.search(str(text))) for text in texts], kind="stable")
    return parse(np.asarray(texts, object)[order]).tz_convert(None).to_numpy()[order.argsort()]


def as_times(fields: np.ndarray, formats: Sequence[str]) -> np.ndarray:
    """Each field by the first of the formats that fits, with NaT for what is missing."""
    if formats and (times := _all_in_format(fields, formats[0])) is not None:
        return times
    codes, spelt = pd.factorize(fields)
    texts = np.array([field.strip().removesuffix(" UTC") for field in spelt], object)
    found = [pd.Series([], dtype="M8[s]")]
    left = np.flatnonzero([text not in NO_VALUE for text in texts])
    while len(left):
        form = next((form for form in formats if _is_time(texts[left[0]], form)), "")
        times = in_format(texts[left], form) if form else np.empty(0, "M8[s]")
        if np.isnat(times[:1]).all():
            raise BadField(spelt[left[0]], _why_no_time(texts[left[0]]))
        is_read = ~np.isnat(times) & [_may_be_time(text, form) for text in texts[left]]
        found.append(pd.Series(times[is_read], left[is_read]))
        left = left[~is_read]
    return pd.concat(found[1:] or found).reindex(codes).to_numpy()


def _all_in_format(fields: np.ndarray, form: str) -> np.ndarray | None:
    """The usual column at pandas' speed, or None if a field needs a closer look."""
    present = fields[pd.notna(fields)]
    # What is shorter may be a bare year or a word, which pandas would take for a time.
    if min(map(len, map(str.strip, present)), default=0) < 8 or not _is_time(present[0], form):
        return None
    times = in_format(fields, form)
    return times if np.count_nonzero(~np.isnat(times)) == len(present) else None


def may_be_guessed(times: np.ndarray) -> bool:
    """Whether pandas could have made one of these times of a bare year or month, or of `now`."""
    days = times.astype("M8[D]")
    whole, gaps = days[days == times], np.abs(days - np.datetime64("today"))
    return bool((whole == whole.astype("M8[M]")).any() or (gaps <= np.timedelta64(2, "D")).any())


def _may_be_time(text: str, form: str) -> bool:
    """pandas takes `now` for a time in any format, and a bare year or month for ISO 8601."""
    return len(text) >= len("20240531") if form == "ISO8601" else text not in ("now", "today")


def _is_time(text: str, form: str) -> bool:
    return _may_be_time(text, form) and not np.isnat(in_format([text], form)[0])


def _why_no_time(text: str) -> str:
    if day := _YEAR_LAST.match(text):
        days = (day[2].join(order) for order in (("%d", "%m", "%Y"), ("%m", "%d", "%Y")))
        forms = [day + clock for day in days for clock in _CLOCKS if _is_time(text, day + clock)]
        if len(forms) > 1:
            return (
                "and its column does not show which is the month. Write dates as in ISO 8601, or "
                f"pass {remedy(date_format=forms[0])} or {remedy(date_format=forms[-1])}."
            )
    return (
        "which is not a time in the column's spelling. Write it as in ISO 8601, such as 2024-05-31 "
        f"14:30, or give the spelling, as in {remedy(date_format='%d/%m/%y %H:%M')}."
    )


def distinct(fields: Any) -> list[str]:
    """The distinct fields that are not empty. pandas would overlook what follows a NUL."""
    return [field for field in dict.fromkeys(fields) if isinstance(field, str)]


def lossless_types(fields: Iterable[str]) -> set[str]:
    """The types of number from which every one of the fields would be written as it is."""
    types = {"Int64", "float64"}
    for field in fields:
        if re.fullmatch(r"0|-?[1-9][0-9]{0,18}", field) and abs(int(field)) < 2**63:
            types.discard("float64")
        elif (
            re.fullmatch(r"-?[0-9]+(\.[0-9]+)?(e[+-][0-9]+)?", field)
            and repr(float(field)) == field
        ):
            types.discard("Int64")
        else:
            return set()
    return types


def remedy(**entries: Any) -> str:
    return f"read_options={entries!r}"
