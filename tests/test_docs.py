"""The docs' Python blocks run, print what is shown under them, and find the planted clusters."""

import contextlib
import io
import re
import shlex
from functools import partialmethod
from pathlib import Path

import dask
import dask.dataframe as dd
import geopandas
import laspy
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner
from distributed import Client

import dask_hclust as dh
from dask_hclust.cli import main

DOCS = Path(__file__).parents[1] / "docs"
BLOCK = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
RECIPES = dict(
    section.split("\n", 1) for section in (DOCS / "recipes.md").read_text().split("\n## ")[1:]
)
# The guide and the recipes have tests of their own, and the page on Dask needs SLURM.
LOOK_UP_PAGES = [
    page.name
    for page in sorted(DOCS.glob("*.md"))
    if page.stem not in ("guide", "recipes", "dask") and BLOCK.search(page.read_text())
]

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    with dask.config.set({"temporary-directory": None}):  # a recipe sets it
        yield
    plt.close("all")


def run(text, **given):
    names = {"dh": dh, **given}
    for code, shown in BLOCK.findall(text):
        if "faiss" in code:  # it is no dependency of the tests
            continue
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, names)
        if shown:
            assert printed.getvalue().split() == shown.split(), printed.getvalue()
    return names


def run_command(text):
    line = re.search(r"\$ dask-hclust (.*?)```", text, re.DOTALL)[1].replace("\\\n", "")
    outcome = CliRunner().invoke(main, [*shlex.split(line), "--overwrite"])
    assert outcome.exit_code == 0, outcome.output


def blobs(centres, sizes, spread=1.0):
    return np.random.default_rng(0).normal(np.repeat(centres, sizes, axis=0), spread)


def test_the_readme(monkeypatch):
    on_loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    monkeypatch.setattr(Client, "__init__", partialmethod(Client.__init__, **on_loopback))
    result = run((DOCS.parent / "README.md").read_text())["result"]
    assert result.cluster_size.values.tolist() == [1000] * 3
    assert Path("clusters.png").stat().st_size


def test_the_reference_has_every_public_call():
    pages = "".join(page.read_text() for page in (DOCS / "reference").glob("*.rst"))
    methods = [name for name in vars(xr.Dataset.hclust) if not name.startswith("_")]
    assert {*dh.__all__, *methods} <= set(re.findall(r"\.(\w+)$", pages, re.MULTILINE))


def test_the_guide():
    assert run((DOCS / "guide.md").read_text())["coarse"].sizes["cluster"] == 3


@pytest.mark.parametrize("page", LOOK_UP_PAGES)
def test_a_page_for_looking_up(page):
    """These pages take for granted that the reader has points and a result."""
    points = blobs([(0, 0), (10, 0)], [700, 600])
    zarr.create_array("points.zarr", data=points, chunks=(700, 2))
    rows = [f"{x:.3f};{y:.3f}".replace(".", ",") for x, y in points]
    Path("sites.csv").write_text("\n".join(["x;y", *rows[:30], "moved here", *rows[30:]]))
    given = {"result": dh.hdbscan(points, min_cluster_size=100, min_samples=10)}
    given |= {"points": points, "X": points}
    given |= dict.fromkeys(["new", "X_new"], points[:5] + 0.1)
    names = run((DOCS / page).read_text(), frame=pd.DataFrame(points), **given)
    assert "__builtins__" in names  # so a block has run


def test_the_recipes_are_ten_lines_at_most():
    assert len(RECIPES) == 6  # and each has a test below
    for recipe in RECIPES.values():
        assert len(BLOCK.search(recipe)[1].splitlines()) <= 10


def test_the_recipe_for_ships():
    harbours = [(-122.4, 37.8), (151.2, -33.9), (0, 0)]
    ships = pd.DataFrame(blobs(harbours, [800, 600, 300], 0.001), columns=["lon", "lat"])
    ships = ships.assign(speed=(ships.index >= 1400) * 9.0, mmsi=ships.index // 100)
    dd.from_pandas(ships, 3).to_parquet("ships", write_index=False)
    assert run(RECIPES["Ships to ports"])["berths"].cluster_size.values.tolist() == [800, 600]
    by_python = geopandas.read_file("ports.gpkg")
    np.testing.assert_allclose(by_python[["lon_centroid", "lat_centroid"]], harbours[:2], atol=1e-3)
    assert by_python.mmsi_nunique.tolist() == [8, 6]
    run_command(RECIPES["Ships to ports"])
    pd.testing.assert_frame_equal(geopandas.read_file("ports.gpkg"), by_python)
    assert pd.read_parquet("labelled").labels.tolist() == [0] * 800 + [1] * 600 + [-3] * 300


def test_the_recipe_for_lidar():
    ground = np.random.default_rng(0).uniform(0, (400, 400, 1), (2000, 3))
    crowns = [(50, 50, 50), (300, 80, 45), (150, 320, 60)]
    scan = laspy.create()
    scan.xyz = np.vstack([ground, blobs(crowns, [300, 250, 200], 4)])
    scan.classification = np.repeat([2, 5], [2000, 750])
    scan.write("scan.laz")
    Path("tiles").mkdir()
    for name, rows in {"west": scan.x < 150, "east": scan.x >= 150}.items():
        scan[np.asarray(rows)].write(f"tiles/{name}.laz")
    run_command(RECIPES["Objects in LiDAR"])
    assert (
        geopandas.read_file("objects.gpkg")
        .contains(geopandas.GeoSeries.from_xy(*np.transpose(crowns)))
        .all()
    )
    assert set(laspy.read("labelled/west.laz")["labels"]) >= {-3, 0, 2}
    run(RECIPES["Objects in LiDAR"])
    objects = pd.read_csv("objects.csv")
    np.testing.assert_allclose(objects[[f"{axis}_centroid" for axis in "xyz"]], crowns, atol=1)
    assert Path("objects.png").stat().st_size


def test_the_recipe_for_events():
    anomaly = np.zeros((9, 20, 30))
    anomaly[1:4, 2:5, 2:5], anomaly[5:7, 10:13, 20:22], anomaly[8, 0, 0] = 4, 5, 9
    anomaly[2, 3, 3] = 7
    coords = {"time": xr.date_range("2020", periods=9, calendar="360_day")}
    coords |= {"latitude": np.arange(20.0), "longitude": np.arange(30.0)}
    xr.Dataset({"anomaly": (list(coords), anomaly)}, coords).to_netcdf("heat.nc")
    events = run(RECIPES["Events in a cube"])["events"]
    assert events[["size", "anomaly_max"]].values.tolist() == [[27, 7], [12, 5]]
    assert np.unravel_index(events.anomaly_argmax[0], anomaly.shape) == (2, 3, 3)
    assert xr.load_dataset("events.nc").labels[8, 0, 0] == -1


def test_the_recipe_for_a_cube():
    coords = {"month": [1, 7], "level": [500, 850], "latitude": np.linspace(-60, 60, 30)}
    coords["longitude"] = np.arange(0, 360, 9)
    u, v, z = np.random.default_rng(0).normal(size=(3, 2, 2, 30, 40))
    north = 10 * np.sign(coords["latitude"])[:, None]
    fields = {"u": u + north, "v": v - north, "z": 1000 * z}
    xr.Dataset({name: (list(coords), fields[name]) for name in fields}, coords).to_netcdf(
        "climate.nc"
    )
    run(RECIPES["Regions in a cube"])["cube"].close()
    labels = xr.load_dataset("labelled.nc").labels
    assert labels.dims == ("latitude", "longitude")
    assert [np.median(half) for half in np.split(labels.values, 2)] in ([0, 1], [1, 0])


@pytest.mark.slow
def test_the_recipe_for_embeddings():
    np.save("embeddings.npy", blobs(10 * np.eye(64)[:3], [200, 150, 100]))
    names = run(RECIPES["Topics in embeddings"])
    assert names["topics"].tolist() == [0] * 200 + [1] * 150 + [2] * 100
    assert names["topics"][names["typical"]].tolist() == [0, 1, 2]


def test_the_recipe_for_a_billion_points():
    points = blobs([(0, 0), (20, 0)], [1500, 1200])
    zarr.create_array("points.zarr", data=points, chunks=(1000, 2))
    assert run(RECIPES["A billion points"])["clusters"]["size"].tolist() == [1500, 1200]
    assert dh.open_result("billion.zarr").attrs["mst_on"] == "cells"
