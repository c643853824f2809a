import dask
import dask.array as da
import numpy as np
import pytest

import dask_hclust as dh
from dask_hclust.cells import core
from dask_hclust.cells import layout as cells
from dask_hclust.execution.scheduler import Scheduler, Worker
from dask_hclust.spatial.plan import make_plan, sample_indices
from dask_hclust.spatial.rows import Rows
from tests.shapes import SHAPES, assert_same_result, kth_keys, make

pytestmark = pytest.mark.filterwarnings("ignore:.*pile of equal rows")


@pytest.mark.parametrize("shape", SHAPES)
def test_exact_for_any_chunks_and_number_of_cells(small_buckets, shape):
    rng = np.random.default_rng(0)
    for d, k, n_cells in [(1, 3, 2), (2, 1, 3), (3, 10, 9), (6, 150, 5)]:
        points = make(shape, 500, d, seed=d)
        lazy = da.from_array(points, chunks=(tuple(rng.multinomial(500, [0.2] * 5)), 2))
        found = dh.core_distances(lazy, min_samples=k, n_threads=n_cells)
        np.testing.assert_array_equal(found, np.sqrt(kth_keys(points, points, k)))


def test_weights_count_across_borders(small_buckets):
    points, counts = make("uniform", 500, 2), np.random.default_rng(0).integers(1, 9, 500)
    found = dh.core_distances(
        da.from_array(points, chunks=90), min_samples=40, sample_weight=counts, n_threads=6
    )
    np.testing.assert_array_equal(found, np.sqrt(kth_keys(points, points, 40, counts=counts)))


def test_embeddings_across_cells(small_buckets):
    points = np.random.default_rng(0).normal(size=(2400, 32))
    found = dh.core_distances(da.from_array(points, chunks=500), n_threads=2)
    np.testing.assert_array_equal(found, np.sqrt(kth_keys(points, points, 5)))


@pytest.mark.parametrize("scheduler", ["threads", "synchronous"])
def test_even_tied_edges_are_those_of_the_array_in_memory(scheduler):
    points = make("lattice", 70_000, 3)
    expected = dh.hdbscan(points, n_threads=1)
    for rows, n_threads in [(70_000, 1), (9_999, 4)]:
        with dask.config.set(scheduler=scheduler):
            result = dh.hdbscan(da.from_array(points, chunks=rows), n_threads=n_threads)
        assert_same_result(result, expected)


@pytest.mark.parametrize("shape", ["uniform", "blobs", "pile-and-dust", "all-equal"])
def test_no_task_holds_much_more_than_its_share(monkeypatch, shape):
    held, join_rows = [], core.join_rows

    def counting(parts):
        held.append(sum(len(part.index) for part in parts))
        return join_rows(parts)

    monkeypatch.setattr(core, "join_rows", counting)
    dh.core_distances(da.from_array(make(shape, 400_000, 3), chunks=10_000), n_threads=8)
    assert len(held) >= 8
    assert max(held) < 1.5 * 400_000 / 8


def test_cells_shrink_to_fit_a_workers_memory():
    indices = sample_indices(10**8)
    plan = make_plan(np.random.default_rng(0).random((len(indices), 3)), indices)
    roomy = cells.choose_cells(plan, 10**8, 3, [Worker("", 6, 2**35)] * 8)
    cramped = cells.choose_cells(plan, 10**8, 3, [Worker("", 1, 2**29)] * 2)
    assert roomy[-1] + 1 == 48
    assert 36 * 10**8 / (cramped[-1] + 1) < 2**29 / 16


@pytest.mark.slow
def test_the_graph_for_1000_chunks_on_48_threads_is_small_and_carries_no_points(
    monkeypatch, small_buckets
):
    keys, run = set(), Scheduler.run

    def counting(self, fetch, keep=()):
        keys.update(key for task in [*fetch, *keep] for key in task.dask)
        return run(self, fetch, keep)

    def no_points(value):
        assert not isinstance(value, Rows)
        return constant(value)

    from dask_hclust.cells.reading import constant

    monkeypatch.setattr(Scheduler, "run", counting)
    monkeypatch.setattr("dask_hclust.cells.reading.constant", no_points)
    # In seven dimensions, every cell borders on nearly every other.
    points = da.random.default_rng(0).random((8000, 7), chunks=(8, 7))
    dh.hdbscan(points, n_threads=48)
    assert 48 * 48 < len(keys) < 25_000
