"""Every row at a path is read once, and none that is stale; other files are refused by name."""

import functools
import gzip
import http.server
import os
import re
import shutil
import threading
import traceback
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import zarr

import dask_hclust as dh
from tests.inputs.reading import PLACES, ROWS, assert_reads, read

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated")

WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path, index=False),
    "npy": lambda frame, path: np.save(path, frame.values),
    "nc": lambda frame, path: frame.to_xarray().to_netcdf(path, engine="h5netcdf"),
    "zarr": lambda frame, path: frame.to_xarray().to_zarr(path, mode="a"),
}


def write(frame, path):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    WRITERS[path.rpartition(".")[2]](frame, path)


def test_only_notes_are_passed_over():
    for at, name in enumerate(["licensed_shops.csv", "readme_counts.csv", "zones.csv"]):
        write(PLACES[10 * at : 10 * at + 10], f"parts/{name}")
    for note in ("README.txt", "LICENSE", "meta.json", "._zones.csv", "_SUCCESS"):
        Path("parts", note).write_text("1,2")
    for place in ("parts", "parts/*", "parts/*.csv"):
        assert_reads(place)


def test_linked_folders_are_read_once():
    write(PLACES[:10], "archive/part.csv")
    write(PLACES[10:], "trips/2025/part.csv")
    os.symlink("../archive", "trips/2024")
    for place in ("trips", "trips/*/*.csv", "trips/**/*.csv"):
        assert_reads(place)
    os.symlink("2025", "trips/latest")
    with pytest.raises(ValueError, match="count twice"):
        read("trips")
    os.rename("archive", "moved")
    with pytest.raises(FileNotFoundError, match="link to nothing"):
        read("trips")


@pytest.mark.parametrize("log", ["_delta_log/0.json", ".hoodie/a", "metadata/v1.metadata.json"])
@pytest.mark.parametrize("given", ["t", "t/**/*.parquet", "t/{}year=1"])
def test_tables_with_superseded_files(log, given):
    data = "data/" * log.startswith("metadata")
    write(PLACES, f"t/{data}year=1/part.parquet")
    Path("t", log).parent.mkdir()
    Path("t", log).touch()
    with pytest.raises(ValueError, match="deleted rows"):
        read(given.format(data))


def test_zip_archives():
    with zipfile.ZipFile("day.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("README.txt", "A day of positions")
        archive.writestr("2024/day.csv", PLACES.to_csv(index=False))
    assert_reads("day.zip")
    with zipfile.ZipFile("day.zip", "a") as archive:
        archive.writestr("other.csv", PLACES[:3].to_csv(index=False))
    with pytest.raises(ValueError, match="one table") as refusal:
        read("day.zip")
    assert_reads(re.findall("'(.*?)'", str(refusal.value))[-1])


def test_compression_is_told_by_content_and_damage_is_named():
    Path("t.csv").write_bytes(packed := gzip.compress(PLACES.to_csv(index=False).encode()))
    assert_reads("t.csv")
    Path("t.csv").write_bytes(packed[:-20])
    with pytest.raises(ValueError, match="cut short"):
        read("t.csv")


@pytest.mark.parametrize(
    ("make", "kind"),
    [
        (lambda: Path("f").write_text("ply\nformat ascii 1.0\nend_header\n1 2 3\n"), "PLY"),
        (lambda: Path("f").write_text("ncols 2\nnrows 1\n1 2\n"), "raster"),
        (lambda: Path("f").write_text('{"type": "FeatureCollection"}'), "GeoJSON"),
        (lambda: PLACES.to_feather("f"), "Arrow"),
        (lambda: PLACES.to_pickle("f"), "pickle"),
        (lambda: (np.savez("f.npz", ROWS), os.rename("f.npz", "f")), "npz"),
        (lambda: os.rename(shutil.make_archive(str(Path.cwd()), "gztar"), "f"), "Unpack"),
    ],
    ids=range(7),
)
def test_other_formats_are_refused_by_what_they_are(make, kind):
    make()
    with pytest.raises(ValueError, match=kind):
        read("f")


def test_advice_on_groups_and_mixed_folders_works():
    with h5py.File("cells.h5ad", "w") as file:
        file["obsm/X_umap"] = ROWS
    with pytest.raises(ValueError, match=r"cells\.h5ad/obsm"):
        read("cells.h5ad")
    assert_reads("cells.h5ad/obsm", feature_dim=1)
    write(PLACES, "stars/dataset/order=1/a.parquet")
    write(PLACES[:1], "stars/partitions.csv")
    with pytest.raises(ValueError, match="several formats") as refusal:
        read("stars")
    assert_reads(re.findall("'(.*?)'", str(refusal.value))[-1])


def test_codes_in_hive_folders_stay_apart():
    codes = np.repeat(["1.1", "1.10", "2.0"], 10)
    PLACES.assign(plot=codes).to_parquet("hive", partition_cols=["plot"], index=False)
    assert dh.hdbscan("hive", by="plot").group_key.values.tolist() == ["1.1", "1.10", "2.0"]


def test_a_hive_folder_as_pandas_reads_it():
    frame = PLACES.assign(month=np.arange(30) % 12 + 1, n=np.arange(30) + 1)
    frame.to_parquet("hive", partition_cols=["month"], index=False)
    frame, options = pd.read_parquet("hive"), {"columns": ["lat", "lon"]}
    with pytest.raises(ValueError, match="another order"):
        dh.hdbscan("hive", **options).hclust.assign(frame)
    with pytest.raises(ValueError, match="another order"):
        dh.hdbscan("hive", sample_weight=frame.n, **options)


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_lazy_answer_refuses_a_rewritten_input(suffix):
    write(PLACES, path := f"new.{suffix}")
    result = dh.hdbscan(PLACES)
    lazy = result.hclust.predict(path, fitted=PLACES).labels
    np.testing.assert_array_equal(lazy, result.labels)
    write(PLACES[::-1].reset_index(drop=True), path)
    with pytest.raises(ValueError, match="rewritten"):
        lazy.compute()


def test_a_result_is_not_saved_inside_its_input():
    write(PLACES, "parts/a.parquet")
    result = dh.hdbscan("parts")
    for each in (result, result.compute(), result.hclust.select()):
        with pytest.raises(ValueError, match="inside the input"):
            each.hclust.save("parts/out.zarr")


@pytest.fixture
def web(tmp_path):
    """A server that sends only whole files, and only to requests with its signature."""

    class Signed(http.server.SimpleHTTPRequestHandler):
        def send_head(self):
            return super().send_head() if "sig=a-secret" in self.path else self.send_error(403)

        def log_message(self, *_):
            pass

    handler = functools.partial(Signed, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize("suffix", ["csv", "parquet", "nc", "zarr"])
def test_urls_with_a_query(web, suffix):
    write(PLACES, f"t.{suffix}")
    assert_reads(f"{web}/t.{suffix}?download=1&sig=a-secret")
    for url in (f"{web}/t.{suffix}?sig=b-secret", f"{web}/absent.{suffix}?sig=a-secret"):
        with pytest.raises(OSError, match=r"127\.0\.0\.1") as refusal:
            read(url)
        assert "-secret" not in "".join(traceback.format_exception(refusal.value))


def test_a_file_that_a_server_withholds_is_not_absent(web):
    write(PLACES, "t.csv")
    with pytest.raises(PermissionError, match="403"):
        read(f"{web}/t.csv?sig=another")


def test_a_web_server_gets_no_credentials_of_the_store(web, vault):
    write(PLACES, "t.csv")
    for options in ({"token": "1234"}, {"vault": {"token": "1234"}}):
        result = dh.hdbscan(
            f"{web}/t.csv?sig=a-secret", store=vault, storage_options=options, overwrite=True
        )
        np.testing.assert_array_equal(result.labels, dh.hdbscan(PLACES).labels)


@pytest.mark.parametrize(
    ("shape", "chunks", "message"),
    [
        ((10**13, 3), (1000, 3), "rows, and the limit"),
        ((1000, 10**9), (1000, 10**5), "features, and the limit"),
        ((10**9, 3), (10**9, 3), "chunk of .* and the limit"),
        ((10**9, 3), (10, 3), "chunks, and the limit"),
    ],
)
def test_declared_shapes_past_a_limit(shape, chunks, message):
    zarr.create_array("a.zarr", shape=shape, chunks=chunks, dtype="f8")
    with pytest.raises(ValueError, match=message):
        read("a.zarr")


def test_a_chunk_larger_than_the_memory_limit_is_not_read():
    zarr.create_array("a.zarr", shape=(10**8, 2), chunks=(10**8, 2), dtype="f8", fill_value=np.nan)
    with pytest.raises(MemoryError, match="largest chunk"):
        dh.hdbscan("a.zarr", memory_limit="100MB")


def test_a_huge_variable_that_is_not_used_does_no_harm():
    with h5py.File("a.nc", "w") as file:
        file.create_dataset("huge", (10**13, 3), "f8", chunks=(1000, 3))
        file["v"] = ROWS[:, 0]
    assert_reads("a.nc", ROWS[:, :1], columns="v")
    with pytest.raises(ValueError, match="the limit"):
        read("a.nc", columns="huge", feature_dim=1)
