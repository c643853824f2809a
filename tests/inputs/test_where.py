"""`where` gives what a fit of those rows alone gives, from every input and in every space."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from scipy.spatial.distance import cdist

import dask_hclust as dh

each = pytest.mark.parametrize
RNG = np.random.default_rng(0)
N, SIZES, PLACE = 400, {"min_cluster_size": 15, "min_samples": 4}, ["lat", "lon"]
FIXES = pd.DataFrame(RNG.normal(RNG.integers(0, 3, (N, 1)) * 9, 1, (N, 2)) / 99 + 9, columns=PLACE)
FIXES = FIXES.assign(
    speed=RNG.uniform(0, 1, N).round(3),
    ship=RNG.choice(["Ada", "Bea", "a & b", None], N),
    count=RNG.integers(1, 4, N).astype(np.uint8),
    time=pd.Timestamp("2024") + pd.to_timedelta(RNG.integers(0, 99, N), "h"),
    **{"at sea": RNG.random(N) < 0.8},
)
TEXT = "speed < 0.8 and ship != 'Bea'"
CHOSEN = ((FIXES.speed < 0.8) & (FIXES.ship != "Bea")).to_numpy()
DAMAGED = FIXES.assign(lat=FIXES.lat.where(CHOSEN, 1e300))  # which no check would pass
ON_SPHERE = {"columns": PLACE, "metric": "great_circle", **SIZES}


def assert_as_alone(result, alone, chosen=CHOSEN):
    assert alone.sizes["cluster"] > 1
    assert_array_equal(result.labels.values[chosen], alone.labels)
    assert (result.labels.values[~chosen] == -3).all()


@each(
    "text",
    [
        TEXT,
        "0.2 < speed <= 0.9 & ship in ['Ada', 'a & b'] | count == 3",
        "not (ship == 'Ada') and `at sea`",
        "~`at sea` or count not in (1, 2) or speed ** 2 * -2 > -0.5",
        "time >= '2024-01-02 06:00' and count % 2 == 1",
        "ship == ['Ada', 'Bea']",
    ],
)
@each("form", ["frame", "arrow", "a.csv", "a.parquet", "dask", "dataset"])
def test_the_text_means_what_it_does_to_pandas(text, form, tmp_path):
    data = {
        "frame": lambda: FIXES,
        "arrow": lambda: FIXES.convert_dtypes(dtype_backend="pyarrow"),
        "a.csv": lambda: FIXES.to_csv(tmp_path / form, index=False) or tmp_path / form,
        "a.parquet": lambda: FIXES.to_parquet(tmp_path / form) or tmp_path / form,
        "dask": lambda: dd.from_pandas(FIXES, npartitions=3),
        "dataset": lambda: FIXES.to_xarray().chunk(150),
    }[form]()
    found = dh.core_distances(data, columns=PLACE, where=text)
    assert_array_equal(found.notnull(), FIXES.eval(text, engine="python"))


def test_bytes_do_not_wrap_and_codes_stay_text(tmp_path):
    found = dh.core_distances(FIXES, columns=PLACE, where="count - 2 < 0")
    assert_array_equal(found.notnull(), FIXES["count"] == 1)
    FIXES.assign(code=np.resize(["007", "7"], N)).to_csv(path := tmp_path / "a.csv", index=False)
    assert dh.core_distances(path, columns=PLACE, where="code == '007'").count() == N // 2
    assert dh.core_distances(path, columns=PLACE, where="code == 7").count() == N
    FIXES.to_csv(path, index=False, sep=";", decimal=",")
    told = {"columns": PLACE, "where": TEXT, "read_options": {"decimal": ","}}
    assert_array_equal(dh.core_distances(path, **told).notnull(), CHOSEN)


@each("mst_on", ["auto", "cells"])
@each("lazy", [False, True])
@each(
    "where",
    [TEXT, CHOSEN, list(CHOSEN), pd.Series(CHOSEN)[::-1], da.from_array(CHOSEN, 77)],
    ids=["text", "array", "list", "reversed series", "dask"],
)
def test_other_rows_are_not_checked(where, lazy, mst_on, small_buckets):
    data = dd.from_pandas(DAMAGED, npartitions=3) if lazy else DAMAGED
    result = dh.hdbscan(data, where=where, mst_on=mst_on, **ON_SPHERE)
    assert_as_alone(result, dh.hdbscan(FIXES[CHOSEN], **ON_SPHERE))


@each(
    "options",
    [
        {"sample_weight": "weight"},
        {"by": "at sea"},
        {"scale": "std"},
        {"metric": "canberra"},
        {"min_cluster_size": "auto"},
    ],
    ids=str,
)
@each("lazy", [False, True])
def test_with_other_options(options, lazy):
    frame = DAMAGED.assign(weight=(FIXES["count"] / 2).where(CHOSEN))
    options = {"columns": PLACE, **SIZES, **options}
    result = dh.hdbscan(dd.from_pandas(frame, 3) if lazy else frame, where=TEXT, **options)
    assert_as_alone(result, dh.hdbscan(frame[CHOSEN], **options))


def test_arrays_distances_and_the_other_calls():
    table = FIXES[[*PLACE, "speed"]].to_numpy()
    points, slow = table[:, :2], table[:, 2] < 0.8
    alone = dh.hdbscan(points[slow], **SIZES)
    unknown = da.from_array(table, (99, 3))[da.ones(N, dtype=bool, chunks=99)]
    for data in (table, unknown):
        assert_as_alone(dh.hdbscan(data, columns=[0, 1], where="`2` < 0.8", **SIZES), alone, slow)
    measured = dh.hdbscan(cdist(points, points), metric="precomputed", where=slow, **SIZES)
    assert_as_alone(measured, alone, slow)
    swept = dh.sweep(points, where=slow, min_samples=[4, 6], min_cluster_size=15)
    assert_as_alone(swept.isel(min_samples=0, min_cluster_size=0), alone, slow)
    assert_as_alone(
        dh.optics(points, where=slow, min_samples=4).hclust.select(min_cluster_size=15), alone, slow
    )
    for call in (dh.emst, dh.single_linkage):
        assert_array_equal(call(points, where=slow).mst_weights, call(points[slow]).mst_weights)


@each("memory", [None, "30kB"], ids=["here", "in cells"])
def test_questions_need_no_where(memory, tmp_path):
    dh.hdbscan(DAMAGED, where=TEXT, store=tmp_path / "r", **ON_SPHERE)
    asked, rows = dh.open_result(tmp_path / "r").hclust, FIXES[CHOSEN]
    alone = dh.hdbscan(rows, **ON_SPHERE)
    with dask.config.set({"hclust.query-memory": memory}):
        assert_as_alone(
            asked.nearest_cluster(fitted=DAMAGED),
            alone.hclust.nearest_cluster(fitted=rows).assign_coords(cluster=[0, 1]),
        )
        assert_array_equal(
            asked.predict(FIXES, fitted=DAMAGED).labels,
            alone.hclust.predict(FIXES, fitted=rows).labels,
        )
    assert_allclose(asked.summary(DAMAGED).centroid, alone.hclust.summary(rows).centroid)
    assert_array_equal(asked.assign(DAMAGED).labels[CHOSEN], alone.labels)
    with pytest.raises(ValueError, match="another order"):
        asked.assign(DAMAGED[::-1].reset_index(drop=True))


def test_a_checkpoint_of_other_rows_is_not_resumed(tmp_path, monkeypatch):
    def stop(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("dask_hclust.fit.driver.save_result", stop)
        with pytest.raises(KeyboardInterrupt):
            dh.hdbscan(FIXES, where=CHOSEN[::-1], store=tmp_path / "r", **ON_SPHERE)
    result = dh.hdbscan(FIXES, where=CHOSEN, store=tmp_path / "r", **ON_SPHERE)
    assert_as_alone(result, dh.hdbscan(FIXES[CHOSEN], **ON_SPHERE))


@each(
    ("where", "message"),
    [
        ("speed.to_csv('made') == 0", "no call or attribute"),
        ("__import__('os')", "no call or attribute"),
        ("speed[0] > 1", "no call or attribute"),
        ("speed < @limit", "not a condition"),
        ("", "names no column"),
        ("sped < 1", "where names 'sped'.*'speed'"),
        ("speed", "neither true nor false"),
        ("speed == 'slow'", "compares text"),
        ("ship == 1", "compares text"),
        ("ship * 1000000000 == 'a'", "arithmetic takes numbers"),
        ("speed > 9 ** 9 ** 9", "no usable rows.*left out by where"),
        (np.arange(N), "boolean for each row"),
        (CHOSEN[1:], "one value for each point"),
        (True, "must be a condition"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_refusals(where, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dh.hdbscan(FIXES, columns=PLACE, where=where)


def heat_waves(calendar="standard"):
    heat = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(6, 14, 16)), 1) * 9
    time = xr.date_range("2020-02-26", periods=6, calendar=calendar)
    coords = {"lon": np.arange(16) / 2, "lat": np.arange(14) / 2, "time": time}
    return xr.Dataset({"heat": (("time", "lat", "lon"), heat)}, coords)


def assert_events(result, is_hot, structure=None):
    expected, count = ndimage.label(is_hot, structure)
    assert result.labels.dims == ("time", "lat", "lon")
    assert (
        result.sizes["cluster"]
        == len({*zip(result.labels.values[is_hot], expected[is_hot], strict=True)})
        == count
    )


@each("calendar", ["standard", "noleap", "360_day"])
@each("form", ["dataset", "array", "mask", "lazy", "file"])
def test_the_cells_of_a_cube(calendar, form, tmp_path):
    data = cube = heat_waves(calendar)
    if form == "file":
        cube.to_netcdf(data := tmp_path / "a.nc")
    data = {"array": cube.heat, "lazy": cube.chunk(time=2, lat=5)}.get(form, data)
    where = (cube.heat > 1).values if form == "mask" else "heat > 1"
    near = {"metric": "earth", "scale": {"time": "1 day per 55 km"}, "eps": 60e3, "min_samples": 1}
    result = dh.dbscan(data, where=where, store=tmp_path / "r", **near)
    assert_events(result, cube.heat.values > 1)
    asked = dh.open_result(tmp_path / "r").hclust
    table = asked.summary(data, aggregate={"heat": ["max", "argmax"], "time": "min"}, as_frame=True)
    by_event = (
        cube.assign(event=result.labels.compute()).to_dataframe().reset_index().groupby("event")
    )
    assert_array_equal(table.heat_max, by_event.heat.max()[1:])
    assert_array_equal(cube.heat.values.flat[table.heat_argmax.to_numpy()], table.heat_max)
    assert list(table.time_minimum) == list(table.time_min) == list(by_event.time.min()[1:])
    assert_array_equal(asked.nearest_cluster(fitted=data).labels, result.labels)
    assert_array_equal(asked.assign(cube).labels, result.labels)


def test_cells_by_day_by_date_and_under_a_land_mask(tmp_path):
    cube = heat_waves("noleap")
    near, is_hot = {"eps": 0.5, "min_samples": 1}, cube.heat.values > 1
    in_a_day = ndimage.generate_binary_structure(3, 1) * [[[0]], [[1]], [[0]]]
    days = dh.dbscan(cube, where="heat > 1", by="time", store=tmp_path / "r.nc", **near)
    assert_events(days, is_hot, in_a_day)
    late = dh.dbscan(cube, where="heat > 1 and time >= '2020-03-01'", scale={"time": "2D"}, **near)
    assert_events(late, is_hot & (np.arange(6) > 2)[:, None, None])
    is_land = cube.lat + cube.lon > 5
    for mask in (is_land, is_land.T, is_land.values):
        found = dh.core_distances(cube, columns=["heat"], feature_dim=[], where=mask)
        assert_array_equal(
            found.notnull(), is_land.broadcast_like(cube.heat).transpose(*found.dims)
        )
    series = dh.core_distances(cube, feature_dim="time", where=is_land)
    assert_array_equal(series.notnull(), is_land)
    with pytest.raises(ValueError, match="calendar"):
        late.hclust.predict(heat_waves(), fitted=cube)


@pytest.mark.slow
def test_on_a_cluster(tmp_path, small_buckets):
    DAMAGED.to_parquet(path := tmp_path / "a.parquet", row_group_size=100)
    alone, asked = (
        dh.hdbscan(FIXES[CHOSEN], **ON_SPHERE | {"min_cluster_size": "auto"}),
        {"ship": "nunique"},
    )
    expected = alone.hclust.summary(FIXES[CHOSEN], aggregate=asked, footprints=True)
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster),
    ):
        result = dh.hdbscan(
            path, where=TEXT, mst_on="cells", **ON_SPHERE | {"min_cluster_size": "auto"}
        )
        assert_as_alone(result, alone)
        for data in (path, DAMAGED):
            table = result.hclust.summary(data, aggregate=asked, footprints=True)
            assert_allclose(
                table[["ship_nunique", "footprint_area"]],
                expected[["ship_nunique", "footprint_area"]],
            )
        result.hclust.export(path, tmp_path / "b.parquet")
        result.hclust.save(tmp_path / "r", points=path)
        events = dh.dbscan(
            cube := heat_waves().chunk(time=2),
            where="heat > 1",
            by="time",
            eps=0.5,
            min_cluster_size=9,
        )
        events.hclust.export(cube, tmp_path / "events.nc")
        assert_array_equal(xr.load_dataset(tmp_path / "events.nc").labels, events.labels)
    assert_array_equal(pd.read_parquet(tmp_path / "b.parquet").labels[CHOSEN], alone.labels)
    assert_allclose(
        dh.open_result(tmp_path / "r").hclust.summary().centroid[:, 0], expected.lat_centroid
    )
