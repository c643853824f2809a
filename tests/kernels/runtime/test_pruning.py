import os
import time

from dask_hclust.kernels.runtime.cache import prune


def test_only_caches_that_nothing_has_used_for_a_month_are_deleted(tmp_path):
    now, old = time.time(), time.time() - 40 * 24 * 3600
    for name, used in {"a" * 20: old, "b" * 20: now, "notes": old}.items():
        (tmp_path / name).mkdir()
        (tmp_path / name / "kernel").touch()
        os.utime(tmp_path / name, (used, used))
    prune(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["b" * 20, "notes"]
