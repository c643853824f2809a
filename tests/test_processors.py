"""Results are the same bits whatever the kernels were compiled for."""

import hashlib

import numpy as np
import pytest

import dask_hclust as dh


def exact_points(d, n=3000):
    """Made without a rounding that could differ between machines."""
    state = np.arange(1, n * d + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(31))) * np.uint64(0xD6E8FEB86659FD93)
    return ((state >> np.uint64(40)) / 10007).reshape(-1, d) + np.arange(n)[:, None] % 3 * 2000


@pytest.mark.parametrize(
    ("n", "d", "digest"),
    [
        (3000, 3, "ac4f2b7a1a674b91"),
        (6000, 12, "1bbfaa13c3193fd3"),
        (3000, 48, "5f76d9fb54268454"),
        (1500, 400, "be728bdac266229c"),
    ],
)
def test_a_result_has_the_same_bits_on_every_processor(n, d, digest):
    result = dh.hdbscan(exact_points(d, n), min_cluster_size=15, min_samples=6)
    arrays = (result[name].values.tobytes() for name in sorted(result.data_vars))
    assert hashlib.sha256(b"".join(arrays)).hexdigest()[:16] == digest


def test_the_fingerprint_in_saved_results_never_changes():
    assert dh.emst(exact_points(3)).attrs["fingerprint"] == "3000x3-ee7cbfcace043c4e"
