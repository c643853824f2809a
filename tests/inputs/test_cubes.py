import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from dask_hclust.inputs import chunking
from dask_hclust.inputs.points import Reading
from dask_hclust.inputs.reading import as_points
from dask_hclust.metrics import get_metric

VALUES = np.random.default_rng(0).normal(size=(3, 2, 5, 7))
CUBE = xr.DataArray(
    VALUES,
    dims=("time", "band", "y", "x"),
    coords={"band": ["red", "nir"], "y": np.arange(5.0), "area": (("y", "x"), VALUES[0, 0])},
)
ROWS = VALUES.transpose(0, 2, 3, 1).reshape(-1, 2)


def convert(data, metric="euclidean", **options):
    return as_points(data, metric=get_metric(metric), **options)


@pytest.mark.parametrize("block_values", [1, 8, 30, 150, 10**6])
@pytest.mark.parametrize("chunks", [None, 1, 2, {"x": 3}])
def test_rows_are_in_c_order_for_any_chunking(chunks, block_values, monkeypatch):
    monkeypatch.setattr(chunking, "BLOCK_VALUES", block_values)
    points = convert(CUBE if chunks is None else CUBE.chunk(chunks), feature_dim="band")
    assert points.lazy == (chunks is not None)
    assert_array_equal(points.matrix, ROWS)
    assert (points.grid.dims, points.grid.shape) == (("time", "y", "x"), (3, 5, 7))
    assert set(points.grid.coords) == {"y", "area"}
    assert isinstance(points.grid.coords["area"].data, np.ndarray)
    assert points.features == ("red", "nir")


def test_a_huge_cube_gives_few_bounded_blocks():
    cube = xr.DataArray(
        da.zeros((4, 10_000, 10_000), chunks=(1, 2000, 2000)), dims=("band", "y", "x")
    )
    matrix = convert(cube, feature_dim="band").matrix
    assert matrix.numblocks[0] <= 110
    assert max(matrix.chunks[0]) * 4 <= chunking.BLOCK_VALUES
    assert len(matrix.dask) < 5000


@pytest.mark.parametrize("cube", [CUBE, CUBE.chunk(2)])
def test_named_features_are_matched_to_the_fit(cube):
    fit = convert(cube, feature_dim=["band", "time"])
    assert_array_equal(fit.matrix, VALUES.transpose(2, 3, 1, 0).reshape(35, 6))
    again = convert(
        cube.isel(band=[1, 0]), feature_dim=["time", "band"], like=Reading(tuple(fit.features))
    )
    assert_array_equal(again.matrix, fit.matrix)


@pytest.mark.parametrize("lazy", [False, True])
def test_variables_are_features_in_any_dimension_order(lazy):
    nir = CUBE.sel(band="nir", drop=True).transpose("x", "time", "y")
    dataset = xr.Dataset(
        {"red": CUBE.sel(band="red", drop=True), "nir": nir.chunk(2) if lazy else nir, "crs": 0}
    )
    assert_array_equal(convert(dataset).matrix, ROWS)
    reordered = convert(dataset.assign(note=("y", list("abcde"))), like=Reading(("nir", "red")))
    assert_array_equal(reordered.matrix, ROWS[:, ::-1])


def test_variables_times_feature_dims():
    dataset = xr.Dataset({"u": CUBE, "height": CUBE.sel(band="red", drop=True) * 2})
    points = convert(dataset, feature_dim="band")
    assert points.features == ("u[band=red]", "u[band=nir]", "height")
    assert_array_equal(points.matrix, np.c_[ROWS, ROWS[:, 0] * 2])
    assert_array_equal(
        convert(dataset, feature_dim="band", like=Reading(("height",))).matrix.T[0],
        ROWS[:, 0] * 2,
    )


@pytest.mark.parametrize("dims", [None, ("obs", "feature"), ("point", "xyz")])
def test_clear_names_need_no_feature_dim(dims):
    assert_array_equal(convert(xr.DataArray(ROWS, dims=dims)).matrix, ROWS)


def test_a_raster_of_one_feature():
    assert_array_equal(convert(CUBE, feature_dim=[]).matrix, VALUES.reshape(-1, 1))


def test_latitude_and_longitude_variables():
    dataset = xr.Dataset({"lon": ("n", [1, 2]), "name": ("n", ["a", "b"]), "lat": ("n", [3, 4])})
    assert convert(dataset, "great_circle").matrix.tolist() == [[3, 1], [4, 2]]
    as_coordinates = dataset.set_coords(["lat", "lon"])
    assert convert(as_coordinates, "great_circle").matrix.tolist() == [[3, 1], [4, 2]]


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
        convert(data, feature_dim=feature_dim)


def test_a_stacked_cube_keeps_its_multi_index():
    stacked = CUBE.stack(pixel=("y", "x"))
    points = convert(stacked, feature_dim="band")
    assert_array_equal(points.matrix, ROWS)
    assert xr.Dataset(coords=points.grid.coords).indexes["pixel"].equals(stacked.indexes["pixel"])


def test_weights_follow_the_grid():
    counts = CUBE.isel(band=0, drop=True).copy(data=np.arange(1, 106).reshape(3, 5, 7))
    for weights in (counts.transpose("x", "time", "y").chunk(2), counts.values, counts[:, ::-1]):
        found = convert(CUBE, feature_dim="band", sample_weight=weights).weights
        assert_array_equal(found, np.arange(1, 106))
    with pytest.raises(ValueError, match="different labels along 'y'"):
        convert(CUBE, feature_dim="band", sample_weight=counts.assign_coords(y=counts.y + 1))
    with pytest.raises(ValueError, match="broadcast_like"):
        convert(CUBE, feature_dim="band", sample_weight=counts[0])
