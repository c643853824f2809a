"""MemoGFK: Kruskal's algorithm in rounds, each of which finds only the edges it can use.

A round takes the edges between components that are under a ceiling. Lighter edges joined
their components in earlier rounds, so each round sees one window of weights.
"""

import math
from typing import NamedTuple

import numpy as np

from dask_hclust.kernels.mst.agenda import PAIR
from dask_hclust.kernels.mst.bottlenecks import bottlenecks_between
from dask_hclust.kernels.mst.candidates import CANDIDATE
from dask_hclust.kernels.mst.components import Components, from_basins, relabel
from dask_hclust.kernels.mst.graph import Edges, Graph
from dask_hclust.kernels.mst.kruskal import as_edges, kruskal, thinned
from dask_hclust.kernels.mst.pairs import Limits, Outcome, explore
from dask_hclust.kernels.mst.seeds import Basins
from dask_hclust.kernels.mst.slabs import edges_by_slabs, may_have_slabs
from dask_hclust.kernels.mst.windows import Windows
from dask_hclust.kernels.runtime.arrays import gather, join_records
from dask_hclust.kernels.runtime.lanes import LANES
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.union_find import roots, singletons
from dask_hclust.kernels.spatial.tree import ROOT, padded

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
        no_edges = np.empty(0, CANDIDATE)
        start = Start(
            singletons(len(basins.peaks)), gather(pool, graph.core, basins.peaks), no_edges, no_edges, np.empty(0)
        )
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
