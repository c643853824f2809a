"""Point clouds in LAS and LAZ. The features are x, y and z, scaled and offset."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from dask_hclust.execution.chunks import BLOCK_VALUES
from dask_hclust.inputs.formats.places import Place
from dask_hclust.inputs.points import optional
from dask_hclust.inputs.tables import FileTable, MemoryTable


def read(files: list[Place], place: Place) -> FileTable:  # noqa: ARG001
    return _Cloud(files)


def in_memory(cloud: Any) -> MemoryTable:
    """What `laspy.read` gives."""
    names = [*_Cloud.usual, *_fields(cloud.header)]
    columns = {name: np.asarray(cloud[name]) for name in names}
    table = MemoryTable(pd.DataFrame(columns, copy=False), indexed=False)
    table.usual = _Cloud.usual
    return table


class _Cloud(FileTable):
    usual: tuple[str, ...] = ("x", "y", "z")

    def __init__(self, files: list[Place]) -> None:
        headers = []
        for file in files:
            with _reader(file) as reader:
                headers.append(reader.header)
        fields = [_fields(header) for header in headers]
        names = [*self.usual, *(name for name in fields[0] if all(name in own for own in fields))]
        self.labels, self.parts, self.lengths = pd.Index(names), [], []
        step = BLOCK_VALUES // 4
        for file, header in zip(files, headers, strict=True):
            for start in range(0, max(header.point_count, 1), step):
                length = min(step, header.point_count - start)
                self.parts.append(functools.partial(_points, file, start, length, names))
                self.lengths.append(length)

    def sample(self, column: int) -> pd.Series:
        return pd.Series([], dtype=np.float64, name=self.labels[column])


def _fields(header: Any) -> list[str]:
    """X, Y and Z are the coordinates as stored, in whole steps."""
    dimensions = header.point_format.dimensions
    return [d.name for d in dimensions if d.num_elements == 1 and d.name not in ("X", "Y", "Z")]


@contextlib.contextmanager
def _reader(file: Place) -> Iterator[Any]:
    laspy = optional("laspy", "Reading LAS and LAZ", "las")
    with file.open() as stream:
        try:
            # The parallel decompressor has threads of its own, and tasks are parallel already.
            reader = laspy.open(stream, closefd=False, laz_backend=laspy.LazBackend.Lazrs)
            if reader.header.are_points_compressed:
                optional("lazrs", "Reading LAZ", "las")
            yield reader
        except (laspy.LaspyException, ValueError, RuntimeError) as error:
            raise ValueError(
                f"{file.url} is not a whole LAS or LAZ file. Write or copy it again. ({error})"
            ) from error


def _points(
    file: Place, start: int, length: int, names: list[str], columns: list[int]
) -> pd.DataFrame:
    with _reader(file) as reader:
        if start:
            reader.seek(start)
        if len(points := reader.read_points(length)) != length:
            raise ValueError(f"it ends after {start + len(points):,} points")
    return pd.DataFrame({names[at]: np.asarray(points[names[at]]) for at in columns})
