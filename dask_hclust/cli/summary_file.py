"""`--summary` and `--aggregate`: the table of clusters as a file."""

from collections.abc import Sequence

import xarray as xr

from dask_hclust.inputs.columns import Names, listed
from dask_hclust.inputs.keys import names_in
from dask_hclust.inputs.places import Place
from dask_hclust.inputs.points import optional
from dask_hclust.inputs.sources import Source
from dask_hclust.inputs.tables import Table
from dask_hclust.query.aggregates import as_statistics
from dask_hclust.query.export import format_of
from dask_hclust.query.export.tables import write_table
from dask_hclust.query.export.target import Target, require_apart
from dask_hclust.query.originals import describes_points

_WITH_FOOTPRINTS = (".gpkg", ".geojson", ".geoparquet")


class SummaryFile:
    """All that can be refused before the fit is refused when it is made."""

    def __init__(
        self,
        opened: Source,
        place: Place,
        words: Sequence[str],
        overwrite: bool,
        others: Sequence[tuple[str, str]],
    ) -> None:
        self._opened, self._target = opened, Target(place, overwrite)
        self._format = format_of(place.name)
        self._has_footprints = place.name.lower().endswith(_WITH_FOOTPRINTS)
        if self._format not in ("parquet", "text") and not self._has_footprints:
            raise ValueError(
                f"--summary {place.url} must end in .csv, .tsv, .parquet, .gpkg, .geojson or "
                ".geoparquet."
            )
        if self._has_footprints:
            optional("geopandas", "Writing footprints")
        elif self._format == "parquet":
            optional("pyarrow.parquet", "Writing Parquet")
        self._statistics = _as_aggregate(words, opened)
        require_apart(place, [*((own, "the input") for own in opened.places), *others])
        self._target.require_free()

    def write(self, result: xr.Dataset) -> None:
        points = self._opened if describes_points(result) or self._statistics else None
        table = result.hclust.summary(
            points, aggregate=self._statistics, footprints=self._has_footprints, as_frame=True
        ).reset_index()
        for name in table.columns[table.dtypes == "object"]:  # such as dates of another calendar
            table[name] = table[name].astype("string")
        if self._format is not None:
            write_table(self._target, self._format, [table], {})
        else:
            with self._target.local_file() as path:
                table.to_file(path)


def _as_aggregate(words: Sequence[str], opened: Source) -> dict[str, list[str]]:
    asked: dict[str, list[str]] = {}
    for name, sign, statistics in (word.rpartition("=") for word in words):
        if not sign:
            raise ValueError(f"--aggregate takes NAME=STATISTICS, as in z=max, not {statistics!r}.")
        known = names_in(opened.data)
        if isinstance(opened.data, Table | xr.Dataset) and not Names(known).matching(name):
            raise ValueError(
                f"--aggregate names {name!r}, which the input lacks; choose from {listed(known)}."
            )
        asked.setdefault(name, []).extend(statistics.split(","))
    return as_statistics(asked)
