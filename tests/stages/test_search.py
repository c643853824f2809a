from types import SimpleNamespace

import dask
import dask.array as da
import numpy as np
import pytest

import dask_hclust as dh
from dask_hclust.blocks.runner import Runner, Worker, taken_out, task_room
from dask_hclust.fit import placement
from dask_hclust.stages import core
from tests.shapes import SHAPES, assert_same_result, kth_keys, make

pytestmark = pytest.mark.filterwarnings("ignore:.*pile of equal rows")


@pytest.fixture(autouse=True)
def in_cells(monkeypatch):
    """A cell for each thread, though one node would hold the points."""
    monkeypatch.setattr(placement, "_on_one_node", placement._in_cells)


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
def test_even_tied_edges_are_those_of_the_array_in_memory(monkeypatch, scheduler):
    monkeypatch.undo()
    points = make("lattice", 70_000, 3)
    expected = dh.hdbscan(points, n_threads=1)
    for rows, n_threads in [(70_000, 1), (9_999, 4)]:
        with dask.config.set(scheduler=scheduler):
            result = dh.hdbscan(da.from_array(points, chunks=rows), n_threads=n_threads)
        assert_same_result(result, expected)


@pytest.mark.parametrize("shape", ["uniform", "blobs", "pile-and-dust", "all-equal"])
def test_no_task_holds_much_more_than_its_share(monkeypatch, shape):
    held, grow = [], core.grow

    def counting(pool, plan, blocks):
        held.append(sum(len(rows.index) for rows in blocks))
        return grow(pool, plan, blocks)

    monkeypatch.setattr(core, "grow", counting)
    dh.core_distances(da.from_array(make(shape, 400_000, 3), chunks=10_000), n_threads=8)
    assert len(held) >= 8
    assert max(held) < 1.5 * 400_000 / 8


def test_tiny_chunks_are_read_by_few_jobs_that_carry_no_points(monkeypatch):
    jobs, make_jobs = [], Runner._jobs

    def recording(self, function, arguments, n_threads):
        jobs.extend(arguments)
        return make_jobs(self, function, arguments, n_threads)

    monkeypatch.setattr(Runner, "_jobs", recording)
    dh.core_distances(da.random.default_rng(0).random((8000, 7), chunks=(8, 7)), n_threads=4)
    assert 4 <= len(jobs) < 30
    assert not [
        array for array in taken_out(jobs, np.ndarray)[1] if array.dtype.kind == "f" and array.size
    ]


@pytest.mark.parametrize(("through_files", "share"), [(True, 0.8), (False, 0.2)])
def test_a_job_keeps_to_the_smallest_workers_memory(through_files, share):
    workers = [Worker("", 1, 2**35), Worker("", 1, 0), Worker("", 1, 2**31)]
    runner = SimpleNamespace(client=True, is_on_this_host=False, workers=lambda: workers)
    assert share * 2**30 < task_room(runner, through_files, None) <= share * 2**31
    assert task_room(runner, through_files, 2**20) == 2**20
