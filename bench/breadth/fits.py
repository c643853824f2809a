"""Fits: of each input, with each option and metric, and through each way in."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import hdbscan
import laspy
import numpy as np
import pandas as pd
import quitefastmst
import xarray as xr
import zarr
from scipy import sparse
from scipy.spatial import KDTree
from sklearn import cluster, neighbors

import dask_hclust as dh
from bench.breadth.data import XYZ, Data, Row, python
from dask_hclust import compat

TREE_ALONE = "quitefastmst's tree alone"


def rows(d: Data) -> Iterator[Row]:
    for kind in (inputs, options, ways_in, other_calls, metrics):
        yield from kind(d)


def inputs(d: Data) -> Iterator[Row]:
    """Each beside loading it by hand, and fitting the array."""

    def flat(cube: xr.Dataset) -> np.ndarray:
        return cube.to_array().values.reshape(3, -1).T

    def row(
        name: str,
        data: Any,
        load: Any,
        what: str,
        limit: float = 1.3,
        small: float = 2,
        **more: Any,
    ) -> Row:
        return Row(
            f"fit {name}",
            lambda: d.fit(data(), **more),
            lambda: d.fit(load(data()), **more),
            f"{what}, fit",
            limit,
            small,
        )

    def file(name: str) -> Any:
        return partial(d.file, name)

    yield Row("fit numpy", d.plain, partial(quitefastmst.mst_euclid, d.x, 9), TREE_ALONE, 0.5, 2)
    yield row("pandas", lambda: d.frame, pd.DataFrame.to_numpy, "to_numpy", small=1.3)
    yield row("polars", lambda: d.polars, lambda frame: frame.to_numpy(), "to_numpy", small=1.3)
    yield row("xarray", lambda: d.cube, flat, "to_array", small=1.3)
    yield row("dask array", lambda: d.array, lambda array: array.compute(), "compute")
    yield row("dask frame", lambda: d.parts, lambda frame: frame.compute().values, "compute")
    yield row("zarr", file("p.zarr"), zarr.load, "zarr.load")
    for name, path in {"parquet": "p.parquet", "parquet, 256 columns": "wide.parquet"}.items():
        yield row(name, file(path), lambda path: pd.read_parquet(path).values, "read_parquet")
    read = partial(pd.read_parquet, columns=XYZ)
    yield row(
        "parquet, 100 files", file("parts"), lambda path: read(path).values, "read_parquet", 1.5, 0
    )
    yield row("csv", file("p.csv"), lambda path: pd.read_csv(path).values, "read_csv")
    timed: dict[str, Any] = {"columns": [*XYZ, "t"], "scale": {"t": "1h"}}
    yield row(
        "csv with times",
        file("log.csv"),
        partial(pd.read_csv, parse_dates=["t"]),
        "read_csv",
        **timed,
    )
    yield row("laz", file("p.laz"), lambda path: laspy.read(path).xyz, "laspy.read")
    yield row("netcdf", file("p.nc"), lambda path: flat(xr.load_dataset(path)), "load_dataset")


def options(d: Data) -> Iterator[Row]:
    fit, default = partial(d.fit, d.x), partial(dh.hdbscan, d.x)
    greater = partial(default, min_cluster_size=100)
    yield Row(
        "fit min_cluster_size=5",
        default,
        partial(greater, min_samples=5),
        "100, same min_samples",
        1.3,
    )
    yield Row("fit min_cluster_size=100", greater, default, "the default, 5", 2)
    yield Row("fit cells", partial(fit, mst_on="cells"), d.plain, "fit", 2, 5)
    yield Row("fit whole weights", partial(fit, sample_weight=d.count), d.plain, "fit", 1.5)
    yield Row(
        "fit fractional weights", partial(fit, sample_weight=d.count / 2.7), d.plain, "fit", 1.5
    )
    yield Row("fit by number", partial(fit, by=d.key), d.plain, "fit", 1.5)
    yield Row(
        "fit by text",
        lambda: d.fit(d.log, columns=XYZ, by="unit"),
        lambda: fit(by=pd.factorize(d.log.unit)[0]),
        "factorize, fit by",
        1.5,
    )
    jaccard = partial(d.fit, metric="jaccard")
    yield Row(
        "fit by, jaccard",
        lambda: jaccard(d.bits, by=d.topic),
        lambda: [jaccard(d.bits[d.topic == topic]) for topic in set(d.topic)],
        "a loop of fits",
        1.3,
    )


def ways_in(d: Data) -> Iterator[Row]:
    def command(source: str, *more: str) -> None:
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in d.sizes.items()]
        flags += [f"--column={name}" for name in XYZ]
        python("-m", "dask_hclust", d.file(source), "out.zarr", "--overwrite", *flags, *more)

    def script(
        kind: str, module: str = "dask_hclust", call: str = "hdbscan(x, **sizes).labels.values"
    ) -> None:
        code = f"import pandas, {module}; f = pandas.read_{kind}({d.file(f'log.{kind}')!r});"
        code += f"x, sizes = f[{XYZ}].values, {d.sizes};"
        python("-c", code + f"f.assign(labels={module}.{call}).to_{kind}('t', index=False)")

    some, most, estimator = d.x[:15_000], d.x[:100_000], partial(dh.HDBSCAN, **d.sizes)
    yield Row("dh.HDBSCAN", partial(estimator().fit, d.x), d.plain, "fit", 1.3)
    yield Row(
        "dh.HDBSCAN, beside sklearn",
        partial(estimator().fit, some),
        partial(d.sklearn, some),
        "sklearn; 15,000 at most",
        0.5,
    )
    yield Row(
        "dh.HDBSCAN medoids",
        partial(estimator(store_centers="medoid").fit, most),
        partial(d.fit, most),
        "fit; 100,000 at most",
        4,
    )
    ours, theirs = (partial(own.HDBSCAN(**d.sizes).fit, some) for own in (compat, hdbscan))
    yield Row("compat, beside hdbscan", ours, theirs, "hdbscan; 15,000 at most", 0.5)
    ours, theirs = (
        partial(python, "-c", f"import {own}") for own in ("dask_hclust", "numba, xarray")
    )
    yield Row("process import", ours, theirs, "import numba, xarray", 0, 1.3)
    theirs = partial(script, "csv", "sklearn.cluster", "HDBSCAN(**sizes).fit(x).labels_")
    yield Row(
        "process, beside sklearn",
        partial(command, "log.csv"),
        theirs,
        "script: pandas, sklearn",
        0,
        1.3,
    )
    for kind in ("csv", "parquet"):
        ours = partial(command, f"log.{kind}", f"--table=t.{kind}")
        yield Row(
            f"process --table {kind}", ours, partial(script, kind), "script: pandas, fit", 1.3, 0
        )


def other_calls(d: Data) -> Iterator[Row]:
    x, some, emst = d.x, d.x[:50_000], partial(quitefastmst.mst_euclid, d.x)
    yield Row(
        "dbscan",
        partial(dh.dbscan, some, eps=2),
        partial(cluster.DBSCAN(2).fit, some),
        "sklearn; 50,000 at most",
        0.5,
    )
    yield Row(
        "dbscan 256-D",
        lambda: dh.dbscan(d.wide, eps=12),
        lambda: cluster.DBSCAN(12).fit(d.wide),
        "sklearn",
        1,
    )
    yield Row("optics", partial(dh.optics, x, min_samples=10), partial(emst, 9), TREE_ALONE, 0.5, 2)
    yield Row("single_linkage", partial(dh.single_linkage, x), emst, TREE_ALONE, 0.5, 2.5)
    yield Row("emst", partial(dh.emst, x), emst, TREE_ALONE, 0.5, 2)
    yield Row(
        "core_distances",
        partial(dh.core_distances, x),
        lambda: KDTree(x).query(x, [5]),
        "SciPy's KDTree",
        0.5,
        1.3,
    )
    yield Row(
        "core_distances 256-D",
        lambda: dh.core_distances(d.wide),
        lambda: neighbors.NearestNeighbors().fit(d.wide).kneighbors(d.wide),
        "sklearn",
        1,
    )
    yield Row(
        "dendrogram",
        lambda: dh.dendrogram(d.tree.mst_edges.values, d.tree.mst_weights.values),
        d.plain,
        "fit",
        0.5,
    )


def metrics(d: Data) -> Iterator[Row]:
    def in_3d() -> np.ndarray:
        lat, lon = np.radians(d.geo.T)
        return d.fit(
            6_371_008.8 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        )

    def by_pairs(metric: str, kind: str, data: Any, limit: float) -> Row:
        return Row(
            f"metric {metric}, {kind}",
            lambda: d.fit(data(), metric=metric),
            lambda: d.sklearn(data(), metric=metric, algorithm="brute"),
            "sklearn, brute",
            limit,
        )

    for metric in ("manhattan", "cosine"):
        yield Row(f"metric {metric}", partial(d.fit, d.x, metric=metric), d.plain, "fit", 1.3)
    for p, limit in ((3, 2), (1.5, 4)):
        ours = partial(d.fit, d.x, metric="minkowski", metric_params={"p": p})
        yield Row(f"metric minkowski {p}", ours, d.plain, "fit", limit)
    for metric in ("great_circle", "earth"):
        yield Row(
            f"metric {metric}",
            partial(d.fit, d.geo, metric=metric),
            in_3d,
            "to 3-D by NumPy, fit",
            1.3,
        )
    yield by_pairs("cosine", "256-D", lambda: d.wide, 0.5)
    yield by_pairs("manhattan", "96-D", lambda: d.wide[:, :96], 1)
    yield by_pairs("canberra", "24-D", lambda: d.wide[:, :24], 1)
    yield by_pairs("hamming", "bits", lambda: d.bits, 0.5)
    yield by_pairs("jaccard", "bits", lambda: d.bits, 0.5)
    yield by_pairs("cosine", "sparse", lambda: d.texts, 1)
    yield by_pairs("cosine", "100 x 2^20", lambda: d.hashed, 1)
    for metric, limit in (("correlation", 2), ("canberra", 5)):
        yield Row(
            f"metric {metric}, sparse",
            lambda metric=metric: d.fit(d.texts, metric=metric),
            lambda: d.fit(d.texts, metric="cosine"),
            "fit under the cosine",
            limit,
        )
    yield by_pairs("precomputed", "dense", lambda: d.matrix, 0.5)
    yield Row(
        "metric graph",
        lambda: d.fit(d.graph, metric="precomputed"),
        lambda: sparse.csgraph.minimum_spanning_tree(d.graph),
        "SciPy's tree alone",
        1,
        2,
    )
