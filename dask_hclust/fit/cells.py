"""Spaces whose points Dask's jobs search in cells, to be spanned there too, or on one node."""

import contextlib
import functools
import time
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from dask_hclust.blocks.cluster import ClusterRunner, WorkerLostError
from dask_hclust.blocks.columns import (
    Block,
    Blocks,
    Columns,
    even_bounds,
    map_blocks,
    regroup,
    release,
    sample,
)
from dask_hclust.blocks.exchange import scatter, sort_columns, take
from dask_hclust.blocks.progress import Phases
from dask_hclust.blocks.runner import TICK_SECONDS, Runner, Worker
from dask_hclust.blocks.scheduler import local_threads, task_pool
from dask_hclust.fit import memory
from dask_hclust.fit.one_node import KdTree
from dask_hclust.fit.reading import Read
from dask_hclust.fit.run import Run, Space, Variables
from dask_hclust.inputs.checks import warn_if_coarse
from dask_hclust.kernels.dbscan.groups import grouping_seconds
from dask_hclust.kernels.mst.forecast import (
    huge_k_seconds,
    may_be_quadratic,
    may_count_long,
    quadratic_seconds,
)
from dask_hclust.kernels.mst.spanning import Method, Spanning, span
from dask_hclust.kernels.runtime.arrays import concatenate, index_type, kernel_ready
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.build import Branches, concatenate_branches
from dask_hclust.kernels.spatial.knn import Byproducts
from dask_hclust.kernels.spatial.tree import Tree, padded
from dask_hclust.result.schema import PER_EDGE
from dask_hclust.stages import core, join
from dask_hclust.stages.dbscan import Density, label_cells
from dask_hclust.stages.linkage import edge_variables
from dask_hclust.stages.ordering import Ordering

_LEAST_REFUSED = 1 << 22  # points in a cell and its halo
_ATTEMPTS = 3  # at the spanning tree, on one worker after another


def choose_worker(runner: Runner, mst_on: str) -> Worker | None:
    """The worker that is to find the spanning tree, or None for the calling process."""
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


class _Search:
    """Deals the points to their cells once, and searches those for each min_samples."""

    def __init__(self, run: Run, read: Read, largest_cell: int) -> None:
        self.run, self.read, self.largest_cell = run, read, largest_cell

    @functools.cached_property
    def dealt(self) -> core.Dealt:
        read = self.read
        with self.run.phases.phase("k-d tree"):
            n_rows = read.census.findings.n_rows
            whole = core.one_cell(read.sample, read.metric.norm, n_rows)
            blocks = release(read.blocks)
            return core.deal_rows(self.run.runner, blocks, read.lengths, whole, self.largest_cell)

    def cells(self, method: Method, is_last: bool) -> core.SearchedCells:
        """The cells with their core keys. The last search frees the dealt points."""
        run, k, found = self.run, self.run.neighbour(method), []
        dealt = self.dealt._replace(pieces=(release if is_last else list)(self.dealt.pieces))

        def search() -> Columns:
            with run.phases.phase("core distances"):
                self.forecast(dealt, functools.partial(quadratic_seconds, k=k))
                if may_count_long(int(dealt.bounds[-1]), max(run.request.min_samples)):
                    run.announce_huge_k(self._timed(dealt, functools.partial(huge_k_seconds, k=k)))
                found.append(core.search_cells(run.runner, dealt, k))
            return {"keys": found[0].core}

        keys = run.stage("core_distances", method, search, (["keys"], dealt.bounds))
        if found:
            return found.pop()
        with run.phases.phase("core distances"):
            return core.grow_cells(run.runner, dealt, keys.pop("keys"))

    def forecast(self, dealt: core.Dealt, estimate: Callable[..., float | None]) -> None:
        """Announce a quadratic fit. `estimate` gives a thread's seconds for it, from one cell."""
        n_points = int(dealt.bounds[-1])
        if may_be_quadratic(n_points, self.run.n_axes) and (
            seconds := self._timed(dealt, estimate)
        ):
            self.run.announce_quadratic(n_points, seconds)

    def _timed(self, dealt: core.Dealt, estimate: Callable[..., float | None]) -> float:
        """The seconds on all the workers' threads; 0 if `estimate` gives none."""
        runner, timed = self.run.runner, functools.partial(estimate, n_points=int(dealt.bounds[-1]))
        return float(core.try_a_cell(runner, dealt, timed) or 0) / runner.all_threads()


class Gathered(KdTree):
    """A k-d tree that is grown and searched in cells, and gathered on a worker or here."""

    def __init__(
        self, run: Run, wanted: frozenset[str], read: Read, largest_cell: int, worker: Worker | None
    ) -> None:
        super().__init__(run, wanted, read)
        self._search, self._worker = _Search(run, read, largest_cell), worker

    def core_distances(self, method: Method) -> Variables:
        run, cells = self.run, self._search.cells(method, is_last=True)
        with run.phases.phase("gather"):
            handles = [cell.index for cell in cells.branches], cells.core.handles
            rows, keys = (concatenate(run.pool, parts) for parts in run.runner.fetch(handles))
        return self._core_variables(method, keys, rows)

    def _spanning(self, method: Method) -> Spanning:
        run, worker = self.run, self._worker
        cells = self._search.cells(method, self.is_last(method))
        method = self._rooted(method, worker and worker.memory_limit)
        handles = cells.layout, release(cells.branches), cells.core.release().handles
        if worker is not None:
            found = self._span_on(worker, (*handles, method))
        else:
            with run.phases.phase("gather"):
                layout, branches, keys = run.runner.fetch(handles)
                del handles
            found = _span_all(run.pool, run.phases, layout, branches, keys, method)
        return Spanning._make(map(kernel_ready, found))

    def _span_on(self, worker: Worker, arguments: tuple[Any, ...]) -> Spanning:
        """If the worker is lost, the largest one that is left takes over."""
        run, phases, runner = self.run, self.run.phases, cast(ClusterRunner, self.run.runner)
        arguments = (runner.token, run.request.running.n_threads, *arguments)

        def poll() -> None:
            for _, (name, done, total) in runner.client.get_events(f"hclust-{runner.token}")[-1:]:
                phases.current = name
                phases.advance(done, total)

        for _ in range(_ATTEMPTS):
            phases.current = "spanning tree"
            phases.advance(0, 1)
            # Not left to the scheduler, which would move the task to a worker of any size.
            with contextlib.suppress(WorkerLostError):
                spanning, seconds = runner.run_on(worker, _span_in_task, arguments, poll)
                phases.seconds.update(seconds)
                return spanning
            worker = choose_worker(runner, "worker") or worker
            size = memory.Size(*self.read.census.findings[:2], run.n_axes)
            memory.admit_worker(size, run.memory_limit, worker)
        raise RuntimeError(
            f"{_ATTEMPTS} workers died while finding the spanning tree, most likely for lack of "
            "memory. Give one worker a higher memory limit, or pass mst_on='cells' or 'client'."
        )


class Cells(Space):
    """No process holds all the points, nor anything else that is as long."""

    stays_in_cells = True

    def __init__(self, run: Run, wanted: frozenset[str], read: Read, largest_cell: int) -> None:
        super().__init__(run, read.grid, wanted)
        self.read, self._search, self._most = read, _Search(run, read, largest_cell), largest_cell
        with run.phases.phase("read"):
            self._by_row = regroup(release(read.by_row), largest_cell)
        self._codes = self._by_row.pop("codes")
        run.attributes |= {"mst_on": "cells", "cell_size": largest_cell}

    def core_distances(self, method: Method) -> Variables:
        cells = self._search.cells(method, is_last=True)
        empty: np.ndarray = np.empty(0, index_type(self.read.census.findings.n_rows))
        indexes = zip(cells.branches, np.diff(cells.core.bounds).tolist(), strict=True)
        rows = Blocks(self.run.runner, [Block(cell.index, n, empty) for cell, n in indexes])
        of_cores = self.run.distances(self.read.metric, method)[1]
        found = {"core_distances": map_blocks(of_cores, cells.core)}
        del cells, indexes
        self._warn_if_coarse(found["core_distances"])
        with self.run.phases.phase("gather"):
            return self._by_row | scatter(release(found), rows, self._codes)

    def spanning_tree(self, method: Method) -> Variables:
        # Only Prim's order tells the start from the other infinite bars of a forest.
        plot = (
            self._plot(method) if self.run.points.groups else self._joined(method, in_order=False)
        )
        variables = self._by_row | self._edges(plot)
        if "core_distances" in self.wanted:
            with self.run.phases.phase("gather"):
                found = {"core_distances": plot.pop("core")}
                variables |= scatter(release(found), plot["rows"], self._codes)
        return variables

    def ordering(self, method: Method) -> Ordering:
        plot = self._plot(method)
        variables, columns = self._by_row | self._edges(plot), {"bars": plot["bars"]}
        if (weights := self._by_row.get("sample_weight")) is not None:
            with self.run.phases.phase("clusters"):
                columns |= take({"counts": weights}, plot["rows"]) | {"core": plot["core"]}
        names = {"core_distances": "core", "predecessor": "parents"}
        return Ordering(
            plot["rows"],
            columns,
            self._codes,
            self.read.census.weight,
            is_forest=self.run.points.groups is not None,
            grouped=self.run.points.groups is not None,
            beside={name: plot[own] for name, own in names.items() if name in self.wanted},
            variables=variables,
        )

    def components(self, method: Method, eps: float) -> Variables:
        run, rule = self.run, Density(self.read.largest_key(eps), method.min_samples)
        dealt, weights = self._search.dealt, self._by_row.get("sample_weight")
        with run.phases.phase("clusters"):
            self._search.forecast(dealt, functools.partial(_counting_seconds, rule=rule))
            room = max(2 * self._most, _LEAST_REFUSED) if run.memory_limit else 2**62
            found, sizes = label_cells(dealt, rule, self._codes, weights, room)
        return self._by_row | found | {"cluster_size": sizes}

    @property
    def _columns(self) -> list[str]:
        with_core = "core_distances" in self.wanted or "sample_weight" in self._by_row
        with_parents = bool(self.wanted & {"mst_edges", "predecessor"})
        return ["rows", "bars", *["core"] * with_core, *["parents"] * with_parents]

    def _plot(self, method: Method) -> Columns:
        """The columns in Prim's order."""
        bounds = even_bounds(self.run.runner, self.read.census.findings.n_usable, self._most)
        joined = functools.partial(self._joined, method, in_order=True)
        plot = self.run.stage("tree", method, joined, (self._columns, bounds))
        if self.is_last(method):
            self.read.blocks.clear()  # which a resumed fit has not used
        return plot

    def _joined(self, method: Method, in_order: bool) -> Columns:
        run, runner, phases = self.run, self.run.runner, self.run.phases
        cells = self._search.cells(method, self.is_last(method))
        with phases.phase("spanning tree"):
            outlined = join.span_cells(runner, cells, method.k)
        with phases.phase("borders"):
            admit = functools.partial(memory.admit_skeleton, run.n_axes, run.memory_limit)
            norm, start = self.read.metric.norm, self.read.start
            joined = join.join(run.pool, runner, outlined, norm, start, admit)
            del outlined
        with phases.phase("dendrogram"):
            distances = run.distances(self.read.metric, method)
            plot = join.plot_cells(runner, joined, distances, self._columns + ["keys"] * in_order)
            plot = sort_columns(release(plot), self._most) if in_order else plot
        if self.is_last(method):
            self._warn_if_coarse(plot["bars"])
        return plot

    def _edges(self, plot: Columns) -> Columns:
        if not self.wanted & PER_EDGE:
            return {}
        with self.run.phases.phase("sort"):
            is_forest = self.run.points.groups is not None
            return edge_variables(plot, self._codes, self.wanted, self._most, is_forest)

    def _warn_if_coarse(self, distances: Blocks) -> None:
        if self.run.points.single_precision:
            some = sample({"some": distances}, 4096)[1]["some"]
            warn_if_coarse(self.read.census.findings, self.run.metric, some)


def _counting_seconds(cell: Tree, *, n_points: int, rule: Density) -> float:
    """Of one thread for all the cells, at least: their halos add to it."""
    return grouping_seconds(Pool(), cell, *rule) * n_points / len(cell.index)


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


def _span_all(
    pool: Pool,
    phases: Phases,
    layout: core.CellLayout,
    branches: list[Branches],
    keys: list[Any],
    method: Method,
) -> Spanning:
    """The spanning tree of all cells together, which it takes out of the lists."""
    with phases.phase("gather"):
        tree = core.tree_of(pool, concatenate_branches(pool, release(branches)), layout)
        core_keys = padded(pool, *release(keys))
    with phases.phase("spanning tree"):
        return span(pool, tree, core_keys, method, Byproducts())


def _span_in_task(
    token: str, n_threads: int | None, *arguments: Any
) -> tuple[Spanning, dict[str, float]]:
    """`_span_all` and its phases' seconds, on all cores of the worker's machine."""
    reporter = _Reporter(f"hclust-{token}")
    with task_pool(token, n_threads or local_threads(), reporter.advance) as pool:
        return _span_all(pool, reporter, *arguments), reporter.seconds
