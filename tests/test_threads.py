"""A call starts no more threads than it was allowed."""

import sys
import threading

import dask
import pytest
from joblib import Parallel, delayed, parallel_config

import dask_hclust as dh
from dask_hclust.compat import HDBSCAN
from tests.shapes import make

POINTS = make("blobs", 80_000, 2)


def threads_started(call):
    seen = set()
    threading.setprofile(lambda *_: (seen.add(threading.get_ident()), sys.setprofile(None)))
    try:
        call()
    finally:
        threading.setprofile(None)
    return len(seen)


CALLS = {
    "n_jobs": lambda n: dh.HDBSCAN(200, 5, n_jobs=n).fit(POINTS).predict(POINTS),
    "core_dist_n_jobs": lambda n: HDBSCAN(200, 5, core_dist_n_jobs=n).fit(POINTS),
    "n_threads": lambda n: dh.hdbscan(POINTS, min_cluster_size=200, min_samples=5, n_threads=n),
}


@pytest.mark.parametrize("option", CALLS)
def test_an_option_sets_the_threads(option):
    with dask.config.set(num_workers=3):
        assert threads_started(lambda: CALLS[option](1)) == 0
    with dask.config.set(num_workers=1):
        assert threads_started(lambda: CALLS[option](2)) > 0


@pytest.mark.parametrize(
    ("option", "value"),
    [("n_jobs", None), ("n_jobs", -1), ("core_dist_n_jobs", 4), ("n_threads", None)],
)
def test_a_default_takes_all_that_the_process_may_use(monkeypatch, option, value):
    monkeypatch.setattr("dask_hclust.blocks.scheduler.CPU_COUNT", 3)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    assert threads_started(lambda: CALLS[option](value)) > 0
    with dask.config.set(num_workers=1):
        assert threads_started(lambda: CALLS[option](value)) == 0


def fit_in_a_worker():
    return threads_started(lambda: CALLS["n_jobs"](None))


@pytest.mark.slow
def test_a_joblib_worker_keeps_to_its_share():
    with parallel_config("loky", inner_max_num_threads=1):
        assert Parallel(2)([delayed(fit_in_a_worker)()]) == [0]


@pytest.mark.parametrize("value", [0, 1.5, "2"])
@pytest.mark.parametrize("option", ["n_jobs", "core_dist_n_jobs"])
def test_a_number_of_jobs_is_whole_and_not_zero(option, value):
    with pytest.raises(ValueError, match=option):
        CALLS[option](value)
