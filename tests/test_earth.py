"""Places with times and heights."""

import dask.dataframe as dd
import geopandas
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import dask_hclust as dh

each = pytest.mark.parametrize
rng = np.random.default_rng(0)
SECONDS = np.repeat([0, 86_400], 40) + rng.integers(0, 60_000, 80) / 1000
WHEN = pd.Timestamp("2024-03-30 12:00") + pd.to_timedelta(np.rint(SECONDS * 1000), "ms")
FRAME = pd.DataFrame(
    {"time": WHEN, "lon": rng.normal(180, 1e-4, 80), "lat": rng.normal(50, 1e-4, 80)}
).assign(height=rng.normal(0, 30, 80))
OPTIONS = {"metric": "earth", "scale": {"time": 2.0, "height": 3}}


def metres(frame):
    lat, lon = np.radians([frame.lat, frame.lon])
    return 6_371_008.8 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]


def core_of(points):
    return np.sort(cdist(points, points))[:, 4]


CORE = core_of(np.c_[metres(FRAME), SECONDS / 2, FRAME.height / 3])


def saved(path, write):
    write(path)
    return path


@each(
    "make",
    [
        lambda _: FRAME,
        lambda _: FRAME.astype({"time": "M8[ms]"}),
        lambda _: FRAME.assign(time=WHEN.tz_localize("UTC").tz_convert("Europe/Berlin")),
        lambda _: FRAME.assign(time=WHEN - WHEN[7]),
        lambda _: FRAME.astype({"time": object}),
        lambda _: dd.from_pandas(FRAME, 3),
        lambda _: FRAME.to_xarray(),
        lambda _: FRAME.assign(time=WHEN.tz_localize("Asia/Tokyo")).to_xarray(),
        lambda _: FRAME.to_xarray().set_coords(["lat", "lon"]).chunk(30),
        lambda folder: saved(folder / "a.parquet", FRAME.to_parquet),
        lambda folder: saved(folder / "a.csv", lambda path: FRAME.to_csv(path, index=False)),
    ],
)
def test_the_distances_from_any_input(make, tmp_path):
    found = dh.core_distances(make(tmp_path), **OPTIONS)
    np.testing.assert_allclose(found, CORE, rtol=1e-8)
    assert found.attrs["features"] == ["lat", "lon", "time", "height"]


def test_a_bare_array_starts_with_the_place():
    points = np.c_[FRAME.lat, FRAME.lon, SECONDS, FRAME.height]
    found = dh.core_distances(points, metric="earth", scale=[1000, 1000, 2000, 3000])
    np.testing.assert_allclose(found, CORE / 1000, rtol=1e-8)


def test_nanoseconds_count():
    steps = rng.integers(0, 1000, 80)
    frame = pd.DataFrame({"time": pd.Timestamp("2024-01-01 00:01") + pd.to_timedelta(steps, "ns")})
    found = dh.core_distances(frame, scale={"time": "1ns"})
    np.testing.assert_allclose(found, core_of(steps[:, None]), atol=1e-4)


def test_std_gives_the_place_one_divisor():
    place = np.sqrt(metres(FRAME).var(axis=0).sum() / 2)
    found = dh.core_distances(FRAME, metric="earth", scale="std").attrs["scale"]
    assert found == pytest.approx([place, place, SECONDS.std(), FRAME.height.std(ddof=0)])


def test_new_times_count_from_the_fits_origin(tmp_path):
    frame = FRAME.assign(time=FRAME.time.where(FRAME.index != 3))
    scale = {"time": pd.Timedelta("1min"), "height": 1}
    dh.hdbscan(frame, metric="earth", scale=scale, min_cluster_size=25, store=tmp_path / "r")
    result = dh.open_result(tmp_path / "r")
    assert result.labels.values.tolist() == [1] * 3 + [-3] + [1] * 36 + [0] * 40
    new = frame[50:].rename(columns={"lat": "latitude", "lon": "longitude"})
    assert (result.hclust.predict(new, fitted=frame).labels == 0).all()
    assert result.hclust.summary(frame).time_minimum.min() == frame.time.min()
    with pytest.raises(TypeError, match="'time' holds numbers here, but held times"):
        result.hclust.predict(frame.assign(time=SECONDS), fitted=frame)


def test_a_column_counts_as_metres_only_if_it_is_named():
    for data in (FRAME, FRAME.to_xarray(), FRAME[["lat", "lon", "height"]].to_numpy()):
        with pytest.raises(ValueError, match=r"would take column .* as metres"):
            dh.core_distances(data, metric="earth")
    named = dh.core_distances(FRAME, metric="earth", columns=["lat", "lon", "height"])
    place = geopandas.points_from_xy(FRAME.lon, FRAME.lat, FRAME.height, crs=4326)
    np.testing.assert_array_equal(dh.core_distances(place, metric="earth"), named)
    bare = dh.HDBSCAN(metric="earth").fit(FRAME[["lat", "lon", "height"]].to_numpy())
    np.testing.assert_array_equal(bare.result_.core_distances, named)


@each(
    ("scale", "divisors"),
    [
        ({"time": "10 days per km", "height": "3/m"}, [1, 1, 864, 3]),
        (
            {"time": "1h / 2.5 km", "height": "1 per 10 km", "lat": 1e3, "lon": 1e3},
            [1e3, 1e3, 1440, 0.1],
        ),
    ],
)
def test_a_rate_says_how_much_is_as_far_as_a_length(scale, divisors):
    found = dh.core_distances(FRAME, metric="earth", scale=scale)
    assert found.attrs["scale"] == pytest.approx(divisors)
    with pytest.raises(ValueError, match="is a rate"):
        dh.core_distances(FRAME, scale=scale)


def test_great_circle_records_what_it_ignores():
    for data in FRAME, xr.Dataset.from_dataframe(FRAME):
        found = dh.core_distances(data, metric="great_circle")
        assert found.attrs["ignored_columns"] == ["time", "height"]
    chosen = dh.core_distances(FRAME, metric="great_circle", columns=["lat", "lon"])
    assert "ignored_columns" not in chosen.attrs


@each(
    ("options", "message"),
    [
        ({"metric": "earth", "scale": {"lat": 2}}, "share one divisor"),
        ({"metric": "earth", "scale": [2, 1, 1, 3]}, "Give scale by name"),
        ({"metric": "earth", "scale": {"time": "5"}}, "a duration such as"),
        ({"metric": "earth", "columns": ["lat"]}, "latitude"),
        ({"metric": "earth", "boxsize": 5}, "boxsize"),
        ({"scale": {"height": 2}}, "'time' holds times"),
        ({}, "scale="),
    ],
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dh.hdbscan(FRAME, **options)


def test_a_bad_time_in_a_text_file_is_named(tmp_path):
    (tmp_path / "a.csv").write_text("lat,lon,t\n1,2,2024-01-01\n1,2,\n1,2,2024-31-01\n")
    with pytest.raises(ValueError, match="'2024-31-01' in line 4"):
        dh.hdbscan(tmp_path / "a.csv", metric="earth")


@pytest.mark.parametrize("date", ["01/03/2024 10:00", "1.3.2024"])
def test_a_date_whose_day_could_be_its_month_is_refused_with_the_form_to_use(tmp_path, date):
    (tmp_path / "a.csv").write_text("lat,lon,t\n" + f"50.1,8.2,{date}\n" * 6)
    with pytest.raises(ValueError, match="ISO 8601"):
        dh.hdbscan(tmp_path / "a.csv", metric="earth")
