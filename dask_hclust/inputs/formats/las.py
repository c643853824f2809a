"""Point clouds in LAS and LAZ. The features are x, y and z, scaled and offset."""

from __future__ import annotations

import contextlib
import functools
import io
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dask_hclust.blocks.chunks import BLOCK_VALUES, groups
from dask_hclust.blocks.progress import warn
from dask_hclust.inputs.geographic import require_same_crs
from dask_hclust.inputs.limits import require_countable
from dask_hclust.inputs.places import Place
from dask_hclust.inputs.points import Grid, is_a, matrix_grid, optional
from dask_hclust.inputs.tables import FileTable, Table

_AXES = ("x", "y", "z")
_FULL_TURN = 360


def read(files: list[Place], place: Place) -> FileTable:
    return _Cloud(files, place)


def in_memory(cloud: Any) -> Any:
    """What laspy gives: a cloud, its reader or some of its points as a table, or one field."""
    if is_a(cloud, "laspy", "LasReader"):
        if cloud.points_read:
            raise ValueError("Some points were taken from this LasReader already. Pass its path.")
        cloud = cloud.read()
    header = getattr(cloud, "header", None)
    points = getattr(cloud, "points", cloud)
    if is_a(points, "laspy", "PackedPointRecord") and not hasattr(points, "scales"):
        raise TypeError("These LAS points have no scales or offsets. Pass what laspy.read gives.")
    if not hasattr(points, "point_format"):
        return np.asarray(cloud)
    return _InMemory(points, header)


class _InMemory(Table):
    usual = _AXES

    def __init__(self, points: Any, header: Any) -> None:
        self._points, self._header, self.crs = points, header, header and _crs(header)
        self.labels = pd.Index([*_AXES, *_fields(points.point_format)])
        self.dtypes = [np.dtype(np.float64)] * len(self.labels)

    def read(self, columns: list[int], keys: list[int]) -> pd.DataFrame:
        return _frame(self._points, self._header, list(self.labels), columns, keys)

    def records(self) -> tuple[Any, Iterable[Any]]:
        """The header, and the points in parts."""
        if self._header is None:
            raise ValueError("These LAS points have no header. Pass what laspy.read gives.")
        return self._header, [self._points]

    @property
    def grid(self) -> Grid:
        return matrix_grid(len(self._points))


class _Run(NamedTuple):
    start: int  # the first point
    length: int
    chunks: list[tuple[int, int]] | None = None  # of uneven LAZ: each one's points and bytes
    offset: int = 0  # of the first of those in the file


class _Cloud(FileTable):
    usual = _AXES

    def __init__(self, files: list[Place], place: Place) -> None:
        fields, runs, stored = [], [], set()
        for file in files:
            with _reader(file) as (reader, stream):
                require_countable(reader.header.point_count)
                runs += [(file, run) for run in _runs(reader.header, stream)]
            fields.append(_fields(reader.header.point_format))
            stored |= {*reader.header.point_format.dimension_names}
            require_same_crs(self.crs, crs := _crs(reader.header), f"The files of {place.url}")
            self.crs = self.crs or crs
        names = [*_AXES, *(name for name in fields[0] if all(name in own for own in fields))]
        self.labels, self.dtypes = pd.Index(names), [np.dtype(np.float64)] * len(names)
        self.parts = [functools.partial(_points, *pair, names) for pair in runs]
        self.lengths = [run.length for _, run in runs]
        self._runs = [run for _, run in runs]
        self._others = sorted(stored - {*names, "X", "Y", "Z"})

    def rows(self, features: Collection[int]) -> Iterator[Any]:
        if self._others:
            warn(
                f"The fields {self._others} hold vectors, or are only in some files, so a table "
                "lacks them. LAS files would not."
            )
        return super().rows(features)

    def records(self) -> tuple[Any, Iterable[Any]]:
        """The header and the points, in parts, of a table of one file."""
        with _reader(self.files[0]) as (reader, _):
            header = reader.header
        return header, (_record(self.files[0], run)[0] for run in self._runs)


def _fields(point_format: Any) -> list[str]:
    """The names of the fields of one number, but for X, Y and Z: the coordinates as stored."""
    dimensions = point_format.dimensions
    return [d.name for d in dimensions if d.num_elements == 1 and d.name not in ("X", "Y", "Z")]


def _crs(header: Any) -> Any:
    if not any(r.user_id == "LASF_Projection" for r in (*header.vlrs, *(header.evlrs or ()))):
        return None
    pyproj = optional("pyproj", "Reading a coordinate system")
    try:
        crs = header.parse_crs()
    except pyproj.exceptions.CRSError:
        return None
    # Of a projection without an EPSG code, laspy gives only the geographic system under it.
    is_in_degrees = np.abs([header.mins[:2], header.maxs[:2]]).max() <= _FULL_TURN
    return None if crs is not None and crs.is_geographic and not is_in_degrees else crs


@contextlib.contextmanager
def _reader(file: Place) -> Iterator[tuple[Any, Any]]:
    laspy = optional("laspy", "Reading LAS and LAZ")
    with file.open() as stream:
        try:
            # The parallel decompressor has threads of its own, and tasks are parallel already.
            reader = laspy.open(stream, closefd=False, laz_backend=laspy.LazBackend.Lazrs)
            if reader.header.are_points_compressed:
                optional("lazrs", "Reading LAZ")
            yield reader, stream
        except (laspy.LaspyException, ValueError, RuntimeError) as error:
            raise ValueError(
                f"{file.url} is not a whole LAS or LAZ file. Write or copy it again. ({error})"
            ) from error


def _layout(header: Any) -> Any:
    import lazrs

    return lazrs.LazVlr(header.vlrs.get("LasZipVlr")[0].record_data)


def _runs(header: Any, stream: Any) -> list[_Run]:
    """A run for each task. lazrs seeks wrongly among uneven chunks, so those are cut by hand."""
    step, count = BLOCK_VALUES // 4, header.point_count
    if not (count and header.are_points_compressed and _layout(header).uses_variable_size_chunks()):
        return [_Run(start, min(step, count - start)) for start in range(0, max(count, 1), step)]
    import lazrs

    stream.seek(header.offset_to_point_data)
    chunks = lazrs.read_chunk_table(stream, _layout(header))
    starts, offsets = np.cumsum([(0, header.offset_to_point_data + 8), *chunks], axis=0).T.tolist()
    if starts[-1] != count:
        raise ValueError(f"its chunks hold {starts[-1]:,} of its {count:,} points")
    spans = groups([length for length, _ in chunks], step)
    return [
        _Run(starts[s.start], starts[s.stop] - starts[s.start], chunks[s], offsets[s.start])
        for s in spans
    ]


def _points(
    file: Place, run: _Run, names: list[str], columns: list[int], keys: list[int]
) -> pd.DataFrame:
    return _frame(*_record(file, run), names, columns, keys)


def _record(file: Place, run: _Run) -> tuple[Any, Any]:
    """The points of a run, and the file's header."""
    with _reader(file) as (reader, stream):
        if run.chunks is not None:
            points = _decompressed(reader.header, stream, run)
        else:
            if run.start:
                reader.seek(run.start)
            if len(points := reader.read_points(run.length)) != run.length:
                raise ValueError(f"it ends after {run.start + len(points):,} points")
    return points, reader.header


def _decompressed(header: Any, stream: Any, run: _Run) -> Any:
    """Some chunks, as a stream of their own: the place of its table, the chunks, and the table."""
    import laspy
    import lazrs

    layout, own = _layout(header), io.BytesIO()
    stream.seek(run.offset)
    chunks = [(length, stream.read(size)) for length, size in run.chunks or ()]
    data = b"".join(data for length, data in chunks if length)
    own.write((8 + len(data)).to_bytes(8, "little") + data)
    lazrs.write_chunk_table(own, [(length, len(data)) for length, data in chunks if length], layout)
    own.seek(0)
    array = np.empty(run.length, header.point_format.dtype())
    lazrs.LasZipDecompressor(own, layout.record_data()).decompress_many(array.view(np.uint8))
    return laspy.ScaleAwarePointRecord(array, header.point_format, header.scales, header.offsets)


def _frame(
    points: Any, header: Any, names: list[str], columns: list[int], keys: list[int]
) -> pd.DataFrame:
    """The `columns`, with NaN for a field's no-data value, and then the `keys` as they are."""
    records = header.vlrs.get("ExtraBytesVlr") if header else ()
    extras = {e.format_name(): e for record in records for e in record.extra_bytes_structs}
    chosen = [names[at] for at in columns + keys]
    fields = [np.asarray(points[name]) for name in chosen]
    for at, name in enumerate(chosen[: len(columns)]):
        # The standard likens a withheld point to a deleted one. One NaN leaves its row out.
        is_missing = np.asarray(points["withheld"], bool) if at == 0 else np.False_
        if name in extras and extras[name].data_type and extras[name].no_data is not None:
            is_missing = is_missing | (points.array[name] == extras[name].no_data[0])
        if is_missing.any():
            fields[at] = np.where(is_missing, np.nan, fields[at])
    return pd.DataFrame(dict(enumerate(fields)), copy=False).set_axis(chosen, axis=1)
