"""From a path to its format's reader, which gives a table, an xarray object or a Dask array."""

from __future__ import annotations

import importlib
import re
import zipfile
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from dask_hclust.inputs.columns import listed
from dask_hclust.inputs.places import Place
from dask_hclust.inputs.points import ReadOptions
from dask_hclust.inputs.tables import FileTable
from dask_hclust.store.secrets import hiding_secrets

_ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup", ".zmetadata")
# By reader: how its files start, and how their names end.
_FORMATS = {
    "parquet": (rb"PAR1", r"parquet|parq|pq|geoparquet"),
    "npy": (rb"\x93NUMPY", r"npy"),
    "las": (rb"LASF", r"las|laz"),
    "netcdf": (rb"CDF[\x01\x02\x05]|\x89HDF", r"nc|nc4|cdf"),
    "zip": (rb"PK\x03\x04", r"zip|ozx"),
    "text": (rb"(?!)", r"(csv|ecsv|tsv|tab|txt|dat|xyz)(\.(gz|bz2|xz|zst))?"),
}
# What is not read: how its files start, and the call that opens one.
_OTHERS = {
    "a FITS file": (rb"SIMPLE  =", "astropy.table.Table.read"),
    "a VOTable": (rb"(?s)\s*<.*<VOTABLE", "astropy.table.Table.read"),
    "an IPAC table": (rb"\\(fixlen|\w+ *=)", "astropy.table.Table.read"),
    "a PLY file": (rb"ply\r?\n", "plyfile.PlyData.read(...)['vertex'].data"),
    "a mesh": (
        rb"(?s)(C?OFF\s|solid .*facet|# vtk |(#.*\n)?v +-?[\d.]+ )",
        "meshio.read(...).points",
    ),
    "a PCD file": (rb"# \.PCD|VERSION [\d.]+\s+FIELDS", "pypcd4.PointCloud.from_path(...).pc_data"),
    "an E57 file": (rb"ASTM-E57", "pye57"),
    "a raster": (rb"II[*+]\0|MM\0[*+]|(?i:ncols\s+\d+\s+nrows)", "rioxarray.open_rasterio"),
    "an image": (rb"\x89PNG|\xff\xd8\xff", "imageio.v3.imread"),
    "a GRIB file": (rb"GRIB", "xarray.open_dataset"),
    "an HDF4 file": (rb"\x0e\x03\x13\x01", "pyhdf"),
    "a MATLAB file": (rb"MATLAB \d", "scipy.io.loadmat"),
    "a Matrix Market file": (rb"%%MatrixMarket", "scipy.io.mmread"),
    "an Arrow file": (rb"ARROW1|FEA1", "pandas.read_feather"),
    "an ORC file": (rb"ORC[^\w,;]", "pandas.read_orc"),
    "a GeoPackage or another SQLite file": (rb"SQLite format", "geopandas.read_file"),
    "a shapefile": (rb"\0\0\x27\x0a", "geopandas.read_file"),
    "GeoJSON, GPX or KML": (rb'(?s)\s*(\{.*"Feature|<.*<(gpx|kml))', "geopandas.read_file"),
    "JSON": (rb'\s*(\{\s*"|\[\s*[\[{\d-])', "pandas.read_json"),
    "XML or a web page": (rb"\s*<[?!a-zA-Z]", "pandas.read_xml or pandas.read_html"),
    "a workbook": (rb"\xd0\xcf\x11\xe0", "pandas.read_excel"),
    "a pickle": (rb"\x80[\x02-\x05]", "pandas.read_pickle, if you trust it,"),
}
_ARCHIVE = rb"(?s).{257}ustar|7z\xbc\xaf|Rar!"
_ZIPPED = {
    "a workbook": r"\[Content_Types\]\.xml|content\.xml|Index/Document\.iwa",
    "a shapefile": r".*\.shp",
}
_NOTES = re.compile(
    r"(?i)(read_?me|licen[cs]e|copying|citation|notice|changelog)(\.(txt|rst))?"
    r"|.*\.(md|crc|json|ya?ml|xml|log|md5|sha\d*|prj|lax|pdf|html?)"
)


def open_path(
    path: Any, storage_options: Mapping[str, Any] | None, options_for: Callable[[str], ReadOptions]
) -> tuple[Any, tuple[str, ...], ReadOptions]:
    """What is at a path, a pattern or a URL; the places that are read; and the read_options."""
    with hiding_secrets(path):
        place, inside = _with_inside(Place.of(path, storage_options))
        name, files = "zarr", []
        if not any(map(place.has, _ZARR_MARKERS)):
            files = _of_one_format(place.files(), place)
            name = _format_of(files[0])
        if name == "zip":
            name, files = _in_archives(files, inside)
        options = options_for(name)
        places = [match.url for match in place.matches()] if place.is_pattern else [place.url]
        return _read(name, files, place, options, inside), tuple(places), options


def open_file(table: FileTable, file: Place, options: ReadOptions) -> FileTable:
    """One of a table's files, as a table of its own."""
    return _read(table.format, [file], file, options)


def _read(
    name: str, files: list[Place], place: Place, options: ReadOptions, inside: str = ""
) -> Any:
    further = {"text": (options,), "zarr": (options, inside), "netcdf": (inside or None,)}
    data = importlib.import_module(f"{__name__}.{name}").read(files, place, *further.get(name, ()))
    if isinstance(data, FileTable):
        data.format, data.files, data.place = name, files, place
    return data


def _with_inside(place: Place) -> tuple[Place, str]:
    """An archive or a file of groups, and the path within it."""
    inside = re.fullmatch(r"(?i)(.*\.(?:zip|nc4?|h5|hdf5?|he5|h5ad|loom))[/\\](.+)", place.address)
    if inside and "::" not in place.address:
        file = Place.of(inside[1], place.options)
        if file.fs.isfile(file.path):
            return file, inside[2].replace("\\", "/")
    return place, ""


def _by_suffix(file: Place) -> str | None:
    endings = {name: rf"(?i).*\.({suffixes})" for name, (_, suffixes) in _FORMATS.items()}
    return next((name for name, ending in endings.items() if re.fullmatch(ending, file.name)), None)


def _of_one_format(files: list[Place], place: Place) -> list[Place]:
    """The data among the files of a folder, which may hold notes or checksums too."""
    files = [file for file in files if not _NOTES.fullmatch(file.name)] or files
    if len(formats := set(map(_by_suffix, files)) - {None}) > 1:
        sizes: Counter[str] = Counter()
        for file in files:
            sizes[file.name.rpartition(".")[2]] += file.stamp[0] or 1
        pattern = f"{place.at(place.root).url}/**/*.{sizes.most_common(1)[0][0]}"
        raise ValueError(
            f"{place.url} holds files of several formats, {sorted(map(str, formats))}. Choose "
            f"those of one with a pattern, such as {pattern!r}."
        )
    return files


def _in_archives(archives: list[Place], inside: str) -> tuple[str, list[Place]]:
    """The format and the files. A zip archive holds a Zarr store, or else one text file."""
    members = []
    for archive in archives:
        try:
            with archive.open() as stream:
                names = zipfile.ZipFile(stream).namelist()
        except zipfile.BadZipFile as error:
            raise ValueError(f"{archive.url} is not a whole zip archive; copy it again.") from error
        if any(name.rpartition("/")[2] in _ZARR_MARKERS for name in names):
            return "zarr", archives
        for kind in (k for k in _ZIPPED if any(re.fullmatch(_ZIPPED[k], name) for name in names)):
            raise _not_read(archive, kind, _OTHERS[kind][1])
        if all(name.endswith(".npy") for name in names):
            raise _not_read(archive, "an .npz file", "numpy.load(...)[name]")
        names = [name for name in names if not re.search(r"(^|/)(\.|__MACOSX|$)", name)]
        tables = [name for name in names if not _NOTES.fullmatch(name.rpartition("/")[2])]
        if len(chosen := [name for name in names if name == inside] if inside else tables) != 1:
            example = f"{archive.url}/{[*tables, 'table.csv'][0]}"
            raise ValueError(
                f"{archive.url} holds {listed(names)}, and one table is read from an archive. "
                f"Unpack it and pass the folder, or name one, as in {example!r}."
            )
        members.append(replace(archive, member=chosen[0]))
    return _format_of(members[0]), members


def _format_of(file: Place) -> str:
    with (file := file.unpacked()).open() as stream:
        start = stream.read(1024).removeprefix(b"\xef\xbb\xbf")
    signed = next((name for name, (sign, _) in _FORMATS.items() if re.match(sign, start)), None)
    for kind, (sign, call) in _OTHERS.items():
        if signed is None and re.match(sign, start):
            raise _not_read(file, kind, call)
    name = signed or _by_suffix(file) or "text"
    if re.match(_ARCHIVE, start) or (name != "text" and (file.compression or file.member)):
        raise ValueError(f"{file.url} is packed, and is not plain text. Unpack it, and pass that.")
    return name


def _not_read(file: Place, kind: str, call: str) -> ValueError:
    return ValueError(
        f"{file.url} is {kind}, which is not read here. Save it as CSV, Parquet, Zarr, NetCDF, "
        f"LAS or .npy. In Python, you can open it with {call} and pass the points."
    )
