"""A second process that compiles the later stages of the first fit, while this one does the search.

The compiler works on one thread, and the two halves take about as long. They meet in the kernel
cache, so if that process fails, the fit merely compiles everything itself.
"""

import atexit
import contextlib
import functools
import os
import subprocess
import sys
import threading
from pathlib import Path

import numba
import numpy as np

from dask_hclust.fit.dendrogram import dendrogram
from dask_hclust.kernels.mst.spanning import Method, span
from dask_hclust.kernels.runtime.cache import cache_folder, known_folders
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.system import free_bytes
from dask_hclust.kernels.spatial.plan import UNWEIGHTED
from dask_hclust.kernels.spatial.tree import EUCLIDEAN, NODE, Tree, empty_coordinates, padded

_LEAST_FREE = 2 << 30  # bytes; the process takes a sixth of that


@functools.cache
def compile_ahead() -> None:
    """Start that process, unless one was ever started for this cache, or another cache serves."""
    # In a program that embeds Python, `sys.executable` would start the program again.
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    if (folder := cache_folder()) is None or known_folders() != [folder] or not is_python:
        return
    if (mark := folder / "compiled-ahead").exists() or free_bytes() < _LEAST_FREE:
        return
    settings = {"PYTHONPATH": os.pathsep.join(sys.path), "NUMBA_CACHE_DIR": numba.config.CACHE_DIR}
    with contextlib.suppress(OSError):
        mark.touch(exist_ok=False)  # which only one of several new processes can do
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"import {__name__} as m; m.run_later_stages()"],
            env=os.environ | settings,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        threading.Thread(target=process.wait, daemon=True).start()
        atexit.register(process.terminate)


def run_later_stages() -> None:
    """On two pairs of points, in a k-d tree of one leaf, which takes no kernel to build."""
    pool, coordinates = Pool(), empty_coordinates(Pool(), 1, 4)
    coordinates[0, :4] = 0, 1, 4, 5
    nodes, boxes = np.array([(0, 4, 0, 0, 0)], NODE), np.array([[[0.0], [5.0]]])
    rows, branches = np.arange(4, dtype=np.int32), (np.array([0]), np.array([1, 1]))
    tree = Tree(coordinates, rows, UNWEIGHTED, nodes, boxes, *branches, 0, EUCLIDEAN)
    found = span(pool, tree, padded(pool, np.ones(4)), Method(min_samples=2))
    hierarchy = dendrogram(np.column_stack([found.parent, rows])[1:], found.keys[1:])
    hierarchy.hclust.select(min_cluster_size=2)
