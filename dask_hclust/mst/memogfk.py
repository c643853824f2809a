"""MemoGFK: Kruskal's algorithm in rounds, each of which finds only the edges it can use.

A round takes the edges between components that are under a ceiling. Lighter edges joined
their components in earlier rounds, so each round sees one window of weights.
"""

import numpy as np

from dask_hclust.mst.candidates import CANDIDATE
from dask_hclust.mst.components import Components, from_basins, relabel
from dask_hclust.mst.graph import Edges, Graph
from dask_hclust.mst.kruskal import kruskal
from dask_hclust.mst.pairs import TASK, Limits, Outcome, explore
from dask_hclust.mst.seeds import Basins
from dask_hclust.runtime.lanes import LANES
from dask_hclust.runtime.pool import Pool
from dask_hclust.spatial.norms import EUCLIDEAN
from dask_hclust.spatial.tree import ROOT
import os, time

_WAVE = 1 << 13  # tasks between two checks of the memory that candidates take


def default_limits(graph: Graph) -> Limits:
    n_points, n_axes = len(graph.tree.index), len(graph.tree.coordinates)
    grain = min(max(n_points // 256, 64 * LANES), 256 * LANES)
    return Limits(grain, steps=(1 << 22) // (n_axes + 8), output=1 << 13)


def memogfk(pool: Pool, graph: Graph, basins: Basins, limits: Limits | None = None) -> Edges:
    """The edges that join the basins into a minimum spanning tree."""
    limits = limits or default_limits(graph)
    components = from_basins(graph.tree, basins.basin, len(basins.peaks))
    n_axes = len(graph.tree.coordinates)
    doubling = 2 ** ((2 if graph.tree.norm == EUCLIDEAN else 1) / min(n_axes, 4))
    doubling **= float(os.environ.get("G", 1))
    ceiling = _first_ceiling(graph.core[basins.peaks]) * doubling
    joined = [np.empty(0, CANDIDATE)]
    missing = len(basins.peaks) - 1
    while missing:
        t0 = time.thread_time()
        relabel(pool, graph, components, ceiling)
        t1 = time.thread_time()
        candidates, pruned = _find_candidates(pool, graph, components, ceiling, limits)
        t2 = time.thread_time()
        joined.append(kruskal(pool, components.sets, candidates))
        missing -= len(joined[-1])
        if "LOG" in os.environ:
            print(
                f"   {ceiling**0.5:9.3g} cand {len(candidates):7} joined {len(joined[-1]):7} left {missing:7} relabel {1e3 * (t1 - t0):5.1f} pairs {1e3 * (t2 - t1):5.1f} kruskal {1e3 * (time.thread_time() - t2):5.1f}"
            )
        growth = doubling if missing > len(basins.link) // 2000 else 4
        ceiling = max(ceiling, pruned) * growth
    edges = np.concatenate(joined)
    return Edges(*(np.ascontiguousarray(edges[field]) for field in ("u", "v", "key")))


def _first_ceiling(peak_cores: np.ndarray) -> float:
    positive = peak_cores[:: len(peak_cores) // 4096 + 1]
    positive = np.sort(positive[positive > 0])
    return float(positive[len(positive) // 10]) if len(positive) else np.finfo(float).tiny


def _find_candidates(
    pool: Pool, graph: Graph, components: Components, ceiling: float, limits: Limits
) -> tuple[np.ndarray, float]:
    """The window's candidates, and a key that no edge left for later is under."""
    label = components.of_node[ROOT]
    tasks = np.array([(ROOT, ROOT, label, label, ceiling)], TASK)
    batches, pruned = [], np.inf
    while len(tasks):
        outcomes = _run_wave(pool, graph, components, tasks[:_WAVE], limits)
        tasks = np.concatenate([*(outcome.new_tasks for outcome in outcomes), tasks[_WAVE:]])
        batches += [outcome.edges for outcome in outcomes]
        pruned = min(pruned, *(outcome.pruned for outcome in outcomes))
        if sum(map(len, batches)) > 4 * len(components.sets) + 64 * limits.output:
            # An edge that closes a cycle among these is of no use beside later ones either.
            batches = [kruskal(pool, components.sets.copy(), np.concatenate(batches))]
    return np.concatenate(batches), pruned


def _run_wave(
    pool: Pool, graph: Graph, components: Components, tasks: np.ndarray, limits: Limits
) -> list[Outcome]:
    """Run each task once. The outcomes come in the order of the tasks."""
    outcomes: dict[int, Outcome] = {}
    spans = pool.slices(len(tasks), shortest=8)
    while spans:
        ran = pool.map(lambda span: explore(graph, components, tasks[slice(*span)], limits), spans)
        unfinished = []
        for (start, stop), outcome in zip(spans, ran, strict=True):
            outcomes[start] = outcome
            # Slices as long as this one proved to be will end within their limits.
            for first in range(start + outcome.n_done, stop, outcome.n_done):
                unfinished.append((first, min(first + outcome.n_done, stop)))
        spans = unfinished
    return [outcomes[start] for start in sorted(outcomes)]
