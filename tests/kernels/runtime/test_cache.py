"""The kernel cache, on copies of the package in processes of their own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import dask_hclust

pytestmark = pytest.mark.slow

# Prints the answer, then how many kernels this process had to compile. The bare package
# spares it the import of xarray.
PROGRAM = """
import sys, types
package = sys.modules["dask_hclust"] = types.ModuleType("dask_hclust")
package.__path__ = [sys.argv[1]]
import numpy as np
from dask_hclust.kernels.runtime import pool
from dask_hclust.kernels.runtime import sort
values, _ = sort.sort(pool.Pool(2), np.arange(10**5, 0.0, -1) ** 2)
kernels = sort._classify, sort._move, sort._radix_sort
print((np.diff(values) > 0).all(), sum(sum(k.stats.cache_misses.values()) for k in kernels))
"""


@pytest.fixture
def install(tmp_path):
    source, ignored = Path(dask_hclust.__file__).parent, shutil.ignore_patterns("__pycache__")
    return shutil.copytree(source, tmp_path / "dask_hclust", ignore=ignored)


def start(install, home, **more):
    settings = {"HOME": str(home), "XDG_CACHE_HOME": str(home), "PYTHONDONTWRITEBYTECODE": "1"}
    environment = {**os.environ, **settings, "NUMBA_CACHE_DIR": "", **more}
    command = [sys.executable, "-c", PROGRAM, install]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def outcome(process):
    is_sorted, n_compiled = process.communicate(timeout=300)[0].split()
    return is_sorted == "True", int(n_compiled)


def test_eight_processes_on_an_empty_cache_share_one_compile(install, tmp_path):
    outcomes = [
        outcome(process) for process in [start(install, tmp_path / "home") for _ in range(8)]
    ]
    assert all(is_sorted for is_sorted, _ in outcomes)
    assert sum(n_compiled for _, n_compiled in outcomes) == 3


def test_an_upgrade_or_a_damaged_file_compiles_again(install, tmp_path):
    home = tmp_path / "home"
    assert outcome(start(install, home)) == (True, 3)
    for cached in home.rglob("*_move-*"):
        cached.write_bytes(cached.read_bytes()[:100])
    assert outcome(start(install, home)) == (True, 1)
    with (install / "kernels" / "runtime" / "select.py").open("a") as other_file:
        other_file.write("# a new release\n")
    assert outcome(start(install, home)) == (True, 3)


def test_another_processor_starts_from_the_bitcode(install, tmp_path):
    home = tmp_path / "home"
    assert outcome(start(install, home)) == (True, 3)
    for _ in range(2):
        other = start(install, home, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="")
        assert outcome(other) == (True, 0)


def test_an_install_with_nowhere_to_write_still_runs(install, tmp_path):
    # Files where the folders would go, as permissions do not stop root.
    (install / "__pycache__").touch()
    (tmp_path / "home").touch()
    assert outcome(start(install, tmp_path / "home")) == (True, 3)
