"""The space of distances pair by pair, in this process: precomputed, sparse or any other metric."""

import time

import numpy as np

from dask_hclust.blocks.progress import warn
from dask_hclust.fit.distances import read_pairs
from dask_hclust.fit.one_node import OneNode, Spanned
from dask_hclust.fit.reading import require_enough, require_start
from dask_hclust.fit.run import Run, Variables
from dask_hclust.inputs.limits import require_countable
from dask_hclust.inputs.points import computed
from dask_hclust.kernels.dbscan.groups import Groups
from dask_hclust.kernels.hierarchy.dendrogram import sorted_tree
from dask_hclust.kernels.labels import NOISE
from dask_hclust.kernels.mst.spanning import Method
from dask_hclust.kernels.pairs.graphs import NeighbourGraph, Tiles
from dask_hclust.kernels.runtime.arrays import MOST_AT_ONCE

_TRIAL_SIDE = 64
_PASSES, _SECONDS_PER_PAIR = 1.5, 1e-8  # over all pairs; and what is done with each beside


class Pairs(OneNode):
    """It keeps no checkpoints, as nothing tells one matrix or function from another."""

    def __init__(self, run: Run) -> None:
        _refuse_options(run)
        require_countable(run.points.matrix.shape[0], MOST_AT_ONCE)
        with run.phases.phase("read"):
            self.weights = weights = computed(run.points.weights)
            self._pairs, numbers, attributes = read_pairs(run, weights)
        grid = run.points.grid.with_rows(numbers.n_rows)
        super().__init__(run, grid, run.request.wanted(weights is not None), numbers)
        self._rows = rows = numbers.among_all(
            run.pool, np.arange(self._pairs.n_points, dtype=np.int32)
        )
        self._counts = np.ones(len(rows), np.int64) if weights is None else weights[rows]
        require_enough(run, int(self._counts.sum()), len(rows), numbers.n_rows)
        self._start = run.request.method.start or int(rows[0])
        require_start(self._start, self._start in rows, numbers.n_rows)
        run.attributes |= attributes | ({"start": self._start} if run.request.spans else {})
        if not isinstance(pairs := self._pairs, NeighbourGraph):
            parts = [pairs] if isinstance(pairs, Tiles) else [tiles for _, tiles in pairs.groups]
            run.announce_quadratic(len(rows), _seconds(parts) / run.pool.n_threads)

    def core_distances(self, method: Method) -> Variables:
        return {
            "core_distances": self.numbers.by_row(self.run.pool, self._core(method), self._rows)
        }

    def components(self, method: Method, eps: float) -> Variables:
        from scipy.sparse import coo_array, csgraph

        pool, rounding = self.run.pool, self.run.attributes.get("scale_rounding", 0.0)
        eps = self.run.metric.widened(eps, rounding)
        is_core = self._core(method) <= eps
        with self.run.phases.phase("clusters"):
            u, v, keys = self._pairs.forest(pool, np.where(is_core, 0, np.inf))
            near = keys <= eps
            links = coo_array((np.ones(near.sum()), (u[near], v[near])), (len(is_core),) * 2)
            n_groups, group = csgraph.connected_components(links, directed=False)
            distances, nearest = self._pairs.nearest(pool, is_core)
            numbers = np.where(distances <= eps, group[nearest], np.int32(NOISE))
            return self._labelled(Groups(numbers, is_core, n_groups), self._rows)

    def _span(self, method: Method) -> Spanned:
        pool = self.run.pool
        core = self._core(method)
        root = int(self._rows.searchsorted(self._start))
        with self.run.phases.phase("spanning tree"):
            tree = sorted_tree(pool, len(core), *self._pairs.forest(pool, core), root)
        return Spanned(*tree, self.numbers.by_row(pool, core, self._rows))

    def _core(self, method: Method) -> np.ndarray:
        run = self.run
        with run.phases.phase("core distances"):
            core = self._pairs.core_distances(run.pool, method.min_samples, self._counts)
        if far := run.metric.params.get("max_distance"):
            core[core == np.inf] = far
        if run.points.groups is None and run.request.eps is None:
            _warn_if_lonely(core)
        return np.maximum(core, run.request.resolution)


def _refuse_options(run: Run) -> None:
    if run.request.eps is not None and run.metric.params.get("max_distance"):
        raise ValueError("max_distance cannot be combined with dbscan's eps. Leave it out.")
    is_wide = run.points.sparse is not None and not run.metric.by_pairs
    subject = "a sparse matrix of many features" if is_wide else f"metric={run.metric.name!r}"
    options = {
        f"mst_on={run.request.running.mst_on!r}": run.request.running.mst_on
        not in ("auto", "client"),
        run.request.other_method: not run.request.method.on_main_path,
        "boxsize": run.metric.norm.periods is not None,
    }
    for option in filter(options.get, options):
        raise ValueError(
            f"{option} cannot be combined with {subject}, which no k-d tree can search. Leave it "
            "out: such a fit runs in the calling process."
        )


def _seconds(parts: list[Tiles]) -> float:
    """Of one thread, from the time of a small tile."""
    tiles = max(parts, key=lambda part: part.n_points)
    side = slice(0, min(_TRIAL_SIDE, tiles.n_points))
    tiles.measure(slice(0, 1), slice(0, 1))  # compiles
    started = time.perf_counter()
    tiles.measure(side, side)
    each = (time.perf_counter() - started) / side.stop**2
    return (_PASSES * each + _SECONDS_PER_PAIR) * sum(part.n_points**2 for part in parts)


def _warn_if_lonely(core: np.ndarray) -> None:
    if n_lonely := np.count_nonzero(core == np.inf):
        warn(
            f"{n_lonely:,} of the {len(core):,} points have too few neighbours for min_samples, so "
            "their core distance is infinite and they are noise. Store more neighbours, or lower "
            "min_samples."
        )
