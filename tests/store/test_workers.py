"""Workers write their own blocks where they can, and the caller writes the rest."""

import os

import dask
import dask.array as da
import fsspec
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import dask_hclust as dh
from dask_hclust import open_result
from dask_hclust.store.location import Location
from tests.shapes import make
from tests.store.samples import save

pytestmark = pytest.mark.slow
LABELS = np.arange(600, dtype=np.int32)


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with Client(**options, dashboard_address="127.0.0.1:0") as client:
        yield client


@pytest.fixture
def result(client):
    labels = da.from_array(LABELS, ((100, 7, 0, 393, 100),)).persist()
    return xr.Dataset({"labels": ("point", labels), "scores": ("point", labels / 2)})


@pytest.fixture
def written_here(monkeypatch):
    chunks, write = [], Location.write

    def record(self, key, data, **options):
        chunks.extend([key] if "/c." in key else [])
        write(self, key, data, **options)

    monkeypatch.setattr(Location, "write", record)
    return chunks


def test_no_block_passes_through_the_caller(result, tmp_path, written_here):
    save(result, tmp_path / "first")
    save(open_result(tmp_path / "first"), tmp_path / "second")
    opened = open_result(tmp_path / "second")
    assert (written_here, opened.chunks) == ([], result.chunks)
    xr.testing.assert_identical(opened.compute(), result.compute())


def test_a_store_that_no_worker_sees_is_written_by_the_caller(result, tmp_path):
    save(result, store := f"memory://{tmp_path.name}")
    xr.testing.assert_identical(open_result(store).compute(scheduler="sync"), result.compute())


def test_the_caller_writes_for_one_worker_that_lacks_the_disk(client, tmp_path, written_here):
    def set_access(is_allowed):
        os.real_access = getattr(os, "real_access", os.access)
        os.access = os.real_access if is_allowed else lambda *_: False

    workers = sorted(client.nthreads())
    halves = []
    for worker, half in zip(workers, np.split(LABELS, 2), strict=True):
        with dask.annotate(workers=[worker]):
            halves.append(
                da.from_array(half, 100).map_blocks(np.copy).persist(optimize_graph=False)
            )
    for blind in workers:
        client.run(set_access, False, workers=[blind])
        try:
            save(xr.Dataset({"labels": ("point", da.concatenate(halves))}), tmp_path / blind[-5:])
        finally:
            client.run(set_access, True)
        np.testing.assert_array_equal(open_result(tmp_path / blind[-5:]).labels, LABELS)
    assert written_here


def test_workers_read_a_netcdf_file(result, tmp_path):
    save(result, tmp_path / "r.nc")
    xr.testing.assert_identical(open_result(tmp_path / "r.nc").compute(), result.compute())


@pytest.mark.parametrize("target", ["r.zarr", "r.nc", "s3"])
def test_a_fit_in_cells_goes_from_the_workers_to_its_store(
    client, request, tmp_path, written_here, target
):
    store, options = tmp_path / target, None
    if target == "s3":
        store, options = f"{request.getfixturevalue('s3_bucket')}/cells", fsspec.config.conf["s3"]
    points, wanted = make("blobs", 600, 2), ["labels", "core_distances"]
    chunked = da.from_array(points, ((250, 50, 300), 2))
    saved = dh.hdbscan(
        chunked, mst_on="cells", variables=wanted, store=store, storage_options=options
    )
    assert saved.chunks["point"] == chunked.chunks[0]
    assert not [key for key in written_here if key.split("/")[-2] in [*wanted, "rows", "bars"]]
    xr.testing.assert_equal(saved[wanted].compute(), dh.hdbscan(points)[wanted])
