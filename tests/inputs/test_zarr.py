"""Zarr input is never harmed, and what is missing is never clustered in silence."""

import os
import shutil
import subprocess
import sys

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client, LocalCluster
from zarr.storage import LocalStore, LoggingStore, ZipStore

import dask_hclust as dh
from tests.inputs.reading import GAPPY, PLACES, ROWS, SPHERE, assert_reads, read

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated", "ignore:The data type")


@pytest.mark.slow
def test_on_workers_an_open_archive_survives_and_an_unseen_store_is_refused(tmp_path):
    expected = dh.core_distances(ROWS)
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster):
        with ZipStore("a.zip", mode="w") as store:
            array = zarr.create_array(store, data=ROWS)
            for data in (array, da.from_array(array, name="points")):
                np.testing.assert_array_equal(dh.core_distances(data), expected)
        assert_reads("a.zip")
        zarr.create_array(url := f"memory://{tmp_path.name}", data=ROWS)
        for data in (url, da.from_zarr(url)):
            with pytest.raises(FileNotFoundError, match="not there for the process"):
                dh.core_distances(data)


def test_no_store_is_written_inside_the_input():
    zarr.create_array("a.zarr", data=ROWS)
    wrapped = LoggingStore(LocalStore("a.zarr"), log_level="ERROR")
    for data in (zarr.open(wrapped), da.from_zarr("a.zarr"), LocalStore("a.zarr")):
        with pytest.raises(ValueError, match="inside the input"):
            dh.hdbscan(data, store="a.zarr/result")


def test_shards_that_are_not_whole():
    array = zarr.create_array("a.zarr", shape=(30, 2), dtype="f8", chunks=(5, 2), shards=(15, 2))
    array[:25] = ROWS[:25]
    with pytest.raises(ValueError, match="rows 25 to 29 are absent"):
        read("a.zarr")
    os.truncate("a.zarr/c/0/0", 0)
    with pytest.raises(ValueError, match="empty or cut short"):
        read("a.zarr")


def test_a_parent_lends_only_names(tmp_path):
    coords = {"axis": ["lon", "lat"], "time": ("time", [1.0], {"units": "months since 1960-01-01"})}
    xr.Dataset({"p": (("point", "axis"), ROWS[:10, ::-1])}, coords).to_zarr("g.zarr")
    array = zarr.open_array("g.zarr/p", mode="r+")
    array.append(ROWS[10:, ::-1])  # the consolidated metadata is now stale
    array.attrs["_FillValue"] = -9999.0
    for data in (array, "g.zarr/p", f"simplecache::file://{tmp_path}/g.zarr/p"):
        assert_reads(data, metric=SPHERE)


def test_zeros_in_zarr_2_need_their_meaning():
    counts = np.arange(60).reshape(30, 2) % 7
    attributes = {"_ARRAY_DIMENSIONS": ["point", "axis"]}
    zarr.create_array("g.zarr", name="p", data=counts, zarr_format=2, attributes=attributes)
    with pytest.raises(ValueError, match="fill_value"):
        read("g.zarr/p")
    assert_reads("g.zarr/p", counts, read_options={"fill_value": "number"})
    gappy = np.where(counts == 0, np.nan, counts)
    assert_reads("g.zarr/p", gappy, read_options={"fill_value": "missing"})
    zarr.open_array("g.zarr/p", mode="r+")[:] = counts + 1
    assert_reads("g.zarr/p", counts + 1)


@pytest.mark.parametrize("key", ["_FillValue", "missing_value", "nodata", "NODATA_value"])
def test_declared_nodata(key):
    values, declared = np.nan_to_num(GAPPY, nan=-9999), {key: -9999}
    cube = xr.DataArray(values, dims=("point", "axis"))
    stored = zarr.create_array({}, data=values, attributes=declared)
    whole = cube.to_dataset(name="v").assign_attrs(declared)
    for data in (cube.assign_attrs(declared), cube.chunk(7).assign_attrs(declared), whole, stored):
        assert_reads(data, GAPPY)


@pytest.mark.parametrize("dims", [("y", "x"), ("lat", "lon"), ("row", "col")])
def test_an_image_is_no_table(dims):
    image = zarr.create_array({}, data=ROWS.reshape(10, 6), dimension_names=dims)
    with pytest.raises(ValueError, match="Cannot tell which of the dimensions"):
        read(image)


def test_zipped():
    PLACES.to_xarray().to_zarr("g.zarr")
    shutil.make_archive("flat", "zip", "g.zarr")
    shutil.make_archive("nested", "zip", ".", "g.zarr")
    for name in ("flat.zip", "nested.zip"):
        assert_reads(name)
        assert_reads(f"{name}/lon", ROWS[:, 1:], feature_dim=[])


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_ome_channels_are_the_features(zarr_format):
    axes = [{"name": "c", "type": "channel"}, *({"name": n, "type": "space"} for n in "yx")]
    ome = {"multiscales": [{"axes": axes, "datasets": [{"path": "0"}]}]}
    attributes = ome if zarr_format == 2 else {"ome": ome}
    group = zarr.create_group("o.zarr", zarr_format=zarr_format, attributes=attributes)
    group.create_array("0", data=ROWS.T.reshape(2, 5, 6))
    assert_reads("o.zarr")
    assert dh.hdbscan("o.zarr/0").labels.dims == ("y", "x")


def test_axes_without_names_go_by_number():
    cube = ROWS.T.reshape(2, 5, 6)
    for data in (cube, da.from_array(cube, 2), zarr.array(cube)):
        assert_reads(data, feature_dim=0)


@pytest.mark.skipif(not hasattr(zarr.Array, "read_chunk_sizes"), reason="needs Zarr 3.2")
@pytest.mark.parametrize("layout", ["chunks", "shards"])
def test_rectilinear_chunks(layout):
    with zarr.config.set({"array.rectilinear_chunks": True}):
        sizes = {"chunks": (5, 2)} | {layout: [[5, 15, 10], [2]]}
        array = zarr.create_array("a.zarr", shape=(30, 2), dtype="f8", **sizes)
        array[:20] = ROWS[:20]
        with pytest.raises(ValueError, match="rows 20 to 29 are absent"):
            read("a.zarr")
        array[:] = ROWS
    assert_reads(array)
    assert_reads("a.zarr")


@pytest.mark.slow
def test_with_dasks_query_planning():
    cube = xr.Dataset({"v": (("band", "y", "x"), ROWS.T.reshape(2, 5, 6))})
    cube.assign(n=(("y", "x"), np.full((5, 6), 2))).to_zarr("g.zarr")
    flags = "g.zarr out --variable v --feature-dim band --sample-weight n --table t.csv"
    environment = os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"}
    environment["PYTHONPATH"] = os.path.dirname(dh.__path__[0])
    subprocess.run(
        [sys.executable, "-m", "dask_hclust", *flags.split()], env=environment, check=True
    )
    expected = dh.hdbscan(ROWS, sample_weight=np.full(30, 2))
    np.testing.assert_array_equal(dh.open_result("out").labels.values.ravel(), expected.labels)
    table = np.loadtxt("t.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(table[:, -1], expected.labels)
