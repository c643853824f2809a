"""Where the spanning tree is found: in the calling process, or on one worker."""

import time
from collections.abc import Callable, Sequence
from typing import Any

from dask.delayed import Delayed
from dask.system import CPU_COUNT

from dask_hclust.cells.layout import Layout
from dask_hclust.execution.cancel import task_pool
from dask_hclust.execution.progress import Phases
from dask_hclust.execution.scheduler import POLL_SECONDS, Scheduler, Worker, constant, task
from dask_hclust.mst.spanning import Request, Spanning, span
from dask_hclust.runtime.pool import Pool
from dask_hclust.spatial.build import Branches, add_trunk, concatenate_branches
from dask_hclust.spatial.tree import padded

_ATTEMPTS, _RESTART_SECONDS = 3, 60


class _WorkerLostError(Exception):
    pass


def choose_worker(scheduler: Scheduler, mst_on: str) -> Worker | None:
    """None stands for the calling process."""
    if mst_on == "client" or (mst_on == "auto" and scheduler.is_on_this_host):
        return None
    if scheduler.client is None:
        raise ValueError(
            f"mst_on={mst_on!r} needs a distributed cluster. Start a Client first, or leave "
            "mst_on out."
        )
    if mst_on in ("auto", "worker"):
        return max(scheduler.workers(), key=lambda worker: worker.memory_limit or float("inf"))
    workers = scheduler.workers()
    for worker in workers:
        if mst_on in (worker.address, worker.address.partition("://")[2]):
            return worker
    raise ValueError(
        f"mst_on={mst_on!r} is not 'auto', 'client', 'worker' or the address of a worker: "
        f"{', '.join(worker.address for worker in workers)}."
    )


def span_cells(
    pool: Pool,
    phases: Phases,
    layout: Layout,
    request: Request,
    groves: list[Branches],
    keys: list[Any],
) -> Spanning:
    """Join the cells into one tree and span it. Empties the lists, to free their memory."""
    with phases.phase("gather"):
        grove = concatenate_branches(pool, groves)
        groves.clear()
        tree = add_trunk(pool, layout.plan, grove, layout.norm)
        del grove
        core = padded(pool, *keys)
        keys.clear()
    with phases.phase("spanning tree"):
        return span(pool, tree, core, request)


def span_on_worker(
    scheduler: Scheduler,
    phases: Phases,
    worker: Worker,
    admit: Callable[[Worker], None],
    settings: tuple[Layout, Request, int | None],
    cells: Sequence[Delayed],
) -> Spanning:
    """`cells` are the groves, then their keys. A lost worker's successor must pass `admit`."""
    client, topic = scheduler.client, f"hclust-{settings[0].token}"

    def poll() -> None:
        if worker.address not in client.nthreads():
            raise _WorkerLostError
        for _, (name, done, total) in client.get_events(topic)[-1:]:
            phases.current = name
            phases.advance(done, total)

    for _ in range(_ATTEMPTS):
        # Not left to the scheduler, which would move the task to a worker of any size.
        job = task(_span, constant(settings), topic, *cells)
        phases.current = "spanning tree"
        try:
            futures, _ = scheduler.submit([job], workers=[worker.address])
            [(spanning, seconds)] = scheduler.collect(futures, poll)
        except _WorkerLostError:
            client.wait_for_workers(1, timeout=_RESTART_SECONDS)
            worker = choose_worker(scheduler, "worker") or worker
            admit(worker)
        else:
            phases.seconds.update(seconds)
            return spanning
    raise RuntimeError(
        f"{_ATTEMPTS} workers died while finding the spanning tree, most likely for lack of "
        "memory. Give one worker a higher memory limit, or pass mst_on='client'."
    )


class _Reporter(Phases):
    """Posts a worker's progress where the client can read it."""

    def __init__(self, topic: str) -> None:
        from distributed import get_worker

        super().__init__()
        self._worker, self._topic, self._next_post = get_worker(), topic, 0.0

    def advance(self, done: int, total: int) -> None:
        if (now := time.monotonic()) >= self._next_post:
            self._next_post = now + POLL_SECONDS
            self._worker.log_event(self._topic, (self.current, done, total))


def _span(
    settings: tuple[Layout, Request, int | None], topic: str, *cells: Any
) -> tuple[Spanning, dict[str, float]]:
    layout, request, n_threads = settings
    reporter, half = _Reporter(topic), len(cells) // 2
    with task_pool(layout.token, n_threads or CPU_COUNT, reporter.advance) as pool:
        spanning = span_cells(
            pool, reporter, layout, request, list(cells[:half]), list(cells[half:])
        )
    return spanning, reporter.seconds
