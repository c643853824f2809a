import os
import time

from dask_hclust.kernels.runtime.cache import prune


def test_only_caches_that_nothing_has_used_for_a_month_are_deleted(tmp_path):
    now, old = time.time(), time.time() - 40 * 24 * 3600
    cases = {"a" * 20: (old, old), "b" * 20: (now, old), "c" * 20: (old, now), "notes": (old, old)}
    for name, (marked, read) in cases.items():
        (tmp_path / name).mkdir()
        (tmp_path / name / "kernel").touch()
        os.utime(tmp_path / name / "kernel", (read, old))
        os.utime(tmp_path / name, (marked, marked))
    prune(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["b" * 20, "c" * 20, "notes"]
