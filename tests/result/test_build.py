"""The schema, and flat arrays brought onto a grid."""

import gc
import weakref

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_hclust as dh
from dask_hclust.inputs.points import Grid
from dask_hclust.result import build
from dask_hclust.result.backing import as_lazy
from dask_hclust.result.build import flat_rows, make_answer, make_result
from dask_hclust.result.schema import VARIABLES

PLACES = np.random.default_rng(0).normal(size=(60, 2)) + np.repeat([[0], [20]], 30, axis=0)
CUBE = xr.DataArray(PLACES.reshape(6, 10, 2), {"y": np.arange(6)}, ("y", "x", "band"))


def random_chunks(rng, size):
    return tuple(np.diff([0, *np.sort(rng.integers(0, size + 1, rng.integers(4))), size]).tolist())


def test_a_fit_has_the_schemas_variables():
    points = np.vstack([PLACES, [np.inf, 0]])
    result = dh.hdbscan(points, metric="great_circle", sample_weight=np.full(61, 2))
    assert {name: v.dtype for name, v in result.items()} == {
        name: np.dtype(entry.dtype)
        for name, entry in VARIABLES.items()
        if name not in ("is_core", "point_group", "predecessor")
    }
    assert all("long_name" in variable.attrs for variable in result.variables.values())
    assert (result.reachability.units, result.node_stability.units) == ("m", "m-1")
    assert "units" not in result.labels.attrs | dh.hdbscan(PLACES).reachability.attrs
    assert "-2: has an infinity" in result.labels.comment
    for answer in (result.hclust.cut(1e5), result.hclust.sweep(min_cluster_size=[5]).labels):
        assert answer.attrs.items() >= result.labels.attrs.items()


def test_clusters_and_nodes_keep_their_numbers():
    fitted = dh.hdbscan(PLACES[10:], min_cluster_size=10)
    for result in (fitted, fitted.hclust.select()):
        assert result.sortby("cluster_size").cluster.values.tolist() == [1, 0]
        assert result.isel(node=[2]).node.item() == 2


@pytest.mark.parametrize("seed", range(25))
def test_dask_arrays_come_onto_any_grid_and_back(seed, monkeypatch):
    monkeypatch.setattr(build, "BLOCK_VALUES", 11)
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(1, 7, rng.integers(1, 4)).tolist())
    chunks = tuple(random_chunks(rng, size) for size in shape) if seed % 5 else None
    grid, n = Grid(tuple("tyx")[: len(shape)], shape, chunks=chunks), int(np.prod(shape))
    arrays = {"labels": rng.integers(9, size=n), "reachability": rng.random(n)}
    arrays |= {"mst_edges": rng.integers(n, size=(n, 2)), "mst_weights": rng.random(n)}
    lazy = {
        name: da.from_array(array, tuple(random_chunks(rng, size) for size in array.shape))
        for name, array in arrays.items()
    }
    result, plain = make_result(grid, lazy, {}), make_result(grid, arrays, {})
    xr.testing.assert_identical(result.compute(), plain)
    assert result.chunks.keys() == result.sizes.keys()
    for backed in (result, as_lazy(plain, grid, through_files=False)):
        assert chunks in (None, backed.labels.chunks)
        np.testing.assert_array_equal(flat_rows(backed.labels.data), arrays["labels"])
    table = rng.random((n, 3))
    shares = make_answer(grid, {"membership": da.from_array(table, 2)}, None).membership
    np.testing.assert_array_equal(shares, table.reshape(*shape, 3))


def test_clashing_names_get_a_prefix_or_are_refused():
    cube = CUBE.assign_coords(labels=CUBE.y + 1, input_labels=CUBE.y + 2, cluster=7)
    result = dh.hdbscan(cube, feature_dim="band")
    assert result.input_input_labels.equals(result.input_labels - 1)
    assert result.input_cluster == 7
    index = pd.MultiIndex.from_product([range(6), range(10)], names=["cluster", "k"])
    assert dh.hdbscan(pd.DataFrame(PLACES, index)).indexes["point"].names == ["input_cluster", "k"]
    with pytest.raises(ValueError, match=r"'position'.*rename"):
        dh.hdbscan(CUBE.rename(x="position"), feature_dim="band")


def test_a_dropped_result_is_freed_at_once_but_an_accessor_keeps_it():
    gc.disable()
    try:
        result = dh.hdbscan(PLACES)
        hclust, labels = result.hclust, weakref.ref(result.labels.values)
        del result
        assert hclust.cut(5.0).max() == 1
        del hclust
        assert labels() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("labelled", ["not", "by a MultiIndex", "as a cube"])
def test_a_result_is_what_xarrays_constructor_would_make(labelled):
    index = pd.MultiIndex.from_product([range(6), range(10)], names=["i", "k"])
    points = {"not": PLACES, "by a MultiIndex": pd.DataFrame(PLACES, index), "as a cube": CUBE}
    result = dh.hdbscan(points[labelled], feature_dim="band" if labelled == "as a cube" else None)
    xr.testing.assertions._assert_internal_invariants(result, check_default_indexes=True)
    made = xr.Dataset(result.data_vars.variables, result.coords, result.attrs)
    xr.testing.assert_identical(result, made)
    assert (result.sizes, result.xindexes.keys()) == (made.sizes, made.xindexes.keys())


def test_a_coordinate_with_the_name_of_an_answer_gets_a_prefix():
    grid = Grid(("point",), (3,), xr.Coordinates({"distances": ("point", [7, 8, 9])}))
    answer = make_answer(grid, {"distances": np.zeros(3)}, None)
    assert (answer.distances.sum(), answer.input_distances.sum()) == (0, 24)
