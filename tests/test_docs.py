"""The examples in the guide and the page on plots run, and give the clusters that were planted."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

DOCS = Path(__file__).parents[1] / "docs"

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


def examples(page):
    return re.findall(r"```python\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    rng = np.random.default_rng(0)
    coords = {
        "month": [1, 7],
        "level": [500, 850],
        "latitude": np.linspace(-60, 60, 30),
        "longitude": np.arange(0, 360, 9),
    }
    north = np.sign(coords["latitude"])[:, None]
    winds = {name: (list(coords), 10 * north + rng.normal(size=(2, 2, 30, 40))) for name in "uv"}
    packing = {"dtype": "int16", "scale_factor": 0.001, "add_offset": 1.0, "_FillValue": -32768}
    xr.Dataset(winds, coords).to_zarr("cube.zarr", encoding=dict.fromkeys("uv", packing))
    ports = np.repeat([(-122.4, 37.8), (151.2, -33.9)], [800, 600], axis=0)
    np.save("positions.npy", ports + rng.normal(0, 0.005, ports.shape))
    yield
    plt.close("all")


def run(code, names=None):
    names = {} if names is None else names
    exec(code, names)
    return names


def test_the_recipes_are_ten_lines_at_most():
    assert all(len(recipe.splitlines()) <= 10 for recipe in examples("guide.md")[:2])


def test_the_cube_recipe():
    labels = run(examples("guide.md")[0])["reopened"].labels
    assert labels.dims == ("latitude", "longitude")
    assert (labels == (labels.latitude > 0)).all()
    assert Path("wind.png").stat().st_size


def test_the_positions_recipe_and_all_that_follows():
    names = run("\n".join(examples("guide.md")[1:]))
    assert names["sizes"].tolist() == [800, 600]
    np.testing.assert_allclose(names["centres"], [(-122.4, 37.8), (151.2, -33.9)], atol=0.01)
    np.testing.assert_array_equal(names["within_2_km"], names["reopened"].labels)
    assert names["predicted"].values.tolist() == [0, -1]
    assert len(names["result"].attrs["features"]) == 8


def test_the_plot_examples():
    names = run(examples("guide.md")[1])
    names["points"] = names["places"]
    run("\n".join(examples("plots.md")), names)
    assert names["ax"].get_xlim() == (-123, -122)
