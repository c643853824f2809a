"""Every feature, through every interface, beside what a user would do instead.

    python -m bench.breadth [--seed N] [--size FACTOR] [WORD ...]

Each row runs on a small input and on a large one. A time is CPU seconds, children included: the
best of two, in turns, after a warm-up. The ratio is ours over the baseline's, where "fit" is our
fit of a NumPy array. The exit status is 1 if a row is over its limit, or fails.

A new feature adds its row to `rows` in the module of its job, as

    yield Row("name", our_call, the_users_alternative, "what that is", limit)

and takes its input from `Data`, which makes each thing only if a chosen row uses it.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # spinning would count as CPU
os.environ.update(MPLBACKEND="agg")

import argparse
import contextlib
import gc
import math
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from bench.breadth import fits, jobs, questions
from bench.breadth.data import Data, Row
from bench.measure import hardware, print_table

SMALL, LARGE = 1500, 200_000  # rows
_SHORTEST = 0.05  # seconds, for which a quick call is repeated


def cpu_seconds(job: Callable[[], Any]) -> float:
    def now() -> float:
        return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    start, calls = now(), 0
    while not calls or now() - start < _SHORTEST:
        job()
        calls += 1
    return (now() - start) / calls


def measure(row: Row) -> tuple[float, float]:
    """Our seconds and the baseline's."""
    row.ours(), row.baseline()
    ours, baseline = zip(
        *((cpu_seconds(row.ours), cpu_seconds(row.baseline)) for _ in range(2)), strict=True
    )
    return min(ours), min(baseline)


def lines(words: list[str], seed: int, size: float, verdicts: list[bool]) -> Iterator[list[str]]:
    for name, n_rows in (("small", SMALL), ("large", max(round(LARGE * size), SMALL))):
        data = Data(n_rows, seed, is_small=name == "small")
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            for row in (row for job in (fits, questions, jobs) for row in job.rows(data)):
                title, what = f"{row.name}/{name}", row.what
                limit = row.limit if row.small is None or not data.is_small else row.small
                if not limit or not any(word in title for word in words or [""]):
                    continue
                try:
                    ours, baseline = measure(row)
                except Exception as error:  # one broken row should not hide the others
                    ours, baseline, what = math.nan, math.nan, f"FAILED: {error!r:.200}"
                verdicts.append((ratio := ours / baseline) <= limit)
                mark = "" if verdicts[-1] else " OVER"
                yield [
                    title,
                    f"{ours:.4f}",
                    f"{baseline:.4f}",
                    f"{ratio:.2f}",
                    f"{limit}{mark}",
                    what,
                ]


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "words", nargs="*", help="keep the rows that hold one, such as csv or /small"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--size", type=float, default=1, help=f"the large input is this x {LARGE:,} rows"
    )
    arguments, verdicts = parser.parse_args(), list[bool]()
    warnings.simplefilter("ignore")
    gc.freeze()  # so that no row pays for a sweep of the imports
    print(hardware(), end="\n\n")
    header = ["Row", "Ours, s", "Baseline, s", "Ratio", "Limit", "Baseline"]
    print_table(header, lines(arguments.words, arguments.seed, arguments.size, verdicts))
    print(f"{verdicts.count(False)} of {len(verdicts)} rows are over their limit")
    return int(not verdicts or not all(verdicts))


if __name__ == "__main__":
    sys.exit(main())
