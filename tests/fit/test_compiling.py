import os
import subprocess
import sys

import pytest

FIRST_FIT = """
import threading, numpy as np, dask_hclust as dh
from dask_hclust.fit.compiling import compile_ahead
from dask_hclust.kernels.mst import traversal
from dask_hclust.kernels.hierarchy import scores
compile_ahead()
waiters = [thread for thread in threading.enumerate() if thread.daemon]
for thread in waiters:
    thread.join()
dh.hdbscan(np.random.default_rng(0).random((2000, 3)), n_threads=2)
kernels = traversal._explore, scores._score
print(len(waiters), sum(sum(k.stats.cache_misses.values()) for k in kernels))
"""


@pytest.mark.slow
def test_one_process_compiles_the_later_stages_ahead_of_the_first_fit(tmp_path):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", FIRST_FIT]
    runs = [subprocess.check_output(command, env=environment, text=True) for _ in range(2)]
    assert [run.split() for run in runs] == [["1", "0"], ["0", "0"]]
