"""Spanning all cells at once on one node: in the calling process, or on one worker."""

import time
from collections.abc import Callable
from typing import Any

from dask_hclust.blocks.cancel import task_pool
from dask_hclust.blocks.cluster import WorkerLostError
from dask_hclust.blocks.columns import release
from dask_hclust.blocks.progress import Phases
from dask_hclust.blocks.runner import TICK_SECONDS, Runner, Worker
from dask_hclust.blocks.scheduler import local_threads
from dask_hclust.kernels.mst.spanning import Method, Spanning, span
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.build import Branches, concatenate_branches
from dask_hclust.kernels.spatial.knn import Byproducts
from dask_hclust.kernels.spatial.tree import padded
from dask_hclust.stages.core import CellLayout, SearchedCells, tree_of

_ATTEMPTS = 3


def choose_worker(runner: Runner, mst_on: str) -> Worker | None:
    """None stands for the calling process."""
    if mst_on == "client" or (mst_on == "auto" and runner.is_on_this_host):
        return None
    if runner.client is None:
        raise ValueError(
            f"mst_on={mst_on!r} needs a distributed cluster as its scheduler. Use one, or leave "
            "mst_on out. In Python, start a Client and pass Dask or Zarr input."
        )
    workers = runner.workers()
    if mst_on in ("auto", "worker"):
        return max(workers, key=lambda worker: worker.memory_limit or float("inf"))
    for worker in workers:
        if mst_on in (worker.address, worker.address.partition("://")[2]):
            return worker
    raise ValueError(
        f"mst_on={mst_on!r} is not 'auto', 'client', 'worker', 'cells' or the address of a "
        f"worker: {', '.join(worker.address for worker in workers)}."
    )


def span_here(pool: Pool, runner: Runner, cells: SearchedCells, method: Method) -> Spanning:
    """The spanning tree of the cells, which are gathered in this process and then freed."""
    with runner.phases.phase("gather"):
        layout, branches, keys = runner.fetch(_handles(cells))
        cells.branches.clear()
        cells.core.blocks.clear()
    return _span_all(pool, runner.phases, layout, branches, keys, method)


def span_on_worker(
    runner: Any,
    cells: SearchedCells,
    method: Method,
    worker: Worker,
    admit: Callable[[Worker], None],
    n_threads: int | None,
) -> Spanning:
    """`runner` is a ClusterRunner. A lost worker's successor must pass `admit`."""
    client, phases, topic = runner.client, runner.phases, f"hclust-{runner.token}"
    arguments = (*_handles(cells), method, runner.token, n_threads)

    def poll() -> None:
        for _, (name, done, total) in client.get_events(topic)[-1:]:
            phases.current = name
            phases.advance(done, total)

    for _ in range(_ATTEMPTS):
        phases.current = "spanning tree"
        phases.advance(0, 1)
        try:
            # Not left to the scheduler, which would move the task to a worker of any size.
            spanning, seconds = runner.run_on(worker, _span, arguments, poll)
        except WorkerLostError:
            worker = choose_worker(runner, "worker") or worker
            admit(worker)
        else:
            phases.seconds.update(seconds)
            return spanning
    raise RuntimeError(
        f"{_ATTEMPTS} workers died while finding the spanning tree, most likely for lack of "
        "memory. Give one worker a higher memory limit, or pass mst_on='cells' or 'client'."
    )


class _Reporter(Phases):
    """Posts a worker's progress where the client can read it."""

    def __init__(self, topic: str) -> None:
        from distributed import get_worker

        super().__init__()
        self._worker, self._topic, self._next_post = get_worker(), topic, 0.0

    def advance(self, done: int, total: int) -> None:
        if (now := time.monotonic()) >= self._next_post:
            self._next_post = now + TICK_SECONDS
            self._worker.log_event(self._topic, (self.current, done, total))


def _handles(cells: SearchedCells) -> tuple[Any, list[Branches], list[Any]]:
    return cells.layout, cells.branches, cells.core.handles


def _span_all(
    pool: Pool,
    phases: Phases,
    layout: CellLayout,
    branches: list[Branches],
    keys: list[Any],
    method: Method,
) -> Spanning:
    with phases.phase("gather"):
        tree = tree_of(pool, concatenate_branches(pool, release(branches)), layout)
        core = padded(pool, *release(keys))
    with phases.phase("spanning tree"):
        return span(pool, tree, core, method, Byproducts())


def _span(
    layout: CellLayout,
    branches: list[Branches],
    keys: list[Any],
    method: Method,
    token: str,
    n_threads: int | None,
) -> tuple[Spanning, dict[str, float]]:
    """On all cores of the worker's machine, not only on the worker's own threads."""
    reporter = _Reporter(f"hclust-{token}")
    with task_pool(token, n_threads or local_threads(), reporter.advance) as pool:
        return _span_all(pool, reporter, layout, branches, keys, method), reporter.seconds
