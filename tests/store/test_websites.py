"""A result opens from a web server, with or without listings, and with a signed URL."""

import functools
import http.server
import io
import shutil
import threading
import traceback
from pathlib import Path

import numpy as np
import pytest

from dask_hclust import StoreError, open_result
from tests.store.samples import assert_same, make_result, save

QUERY = "?v=1&sig=made%2Bup"
RELEASED = Path(__file__).parent


class Files(http.server.SimpleHTTPRequestHandler):
    def send_head(self):
        if not self.path.endswith(QUERY):
            return self.send_error(403)
        if self.server.failing and self.server.failing in self.path:
            return self.send_error(503)
        if self.server.of_folders == 403 and (span := self.headers["Range"]):
            first, last = map(int, span.removeprefix("bytes=").split("-"))
            whole = Path(self.translate_path(self.path)).read_bytes()
            self.send_response(206)
            self.send_header("Content-Range", f"bytes {first}-{last}/{len(whole)}")
            self.end_headers()
            return io.BytesIO(whole[first : last + 1])
        return super().send_head()

    def list_directory(self, path):
        status = self.server.of_folders
        return super().list_directory(path) if status == 200 else self.send_error(status)

    def log_message(self, *_):
        pass


@pytest.fixture(params=[200, 403, 404])
def site(request, tmp_path):
    """Its parameter is how it answers for a folder. Only the one with 403 sends byte ranges."""
    handler = functools.partial(Files, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.of_folders, server.failing = request.param, None
        server.url = lambda name: f"http://127.0.0.1:{server.server_port}/{name}{QUERY}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("name", ["my result.zarr", "r.nc", "copy"])
def test_it_comes_back_identical(site, tmp_path, name):
    result = make_result()
    result.to_zarr(tmp_path / name) if name == "copy" else save(result, tmp_path / name)
    assert_same(open_result(site.url(name)), result)


@pytest.mark.parametrize("name", ["format_1.zarr", "format_2.zarr", "format_2.nc"])
def test_stores_of_the_releases(site, tmp_path, name):
    (shutil.copytree if name.endswith("zarr") else shutil.copy)(RELEASED / name, tmp_path / name)
    if name == "format_1.zarr" and site.of_folders != 200:
        with pytest.raises(StoreError, match="lists folders"):
            open_result(site.url(name))
        return
    opened, local = open_result(site.url(name)), open_result(RELEASED / name)
    assert opened.attrs.keys() <= local.attrs.keys()
    for variable in local.data_vars:
        np.testing.assert_array_equal(opened[variable], local[variable])
    if name == "format_2.zarr":
        (tmp_path / name / "labels/c.0").unlink()
        with pytest.raises(StoreError, match="lost"):
            open_result(site.url(name)).labels.compute()


@pytest.mark.parametrize(
    ("name", "failing"), [("r.zarr", "result-"), ("r.zarr", "c.0"), ("r.nc", "r.nc")]
)
def test_a_failed_request_is_named_without_the_signature(site, tmp_path, name, failing):
    save(make_result(), tmp_path / name)
    site.failing = failing
    with pytest.raises(ConnectionError, match="503") as caught:
        open_result(site.url(name)).compute()
    assert "made" not in "".join(traceback.format_exception(caught.value))


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_failed_request_for_a_copy_shows_no_signature(site, tmp_path):
    make_result().to_zarr(tmp_path / "copy")
    opened, site.failing = open_result(site.url("copy")), "scores/c"
    with pytest.raises(Exception, match="503") as caught:
        opened.compute()
    assert "made" not in "".join([*traceback.format_exception(caught.value), str(opened.encoding)])


def test_nothing_is_there_and_nothing_can_be_saved(site):
    for name in ("absent.zarr", "absent.nc"):
        with pytest.raises(FileNotFoundError, match="no result"):
            open_result(site.url(name))
        with pytest.raises(PermissionError, match="only read over HTTP"):
            save(make_result(), site.url(name))
