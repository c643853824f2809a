"""Print the paper's experiments, with its figures beside ours."""

import argparse

import numpy as np
from dask.system import CPU_COUNT

from bench.datasets import make
from bench.measure import hardware
from bench.paper import methods, tables
from dask_hclust.kernels.runtime.pool import Pool

# By dimension: the decomposition that the naive method stores grows steeply with it.
_SIZES = {2: 100_000, 3: 40_000, 5: 15_000, 7: 8_000}
_LARGER_SIZES = {
    "dendrogram": {2: 2_000_000},
    "additions": {d: 4 * size for d, size in _SIZES.items()},
}
_TABLES = {
    "emst": tables.emst_times,
    "hdbscan": tables.hdbscan_times,
    "pairs": tables.pairs,
    "memory": tables.memory,
    "approximate": tables.approximate,
    "dendrogram": tables.dendrograms,
    "additions": tables.additions,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.paper", description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=_TABLES, default=list(_TABLES))
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every set's size")
    parser.add_argument("--threads", type=int, default=CPU_COUNT)
    options = parser.parse_args()

    _compile()
    print(f"Measured on {hardware()}, with `--scale {options.scale:g}`.\n")
    with Pool(options.threads) as pool:
        for table in options.tables:
            _TABLES[table](pool, _sets(_LARGER_SIZES.get(table, _SIZES), options.scale))


def _sets(sizes: dict[int, int], scale: float) -> dict[str, np.ndarray]:
    thousands = {d: max(round(size * scale / 1000), 1) for d, size in sizes.items()}
    names = [f"{d}D-{kind}-{n}k" for kind in ("uniform", "varden") for d, n in thousands.items()]
    return {name: make(name) for name in names}


def _compile() -> None:
    """Load every kernel before anything is timed."""
    points = make("2D-uniform-20k")
    for method in ("gfk", "boruvka"):
        methods.sorted_keys(Pool(), points, method, 1)
    for method in ("memogfk", "delaunay", methods.DEFAULT):
        methods.sorted_keys(Pool(), points, method, 4)


if __name__ == "__main__":
    main()
