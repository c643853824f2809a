"""MemoGFK: Kruskal's algorithm in rounds, each of which finds only the edges it can use.

A round takes the edges between components that are under a ceiling. Lighter edges joined
their components in earlier rounds, so each round sees one window of weights.
"""

import math
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.mst.components import Components, from_basins, relabel
from dask_hclust.kernels.mst.graph import Edges, Graph
from dask_hclust.kernels.mst.kruskal import (
    CANDIDATE,
    as_edges,
    bottlenecks_between,
    kruskal,
    thinned,
)
from dask_hclust.kernels.mst.seeds import Basins
from dask_hclust.kernels.mst.slabs import edges_by_slabs, may_have_slabs
from dask_hclust.kernels.mst.traversal import PAIR, Limits, Outcome, explore
from dask_hclust.kernels.runtime.arrays import gather, join_records
from dask_hclust.kernels.runtime.lanes import LANES
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.union_find import roots, singletons
from dask_hclust.kernels.spatial.tree import ROOT, padded

# Where each round's window of weights ends.
#
# Any rising ceilings give the same weights. Narrow windows repeat the traversal, and wide ones find
# edges that Kruskal's algorithm then drops. Costs are counted in steps, not seconds, so the windows
# are the same on every run.

_SAMPLE = 4096
_TINY = 1e-300
_BUDGET = 12  # a round's steps, over those that the seeds took
_ROUND_STEPS = 1 << 13  # what a round costs beside its steps


class Windows:
    """Each ceiling doubles the volume searched, and does so again while few joins are due.

    Once idle rounds have cost enough, each window is twice as many doublings wide as the last,
    for as long as that saves steps. Any window that runs over its budget is narrowed.
    """

    def __init__(self, graph: Graph, peaks: np.ndarray, steps: int) -> None:
        """`peaks` are the components' least core keys, and `steps` those that the seeds took."""
        n_axes = len(graph.tree.coordinates)
        # Data with many axes seldom fills more than four, but may: there we never double twice.
        self._doubling = 2.0 ** (graph.tree.norm.power / min(n_axes, 4))
        self._most_doublings = max(min(16 // n_axes, 4), 1)
        self._peaks_per_sample = len(peaks) // _SAMPLE + 1
        self._peak_cores = np.sort(peaks[:: self._peaks_per_sample])
        self._n_components = len(peaks)
        self._few = 2 * len(peaks) // 3 + 256
        self._usual_budget = _BUDGET * steps + 2 * len(graph.tree.index) + 4 * _ROUND_STEPS
        self._idle_steps, self._last_steps, self._narrowed = 0, _ROUND_STEPS, False
        self._floor, self.ceiling = self._first(graph)
        self._done = 0.0  # no edge between components is lighter

    @property
    def is_bold(self) -> bool:
        """Whether the window is so wide that it could take in most pairs of a dense region."""
        return self.ceiling > self._floor * self._doubling ** (self._most_doublings + 1)

    @property
    def budget(self) -> int:
        """The steps that this round may take."""
        return min(4 * self._last_steps, self._usual_budget) if self.is_bold else self._usual_budget

    def end_by(self, pauses: np.ndarray) -> None:
        """Lower the ceiling to the first of these ascending keys that is in the window."""
        self.ceiling = float(pauses[pauses > self._done].min(initial=self.ceiling))
        self._floor = min(self._floor, self.ceiling)

    def narrow(self, steps: int, share_done: float) -> bool:
        """Halve the window, on a log scale, if the round is heading over its budget."""
        is_narrowest = self.ceiling <= self._floor * self._doubling**2
        if is_narrowest or steps <= self.budget * (share_done + 1 / 8):
            return False
        self.ceiling = math.sqrt(self._floor) * math.sqrt(min(self.ceiling, 1 / _TINY))
        self._narrowed = True
        return True

    def advance(self, floor: float, n_components: int, steps: int) -> None:
        """After a round of so many steps, no edge between components is under `floor`."""
        n_joined, self._n_components = self._n_components - n_components, n_components
        steps += _ROUND_STEPS
        was_too_wide = self._narrowed or (self.is_bold and steps > 2 * self._last_steps)
        is_idle = 32 * n_joined < n_components and not was_too_wide
        self._idle_steps = self._idle_steps + steps if is_idle else 0
        self._last_steps, self._narrowed = steps, False
        n_waiting = n_components - self._peaks_between(self.ceiling, np.inf)
        due = max(min(n_waiting, 8 * n_joined), 1)
        last_width, self._floor = self.ceiling / self._floor, max(self.ceiling, floor)
        self._done = self._floor
        self.ceiling = self._floor * self._doubling
        for _ in range(self._most_doublings - 1):
            due = 2 * due + self._peaks_between(self.ceiling / self._doubling, self.ceiling)
            if due > self._few:
                return
            self.ceiling *= self._doubling
        if self._idle_steps > self._usual_budget / 8:
            self.ceiling = max(self.ceiling, self._floor * last_width * last_width)

    def _first(self, graph: Graph) -> tuple[float, float]:
        """A key under which even all pairs of peaks are few, and the first ceiling.

        The ceiling is a low core key; higher where basins are small, and so cheap to leave.
        """
        keys = self._peak_cores[self._peak_cores > 0]
        if not len(keys):  # every peak is a pile of equal rows
            keys = graph.diameters[:: len(graph.diameters) // _SAMPLE + 1]
            keys = np.sort(keys[keys > 0]) / 64
        if not len(keys):
            return _TINY, _TINY * self._doubling
        peak_share, n_axes = self._n_components / len(graph.core), len(graph.tree.coordinates)
        shares = self._n_components**-0.5 / 2, min(2 * peak_share, 0.5)
        low, usual = (max(float(keys[int(share * len(keys))]), _TINY) for share in shares)
        doublings = 1 + min(10 * peak_share, 2 / max(n_axes, 4))
        ceiling = min(
            usual * self._doubling**doublings, low * self._doubling ** (self._most_doublings + 1)
        )
        return min(low, usual), ceiling

    def _peaks_between(self, low: float, high: float) -> int:
        start, stop = self._peak_cores.searchsorted((low, high)).tolist()
        return (stop - start) * self._peaks_per_sample


# The rounds.

# Tasks between two checks of the memory that candidates take: so many, or one for so many points.
_WAVE, _POINTS_A_TASK = 1 << 13, 128
_TRIAL_WAVE = 16
_GLANCE = 150  # steps
_FEW_COMPONENTS = 256
_FEW_EDGES = 1 << 13
_STEPS_WORTH_A_SLICE = 1 << 15
_STEPS_WORTH_SLABS = 0.3  # for each point, in one round


class OverBudgetError(Exception):
    """The rounds would take more steps than the caller allows."""


class Start(NamedTuple):
    """What is known of the edges between basins before the first round."""

    sets: np.ndarray  # union-find over the basins, by the joined edges
    least_cores: np.ndarray  # of those components
    joined: np.ndarray
    waiting: np.ndarray  # ascending candidates, which the graph may hold at greater keys
    pauses: np.ndarray  # ascending keys at which a window had better end


class _Round(NamedTuple):
    graph: Graph
    components: Components
    limits: Limits
    most_slices: int  # a guess from the last round, which keeps a small one on few threads
    most_steps: float
    n_components: int


def default_limits(graph: Graph) -> Limits:
    n_points, n_axes = len(graph.tree.index), len(graph.tree.coordinates)
    grain = min(max(n_points // 256, 64 * LANES), 1024 * LANES)
    return Limits(grain, steps=(1 << 21) // (n_axes + 8), output=1 << 13)


def memogfk(
    pool: Pool,
    graph: Graph,
    basins: Basins,
    limits: Limits | None = None,
    most_steps: float = math.inf,
    start: Start | None = None,
) -> Edges:
    """The edges that join the basins into a minimum spanning tree."""
    limits = limits or default_limits(graph)
    if start is None:
        no_edges, cores = np.empty(0, CANDIDATE), gather(pool, graph.core, basins.peaks)
        start = Start(singletons(len(cores)), cores, no_edges, no_edges, np.empty(0))
    joined, waiting, n_components = [start.joined], start.waiting, len(start.least_cores)
    if n_components == 1:
        return as_edges(pool, joined)
    components = from_basins(pool, graph.tree, basins.basin, start.sets)
    windows, steps = Windows(graph, start.least_cores, basins.steps), len(basins.link)
    entangled = math.inf  # as many components as slabs last failed on
    while n_components > 1:
        windows.end_by(start.pauses)
        most_slices = (steps + len(basins.link) // 8) // _STEPS_WORTH_A_SLICE + 1
        most_slices = min(most_slices, max(4 * pool.n_threads, steps // (4 * limits.steps), 32))
        steps_each = min(limits.steps, windows.budget // _TRIAL_WAVE)
        own_limits = limits._replace(steps=steps_each)
        this = _Round(graph, components, own_limits, most_slices, most_steps, n_components)
        inactive = relabel(pool, graph, components, windows.ceiling, min(most_slices // 3 + 1, 48))
        is_apart = (
            waiting["key"][:1] >= windows.ceiling
        ).all() and 4 * n_components < 3 * entangled
        if is_apart and may_have_slabs(graph.tree, n_components):
            this = this._replace(most_steps=min(most_steps, _STEPS_WORTH_SLABS * len(basins.link)))
        try:
            candidates, pruned, steps = _find_candidates(pool, this, windows)
        except OverBudgetError:
            if this.most_steps == most_steps:
                raise
            if (
                last := _by_slabs(pool, graph, components.sets, basins.basin, most_steps)
            ) is not None:
                joined.append(kruskal(pool, components.sets, join_records([waiting, last])))
                break
            entangled, most_steps = n_components, most_steps / 4  # they may have taken it all
            continue
        due, waiting = np.split(waiting, [waiting["key"].searchsorted(windows.ceiling)])
        joined.append(kruskal(pool, components.sets, join_records([due, candidates])))
        n_components, most_steps = n_components - len(joined[-1]), most_steps - steps
        windows.advance(min(pruned, inactive, *waiting["key"][:1]), n_components, steps)
    return as_edges(pool, joined)


def _by_slabs(
    pool: Pool, graph: Graph, sets: np.ndarray, basin: np.ndarray, most_steps: float
) -> np.ndarray | None:
    """The edges that join all the sets, as candidates between basins."""
    number = (np.cumsum(sets < 0, dtype=np.int32) - 1)[roots(sets)]
    edges = edges_by_slabs(
        pool, graph, padded(pool, gather(pool, number, basin)), int(number.max()) + 1, most_steps
    )
    if edges is not None:
        edges["pair"] = basin[edges["u"]].astype(np.int64) << 32 | basin[edges["v"]]
    return edges


def _find_candidates(pool: Pool, this: _Round, windows: Windows) -> tuple[np.ndarray, float, int]:
    """The window's candidates, the least key passed over between active points, and the steps.

    A round that runs over its budget narrows its window, and goes on with the tasks that are
    left. One that may well do so is tried on a few tasks first.
    """
    sets, label = this.components.sets, this.components.of_node[ROOT]
    tasks = np.array([(ROOT, ROOT, label, label, windows.ceiling, 0)], PAIR)
    batches, pruned, steps = [], np.inf, 0
    n_run = steps_before = 0  # tasks since the ceiling was set, and steps until then
    most_tasks = max(_WAVE, len(this.graph.core) // _POINTS_A_TASK)
    while len(tasks):
        is_on_trial = windows.is_bold or this.most_steps < _WAVE * this.limits.steps
        size = min(_TRIAL_WAVE + 4 * n_run, most_tasks) if is_on_trial else most_tasks
        in_wave, limits = slice(None, None, -(-len(tasks) // size)), this.limits
        if steps_before == 0 and n_run == 1 and _merits_a_glance(tasks, this.n_components):
            in_wave = slice(None)
            limits = limits._replace(steps=min(limits.steps, _GLANCE), is_glance=True)
        wave, waiting = np.ascontiguousarray(tasks[in_wave]), np.delete(tasks, in_wave)
        outcomes = _run_wave(pool, this._replace(limits=limits), wave)
        tasks = join_records([*(outcome.new_tasks for outcome in outcomes), waiting])
        batches += [outcome.edges for outcome in outcomes]
        pruned = min(pruned, *(outcome.pruned for outcome in outcomes))
        steps, n_run = steps + sum(outcome.steps for outcome in outcomes), n_run + len(wave)
        share_done = n_run / (n_run + len(waiting))
        if steps - steps_before > (this.most_steps - steps_before) * min(share_done + 1 / 8, 1):
            raise OverBudgetError
        if len(tasks) and windows.narrow(steps - steps_before, share_done):
            np.minimum(tasks["limit"], windows.ceiling, out=tasks["limit"])
            batches = [batch[batch["key"] < windows.ceiling] for batch in batches]
            pruned, n_run, steps_before = min(pruned, windows.ceiling), 0, steps
        if len(tasks) and sum(map(len, batches)) <= _FEW_EDGES:
            _lower_limits(tasks, join_records(batches))
        if len(tasks) and sum(map(len, batches)) > 4 * len(sets) + 64 * this.limits.output:
            # An edge that closes a cycle among these is of no use beside later ones either.
            batches = [kruskal(pool, sets.copy(), thinned(pool, len(sets), batches))]
    return thinned(pool, len(sets), batches), pruned, steps


def _connected(tasks: np.ndarray) -> np.ndarray:
    return np.minimum(tasks["label_a"], tasks["label_b"]) >= 0


def _merits_a_glance(tasks: np.ndarray, n_components: int) -> bool:
    """Between a few large components, a short search in each task bounds all the others."""
    are_few = n_components <= _FEW_COMPONENTS or _connected(tasks).mean() > 1 / 2
    return are_few and len(tasks) <= 4 * _WAVE


def _lower_limits(tasks: np.ndarray, found: np.ndarray) -> None:
    """Between two components, an edge is of use only if it is under the path found so far."""
    between = np.flatnonzero(_connected(tasks))
    if len(between) and len(found):
        labels = tasks["label_a"][between], tasks["label_b"][between]
        paths = bottlenecks_between(*labels, found["pair"], found["key"])
        tasks["limit"][between] = np.minimum(tasks["limit"][between], paths)


def _run_wave(pool: Pool, this: _Round, tasks: np.ndarray) -> list[Outcome]:
    """Run each task once. The outcomes come in the order of the tasks."""

    def run(span: tuple[int, int]) -> Outcome:
        return explore(this.graph, this.components, tasks[slice(*span)], this.limits)

    outcomes: dict[int, Outcome] = {}
    spans = pool.slices(len(tasks), shortest=len(tasks) // this.most_slices + 1)
    while spans:
        unfinished = []
        for (start, stop), outcome in zip(spans, pool.map(run, spans), strict=True):
            outcomes[start] = outcome
            length = outcome.n_done // 2 + 1  # likely to end within the limits
            for first in range(start + outcome.n_done, stop, length):
                unfinished.append((first, min(first + length, stop)))
        spans = unfinished
    return [outcomes[start] for start in sorted(outcomes)]
