"""One reader for each file format. It gives a table, an xarray object or a Dask array."""

from __future__ import annotations

import importlib
import re
from collections.abc import Mapping
from typing import Any

from dask_hclust.inputs.formats.places import Place

_ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup", ".zmetadata")
# By reader: how its files start, and how their names end. Each has `read(files, place)`.
_FORMATS = {
    "parquet": ((b"PAR1",), r"parquet|parq|pq|geoparquet"),
    "npy": ((b"\x93NUMPY",), r"npy"),
    "las": ((b"LASF",), r"las|laz"),
    "netcdf": ((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"), r"nc|nc4|cdf"),
    "text": ((), r"(csv|tsv|tab|txt|dat|xyz)(\.(gz|bz2|xz|zst|zip))?"),
    "zarr_nodes": ((), r"zip|ozx"),
}
_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods", ".numbers")


def open_path(path: Any, storage_options: Mapping[str, Any] | None) -> tuple[Any, tuple[str, ...]]:
    """(what is at a path, a pattern or a URL; the places that are read for it)"""
    place = Place.of(path, storage_options)
    if any(map(place.has, _ZARR_MARKERS)):
        return _reader("zarr_nodes").read([], place), (place.url,)
    inside = re.fullmatch(r"(?i)(.*\.(?:zip|nc4?))[/\\](.+)", place.address)
    if (
        inside
        and "::" not in place.url
        and (file := Place.of(inside[1], storage_options)).fs.isfile(file.path)
    ):
        reader = _reader(_by_suffix(file) or "")
        return reader.read([file], file, inside[2].replace("\\", "/")), (file.url,)
    files = place.files()
    if files != [place]:  # a folder of tables may hold notes or checksums too
        files = _of_one_format(files, place)
    source = tuple(match.url for match in place.matches()) if place.is_pattern else (place.url,)
    return _reader(_format_of(files[0])).read(files, place), source


def _reader(name: str) -> Any:
    return importlib.import_module(f"{__name__}.{name}")


def _by_suffix(file: Place) -> str | None:
    endings = {name: rf"(?i).*\.({suffixes})" for name, (_, suffixes) in _FORMATS.items()}
    return next((name for name, ending in endings.items() if re.fullmatch(ending, file.name)), None)


def _of_one_format(files: list[Place], place: Place) -> list[Place]:
    notes = r"(?i)(readme|licen[cs]e).*|.*\.(md|crc|json|ya?ml|xml|log|md5|sha\d*|prj)"
    files = [file for file in files if not re.fullmatch(notes, file.name)] or files
    if len(formats := set(map(_by_suffix, files)) - {None}) > 1:
        suffix = files[0].name.rpartition(".")[2]
        raise ValueError(
            f"{place.url} holds files of several formats, {sorted(map(str, formats))}. Choose "
            f"those of one with a pattern, such as '{place.root}/*.{suffix}'."
        )
    return files


def _format_of(file: Place) -> str:
    with file.open() as stream:
        start = stream.read(512)
    signed = (name for name, (signs, _) in _FORMATS.items() if start.startswith(signs))
    if name := next(signed, None) or _by_suffix(file):
        return name
    if file.name.lower().endswith(_WORKBOOKS):
        raise ValueError(f"{file.url} is a workbook. Save the sheet as CSV, and pass that.")
    if re.fullmatch(rb"\s*[^{\[<\0][^\0]*", start):  # text, but neither JSON nor XML
        return "text"
    raise ValueError(
        f"{file.url} is not a Zarr store, nor a .npy, Parquet, CSV, NetCDF or LAS file. Save it as "
        "one of those, or open it in Python and pass the object."
    )
