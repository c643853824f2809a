"""Time, phases and peak memory beside every peer, each in a process of its own.

    python -m bench.peers [SET ...] [--limit SECONDS]

Each runs with all cores and `min_samples=10` as we count it, after a small call that
compiles it. A tree that does not weigh what ours does is marked with its relative excess.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bench import datasets
from bench.measure import hardware, isolated, peak_bytes, print_table, reset_peak, timed_within

Fit = tuple[float, dict[str, float]]  # the tree's weight, and the seconds of each phase


def dask_hclust(points: np.ndarray) -> Fit:
    import dask_hclust as dh

    result = dh.hdbscan(points, min_samples=10, min_cluster_size=100)
    return float(result.mst_weights.sum()), result.attrs["seconds"]


def quitefastmst(points: np.ndarray) -> Fit:
    from quitefastmst import mst_euclid

    return mst_euclid(points, 9)[0].sum(), {}


def hdbscan(points: np.ndarray) -> Fit:
    from hdbscan import HDBSCAN

    model = HDBSCAN(100, 9, approx_min_span_tree=False, core_dist_n_jobs=-1).fit(points)
    return model.single_linkage_tree_.to_numpy()[:, 2].sum(), {}


def fast_hdbscan(points: np.ndarray) -> Fit:
    from fast_hdbscan import fast_hdbscan

    _, _, linkage, *_ = fast_hdbscan(points, min_samples=9, min_cluster_size=100, return_trees=True)
    return linkage[:, 2].sum(), {}


def hdbscan_rs(points: np.ndarray) -> Fit:
    from hdbscan_rs import HDBSCAN

    HDBSCAN(min_cluster_size=100, min_samples=10).fit_predict(points)
    return np.nan, {}  # it does not show its tree


def fast_plscan(points: np.ndarray) -> Fit:
    from fast_plscan import PLSCAN

    model = PLSCAN(min_samples=9, min_cluster_size=100).fit(points)  # it works in float32
    return model.minimum_spanning_tree_[:, 2].sum(dtype=np.float64), {}


LIBRARIES = [dask_hclust, quitefastmst, fast_plscan, hdbscan, fast_hdbscan, hdbscan_rs]


class Run(NamedTuple):
    seconds: float
    peak: int
    weight: float
    phases: dict[str, float]


def measure(fit: Callable[[np.ndarray], Fit], name: str, limit: int) -> Run:
    warnings.simplefilter("ignore")
    points = datasets.load(name)
    fit(points[: 40_000 if fit is dask_hclust else 2000].copy())
    reset_peak()
    seconds, (weight, phases) = timed_within(limit, fit, points)
    return Run(seconds, peak_bytes(), weight, phases)


def describe(run: Run | None, ours: Run, limit: int) -> str:
    if run is None:
        return f"over {limit} s"
    excess = run.weight / ours.weight - 1
    mark = f" ({excess:+.0e})" if abs(excess) > 1e-9 else ""
    return f"{run.seconds:.1f} s, {run.peak / 1e6:.0f} MB{mark}"


def main() -> None:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    parser.add_argument("sets", nargs="*", default=datasets.SUITE)
    parser.add_argument("--limit", type=int, default=60)
    args = parser.parse_args()
    phases: dict[str, dict[str, float]] = {}

    def rows() -> Iterator[list[str]]:
        for name in args.sets:
            runs = [isolated(measure, fit, name, args.limit) for fit in LIBRARIES]
            ours, exact_peer = runs[:2]
            if exact_peer is not None:
                np.testing.assert_allclose(ours.weight, exact_peer.weight, rtol=1e-9)
            phases[Path(name).stem] = ours.phases
            yield [Path(name).stem, *(describe(run, ours, args.limit) for run in runs)]

    print(hardware(), end="\n\n")
    print_table(["Set", *(fit.__name__ for fit in LIBRARIES)], rows())
    print_table(
        ["Our seconds", *next(iter(phases.values()))],
        ([name, *(f"{s:.2f}" for s in seconds.values())] for name, seconds in phases.items()),
    )


if __name__ == "__main__":
    main()
