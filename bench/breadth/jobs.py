"""What spares tuning and glue: "auto", where, aggregate, footprints, export and kept points.

A row that only saves glue around our own fit is held to the time of that glue.
"""

import glob
import os
from collections.abc import Iterator
from functools import partial
from typing import Any

import geopandas
import laspy
import numpy as np
import pandas as pd
import xarray as xr
from fast_plscan import PLSCAN
from scipy import ndimage
from sklearn.cluster import DBSCAN

import dask_hclust as dh
from bench.breadth.data import XYZ, Data, Row, python

CONDITION = "speed < 0.5 and unit != 'unit 3'"
STATISTICS = {"speed": ["mean", "std", "max"], "unit": ["nunique"], "t": ["min"]}
TILES_BY_HAND = """
import glob, geopandas, laspy, numpy, os, sklearn.cluster
paths = sorted(glob.glob("tiles/*"))
tiles = [laspy.read(path) for path in paths]
xyz = numpy.vstack([tile.xyz for tile in tiles])
above = numpy.concatenate([tile.classification != 2 for tile in tiles])
labels = numpy.full(len(xyz), -3, "i4")
labels[above] = sklearn.cluster.DBSCAN(2).fit(xyz[above]).labels_
os.makedirs("theirs", exist_ok=True)
for path, tile, own in zip(paths, tiles, numpy.split(labels, numpy.cumsum([*map(len, tiles)]))):
    tile.add_extra_dim(laspy.ExtraBytesParams("labels", "i4"))
    tile["labels"] = own
    tile.write(path.replace("tiles", "theirs"))
places = geopandas.GeoSeries.from_xy(*xyz[labels >= 0, :2].T).to_frame()
places.dissolve(labels[labels >= 0]).convex_hull.to_file("theirs.gpkg")
"""


def rows(d: Data) -> Iterator[Row]:
    for kind in (automatic, where, summaries, exports):
        for row in kind(d):
            yield row._replace(name=f"job: {row.name}")


def automatic(d: Data) -> Iterator[Row]:
    def suggested() -> Any:
        return d.hclust.select(min_cluster_size=d.hclust.suggest()[0])

    def without_small() -> np.ndarray:
        labels = DBSCAN(2, min_samples=1).fit(some).labels_
        return np.where(np.bincount(labels)[labels] < 20, -1, labels)

    auto, some = partial(dh.hdbscan, d.x, min_cluster_size="auto"), d.x[:50_000]
    yield Row(
        "auto",
        auto,
        partial(dh.hdbscan, d.x, min_samples=3),
        "the default size, same min_samples",
        1.2,
    )
    yield Row(
        "auto, beside the default", auto, partial(dh.hdbscan, d.x), "the call without options", 1.2
    )
    yield Row("auto, beside PLSCAN", auto, partial(PLSCAN().fit, d.x), "fast-plscan", 0.5, 1)
    yield Row(
        "auto, dh.HDBSCAN",
        partial(dh.HDBSCAN("auto").fit, d.x),
        partial(PLSCAN().fit, d.x),
        "fast-plscan",
        0.5,
        1,
    )
    cells = partial(d.fit, d.x, mst_on="cells")
    yield Row("auto in cells", partial(cells, min_cluster_size="auto"), cells, "a given size", 1.2)
    yield Row(
        "auto, select",
        lambda: d.hclust.select(min_cluster_size="auto"),
        suggested,
        "suggest, select",
        1,
    )
    yield Row(
        "suggest as_frame",
        lambda: d.hclust.suggest(as_frame=True),
        lambda: d.hclust.sweep(min_cluster_size=d.hclust.suggest()),
        "suggest, sweep",
        1,
    )
    yield Row(
        "dbscan min_cluster_size",
        partial(dh.dbscan, some, eps=2, min_samples=1, min_cluster_size=20),
        without_small,
        "sklearn, bincount; 50,000 at most",
        0.5,
    )


def where(d: Data) -> Iterator[Row]:
    def by_hand(frame: pd.DataFrame) -> pd.Series:
        rows = frame.query(CONDITION)
        return pd.Series(d.fit(rows[XYZ].to_numpy()), rows.index).reindex(
            frame.index, fill_value=-3
        )

    def row(name: str, data: Any, load: Any, what: str, *limits: float) -> Row:
        return Row(
            f"where, {name}",
            lambda: d.fit(data(), columns=XYZ, where=CONDITION),
            lambda: by_hand(load(data())),
            f"{what}query, fit, reindex",
            *limits,
        )

    def masked() -> np.ndarray:
        labels = np.full(d.n, -3)
        labels[is_light] = d.fit(d.x[is_light])
        return labels

    def events(cube: Any) -> np.ndarray:
        near = {"scale": {"time": "1D"}, "eps": 1, "min_samples": 1}
        return dh.dbscan(cube, where="heat > 1.3", **near).labels.values

    def events_by_hand(cube: xr.Dataset) -> np.ndarray:
        labels, is_hot = np.full(cube.heat.shape, -3), cube.heat.values > 1.3
        labels[is_hot] = DBSCAN(1, min_samples=1).fit(np.argwhere(is_hot)).labels_
        return labels

    is_light, what = d.count < 3, "argwhere, sklearn"
    yield Row(
        "where, mask", partial(d.fit, d.x, where=is_light), masked, "index, fit, put back", 1.3
    )
    yield row("pandas", lambda: d.log, pd.DataFrame, "", 1.3)
    yield row("parquet", partial(d.file, "log.parquet"), pd.read_parquet, "read_parquet, ", 1.3, 2)
    yield row("csv", partial(d.file, "log.csv"), pd.read_csv, "read_csv, ", 1.3, 2)
    yield Row("where, cube", lambda: events(d.heat), lambda: events_by_hand(d.heat), what, 0.5, 1)
    yield Row(
        "where, netcdf",
        lambda: events(d.file("heat.nc")),
        lambda: events_by_hand(xr.load_dataset(d.file("heat.nc"))),
        f"load_dataset, {what}",
        0.5,
        2,
    )
    yield Row(
        "where, cube, touching cells",
        lambda: events(d.heat),
        lambda: ndimage.label(d.heat.heat.values > 1.3),
        "ndimage.label, which measures no distance",
        10,
        30,
    )


def summaries(d: Data) -> Iterator[Row]:
    def by_hand(frame: pd.DataFrame) -> pd.DataFrame:
        places = {name: ["mean", "min", "max"] for name in XYZ}
        return frame.groupby(d.labels).agg(places | STATISTICS)

    def hulls_by_hand() -> Any:
        is_in = d.labels >= 0
        places = geopandas.GeoSeries.from_xy(*d.x[is_in, :2].T).to_frame()
        return places.dissolve(d.labels[is_in]).convex_hull.area

    def summary(data: Any) -> pd.DataFrame:
        return d.of_log.summary(data, aggregate=STATISTICS, as_frame=True)

    path = partial(d.file, "log.parquet")
    yield Row("aggregate", lambda: summary(d.log), lambda: by_hand(d.log), "groupby.agg", 1.3, 2)
    yield Row(
        "aggregate, parquet",
        lambda: summary(path()),
        lambda: by_hand(pd.read_parquet(path())),
        "read_parquet, groupby.agg",
        1.3,
        2,
    )
    yield Row(
        "footprints",
        lambda: d.hclust.summary(d.x, footprints=True),
        hulls_by_hand,
        "geopandas' dissolve, convex_hull",
        0.5,
        1,
    )


def exports(d: Data) -> Iterator[Row]:
    def export(data: Any, path: str) -> None:
        d.of_log.export(data, path, overwrite=True)

    def tiles_by_hand() -> None:
        labels = d.of_tiles.labels.values
        os.makedirs("theirs", exist_ok=True)
        for path in sorted(glob.glob("tiles/*")):
            tile = laspy.read(path)
            tile.add_extra_dim(laspy.ExtraBytesParams("labels", "i4"))
            tile["labels"], labels = np.split(labels, [len(tile)])
            tile.write(path.replace("tiles", "theirs"))

    def save_by_hand() -> None:
        d.result.assign(points=(("point", "feature"), d.x)).to_zarr("y.zarr", mode="w")

    def command() -> None:
        flags = ["--where=classification != 2", "--eps=2", "--table=ours", "--summary=ours.gpkg"]
        python("-m", "dask_hclust", d.file("tiles"), "out.zarr", "--overwrite", *flags)

    path = partial(d.file, "log.parquet")
    yield Row(
        "export csv",
        lambda: export(d.log, "ours.csv"),
        lambda: d.log.assign(labels=d.labels).to_csv("theirs.csv", index=False),
        "assign, to_csv",
        1.3,
        2,
    )
    yield Row(
        "export parquet",
        lambda: export(path(), "ours.parquet"),
        lambda: pd.read_parquet(path()).assign(labels=d.labels).to_parquet("theirs.parquet"),
        "read_parquet, assign, to_parquet",
        1.3,
        2,
    )
    yield Row(
        "export tiles",
        lambda: d.of_tiles.hclust.export("tiles", "ours", overwrite=True),
        tiles_by_hand,
        "a loop with laspy",
        1.3,
        2,
    )
    yield Row(
        "export netcdf",
        lambda: d.gridded.hclust.export(d.cube, "ours.nc", overwrite=True),
        lambda: d.cube.assign(labels=d.gridded.labels).to_netcdf("theirs.nc"),
        "assign, to_netcdf",
        1.3,
        2,
    )
    yield Row(
        "save points",
        lambda: d.hclust.save("s.zarr", points=d.x, overwrite=True),
        save_by_hand,
        "assign, to_zarr",
        1.3,
    )
    yield Row(
        "predict, kept points",
        lambda: dh.open_result(d.file("kept.zarr")).hclust.predict(d.new).compute(),
        lambda: (
            dh.open_result(d.file("r.zarr"))
            .hclust.predict(d.new, fitted=d.file("p.zarr"))
            .compute()
        ),
        "fitted= a Zarr array",
        1.3,
    )
    yield Row(
        "process, tiles to objects",
        command,
        partial(python, "-c", TILES_BY_HAND),
        "script: laspy, sklearn, geopandas",
        0.5,
        1.3,
    )
