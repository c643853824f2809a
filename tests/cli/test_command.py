"""The command gives what the library gives, and fails in one line."""

import os
import re
import signal
import subprocess
import sys
from importlib.metadata import EntryPoint
from pathlib import Path

import click
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner

import dask_hclust as dh
from dask_hclust.cli import main

ROOT = Path(__file__).parents[2]
RNG = np.random.default_rng(0)
POINTS = np.vstack([RNG.normal(0, 1, (120, 2)), RNG.normal(20, 1, (80, 2)), [[70, -70]]])
COUNTS = RNG.integers(1, 4, len(POINTS))


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("points.npy", POINTS)


def run(line, status=0):
    outcome = CliRunner().invoke(main, line)
    assert outcome.exit_code == status, outcome.output
    return outcome


def assert_saved(points, **options):
    saved, expected = dh.open_result("out.zarr"), dh.hdbscan(points, **options)
    for name in ("labels", "core_distances"):
        np.testing.assert_array_equal(saved[name], expected[name])
    return saved


def test_summary():
    np.save("points.npy", np.vstack([POINTS, [np.nan, 0]]))
    outcome = run("points.npy out.zarr --min-cluster-size 30")
    assert re.sub(r"seconds .*\n", "", outcome.stdout) == (
        "rows      202\nclusters  2 (sizes 80 to 120)\nnoise     1 rows (0.5%)\n"
        "left out  1 rows with a NaN or an infinity\nstore     out.zarr\n"
    )
    assert not outcome.stderr


def test_the_summary_shows_no_password():
    outcome = run("points.npy memory://me:secret@host/cli.zarr --overwrite")
    assert outcome.stdout.endswith("store     memory://me@host/cli.zarr\n")


def test_options_reach_the_fit():
    options = {
        "min_cluster_size": 7,
        "min_samples": 3,
        "cluster_selection_method": "leaf",
        "cluster_selection_epsilon": 0.2,
        "max_cluster_size": 90,
        "resolution": 0.1,
        "metric": "manhattan",
    }
    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in options.items())
    rest = "--allow-single-cluster --n-threads 1 --mst-on client --memory-limit none --progress"
    assert "Done in" in run(f"points.npy out.zarr {flags} {rest}").stderr
    options["allow_single_cluster"] = True
    assert options.items() <= assert_saved(POINTS, **options).attrs.items()


@pytest.mark.parametrize("name", ["wide.npy", "wide.zarr", "named.zarr"])
def test_columns_of_an_array(name):
    wide = np.column_stack([COUNTS, POINTS[:, 1], POINTS[:, 0]])
    np.save("wide.npy", wide)
    zarr.create_array("wide.zarr", data=wide, chunks=(50, 2))
    zarr.create_array("named.zarr", data=wide, dimension_names=("ship", "reading"))
    run(f"{name} out.zarr --column 2 --column 1 --sample-weight 0 --metric great_circle")
    assert_saved(POINTS, sample_weight=COUNTS, metric="great_circle")


@pytest.mark.parametrize("flags", ["--column lat --column lon", "--metric great_circle"])
def test_columns_of_a_parquet_directory(flags):
    table = pd.DataFrame({"name": "a", "lon": POINTS[:, 1], "lat": POINTS[:, 0], "n": COUNTS})
    Path("table").mkdir()
    for part, rows in enumerate([table[:90], table[90:]]):
        rows.to_parquet(f"table/{part}.parquet", index=False)
    assert "features  lat, lon" in run(f"table out.zarr --sample-weight n {flags}").stdout
    metric = "great_circle" if "metric" in flags else "euclidean"
    assert "point" not in assert_saved(POINTS, sample_weight=COUNTS, metric=metric).coords


def test_a_parquet_index_is_kept():
    table = pd.DataFrame(POINTS, columns=["a", "b"]).rename(index="row {}".format)
    table.to_parquet("table.parquet")
    run("table.parquet out.zarr --column b")
    assert assert_saved(POINTS[:, 1:]).point.values.tolist() == table.index.tolist()


def test_variables_of_a_cube():
    cube = xr.Dataset({name: (("band", "y", "x"), RNG.random((2, 8, 9))) for name in "abc"})
    cube["n"] = ("y", "x"), COUNTS[:72].reshape(8, 9)
    cube.to_zarr("cube.zarr", consolidated=False)
    run("cube.zarr out.zarr --column c --column a --feature-dim band --sample-weight n")
    assert_saved(cube[["c", "a"]], feature_dim="band", sample_weight=cube.n)
    run("cube.zarr out.zarr --column a --feature-dim '' --overwrite")
    assert_saved(cube.a, feature_dim=[])


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("absent.npy out.zarr", 1, "absent.npy does not exist"),
        ("points.npy out.zarr --min-cluster-size 1", 1, "--min-cluster-size must be at least 2"),
        ("points.npy out.zarr --metric haversine", 1, "use --metric great_circle."),
        ("points.npy out.zarr --column x", 1, "no 'x'; choose from ['0', '1']"),
        ("points.npy out.zarr --column 0 --column 0", 1, "give each once"),
        ("points.npy out.zarr --memory-limit 1kB", 1, "--memory-limit none"),
        ("points.npy out.zarr --scheduler processes", 1, "not 'threads', 'local' or an address"),
        ("points.npy out.zarr --mst-on worker", 1, "--mst-on worker needs a distributed"),
        ("points.npy points.npy --column 0", 1, "Save the result somewhere else"),
        ("points.npy out.zarr --min-samples many", 2, "'many' is not a valid integer"),
        ("points.npy", 2, "Missing argument 'STORE'"),
    ],
)
def test_errors_take_one_line(line, status, message):
    outcome = run(line, status)
    [error] = outcome.stderr.splitlines()
    assert error.startswith("Error: ")
    assert message in error
    assert not outcome.stdout


def test_a_result_is_replaced_only_when_asked():
    run("points.npy out.zarr")
    assert "Pass --overwrite" in run("points.npy out.zarr --min-samples 9", 1).stderr
    assert_saved(POINTS)
    run("points.npy out.zarr --min-samples 9 --overwrite")
    assert_saved(POINTS, min_samples=9)


@pytest.mark.filterwarnings("default")
def test_a_warning_takes_one_line():
    np.save("points.npy", np.repeat(POINTS[::50], 10, axis=0))
    [warning] = run("points.npy out.zarr").stderr.splitlines()
    assert warning.startswith("Warning: ")
    assert "set --resolution" in warning


def test_dask_names_it_hclust():
    from dask.cli import _register_command_ep

    group = click.Group()
    _register_command_ep(group, EntryPoint("hclust", "dask_hclust.cli:main", "dask_cli"))
    assert group.commands == {"hclust": main}


def test_every_flag_has_help_and_the_page_names_no_other():
    assert all(p.help for p in main.params if isinstance(p, click.Option))
    flags = {flag for p in main.params for flag in p.opts + p.secondary_opts if flag[0] == "-"}
    page = (ROOT / "docs" / "cli.md").read_text()
    assert set(re.findall(r"--[a-z][a-z-]+", page)) <= flags | {"--help"}


@pytest.mark.slow
def test_a_running_scheduler():
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        run(f"points.npy out.zarr --scheduler {cluster.scheduler_address} --mst-on worker")
    assert_saved(POINTS)


def start(*arguments):
    return subprocess.Popen(
        [sys.executable, "-m", "dask_hclust", "points.npy", "out.zarr", *arguments],
        env={**os.environ, "PYTHONPATH": str(ROOT)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A shell's background job inherits an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="starts a process group")
def test_a_local_cluster():
    with start("--scheduler", "local", "--n-threads", "1") as job:
        _, errors = job.communicate()
    assert (job.returncode, errors) == (0, "")
    assert_saved(POINTS)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="signals a process group")
@pytest.mark.parametrize("scheduler", ["threads", "local"])
def test_ctrl_c(scheduler):
    np.save("points.npy", np.random.default_rng(0).random((200_000, 12)))
    with start("--progress", "--scheduler", scheduler, "--n-threads", "1") as job:
        assert "read" in job.stderr.readline()
        os.killpg(job.pid, signal.SIGINT)  # as a terminal does
        summary, errors = job.communicate()
    assert (job.returncode, summary) == (130, "")
    said = [line for line in errors.splitlines() if not line.startswith("[")]
    assert said == ["Interrupted. Run the same command again to resume."]


@pytest.mark.slow
def test_after_compile_a_fit_compiles_nothing():
    outcome = CliRunner().invoke(main, ["--compile"])
    assert any(Path(outcome.output.split(maxsplit=1)[1].strip()).glob("*_rank_leaves-*"))
    fits = """
import numpy, dask_hclust
from dask_hclust.kernels.runtime.cache import compile_listeners
compile_listeners.append(lambda: 1 / 0)
for axes, size in ((2, 5), (3, 50), (6, 10), (2, 500), (100, 5)):
    dask_hclust.hdbscan(numpy.random.default_rng(0).random((6000, axes)), min_cluster_size=size)
"""
    subprocess.run([sys.executable, "-c", fits], check=True, env={**os.environ, "PYTHONPATH": ROOT})
