"""One function a table. Each prints a heading, a caption and Markdown rows."""

import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from bench.measure import print_table, timed
from bench.paper import methods, published
from bench.paper.methods import DEFAULT
from dask_hclust.kernels.hierarchy.dendrogram import build_dendrogram, sort_edges
from dask_hclust.kernels.runtime.pool import Pool

MIN_SAMPLES, RHO = 10, 0.125
_SHORT = 0.25  # seconds under which a run is repeated, and the best taken
_TITLES = {"memogfk": "MemoGFK as printed", DEFAULT: "our default"}

Sets = dict[str, np.ndarray]


def emst_times(pool: Pool, sets: Sets) -> None:
    print("### EMST\n")
    algorithms = ["naive", "gfk", "memogfk", "delaunay", "boruvka", DEFAULT]
    _times(pool, sets, algorithms, 1, published.EMST)


def hdbscan_times(pool: Pool, sets: Sets) -> None:
    print(f"### HDBSCAN* with its dendrogram, min_samples={MIN_SAMPLES}\n")
    _times(pool, sets, ["gantao", "memogfk", "delaunay", DEFAULT], MIN_SAMPLES, published.HDBSCAN)


def pairs(pool: Pool, sets: Sets) -> None:
    print(f"### Well-separated pairs\n\nPairs a point, for min_samples={MIN_SAMPLES}.\n")

    def rows() -> Iterator[list[str]]:
        for name, points in sets.items():
            _, fine = methods.graphs(pool, points, MIN_SAMPLES)
            old, new, ours = np.array(methods.count_pairs(pool, fine)) / len(points)
            yield [name, *map(_figure, (old, new, old / new, ours, old / ours))]
        yield ["paper", "", "", published.FEWER_PAIRS, "", ""]

    tests = ["or mutually unreachable", "times fewer", "our one test", "times fewer"]
    print_table(["set", "geometric", *tests], rows())


def memory(_: Pool, sets: Sets) -> None:
    print("### Memory\n\nPeak bytes a point allocated for an EMST on one thread, input apart.\n")

    def rows() -> Iterator[list[str]]:
        for name, points in sets.items():
            naive, printed, ours = (
                _peak_bytes(partial(methods.sorted_keys, Pool(), points, method, 1)) / len(points)
                for method in ("naive", "memogfk", DEFAULT)
            )
            yield [name, *map(_figure, (naive, printed, ours, naive / printed, naive / ours))]
        yield ["paper", "", "", "", published.LESS_MEMORY, ""]

    header = ["set", "naive", *_TITLES.values(), "naive / as printed", "naive / default"]
    print_table(header, rows())


def approximate(pool: Pool, sets: Sets) -> None:
    print(
        f"### Approximate OPTICS\n\nTime at rho={RHO} over that of each exact method, and the "
        f"range of its sorted weights over the exact ones, which must be within "
        f"{1 / (1 + RHO):.3f}-1.\n"
    )

    def rows() -> Iterator[list[str]]:
        for name, points in sets.items():
            run = partial(_best, methods.sorted_keys, pool, points)
            seconds, keys = run("memogfk", MIN_SAMPLES, RHO)
            exact = [run(method, MIN_SAMPLES) for method in ("gantao", "memogfk", DEFAULT)]
            shares = np.sqrt(keys / exact[0][1])
            ratios = [_figure(seconds / other) for other, _ in exact]
            yield [name, *ratios, f"{shares.min():.3f}-{shares.max():.3f}"]
        yield [
            "paper",
            published.APPROXIMATE_OVER_GANTAO,
            published.APPROXIMATE_OVER_MEMOGFK,
            "",
            "",
        ]

    print_table(["set", "gantao", *_TITLES.values(), "weights"], rows())


def dendrograms(pool: Pool, sets: Sets) -> None:
    print(
        "### Dendrogram\n\nNanoseconds a point, from sorted edges to linkage and ordering. The "
        "paper's speedup is of the top-down algorithm on 48 cores over itself on one thread.\n"
    )

    def rows() -> Iterator[list[str]]:
        for problem, min_samples in (("single linkage", 1), ("HDBSCAN*", MIN_SAMPLES)):
            for name, points in sets.items():
                ranked = sort_edges(pool, methods.spanning_tree(pool, points, DEFAULT, min_samples))

                def build(threads: Pool, levels: int | None, tree: Any = ranked) -> float:
                    fresh = tree._replace(predecessor=tree.predecessor.copy())
                    return timed(build_dendrogram, threads, fresh, levels)[0]

                plain, one, every = (
                    min(build(*setting) for _ in range(5)) * 1e9 / len(points)
                    for setting in ((Pool(), 0), (Pool(), None), (pool, None))
                )
                figures = plain, one, every, plain / every, one / every
                yield [f"{name}, {problem}", *map(_figure, figures)]
            yield [f"paper, {problem}", "", "", "", "", published.DENDROGRAM_SPEEDUP[problem]]

    top_down = ["top-down, 1 thread", f"top-down, {pool.n_threads} threads"]
    print_table(["tree", "sequential", *top_down, "over sequential", "over itself"], rows())


def additions(_: Pool, sets: Sets) -> None:
    print(
        f"### What each addition gains\n\nMicroseconds a point on one thread, from core distances "
        f"to the tree's edges, for min_samples={MIN_SAMPLES}. In brackets, the speedup over the "
        "column before.\n"
    )
    rows, pool = [], Pool()
    for name, points in sets.items():
        rungs = methods.ladder(pool, *methods.graphs(pool, points, MIN_SAMPLES))
        times = np.array([_best(rung)[0] for rung in rungs.values()]) * 1e6 / len(points)
        gains = ["", *(f" ({gain:.1f})" for gain in times[:-1] / times[1:])]
        cells = [_figure(time) + gain for time, gain in zip(times, gains, strict=True)]
        rows.append([name, *cells, _figure(times[0] / times[-1])])
    print_table(["set", *rungs, "whole speedup"], rows)


def _times(pool: Pool, sets: Sets, algorithms: list[str], min_samples: int, theirs: dict) -> None:
    print(
        f"Microseconds a point, on 1 thread / {pool.n_threads} threads. The paper's are for 10 "
        "million points, on 1 thread / 48 cores.\n"
    )

    def cell(points: np.ndarray, method: str, expected: np.ndarray) -> str:
        if method == "delaunay" and points.shape[1] != 2:
            return ""
        times = []
        for threads in (Pool(), pool):
            try:
                seconds, keys = _best(methods.sorted_keys, threads, points, method, min_samples)
            except MemoryError:
                return "refused"
            np.testing.assert_array_equal(keys, expected, f"{method} found another tree")
            times.append(seconds)
        return _per_point(times, len(points))

    def rows() -> Iterator[list[str]]:
        for name, points in sets.items():
            expected = methods.sorted_keys(pool, points, DEFAULT, min_samples)
            yield [name, *(cell(points, method, expected) for method in algorithms)]
            paper = theirs[name.rpartition("-")[0]]
            yield ["paper", *(_per_point(paper.get(a, ()), published.N_POINTS) for a in algorithms)]

    print_table(["set", *(_TITLES.get(method, method) for method in algorithms)], rows())


def _best(job: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    seconds, outcome = timed(job, *arguments)
    if seconds < _SHORT:
        seconds = min(seconds, *(timed(job, *arguments)[0] for _ in range(2)))
    return seconds, outcome


def _peak_bytes(job: Callable[[], object]) -> float:
    """Kernels never allocate, so NumPy's tracing sees everything. NaN if the job refuses."""
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    except MemoryError:
        return np.nan
    finally:
        tracemalloc.stop()


def _per_point(times: Any, n_points: int) -> str:
    return " / ".join(_figure(seconds * 1e6 / n_points) for seconds in times)


def _figure(value: float) -> str:
    if np.isnan(value):
        return "refused"
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 10 else f"{value:.2f}"
