"""The first minute: an empty cache, a new process, and a small warm call.

python -m bench.startup
"""

import os
import statistics
import subprocess
import sys
import tempfile

import numpy as np
from sklearn.cluster import HDBSCAN

import dask_hclust as dh
from bench.measure import hardware, print_table, timed

POINTS = "import numpy; points = numpy.random.default_rng(0).random((10_000, 3)); "
OURS = POINTS + "import dask_hclust; dask_hclust.hdbscan(points)"
FAST_HDBSCAN = POINTS + "import fast_hdbscan; fast_hdbscan.HDBSCAN().fit(points)"
IMPORTS = "import dask.array, xarray, numba"


def process_seconds(code: str, cache: str) -> float:
    environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
    return timed(subprocess.run, [sys.executable, "-c", code], env=environment, check=True)[0]


def main() -> None:
    with tempfile.TemporaryDirectory() as cache:
        cold = [process_seconds(code, cache) for code in (OURS, FAST_HDBSCAN)]
        warm = [[process_seconds(code, cache) for code in (OURS, IMPORTS)] for _ in range(5)]
    points, theirs = np.random.default_rng(0).random((1000, 3)), HDBSCAN(copy=True)
    small = [[timed(job, points)[0] for job in (dh.hdbscan, theirs.fit)] for _ in range(51)]
    cases = [
        ("New process, empty cache, 10,000 points", "fast_hdbscan", [cold]),
        ("New process, warm cache, 10,000 points", f"`{IMPORTS}`", warm),
        ("Warm call, 1,000 points", "scikit-learn", small),
    ]
    rows = []
    for case, peer, runs in cases:
        ours, other = (statistics.median(times) for times in zip(*runs, strict=True))
        rows.append([case, f"{ours:.3g}", peer, f"{other:.3g}", f"{ours / other:.2f}"])
    print(hardware(), end="\n\n")
    print_table(["Case", "Ours (s)", "Against", "Its time (s)", "Our share"], rows)


if __name__ == "__main__":
    main()
