"""The time of `summary` beside the fit and pandas: python -m bench.summary [ROWS] [CLUSTERS]"""

import sys
import time

import dask
import numpy as np
import pandas as pd

import dask_hclust as dh


def cpu_seconds(call):
    started = time.process_time()
    outcome = call()
    return time.process_time() - started, outcome


def main(n_rows=2_000_000, n_clusters=100_000):
    rng = np.random.default_rng(0)
    centres = rng.uniform(0, 1e4, (n_clusters, 3))
    points = centres[rng.integers(n_clusters, size=n_rows)] + rng.normal(size=(n_rows, 3))
    dh.hdbscan(points[:50_000]).hclust.summary(points[:50_000])  # loads the kernels
    fit, result = cpu_seconds(lambda: dh.hdbscan(points, n_threads=1))
    with dask.config.set(num_workers=1):
        summary, table = cpu_seconds(lambda: result.hclust.summary(points))
    groups = pd.DataFrame(points).groupby(result.labels.values)
    plain, _ = cpu_seconds(lambda: groups.agg(["mean", "min", "max"]))
    print(f"{n_rows:,} rows, {table.sizes['cluster']:,} clusters; seconds of CPU on one thread")
    print(f"fit {fit:.2f}   summary {summary:.2f}   pandas' groupby {plain:.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
