"""Peak memory of a fit in memory, each in a new process, beside `estimate_memory`."""

import ctypes
import warnings

import dask_hclust as dh
from bench import datasets
from bench.measure import isolated, peak_bytes, print_table, reset_peak, resident_bytes

CASES = [
    ("3D-varden-10M", 10),
    ("2D-uniform-5M", 2),
    ("16D-blobs-1M", 10),
    ("384D-uniform-15k", 10),
    ("3D-varden-1M", 10),
    ("3D-varden-1M", 2000),
]


def measure(name: str, min_samples: int) -> list[str]:
    warnings.simplefilter("ignore")
    dh.hdbscan(datasets.make("3D-skewed-50k"))
    dh.hdbscan(datasets.make("64D-uniform-2k"))
    points = datasets.make(name)
    ctypes.CDLL(None).malloc_trim(0)  # or the fit reuses what making the set left behind
    interpreter = resident_bytes() - points.nbytes
    reset_peak()
    dh.hdbscan(points, min_samples=min_samples, min_cluster_size=100)
    fit, estimate = peak_bytes() - interpreter, dh.estimate_memory(*points.shape)
    megabytes = (f"{value / 1e6:.0f}" for value in (peak_bytes(), fit, estimate))
    return [name, str(min_samples), *megabytes, f"{estimate / fit - 1:+.0%}"]


def report() -> None:
    header = [
        "Set",
        "`min_samples`",
        "Process (MB)",
        "Points and fit (MB)",
        "Estimate (MB)",
        "Error",
    ]
    print_table(header, (isolated(measure, *case) for case in CASES))
