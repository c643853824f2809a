"""`export`: the data of a fit with its labels, in the format that the path names."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import xarray as xr

from dask_hclust.inputs.formats import open_file
from dask_hclust.inputs.frames import DaskTable
from dask_hclust.inputs.places import Place
from dask_hclust.inputs.points import Reading, is_a, optional
from dask_hclust.inputs.sources import Source, open_input, rows_of, share_options
from dask_hclust.inputs.tables import FileTable
from dask_hclust.query.assign import AssignedNames, assign, columns_of, counts_rows
from dask_hclust.query.fitted import describes_points, only_digest, verified
from dask_hclust.query.writers import Target, require_apart, write_cloud, write_cube, write_table
from dask_hclust.result.backing import nearest_data
from dask_hclust.result.build import flat_rows
from dask_hclust.result.read import grid_of
from dask_hclust.result.schema import INPUTS, STAMP

_SUFFIXES = {
    "parquet": r"parquet|parq|pq|geoparquet",
    "text": r"(csv|tsv)(\.(gz|bz2|xz))?",
    "las": r"las|laz",
    "netcdf": r"nc",
    "zarr": r"zarr",
}


def format_of(name: str) -> str | None:
    endings = {kind: rf"(?is).*\.({suffixes})" for kind, suffixes in _SUFFIXES.items()}
    return next((kind for kind in endings if re.fullmatch(endings[kind], name)), None)


def export(
    result: xr.Dataset,
    data: Any,
    path: Any,
    variables: AssignedNames,
    *,
    overwrite: bool,
    check_order: bool,
    storage_options: Mapping[str, Any] | None,
    read_options: Mapping[str, Any] | None,
) -> None:
    for_data, for_path = share_options(storage_options, data, path)
    opened = open_input(data, for_data, read_options, result.attrs.get("read_options"))
    others = [(place, "the input") for place in result.encoding.get(INPUTS, ())]
    plan = Export(opened, Place.of(path, for_path), overwrite, others)
    added = columns_of(result, variables, [])
    is_unchanged = opened.stamp is not None and opened.stamp == result.encoding.get(STAMP)
    if check_order and not is_unchanged and describes_points(result):
        verified(result, opened, only_digest, "data")
    if isinstance(opened.data, DaskTable):  # whose rows may come in another order each time
        frame = data.to_frame() if data.ndim == 1 else data
        index = frame.index.compute()
        is_bare = index.names == [None] and counts_rows(index)
        labelled = assign(result, frame, variables, check_order).to_delayed(optimize_graph=False)
        parts = (
            part.compute().reset_index(drop=is_bare, allow_duplicates=True) for part in labelled
        )
        write_table(plan.target, plan.format, parts, {})
    elif is_a(data, "pyarrow", "Table"):  # with its own types and metadata
        write_table(plan.target, plan.format, [data], _by_row(added))
    else:
        plan.write(result, added)


class Export:
    """Where the data is to go. All that can be refused before a fit is refused when it is made."""

    def __init__(
        self, opened: Source, place: Place, overwrite: bool, others: Sequence[tuple[str, str]]
    ) -> None:
        self.opened, self.format = opened, format_of(place.name) or ""
        self.target = Target(place, overwrite, self.format == "zarr")
        table = opened.data if isinstance(opened.data, FileTable) else None
        is_folder = table is not None and table.files[0].path != table.place.path
        if not self.format and not is_folder:
            raise ValueError(
                f"{place.url} must end in .parquet, .csv, .tsv, .las, .laz, .nc or .zarr. Only a "
                "folder of files gives a folder."
            )
        self._require_suitable()
        require_apart(place, [*((own, "the input") for own in opened.places), *others])
        self._copies: list[tuple[Place, Target]] = []
        if table is not None and not self.format:
            self._copies = list(_file_for_file(table, place, overwrite))
        targets = [target for _, target in self._copies] or [self.target]
        if table is not None:
            _require_outside(table, [target.place for target in targets])
        for target in targets:
            target.require_free()

    def _require_suitable(self) -> None:
        data, url = self.opened.data, self.target.place.url
        if self.format == "las" and not (
            hasattr(data, "records") and len(getattr(data, "files", "")) < 2
        ):
            raise ValueError(
                f"{url} can only be made of one LAS or LAZ file, whose header it keeps. Give a "
                "folder for several of those, and .parquet or .csv for other data."
            )
        if self.format in ("netcdf", "zarr") and not isinstance(data, xr.Dataset | xr.DataArray):
            raise ValueError(
                f"{url} can only be made of a cube with named dimensions. Give .parquet or .csv."
            )
        if self.format == "parquet":
            optional("pyarrow.parquet", "Writing Parquet")
        if self.format == "netcdf":
            optional("h5netcdf", "Writing NetCDF")

    def write(self, result: xr.Dataset, added: xr.Dataset) -> None:
        """The data with the `added` variables of the result, which pair with it by position."""
        data, by_row, start = self.opened.data, _by_row(added), 0
        if self.format in ("netcdf", "zarr"):
            return write_cube(self.target, data, added)
        if not self._copies:
            return _write_rows(self.target, self.format, data, result, by_row)
        if sum(data.lengths) != (n_rows := len(next(iter(by_row.values())))):
            raise ValueError(
                f"The data has {sum(data.lengths):,} rows, but the fit had {n_rows:,}."
            )
        for file, target in self._copies:
            table = open_file(data, file, self.opened.options)
            rows = slice(start, start := start + sum(table.lengths))
            _write_rows(target, data.format, table, result, {n: by_row[n][rows] for n in by_row})
        return None


def _by_row(added: xr.Dataset) -> dict[str, Any]:
    return {str(name): flat_rows(nearest_data(own)) for name, own in added.variables.items()}


def _write_rows(
    target: Target, kind: str, data: Any, result: xr.Dataset, added: Mapping[str, Any]
) -> None:
    if kind == "las":
        header, records = data.records()
        write_cloud(target, header, records, added)
    else:
        parts = rows_of(data, Reading.of_result(result.attrs), grid_of(result).dims)
        write_table(target, kind, parts, added)


def _file_for_file(
    table: FileTable, folder: Place, overwrite: bool
) -> Iterator[tuple[Place, Target]]:
    """Each keeps its name under the new folder, but text that is not named as CSV adds .csv."""
    taken = set()
    for file in table.files:
        name = file.path[len(table.place.root) :]
        name += ".csv" * (table.format == "text" and format_of(name) != "text")
        if name in taken:
            raise ValueError(f"Two files would be written as {folder.url}{name}. Rename one.")
        taken.add(name)
        yield file, Target(folder.at(folder.path + name), overwrite)


def _require_outside(table: FileTable, places: Sequence[Place]) -> None:
    """Of the input's files, to which links may lead, and of its pattern."""
    real = {os.path.realpath(file.path) for file in table.files if file.is_local}
    for place in places:
        if place.is_local and os.path.realpath(place.path) in real:
            raise ValueError(f"{place.url} is a file of the input. Choose another place for it.")
        table.place.require_unmatched(place.address)
