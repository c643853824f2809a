import threading

import pytest

from dask_hclust.kernels.runtime.pool import Pool


@pytest.mark.parametrize("n_threads", [1, 2, 48])
@pytest.mark.parametrize("count", [0, 1, 1000, 10**7])
def test_slices_cover_the_range_once(n_threads, count):
    spans = Pool(n_threads).slices(count, shortest=10, longest=10**5)
    bounds = [0, *(stop for _, stop in spans)]
    assert [start for start, _ in spans] == bounds[:-1]
    assert bounds[-1] == count
    assert all(0 < stop - start <= 10**5 for start, stop in spans)


def test_all_threads_work_at_once_and_outcomes_keep_their_order(pool):
    barrier = threading.Barrier(pool.n_threads, timeout=30)
    assert pool.map(lambda item: (barrier.wait(), item)[1], range(9)) == list(range(9))


def test_a_failure_stops_the_rest_and_leaves_no_thread():
    started, before = [], set(threading.enumerate())

    def job(item):
        started.append(item)
        raise OSError(item)

    with pytest.raises(OSError, match=r"\d"), Pool(3) as pool:
        pool.map(job, range(1000))
    assert len(started) <= 3
    assert set(threading.enumerate()) <= before
