"""A shuffle against a stable sort, through any number of relays."""

import numpy as np
import pytest

from dask_hclust.blocks import exchange
from dask_hclust.blocks.cluster import open_runner
from dask_hclust.blocks.columns import joined
from dask_hclust.blocks.progress import Phases


def as_given(columns, targets):
    return columns, targets


def shuffled(targets, n_senders, n_targets, through_files):
    """Each target's row numbers, and how many pieces all of them got."""
    numbers = np.arange(len(targets))
    jobs = [
        ({"number": own, "wide": np.c_[own, -own]}, targets[own].astype(np.int32))
        for own in np.array_split(numbers, n_senders)
    ]
    with open_runner(2, Phases()) as runner:
        runner.use_files(through_files)
        received = exchange.shuffle(runner, as_given, jobs, n_targets)
        found = [joined(runner.fetch(own.pieces)) for own in received]
    for own, columns in zip(received, found, strict=True):
        np.testing.assert_array_equal(columns["wide"], np.c_[columns["number"], -columns["number"]])
        assert own.length == len(columns["number"])
    return [columns["number"] for columns in found], sum(len(own.pieces) - 1 for own in received)


@pytest.mark.parametrize("seed", range(30))
def test_each_target_gets_its_rows_in_order(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    for name in ("_FAN_OF_FILES", "_FAN_OF_FUTURES"):
        monkeypatch.setattr(exchange, name, int(rng.integers(2, 6)))
    n_senders, n_targets = rng.integers(1, 30, 2).tolist()
    targets = rng.integers(-1, n_targets, rng.integers(0, 900))
    targets[: rng.integers(len(targets) + 1)].sort()  # so that some senders need no relay
    found, _ = shuffled(targets, n_senders, n_targets, through_files=seed % 2)
    for target, numbers in enumerate(found):
        np.testing.assert_array_equal(numbers, np.flatnonzero(targets == target))


@pytest.mark.parametrize("through_files", [False, True])
def test_the_pieces_are_far_fewer_than_the_pairs(through_files):
    targets = np.random.default_rng(0).integers(200, size=400_000)
    assert shuffled(targets, 200, 200, through_files)[1] < 20 * 200
