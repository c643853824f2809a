"""A long task of the input's own graph ends with the call that started it."""

import threading
import time
from concurrent.futures import CancelledError

import dask
import pytest

from dask_hclust.blocks.scheduler import cancelling_on_error, check_cancelled

STARTED, ENDED = threading.Event(), threading.Event()


def parse():
    STARTED.set()
    try:
        for _ in range(3000):
            check_cancelled()
            time.sleep(0.01)
    except CancelledError:
        ENDED.set()


def interrupt():
    STARTED.wait(30)
    raise KeyboardInterrupt


@pytest.fixture(autouse=True)
def _afresh():
    STARTED.clear()
    ENDED.clear()


def test_an_interrupt_ends_a_task_on_threads_and_no_later_one():
    with pytest.raises(KeyboardInterrupt), cancelling_on_error(), cancelling_on_error():
        dask.compute(dask.delayed(parse)(), dask.delayed(interrupt)(), num_workers=2)
    assert ENDED.wait(20)
    check_cancelled()
    dask.delayed(check_cancelled)().compute(num_workers=2)


def test_a_failed_inner_call_leaves_the_outer_one_running():
    with cancelling_on_error():
        dask.delayed(check_cancelled)().compute()
        with pytest.raises(ZeroDivisionError), cancelling_on_error():
            dask.delayed(divmod)(1, 0).compute()
        dask.delayed(check_cancelled)().compute()


def test_a_cancelled_task_ends_on_its_worker():
    from distributed import Client

    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        future = client.submit(parse)
        assert STARTED.wait(20)
        future.cancel()
        assert ENDED.wait(20)
