"""--scale and --by reach the fit."""

import numpy as np
import pandas as pd
from click.testing import CliRunner

import dask_hclust as dh
from dask_hclust.cli import main


def test_visits_of_each_vessel(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lat, lon = np.random.default_rng(0).normal([[53.5], [9.9]], 1e-4, (2, 200))
    time = pd.to_datetime(np.repeat(["2024-05-01 08:00", "2024-05-01 17:00"], 100))
    fixes = pd.DataFrame({"lat": lat, "lon": lon, "time": time, "vessel": ["a", "b"] * 100})
    fixes.to_parquet("fixes.parquet")
    flags = "--metric earth --scale time=2s --by vessel --min-cluster-size 30"
    done = CliRunner().invoke(main, f"fixes.parquet visits.zarr {flags}")
    assert done.exit_code == 0, done.output
    visits = dh.open_result("visits.zarr")
    assert visits.labels.values.tolist() == [0, 1] * 50 + [2, 3] * 50
    assert visits.attrs["scale"][-1] == 2
