"""CSV, TSV and other delimited text, as programs and spreadsheets write it.

One pass checks and counts each file's rows, and cuts it into blocks. In tasks, pandas then parses
those. It gets nothing but whole rows, so that it has no occasion to pad, shift or drop one.
"""

from __future__ import annotations

import codecs
import contextlib
import functools
import io
import itertools
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dask_hclust.blocks.scheduler import check_cancelled
from dask_hclust.inputs.columns import listed
from dask_hclust.inputs.formats.text import fields, lines
from dask_hclust.inputs.formats.text.fields import NUMBER, TIME, BadField, Spelling
from dask_hclust.inputs.formats.text.header import Head, read_head, usual_kind
from dask_hclust.inputs.formats.text.lines import Layout, TextBlock
from dask_hclust.inputs.geographic import plain_unit
from dask_hclust.inputs.limits import require_countable
from dask_hclust.inputs.places import Place
from dask_hclust.inputs.points import ReadOptions
from dask_hclust.inputs.tables import FileTable, Frames
from dask_hclust.inputs.values import without_zone

BLOCK_BYTES = 4 << 20

# Since 3.1, pandas' own parser gives the nearest float, and reads ISO 8601 without making text.
_IS_RECENT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_PRECISION = {} if _IS_RECENT else {"float_precision": "round_trip"}
_MOST_MIXED = 100  # columns, beyond which options for each cost pandas more than a second pass
_ISO = "ISO8601"
_NUL = "\uffff"  # stands in for NUL, at which pandas would cut a field short


def read(files: list[Place], place: Place, options: ReadOptions) -> FileTable:
    options = {key: _checked(key, value) for key, value in options.items() if value != "infer"}
    if options.get("decimal", 0) == options.get("thousands"):
        raise ValueError("read_options has the same mark for 'decimal' and 'thousands'.")
    return _TextTable([file.unpacked() for file in files], place, options)


def _checked(key: str, value: Any) -> Any:
    """The value of an entry of read_options, in the one form that the reader uses."""

    def is_count(number: Any) -> bool:
        return np.issubdtype(type(number), np.integer) and number >= 0

    def is_format(form: Any) -> bool:
        fields.in_format(["0"], form)  # which refuses a directive that pandas does not know
        return form == _ISO or "%" in form

    with contextlib.suppress(LookupError, TypeError, ValueError, re.error):
        match key:
            case "encoding" if "".encode(value) is not None:
                return codecs.lookup(value).name
            case "sep" if re.fullmatch(r'\\t|\\s\+|(?![\r\n\0"])[\0-\x7f]', value):
                return value.replace(r"\t", "\t")
            case "decimal" if re.fullmatch(r'(?![+"-])[!-/:-@]', value):
                return value
            case "thousands" if value is None or re.fullmatch(r'[^\w+"\r\n-]|_', value):
                return value
            case "header" if value in (None, "None") or is_count(value):
                return None if value in (None, "None") else int(value)
            case "skiprows" if value is None or is_count(value):
                return range(value or 0)
            case "skiprows" if all(map(is_count, value)):
                return frozenset(map(int, value))
            case "date_format" if all(map(is_format, _by_column(value).values())):
                return value
    expected = {
        "encoding": "the name of a text encoding, such as 'cp1250'",
        "sep": r"one ASCII character, or '\s+' for any blanks",
        "decimal": "one mark, such as ','",
        "thousands": "one mark, such as ',', or None",
        "header": "the number of one line, counted from 0, or None",
        "skiprows": "a number of lines, or a list of lines, counted from 0",
        "date_format": "a format such as '%d/%m/%Y', or a dict of them by column",
    }
    raise ValueError(f"read_options[{key!r}] must be {expected[key]}, not {value!r:.60}.")


def _by_column(date_format: Any) -> dict[str | None, str]:
    """None stands for every column that is written in the format."""
    if isinstance(date_format, Mapping):
        return {str(name): form for name, form in date_format.items()}
    return {None: date_format}


class _TextTable(FileTable):
    def __init__(self, files: list[Place], place: Place, options: ReadOptions) -> None:
        self._parts: list[_Part] = []
        self._samples: list[list[str]] = []  # by column, the first fields of the first files
        self.units = units = dict[str, str]()
        for file in files:
            head = read_head(file, options)
            names = head.names or [""] * head.layout.width
            # A margin, or a separator at the end of each line, makes no column.
            places = [at for at, c in enumerate(head.columns) if names[at] or "".join(c).strip()]
            own = [names[at] or f"Unnamed: {at}" for at in places] if head.names else None
            labels = pd.RangeIndex(len(places)) if own is None else pd.Index(own)
            if file is files[0]:
                self.labels, self._samples = labels, [[] for _ in places]
                has_row_names = bool(own and own[1:]) and places[0] == 0 and not names[0]
                self.usual = list(labels[1:]) if has_row_names else None
            elif not labels.equals(self.labels) or not (own or places == self._parts[0].places):
                raise ValueError(
                    f"The files of {place.url} differ in their columns: {files[0].name} has "
                    f"{listed(self.labels)} and {file.name} has {listed(labels)}. Give them the "
                    "same header, or choose some of them with a pattern."
                )
            for name, unit in head.units.items():
                if (unit := plain_unit(unit)) and units.setdefault(name, unit) != unit:
                    raise ValueError(
                        f"Column {name!r} is in {unit} in {file.url}, but in {units[name]} in an "
                        "earlier file. Convert them to one unit."
                    )
            for sample, at in zip(self._samples, places, strict=True):
                if len(sample) < lines.HEAD_ROWS:
                    sample += filter(None, map(str.strip, head.columns[at]))
            self._parts += _parts(file, head, places, labels, options)
        self.lengths = [part.n_rows for part in self._parts]
        self._formats = self._given_formats(options)
        self.dtypes = list(map(self._dtype, range(len(self.labels))))

    def _given_formats(self, options: ReadOptions) -> dict[int, tuple[str, ...]]:
        """By column, what `date_format` says."""
        formats: dict[int, tuple[str, ...]] = {}
        for name, form in _by_column(options.get("date_format", {})).items():
            if name is None:
                shares = (~np.isnat(fields.in_format(sample, form)) for sample in self._samples)
                found = [at for at, fits in enumerate(shares) if 2 * fits.sum() > len(fits)]
            else:
                found = [at for at, label in enumerate(self.labels) if str(label) == name]
            if not found and any(self.lengths):
                firsts = [sample[0] for sample in self._samples if sample]
                raise ValueError(
                    f"No column has the {'format' if name is None else 'name'} {name or form!r} "
                    f"of read_options['date_format']. They are {listed(self.labels)}, and start "
                    f"with {listed(firsts)}."
                )
            formats |= dict.fromkeys(found, (form,))
        return formats

    def _dtype(self, column: int) -> np.dtype:
        sample = self._samples[column]
        if column in self._formats or usual_kind(sample) == TIME:
            return np.dtype("M8[s]")
        present = set(sample) - fields.NO_VALUE
        is_whole = present and all(field.lstrip("+-").isdecimal() for field in present)
        return np.dtype("i8" if is_whole else "f8")

    def _texts(self, columns: list[int]) -> Iterator[pd.DataFrame]:
        return (frame for part in self._parts for frame in part.frames({}, [], columns))

    def _time_formats(self, column: int) -> tuple[str, ...]:
        """If the first rows do not tell the day from the month, the file is read until one does."""
        if column not in self._formats:
            sample = self._samples[column]
            further = (field for frame in self._texts([column]) for field in frame[0].dropna())
            is_open = any(map(fields.has_year_last, sample))
            day = fields.day_spelling(itertools.chain(sample, further)) if is_open else None
            self._formats[column] = fields.time_formats(*filter(None, [day]))
        return self._formats[column]

    def read(self, columns: list[int], keys: list[int]) -> Frames:
        formats = {at: self._time_formats(at) for at in columns if self.dtypes[at].kind == "M"}
        self.parts = [functools.partial(part.read, formats) for part in self._parts]
        return super().read(columns, keys)

    def is_text(self, column: int, is_wanted: bool) -> bool:
        is_time = self.dtypes[column].kind == "M"
        return not is_time and (is_wanted or usual_kind(self._samples[column]) == fields.WORD)

    def key_parser(self, column: int) -> Callable[[pd.Index], pd.Index]:
        is_time = self.dtypes[column].kind == "M"
        return functools.partial(_typed_keys, self._time_formats(column) if is_time else ())

    def rows(self, features: Collection[int]) -> Iterator[pd.DataFrame]:
        """A column gets a type only if all its fields allow it, which takes a pass of its own."""
        features = {at for at in features if self.dtypes[at].kind != "M"}
        others = [at for at, t in enumerate(self.dtypes) if at not in features or t.kind == "i"]
        types = {at: {"Int64", "float64"} for at in others}
        for frame in self._texts(others) if others else ():
            for at, (_, column) in zip(others, frame.items(), strict=True):
                types[at] &= fields.lossless_types(column.dropna().unique()) if types[at] else set()
        floats = [at for at in features if "Int64" not in types.get(at, ())]
        texts = sorted(set(others) - set(floats))
        for frame in (f for part in self._parts for f in part.frames({}, floats, texts)):
            found = dict(zip(floats + texts, (column for _, column in frame.items()), strict=True))
            for at in texts:
                found[at] = found[at].astype("string").astype(min(types[at], default="string"))
            yield pd.DataFrame(dict(sorted(found.items()))).set_axis(self.labels, axis=1)


def _typed_keys(time_formats: tuple[str, ...], texts: pd.Index) -> pd.Index:
    if types := fields.lossless_types(texts):
        return pd.Index(list(map(int if "Int64" in types else float, texts)))
    with contextlib.suppress(BadField):
        times = pd.Index(fields.as_times(texts.to_numpy(object), time_formats))
        if time_formats and not times.hasnans and times.nunique() == texts.nunique():
            return times
    return texts


def _all_blocks(layout: Layout, read: Callable[[int], bytes]) -> Iterator[TextBlock]:
    # pandas pays for each column of each block, so a wide table gets larger ones.
    size = BLOCK_BYTES * min(1 + layout.width // 500, 16)
    return layout.blocks(lines.pieces(read, size), lines.Position())


def _parts(
    file: Place, head: Head, places: list[int], labels: pd.Index, options: ReadOptions
) -> list[_Part]:
    """The file's blocks, or one part for a file that cannot seek, with its rows checked."""
    layout, encoding, n_rows, found, block = head.layout, head.encoding, 0, [], None
    with lines.reader(file, encoding) as read:
        for block in _all_blocks(layout, read):
            encoding = lines.settled(encoding, block.data)
            own = sum(map(len, block.lines))
            require_countable(n_rows := n_rows + own)
            is_run = block.size == len(block.data) and not block.lines[1:]
            found.append((own, block.start, block.size, is_run))
    if block and n_rows > 1:
        layout.refuse_total(block)
    columns = [head.columns[at] for at in places]
    numeric = [column if usual_kind(column) == NUMBER else () for column in columns]
    point_is_decimal = layout.syntax.sep in (",", " ", lines.BLANKS) and layout.width > 1
    spellings = fields.spellings_of(numeric, options, point_is_decimal)
    is_guess = "encoding" not in options and encoding == "cp1252"
    whole = _Part(file, layout, encoding, is_guess, places, labels, spellings, n_rows)
    if not (file.can_seek and lines.is_bytewise(encoding) and found):
        return [whole]
    return [replace(whole, n_rows=n, start=at, size=size, is_run=run) for n, at, size, run in found]


@dataclass(frozen=True, eq=False)
class _Part:
    file: Place
    layout: Layout
    encoding: str
    is_guess: bool  # whether the encoding is a code page that the user did not name
    places: list[int]  # of the columns among the fields
    labels: pd.Index
    spellings: list[tuple[Spelling, ...]]
    n_rows: int
    start: lines.Position | None = None  # None for the whole file
    size: int = 0
    is_run: bool = False  # whether the bytes are nothing but rows

    def read(self, formats: Mapping[int, Any], columns: list[int], keys: list[int]) -> pd.DataFrame:
        first, *others = self.frames(formats, columns, keys)
        return pd.concat([first, *others], ignore_index=True) if others else first

    def frames(
        self, formats: Mapping[int, Any], columns: list[int], keys: list[int]
    ) -> Iterator[pd.DataFrame]:
        """For each block: the `columns` as numbers or by their time `formats`, then the `keys`."""
        if not self.n_rows:
            kinds = ["M8[s]" if at in formats else float for at in columns] + [object] * len(keys)
            yield pd.DataFrame({n: np.empty(0, kind) for n, kind in enumerate(kinds)})
        for block in self._blocks():
            check_cancelled()
            yield self._frame(block, formats, columns, keys)

    def _blocks(self) -> Iterator[TextBlock]:
        if self.start is None:
            with lines.reader(self.file, self.encoding) as read:
                yield from _all_blocks(self.layout, read)
            return
        with self.file.open() as stream:
            stream.seek(self.start.offset)
            data = stream.read(self.size).ljust(self.size, b"\n")  # the last line may lack its end
        if self.is_run:
            numbers = range(self.start.line, self.start.line + self.n_rows)
            yield TextBlock(self.start, self.size, data, [numbers])
        else:
            yield from self.layout.blocks([data], self.start)

    def _frame(
        self, block: TextBlock, formats: Mapping[int, Any], columns: list[int], keys: list[int]
    ) -> pd.DataFrame:
        data, is_whole = block.data, True
        if not (is_ascii := data.isascii()):
            codec = self.encoding if lines.is_bytewise(self.encoding) else "utf_8"
            text = data.decode(codec, "replace")
            is_whole = "\ufffd" not in text or text.encode(codec, "replace") == data
            data = text.encode()
        margins = set(range(self.layout.width)) - set(self.places)
        as_text = {*margins, *(self.places[at] for at in keys)}
        typed, texts = self._quickly(data, formats, columns, as_text)
        as_text |= {self.places[at] for at in columns} - typed.keys()
        texts |= self._parse(data, dict.fromkeys(as_text - texts.keys(), object))

        def converted(at: int) -> np.ndarray:
            if (place := self.places[at]) in typed:
                return typed[place]
            with self._naming(block, subject := f"Column {self.labels[at]!r}", texts[place]):
                if at in formats:
                    return fields.as_times(texts[place], formats[at])
                return fields.as_numbers(texts[place], self.spellings[at], subject)

        for place in margins:
            with self._naming(block, f"Field {place + 1}", texts[place]):
                for field in filter(str.strip, fields.distinct(texts[place])):
                    raise BadField(field, "but no name or value above. Name it in the header.")
        for at in () if is_ascii else keys:
            with self._naming(block, f"Column {self.labels[at]!r}", own := texts[self.places[at]]):
                for field in fields.distinct(own):
                    if not lines.is_certain(field, self.is_guess, is_whole):
                        raise BadField(field, f"which {lines.UNCERTAIN}")
        # pandas' type for text costs a copy, but only that tells texts apart after a NUL.
        kind = None if b"\0" in data else object
        own_keys = (pd.Series(texts[self.places[at]], dtype=kind, copy=False) for at in keys)
        return pd.DataFrame(dict(enumerate([*map(converted, columns), *own_keys])))

    def _quickly(
        self, data: bytes, formats: Mapping[int, Any], columns: list[int], as_text: set[int]
    ) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray]]:
        """By place, from one pass of pandas: the numbers and times, and the text.

        A column is in neither if one of its fields may need a closer look.
        """
        spellings = {self.spellings[at] for at in columns if at not in formats}
        mark, *others = {own[0].decimal for own in spellings} or {"."}
        may_group = any(mark in each.thousands for own in spellings for each in own)
        are_plain = not (others or (may_group and mark.encode() in data))
        types: dict[int, Any] = dict.fromkeys(as_text, object)
        for at in columns:
            if at not in formats and are_plain:
                types[self.places[at]] = np.float64
            elif at in formats:
                is_iso = formats[at][0] == _ISO and _IS_RECENT
                types.setdefault(self.places[at], _ISO if is_iso else object)
        if len(types) > _MOST_MIXED:
            types = {place: kind for place, kind in types.items() if kind is np.float64}
        try:
            found = self._parse(data, types, mark)
        except ValueError:
            return {}, {}
        typed = {place: values for place, values in found.items() if values.dtype != object}
        texts = {place: values for place, values in found.items() if place not in typed}
        for place, values in list(typed.items()):
            if values.dtype.kind == "M":
                is_doubtful = fields.may_be_guessed(values)
            else:  # an integer may have been rounded
                is_large = (np.abs(values) >= 2**53).any()
                is_doubtful = bool(is_large and re.search(rb"(?<![\d.])\d{16}", data))
            if is_doubtful:
                del typed[place]
        return typed, texts

    def _parse(self, data: bytes, types: dict[int, Any], mark: str = ".") -> dict[int, np.ndarray]:
        """By place, the fields as floats, as times in UTC, or as text that is NaN only if empty.

        Times stay text unless pandas reads them all.
        """
        if not types:
            return {}
        floats = [place for place in sorted(types) if types[place] is np.float64]
        others = {str(place): kind for place, kind in types.items() if kind is not np.float64}
        missing = dict.fromkeys(map(str, floats), fields.NO_VALUE) | dict.fromkeys(others, ("",))
        dtypes = {str(place): kind for place, kind in types.items() if kind is not _ISO}
        table = pd.read_csv(
            io.BytesIO(data.replace(b"\0", _NUL.encode())),
            sep=self.layout.syntax.sep,
            skipinitialspace=self.layout.syntax.is_padded,
            names=list(map(str, range(self.layout.width))),
            usecols=list(types) if len(types) < self.layout.width else None,
            dtype=dtypes if others else np.float64,
            parse_dates=[name for name, kind in others.items() if kind is _ISO],
            date_format=_ISO,
            decimal=mark,
            keep_default_na=False,
            na_values=missing if others else fields.NO_VALUE,
            skip_blank_lines=False,
            low_memory=False,
            **_PRECISION,
        )
        table = table.replace(_NUL, "\0", regex=True) if b"\0" in data else table
        found = {int(name): without_zone(table.pop(name)) for name in others}
        return found | dict(zip(floats, table.to_numpy().T, strict=True))

    @contextlib.contextmanager
    def _naming(self, block: TextBlock, subject: str, column: np.ndarray) -> Iterator[None]:
        """Adds to a BadField where it is."""
        try:
            yield
        except BadField as bad:
            field, problem = bad.args
            line = list(itertools.chain(*block.lines))[column.tolist().index(field)]
            raise ValueError(
                f"{subject} has {field!r:.60} in line {line} of {self.file.url}, {problem}"
            ) from None
