"""A fit with `by` against one fit of all the rows, for many small groups and a few large ones.

python -m bench.groups [ROWS]
"""

import sys

import numpy as np
import pandas as pd

import dask_hclust as dh
from bench.measure import hardware, print_table, timed


def best_seconds(frame: pd.DataFrame, **options: object) -> float:
    dh.hdbscan(frame[:5000], **options)  # compiles
    return min(timed(dh.hdbscan, frame, **options)[0] for _ in range(3))


def main(n_rows: int = 2_000_000) -> None:
    rng, rows = np.random.default_rng(0), []
    for features in (["x", "y"], ["x", "y", "z"]):
        centres = rng.uniform(0, 30, (4, len(features)))
        frame = pd.DataFrame(rng.normal(rng.choice(centres, n_rows)), columns=features)
        whole = best_seconds(frame)
        for size in (200, 20_000, n_rows // 4):
            groups = rng.permutation(n_rows) // size  # shuffled, and all in the same space
            seconds = best_seconds(frame.assign(group=groups), by="group")
            times = f"{seconds:.2f}", f"{whole:.2f}", f"{seconds / whole:.2f}"
            rows.append([str(len(features)), f"{groups.max() + 1:,}", f"{size:,}", *times])
    print(hardware(), end="\n\n")
    print_table(["Features", "Groups", "Rows each", "With by (s)", "One fit (s)", "Ratio"], rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
