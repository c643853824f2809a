"""What a row is, and the inputs that rows share. Files go to the working directory."""

import os
import subprocess
import sys
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import dask.array as da
import dask.dataframe as dd
import laspy
import numpy as np
import pandas as pd
import polars
import xarray as xr
import zarr
from scipy import ndimage, sparse
from scipy.spatial.distance import cdist
from sklearn import cluster, neighbors

import dask_hclust as dh
from dask_hclust import compat

XYZ = ["x", "y", "z"]
_MOST_PAIRED = 3000  # rows, for jobs whose time is quadratic
_N_TOPICS = 20


class Row(NamedTuple):
    name: str
    ours: Callable[[], Any]
    baseline: Callable[[], Any]
    what: str  # the baseline is
    limit: float  # of our time over the baseline's; 0 skips the row
    small: float | None = None  # the limit on the small input, if that differs


def streets(n: int, rng: np.random.Generator) -> np.ndarray:
    """Sixty long, tilted, heavy-tailed clusters of Zipf sizes, in a tenth of noise; 3-D."""
    share = 1 / np.arange(1, 61)
    home = rng.choice(60, n, p=share / share.sum())
    shape = rng.normal(size=(60, 3, 3)) * [[9], [2], [1]]
    spread = np.einsum("ni,nij->nj", rng.standard_t(6, (n, 3)), shape[home])
    points = rng.uniform(0, 900, (60, 3))[home] + spread
    return np.where(rng.random((n, 1)) < 0.1, rng.uniform(0, 900, (n, 3)), points).round(3)


def python(*arguments: str) -> None:
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)


class Data:
    """Each input is made on first use, which is in a warm-up, from a seed of its own."""

    def __init__(self, n: int, seed: int, is_small: bool) -> None:
        self.n, self.seed, self.is_small = n, seed, is_small
        self.n_paired = min(n, _MOST_PAIRED)
        self.sizes = {"min_cluster_size": max(15, n // 2000), "min_samples": 10}
        self.x, self.new = streets(n, self.rng(0)), streets(n // 4, self.rng(1))
        self.frame = pd.DataFrame(self.x, columns=XYZ)
        self.geo = self.x[:, :2] / 100 + [45, 5]
        self.count, self.key = self.rng(2).integers([1, 0], [5, n // 100], (n, 2)).T.copy()
        self.topic = self.rng(3).integers(0, _N_TOPICS, self.n_paired)

    def rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, stream])

    def fit(self, points: Any, **options: Any) -> np.ndarray:
        return dh.hdbscan(points, **self.sizes | options).labels.values

    def plain(self) -> np.ndarray:
        """The baseline that is called "fit"."""
        return self.fit(self.x)

    def sklearn(self, points: Any, **options: Any) -> Any:
        return cluster.HDBSCAN(**self.sizes, copy=True, **options).fit(points)

    def file(self, name: str) -> str:
        """The name, once that file or folder is there."""
        writers = {
            "p.csv": lambda: self.frame.to_csv(name, index=False),
            "p.parquet": lambda: self.frame.to_parquet(name),
            "p.zarr": lambda: zarr.save_array(name, self.x),
            "p.nc": lambda: self.cube.to_netcdf(name),
            "p.laz": lambda: self._cloud(slice(None)).write(name),
            "log.csv": lambda: self.log.to_csv(name, index=False),
            "log.parquet": lambda: self.log.to_parquet(name),
            "wide.parquet": lambda: pd.DataFrame(self.wide).add_prefix("c").to_parquet(name),
            "parts": lambda: self.frame.assign(part=self.key % 100).to_parquet(
                name, partition_cols="part"
            ),
            "tiles": self._write_tiles,
            "heat.nc": lambda: self.heat.to_netcdf(name),
            "r.zarr": lambda: self.result.hclust.save(name),
            "kept.zarr": lambda: self.result.hclust.save(name, points=self.x),
            "plain.zarr": lambda: self.result.to_zarr(name),
        }
        if not os.path.exists(name):
            writers[name]()
        return name

    def _cloud(self, rows: Any) -> Any:
        cloud = laspy.create(point_format=3)
        cloud.xyz, cloud.classification = self.x[rows], np.where(self.count[rows] > 2, 2, 5)
        return cloud

    def _write_tiles(self) -> None:
        os.mkdir("tiles")
        for at in range(4):
            self._cloud(np.clip(self.x[:, 0] // 225, 0, 3) == at).write(f"tiles/{at}.laz")

    @cached_property
    def log(self) -> pd.DataFrame:
        times = pd.to_datetime(self.rng(4).integers(0, 10**6, self.n) + 17 * 10**8, unit="s")
        units = pd.Series(self.key).map("unit {}".format)
        return self.frame.assign(unit=units, t=times, speed=self.rng(5).random(self.n).round(3))

    @cached_property
    def cube(self) -> xr.Dataset:
        planes = self.x[: self.n // 50 * 50].T.reshape(3, -1, 50)
        return xr.Dataset({c: (("lat", "lon"), own) for c, own in zip(XYZ, planes, strict=True)})

    @cached_property
    def heat(self) -> xr.Dataset:
        """Ten cells for each row, of which about a tenth are above 1.3."""
        side = round((10 * self.n / 50) ** 0.5)
        field = ndimage.gaussian_filter(self.rng(6).normal(size=(50, side, side)), 2)
        axes = {"time": pd.date_range("2020", periods=50), "y": np.arange(side) * 1.0}
        axes["x"] = axes["y"]
        return xr.Dataset({"heat": (list(axes), field / field.std())}, axes)

    @cached_property
    def wide(self) -> np.ndarray:
        rng, n = self.rng(7), self.n_paired
        spread = rng.normal(size=(n, 256)) * rng.uniform(0.3, 1, (n, 1))
        return rng.normal(size=(_N_TOPICS, 256))[self.topic] + spread

    @cached_property
    def asked(self) -> np.ndarray:
        return self.wide[:1000] + self.rng(8).normal(0, 0.5, (1, 256))

    @cached_property
    def bits(self) -> np.ndarray:
        return self.wide[:, :96] > 0.7

    @cached_property
    def texts(self) -> Any:
        rng, n = self.rng(9), self.n_paired
        words = (self.topic[:, None] * 400 + rng.zipf(1.3, (n, 40))) % 20_000
        places = np.arange(n).repeat(40), words.ravel()
        return sparse.csr_matrix((rng.random(words.size), places), (n, 20_000))

    @cached_property
    def hashed(self) -> Any:
        head = self.texts[:100]
        return sparse.csr_matrix((head.data, head.indices * 50, head.indptr), (100, 2**20))

    @cached_property
    def matrix(self) -> np.ndarray:
        return cdist(self.x[: self.n_paired], self.x[: self.n_paired])

    @cached_property
    def graph(self) -> Any:
        return neighbors.kneighbors_graph(self.x, 15, mode="distance")

    @cached_property
    def array(self) -> Any:
        return da.from_array(self.x, (self.n // 8, 3))

    @cached_property
    def parts(self) -> Any:
        return dd.from_pandas(self.frame, npartitions=8)

    @cached_property
    def polars(self) -> Any:
        return polars.DataFrame(self.x)

    @cached_property
    def result(self) -> xr.Dataset:
        return dh.hdbscan(self.x, **self.sizes)

    @property
    def hclust(self) -> Any:
        return self.result.hclust

    @property
    def labels(self) -> np.ndarray:
        return self.result.labels.values

    @cached_property
    def of_log(self) -> Any:
        """The accessor of a fit whose features have names, and whose labels are the same."""
        return dh.hdbscan(self.log, columns=XYZ, **self.sizes).hclust

    @cached_property
    def of_tiles(self) -> xr.Dataset:
        return dh.hdbscan(self.file("tiles"), **self.sizes)

    @cached_property
    def of_wide(self) -> Any:
        return dh.hdbscan(self.wide, **self.sizes).hclust

    @cached_property
    def of_texts(self) -> xr.Dataset:
        return dh.hdbscan(self.texts, metric="cosine", **self.sizes)

    @cached_property
    def gridded(self) -> xr.Dataset:
        return dh.hdbscan(self.cube, **self.sizes)

    @cached_property
    def tree(self) -> xr.Dataset:
        return dh.emst(self.x)

    @cached_property
    def model(self) -> Any:
        return dh.HDBSCAN(**self.sizes).fit(self.x)

    @cached_property
    def predictor(self) -> Any:
        return self.hclust.predictor(self.x)

    @cached_property
    def peer(self) -> Any:
        """An estimator on which the hdbscan package's own functions work."""
        return compat.HDBSCAN(**self.sizes, prediction_data=True, gen_min_span_tree=True).fit(
            self.x
        )
