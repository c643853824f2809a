"""Write a million points to Zarr, cluster them on a LocalCluster, and print a summary."""

import tempfile
from pathlib import Path

import numpy as np
import zarr
from distributed import Client, LocalCluster

import dask_hclust as dh


def make_points(n_points: int = 1_000_000, n_blobs: int = 12) -> np.ndarray:
    rng = np.random.default_rng(0)
    blob = rng.integers(n_blobs, size=n_points)
    points = rng.uniform(0, 100, (n_blobs, 3))[blob] + rng.normal(size=(n_points, 3))
    points[::50] = rng.uniform(0, 100, (n_points // 50, 3))
    return points


def main() -> None:
    cluster = LocalCluster(n_workers=2, host="127.0.0.1", dashboard_address=None)
    with tempfile.TemporaryDirectory() as folder, cluster, Client(cluster):
        path = Path(folder, "points.zarr")
        zarr.create_array(path, data=make_points(), chunks=(125_000, 3))
        result = dh.hdbscan(path, min_cluster_size=1000, min_samples=10, progress=True)
    print(f"{result.sizes['point']:,} points, {result.sizes['cluster']} clusters")
    print("sizes:", *result.cluster_size.values)
    print(f"noise: {float((result.labels == -1).mean()):.2%}")


if __name__ == "__main__":
    main()
