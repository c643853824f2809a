"""Our whole call against the fastest exact peer's spanning tree alone, in one run.

    python -m bench.speed suite [SET ...]
    python -m bench.speed emst | cliffs | uneven | embeddings

A SET is a name that bench/datasets.py knows, or an .npz file with `points`.
"""

import argparse
import statistics
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import quitefastmst

import dask_hclust as dh
from bench import datasets
from bench.measure import hardware, isolated, print_table, timed, timed_within

# A peer is stopped once it has taken this many times as long as we did.
PATIENCE = 5
PEERS = ["quitefastmst", "scikit-learn", "scikit-learn-brute"]


def ours(points: np.ndarray, min_samples: int) -> np.ndarray:
    if min_samples == 1:
        return dh.emst(points).mst_weights.values
    return dh.hdbscan(points, min_samples=min_samples, min_cluster_size=100).mst_weights.values


def peer(points: np.ndarray, min_samples: int) -> np.ndarray:
    return quitefastmst.mst_euclid(points, min_samples - 1)[0]  # its M leaves the point out


def race(points: np.ndarray, min_samples: int, repeats: int) -> tuple[float, float]:
    """The median seconds of both, run in turns."""
    runs = [[timed(job, points, min_samples) for job in (ours, peer)] for _ in range(repeats)]
    np.testing.assert_allclose(runs[0][0][1], runs[0][1][1], rtol=1e-9)
    our_time, peer_time = (statistics.median(run[side][0] for run in runs) for side in (0, 1))
    return our_time, peer_time


def suite(names: list[str], repeats: int, min_samples: int) -> None:
    ratios: dict[str, float] = {}

    def rows() -> Iterator[list[str]]:
        for name in names:
            our_time, peer_time = race(datasets.load(name), min_samples, repeats)
            ratios[Path(name).stem] = ratio = peer_time / our_time
            yield [Path(name).stem, f"{our_time:.2f}", f"{peer_time:.2f}", f"{ratio:.1f}x"]
        yield ["geometric mean", "", "", f"{statistics.geometric_mean(ratios.values()):.1f}x"]

    print_table(["Set", "Ours (s)", "quitefastmst (s)", "Ratio"], rows())


def cliffs(repeats: int) -> None:
    varden, uniform = datasets.make("3D-varden-500k"), datasets.make("3D-uniform-500k")
    cases = {
        "`min_samples=2`": (varden, 2),
        "`min_samples=50`": (varden, 50),
        "`min_samples=200`": (datasets.make("3D-varden-100k"), 200),
        "`min_samples=1000`": (datasets.make("3D-varden-30k"), 1000),
        "a lattice": (np.argwhere(np.ones((80, 80, 80))).astype(float, order="C"), 10),
        "sorted rows": (uniform[np.argsort(uniform[:, 0])], 10),
        "a line": (uniform[:, :1] * [1, 2, -3], 10),
        "one far outlier": (np.vstack([uniform, [[1e15] * 3]]), 10),
        "every row twice": (np.repeat(uniform[:250_000], 2, axis=0), 2),
    }

    def rows() -> Iterator[list[str]]:
        for name, (points, min_samples) in cases.items():
            our_time, peer_time = race(points, min_samples, repeats)
            yield [name, f"{len(points):,}", f"{our_time:.2f}", f"{peer_time / our_time:.1f}x"]

    print_table(["Case", "Rows", "Ours (s)", "Ratio"], rows())
    equal, distinct = np.zeros((10**6, 3)), datasets.make("3D-uniform-1M")
    share = min(timed(ours, equal, 10)[0] for _ in range(repeats)) / timed(ours, distinct, 10)[0]
    print(f"A million equal rows take {share:.2f} of the time of a million distinct ones.")


def uneven(repeats: int) -> None:
    """Our time on points of very uneven density, over our time on as many uniform ones."""
    cases = [(2, 2), (2, 10), (3, 2), (3, 5), (3, 10), (5, 5)]

    def seconds(kind: str) -> np.ndarray:
        sets = ((datasets.make(f"{d}D-{kind}-500k"), k) for d, k in cases)
        return np.array([min(timed(ours, *case)[0] for _ in range(repeats)) for case in sets])

    even, kinds = seconds("uniform"), [kind.__name__ for kind in datasets.UNEVEN]
    print_table(
        ["Kind", *(f"{d}-D, `min_samples={k}`" for d, k in cases)],
        ([kind, *(f"{ratio:.1f}" for ratio in seconds(kind) / even)] for kind in kinds),
    )


def embedding(kind: str, n: int, d: int) -> np.ndarray:
    if kind == "Fashion-MNIST":
        return datasets.fashion(n)
    rng = np.random.default_rng(0)
    noise, label = rng.standard_normal((n, d)), rng.integers(40, size=n)
    if kind == "noise":
        return noise
    return rng.standard_normal((40, d))[label] + noise * rng.uniform(0.3, 0.8, (40, 1))[label]


def embedding_peer(name: str, case: tuple[str, int, int], limit: float) -> float:
    from sklearn.cluster import HDBSCAN

    options = {"min_samples": 10, "min_cluster_size": 100, "n_jobs": -1, "copy": True}
    jobs = {
        "quitefastmst": lambda points: peer(points, 10),
        "scikit-learn": HDBSCAN(**options).fit,
        "scikit-learn-brute": HDBSCAN(**options, algorithm="brute").fit,  # stores all pairs
    }
    return timed_within(limit, jobs[name], embedding(*case))[0]


def embeddings(n_rows: int, features: list[int], peers: list[str]) -> None:
    def rows() -> Iterator[list[str]]:
        cases = [(kind, n_rows, d) for d in features for kind in ("clustered", "noise")]
        for case in cases + [("Fashion-MNIST", 30_000, 784)] * datasets.FASHION.exists():
            our_time, _ = timed(ours, embedding(*case), 10)
            times = [isolated(embedding_peer, name, case, PATIENCE * our_time) for name in peers]
            ratios = [f"{t / our_time:.1f}x" if t else f"over {PATIENCE}x" for t in times]
            yield [f"{case[0]}, {case[1]:,} x {case[2]}", f"{our_time:.1f}", *ratios]

    print_table(["Set", "Ours (s)", *peers], rows())


def main() -> None:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    parser.add_argument("table", choices=["suite", "emst", "cliffs", "uneven", "embeddings"])
    parser.add_argument("sets", nargs="*", default=datasets.SUITE)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--rows", type=int, default=20_000, help="of the embeddings")
    parser.add_argument("--features", type=int, nargs="+", default=[64, 384, 768])
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=PEERS)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", ".*pile of equal rows")
    for warm_up in (datasets.make("3D-skewed-50k"), embedding("noise", 2000, 64)):
        ours(warm_up, 10)
    print(hardware(), end="\n\n", file=sys.stderr)
    if args.table == "cliffs":
        cliffs(args.repeats)
    elif args.table == "uneven":
        uneven(args.repeats)
    elif args.table == "embeddings":
        embeddings(args.rows, args.features, args.peers)
    else:
        suite(args.sets, args.repeats, 1 if args.table == "emst" else 10)


if __name__ == "__main__":
    main()
