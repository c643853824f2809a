import psutil
import pytest

from dask_hclust.kernels.runtime import system

VERSIONS = {
    "0::/slurm/job/step": ("", "memory.max", "max", "anon 300\nfile 9000\nshmem 100"),
    "5:cpu:/\n4:memory:/slurm/job/step": (
        "memory",
        "memory.limit_in_bytes",
        str(2**63),
        "total_rss 300\ntotal_cache 9000\ntotal_shmem 100",
    ),
}


@pytest.mark.parametrize("membership", VERSIONS)
def test_the_limit_of_a_group_between_the_root_and_ours_counts(tmp_path, monkeypatch, membership):
    folder, name, unlimited, statistics = VERSIONS[membership]
    for group, limit in {"slurm": "9000", "slurm/job": "1000", "slurm/job/step": unlimited}.items():
        (files := tmp_path / folder / group).mkdir(parents=True)
        (files / name).write_text(limit)
        (files / "memory.stat").write_text(statistics)
    (tmp_path / "cgroup").write_text(membership)
    monkeypatch.setattr(system, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(system, "_CGROUPS", tmp_path)
    assert system.free_bytes() == 600
    (tmp_path / "cgroup").unlink()
    assert system.free_bytes() > 9000


@pytest.mark.parametrize(
    ("limit", "used", "flag"),
    [("RLIMIT_AS", "vms", "-v"), ("RLIMIT_RSS", "rss", "-m"), ("RLIMIT_DATA", "data", "-d")],
)
def test_a_ulimit_counts_and_is_named(monkeypatch, limit, used, flag):
    resource = pytest.importorskip("resource")
    most = getattr(psutil.Process().memory_info(), used, 0) + 10**8
    limits = {getattr(resource, limit): (most, most)}
    monkeypatch.setattr(resource, "getrlimit", lambda which: limits.get(which, (-1, -1)))
    with pytest.raises(MemoryError, match=f"needs about 191 MiB.*ulimit {flag}"):
        system.require_free(2 * 10**8, "It", "or do less")
