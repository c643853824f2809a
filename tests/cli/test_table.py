"""The command does a whole job: any format in, the labelled rows out."""

import csv
import os
import re

import fsspec
import geopandas
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import dask_hclust as dh
from dask_hclust.cli import main
from dask_hclust.cli.wording import one_line

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated", "ignore:The data type")

RNG = np.random.default_rng(0)
POINTS = np.vstack([RNG.normal(centre, 1, (30, 2)) for centre in (0, 20)]).round(4)
TABLE = pd.DataFrame(POINTS, columns=["lat", "lon"]).assign(name="Århus", code="007")
FEATURES = "--column lat --column lon"


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("t.csv", index=False, sep=";", decimal=",")


@pytest.fixture(scope="module")
def expected():
    return dh.hdbscan(POINTS)


def run(line, status=0):
    outcome = CliRunner().invoke(main, line)
    assert outcome.exit_code == status, outcome.output
    return outcome


def written(name):
    return pd.read_parquet(name) if "parquet" in name else pd.read_csv(name, dtype={"code": str})


@pytest.mark.parametrize("target", ["out.csv", "new/out.parquet"])
@pytest.mark.parametrize("source", ["t.csv", "hive", "t.nc"])
def test_every_column_comes_back(source, target, expected, monkeypatch):
    monkeypatch.setattr("dask_hclust.inputs.formats.text.BLOCK_BYTES", 500)
    monkeypatch.setattr("dask_hclust.inputs.sources.BLOCK_VALUES", 100)
    TABLE.assign(part=np.arange(60) // 25).to_parquet("hive", partition_cols=["part"])
    TABLE.to_xarray().to_netcdf("t.nc")
    run(f"{source} store {FEATURES} --table {target}")
    table = TABLE.assign(labels=expected.labels.values)
    assert written(target)[table.columns].to_dict("list") == table.to_dict("list")


def test_a_cube_gives_a_row_for_each_cell(expected, monkeypatch):
    monkeypatch.setattr("dask_hclust.inputs.sources.BLOCK_VALUES", 30)
    cube = xr.DataArray(POINTS.T.reshape(2, 6, 10), {"c": ["r", "g"]}, ("c", "y", "x"))
    xr.Dataset({"v": cube, "other": ("t", [1.0])}, {"y": np.arange(6) / 2}).to_zarr("g.zarr")
    run("g.zarr store --variable v --feature-dim c --keep probabilities --table out.csv")
    table = written("out.csv")
    assert list(table) == ["y", "x", "v[c=r]", "v[c=g]", "labels", "probabilities"]
    places = np.indices((6, 10)).reshape(2, -1).T / [2, 1]
    np.testing.assert_allclose(
        table, np.c_[places, POINTS, expected.labels, expected.probabilities]
    )
    assert "mst_edges" not in dh.open_result("store")


def test_an_array_in_cells(expected):
    np.save("a.npy", np.c_[POINTS, 0:60])
    run("a.npy store --column 0 --column 1 --mst-on cells --keep all --table out.csv.gz")
    np.testing.assert_array_equal(written("out.csv.gz"), np.c_[POINTS, 0:60, expected.labels])
    assert dh.open_result("store").attrs["mst_on"] == "cells"
    assert "mst_edges" in dh.open_result("store")


def test_geoparquet_keeps_its_shapes_and_index():
    shapes = geopandas.GeoDataFrame(geometry=geopandas.points_from_xy(*POINTS.T), crs=3857)
    shapes.rename(index="p{}".format).to_parquet("g.parquet")
    run("g.parquet store --table out.parquet")
    table = geopandas.read_parquet("out.parquet")
    assert (table.crs, table.index[3], table.labels.max() >= 1) == (shapes.crs, "p3", True)
    np.testing.assert_array_equal(table.get_coordinates(), POINTS)


@pytest.mark.filterwarnings("default")
def test_text_stays_text_and_no_column_is_lost():
    risky = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", " =1", "\r=1"]
    texts = [*risky, "-5", "a=b", "x\r=1"] * 6
    TABLE.assign(**{"=head": texts, "labels": pd.Categorical(texts)}).to_parquet("t.parquet")
    assert "as 'input_labels'" in run(f"t.parquet store {FEATURES} --table out.csv").stderr
    with open("out.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    for name in ("'=head", "input_labels"):
        assert [row[name] for row in rows] == ["'" * (text in risky) + text for text in texts]
    assert [float(row["lon"]) for row in rows] == TABLE.lon.tolist()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("t.csv store --table t.csv --overwrite", "over or into the input"),
        ("t.csv store --table store/out.csv", "over or into the store"),
        ("'*.csv' store --table out.csv", "matches the pattern"),
        ("t.csv store --table old.tsv", "Pass --overwrite"),
        ("t.csv store --table out.xlsx", "must end in"),
        ("t.csv store --table out.csv", "'name' has 'Århus' in line 2 .* with --column.$"),
        ("t.csv store --variable lat", "with --column"),
        ("t.csv store --keep lables", "--keep has 'lables'"),
        ("t.csv store --storage-option anon=true", "--storage-option is for a URL"),
    ],
)
def test_a_refusal_comes_before_any_writing(line, message):
    TABLE.to_csv("old.tsv")
    assert re.search(message, run(line, 1).stderr)
    assert sorted(os.listdir()) == ["old.tsv", "t.csv"]


def test_storage_options_serve_every_url(vault, expected):
    files = fsspec.filesystem("vault", token="1234")
    files.put("t.csv", f"{vault}/t.csv")
    places = f"{vault}/t.csv {vault}/store --table {vault}/out.csv"
    run(f"{places} {FEATURES} --storage-option token=1234")
    np.testing.assert_array_equal(
        pd.read_csv(files.open(f"{vault}/out.csv")).labels, expected.labels
    )


@pytest.mark.parametrize(
    ("python", "command"),
    [
        ("as in columns=['lat', 'my lon'].", "as in --column lat --column 'my lon'."),
        ("with columns=[...].", "with --column."),
        ("with feature_dim=-1, or feature_dim=[]", "with --feature-dim -1, or --feature-dim ''"),
        ("pass mst_on='cells' or memory_limit=None", "pass --mst-on cells or --memory-limit none"),
        ("as in scale={'t': '5min'}.", "as in --scale t=5min."),
        ("as in metric_params={'V': [1, 4]}.", "as in --metric-param 'V=[1, 4]'."),
        ("read_options has 'x'", "--read-option has 'x'"),
        ("Rename it. In Python, use .rename({'a': 'b'}). Or not.", "Rename it. Or not."),
        ("The columns 'a min_samples' of /d/n_threads.csv", None),
    ],
)
def test_messages_speak_of_flags(python, command):
    assert one_line(python) == (command or python)
