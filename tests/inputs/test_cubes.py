import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from tests.inputs.reading import assert_reads, assert_reads_like_the_fit, fit

VALUES = np.random.default_rng(0).normal(size=(3, 2, 5, 7))
CUBE = xr.DataArray(
    VALUES,
    dims=("time", "band", "y", "x"),
    coords={"band": ["red", "nir"], "y": np.arange(5.0), "area": (("y", "x"), VALUES[0, 0])},
)
ROWS = VALUES.transpose(0, 2, 3, 1).reshape(-1, 2)


@pytest.mark.parametrize("block_values", [1, 8, 30, 150, 10**6])
@pytest.mark.parametrize("chunks", [None, 1, 2, {"x": 3}])
def test_rows_are_in_c_order_for_any_chunking(chunks, block_values, monkeypatch):
    monkeypatch.setattr("dask_hclust.inputs.arrays.BLOCK_VALUES", block_values)
    cube = CUBE if chunks is None else CUBE.chunk(chunks)
    assert_reads(cube, ROWS, feature_dim="band")
    labels = (result := fit(cube, feature_dim="band")).labels
    assert (labels.chunks is None) == (chunks is None)
    assert dict(labels.sizes) == {"time": 3, "y": 5, "x": 7}
    assert set(labels.coords) == {"y", "area"}
    assert isinstance(labels.area.data, np.ndarray)
    assert result.features == ["red", "nir"]


def test_a_huge_cube_is_answered_in_a_small_graph():
    cube = xr.DataArray(
        da.zeros((4, 10_000, 10_000), chunks=(1, 2000, 2000)), dims=("band", "y", "x")
    )
    fitted = np.eye(4)
    labels = fit(fitted).hclust.predict(cube, fitted=fitted, feature_dim="band").labels.data
    assert len(labels.dask) < 5000
    assert sum("hclust-answer" in str(key) for key in labels.dask) in range(96, 111)


@pytest.mark.parametrize("cube", [CUBE, CUBE.chunk(2)])
def test_named_features_are_matched_to_the_fit(cube):
    assert_reads(cube, VALUES.transpose(2, 3, 1, 0).reshape(35, 6), feature_dim=["band", "time"])
    result = fit(cube, feature_dim=["band", "time"])
    again = result.hclust.predictor(cube, feature_dim=["band", "time"]).predict(
        cube.isel(band=[1, 0]), feature_dim=["time", "band"]
    )
    assert_array_equal(again.labels, result.labels)


@pytest.mark.parametrize("lazy", [False, True])
def test_variables_are_features_in_any_dimension_order(lazy):
    nir = CUBE.sel(band="nir", drop=True).transpose("x", "time", "y")
    dataset = xr.Dataset(
        {"red": CUBE.sel(band="red", drop=True), "nir": nir.chunk(2) if lazy else nir, "crs": 0}
    )
    assert_reads(dataset, ROWS)
    assert_reads_like_the_fit(
        dataset.assign(note=("y", list("abcde"))),
        dataset[["nir", "red"]].transpose("time", "y", "x"),
    )


def test_variables_times_feature_dims():
    dataset = xr.Dataset({"u": CUBE, "height": CUBE.sel(band="red", drop=True) * 2})
    assert fit(dataset, feature_dim="band").features == ["u[band=red]", "u[band=nir]", "height"]
    assert_reads(dataset, np.c_[ROWS, ROWS[:, 0] * 2], feature_dim="band")
    assert_reads(dataset, ROWS[:, :1] * 2, feature_dim="band", columns=["height"])


@pytest.mark.parametrize("dims", [None, ("obs", "feature"), ("point", "xyz")])
def test_clear_names_need_no_feature_dim(dims):
    assert_reads(xr.DataArray(ROWS, dims=dims), ROWS)


def test_a_raster_of_one_feature():
    assert_reads(CUBE, VALUES.reshape(-1, 1), feature_dim=[])


def test_latitude_and_longitude_variables():
    dataset = xr.Dataset({"lon": ("n", [1, 2]), "name": ("n", ["a", "b"]), "lat": ("n", [3, 4])})
    assert_reads(dataset, [[3, 1], [4, 2]], "great_circle")
    as_coordinates = dataset.set_coords(["lat", "lon"])
    assert_reads(as_coordinates, [[3, 1], [4, 2]], "great_circle")


@pytest.mark.parametrize(
    ("data", "feature_dim", "message"),
    [
        (CUBE, None, "'time': 3, 'band': 2"),
        (CUBE[0, 0], None, "'y': 5, 'x': 7"),
        (CUBE.to_dataset(name="only"), None, "feature_dim"),
        (CUBE, "colour", "among.*band"),
        (CUBE, CUBE.dims, "No dimension is left"),
        (CUBE[:0], "band", "no rows"),
        (CUBE[:, :0], "band", "no features"),
        (xr.Dataset({"a": CUBE, "b": CUBE.isel(time=0)}), None, "different dimensions"),
        (xr.Dataset({"a": CUBE, "b": CUBE.astype(str)}), None, "'b' holds text"),
        (xr.Dataset(), None, "no variables"),
    ],
)
def test_bad_cubes_are_named(data, feature_dim, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(data, feature_dim=feature_dim)


def test_a_stacked_cube_keeps_its_multi_index():
    stacked = CUBE.stack(pixel=("y", "x"))
    assert_reads(stacked, ROWS, feature_dim="band")
    assert fit(stacked, feature_dim="band").indexes["pixel"].equals(stacked.indexes["pixel"])


def test_weights_follow_the_grid():
    counts = CUBE.isel(band=0, drop=True).copy(data=np.arange(1, 106).reshape(3, 5, 7))
    for weights in (counts.transpose("x", "time", "y").chunk(2), counts.values, counts[:, ::-1]):
        found = fit(CUBE, feature_dim="band", sample_weight=weights).sample_weight
        assert_array_equal(found.values.ravel(), np.arange(1, 106))
    with pytest.raises(ValueError, match="different labels along 'y'"):
        fit(CUBE, feature_dim="band", sample_weight=counts.assign_coords(y=counts.y + 1))
    with pytest.raises(ValueError, match="broadcast_like"):
        fit(CUBE, feature_dim="band", sample_weight=counts[0])
