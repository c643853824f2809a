"""A save harms nothing of the user's, and neither a failed request nor a wild store misleads."""

import contextlib
import json
import shutil
import stat

import fsspec
import h5netcdf
import numpy as np
import pytest
import xarray as xr
import zarr
from fsspec.implementations.memory import MemoryFileSystem

from dask_hclust import StoreError, open_result
from dask_hclust.fit.run import Checkpoint
from dask_hclust.store import catalog, check_target
from dask_hclust.store.location import locate
from tests.store.samples import save
from tests.store.test_faults import during_a_save, number_in, numbered

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Object at")
MINE = xr.Dataset({"checked": ("point", np.arange(100))})
ADDITIONS = {
    "r.zarr, a variable": lambda path: MINE.to_zarr(path, mode="a"),
    "r.zarr, a group": lambda path: MINE.to_zarr(path, group="checked", mode="a"),
    "r.zarr, a copy": lambda path: shutil.copytree(path / "labels", path / "checked"),
    "r.zarr, a file in an array": lambda path: (path / "labels" / "checked").touch(),
    "r.nc, a variable": lambda path: MINE.to_netcdf(path, mode="a", engine="h5netcdf"),
    "r.nc, a group": lambda path: MINE.to_netcdf(path, "a", group="checked", engine="h5netcdf"),
}


@pytest.mark.parametrize("case", ADDITIONS)
def test_what_a_user_added_stops_a_save_by_name(tmp_path, case):
    save(numbered(1), path := tmp_path / case.partition(",")[0])
    ADDITIONS[case](path)
    with pytest.raises(FileExistsError, match="checked', which is no part"):
        check_target(path, overwrite=True, source=None)
    with pytest.raises(FileExistsError, match="checked', which is no part"):
        save(numbered(2), path, overwrite=True)
    assert number_in(path) == 1


def test_a_coordinate_that_was_added_for_a_bare_dimension_counts(tmp_path):
    save(numbered(1), path := tmp_path / "r.nc")
    with h5netcdf.File(path, "a") as file:
        file.create_variable("point", ("point",), data=np.arange(100))
    with pytest.raises(FileExistsError, match="'point', which is no part"):
        save(numbered(2), path, overwrite=True)


def test_a_result_without_its_manifest_is_replaced_only_on_request(tmp_path):
    save(numbered(1), tmp_path)
    next(tmp_path.glob("*/result-*.json")).unlink()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        save(numbered(2), tmp_path)
    save(numbered(2), tmp_path, overwrite=True)
    assert set(xr.open_zarr(tmp_path, consolidated=False)) == {"labels", "only_2"}


def readable_by_others(folder):
    def is_open(path):
        return path == folder or (path.stat().st_mode & 0o005 and is_open(path.parent))

    return [path for path in folder.rglob("*") if path.is_file() and is_open(path)]


@pytest.mark.parametrize("name", ["r.zarr", "r.nc"])
def test_private_files_stay_private_all_the_way(tmp_path, name):
    save(numbered(1), path := tmp_path / name)
    for file in filter(lambda file: file.is_file(), tmp_path.rglob("*")):
        file.chmod(0o640)
    seen = []
    Checkpoint(path, {}).save("tree", {"weights": np.arange(3.0)})
    slow = during_a_save(lambda: seen.extend(readable_by_others(tmp_path)))
    save(slow, path, overwrite=True)
    modes = {stat.S_IMODE(file.stat().st_mode) for file in tmp_path.rglob("*") if file.is_file()}
    assert (seen, number_in(path)) == ([], 2)
    assert modes <= {0o640, 0o600}


@pytest.mark.slow
def test_a_private_file_stays_private_over_sftp(sftp_url):
    save(numbered(1), url := f"{sftp_url}/private.nc")
    fs, path = fsspec.url_to_fs(url)
    fs.ftp.chmod(path, 0o600)
    save(numbered(2), url, overwrite=True)
    assert not fs.ftp.stat(path).st_mode & 0o077


@pytest.mark.parametrize("name", ["r.zarr", "r.nc"])
def test_no_failed_look_is_taken_for_absence(tmp_path, monkeypatch, name):
    """Each look fails in turn. A save then raises, or does all that it should."""
    url, looks, moment = f"memory://ann:made-up@{tmp_path.name}/{name}", 0, 0

    def failing(look):
        def attempt(self, path, *more, **options):
            nonlocal looks
            if (looks := looks + 1) == moment:
                raise ConnectionError(f"No answer for {path}")
            return look(self, path, *more, **options)

        return attempt

    save(numbered(1), url)
    for method in ("info", "ls", "cat_file"):
        monkeypatch.setattr(MemoryFileSystem, method, failing(getattr(MemoryFileSystem, method)))
    for at in range(1, 25):
        for call in (open_result, lambda url: save(numbered(2), url)):
            looks, moment = 0, at
            with contextlib.suppress(FileExistsError):
                try:
                    assert call(url).attrs["number"] == 1
                except ConnectionError as error:
                    assert "made-up" not in str(error)  # noqa: PT017
    moment = 0
    assert number_in(url) == 1


@pytest.fixture
def denied(s3_bucket, monkeypatch):
    """Rules (operation, key or prefix) -> whether S3 denies that request."""
    from s3fs import S3FileSystem

    rules, call, list_folder = [], S3FileSystem._call_s3, S3FileSystem._lsdir

    def check(operation, key):
        if any(rule(operation, key) for rule in rules):
            raise PermissionError("Forbidden")

    async def guarded(self, operation, *more, **request):
        check(operation, request.get("Key", request.get("Prefix", "")))
        return await call(self, operation, *more, **request)

    async def guarded_listing(self, path, *more, **options):
        check("list_objects_v2", f"{path}/".partition("/")[2])
        return await list_folder(self, path, *more, **options)

    monkeypatch.setattr(S3FileSystem, "_call_s3", guarded)
    monkeypatch.setattr(S3FileSystem, "_lsdir", guarded_listing)
    return rules


@pytest.mark.slow
def test_a_file_that_s3_withholds_is_not_absent(s3_bucket, denied):
    save(numbered(1), url := f"{s3_bucket}/withheld.nc")
    denied.append(lambda operation, key: operation == "head_object" and key.endswith(".nc"))
    with pytest.raises(PermissionError):
        save(numbered(2), url, overwrite=True)
    denied.clear()
    assert (number_in(url), locate(url).keys_under()) == (1, set())


@pytest.mark.slow
@pytest.mark.parametrize("key", ["team-a", "team-b/r.zarr", "team-c/r.nc"])
def test_credentials_for_one_prefix_save_and_open(s3_bucket, denied, key):
    denied.append(lambda _, asked: not asked.startswith(key.partition("/")[0] + "/"))
    for number in (1, 2):
        save(numbered(number), f"{s3_bucket}/{key}", overwrite=True)
        assert number_in(f"{s3_bucket}/{key}") == number


@pytest.mark.parametrize(
    ("shape", "chunks", "error", "cause"),
    [
        ([10**13], [64], StoreError, "declares the shape"),
        ([10**13, 0], [1, 1], StoreError, "declares the shape"),
        ([10**13], [10**13], MemoryError, "needs about"),
        ([100], [0], StoreError, "damaged"),
    ],
)
def test_a_wild_manifest_is_refused_in_words(tmp_path, shape, chunks, error, cause):
    save(numbered(1), tmp_path)
    (file,) = tmp_path.glob("*/result-*.json")
    manifest = catalog.unseal(locate(tmp_path), file.read_bytes())
    manifest["arrays"]["labels"] |= {"shape": shape, "chunks": chunks}
    file.write_bytes(catalog.seal(manifest))
    with pytest.raises(error, match=cause):
        open_result(tmp_path)


def test_deeply_nested_metadata_is_damage(tmp_path):
    save(numbered(1), tmp_path)
    for file in (tmp_path / "zarr.json", *tmp_path.glob("*/result-*.json")):
        file.write_text(json.dumps({"a": 0}).replace("0", "[" * 10**5 + "]" * 10**5))
    with pytest.raises(StoreError, match="damaged"):
        open_result(tmp_path)


def test_a_copy_of_a_huge_shape_is_refused_in_words(tmp_path):
    group = zarr.create_group(tmp_path, attributes={"format_version": 2, "method": "hdbscan"})
    group.create_array("labels", shape=(10**13,), chunks=(64,), dtype="i4", dimension_names=["x"])
    with pytest.raises(StoreError, match="past the limit"):
        open_result(tmp_path)
