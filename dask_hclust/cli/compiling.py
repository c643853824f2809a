"""Filling the kernel cache, by a small fit of each common kind."""

import warnings
from pathlib import Path

import dask
import dask.array as da
import numpy as np

from dask_hclust import api
from dask_hclust.kernels.runtime.cache import cache_folder


def compile_kernels() -> Path:
    """Returns the folder that holds them."""
    if (folder := cache_folder()) is None:
        raise OSError("No folder can keep the kernels. Set NUMBA_CACHE_DIR to one that is yours.")
    rng = np.random.default_rng(0)
    centres = rng.uniform(0, 50, (8, 64))[rng.integers(8, size=40_000)]
    wide = centres + rng.normal(size=centres.shape)
    points = wide[:, :3].copy()
    points[:500] = points[0]  # a pile, which has a search of its own
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for rows in (points, wide[:5000, :12], wide[:3000] - centres[:3000]):
            for min_samples in (5, 100):
                result = api.hdbscan(rows, min_samples=min_samples, progress=False)
            result.hclust.predict(rows[:100], fitted=rows)
        api.dbscan(points, eps=0.2, progress=False)
        api.hdbscan(points, sample_weight=np.full(len(points), 2), progress=False)
        with dask.config.set({"hclust.cell-size": len(points) // 3}):
            for mst_on in ("client", "cells"):
                lazy = da.from_array(points, (len(points) // 2, -1))
                api.hdbscan(lazy, mst_on=mst_on, progress=False).compute()
    return folder
