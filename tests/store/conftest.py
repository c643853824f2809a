import fsspec
import pytest

from dask_hclust.store import datasets
from tests.store import sftp_server


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(datasets, "CHUNK_ELEMENTS", 64)


@pytest.fixture(scope="session")
def sftp_url(tmp_path_factory):
    with (
        sftp_server.serving(tmp_path_factory.mktemp("sftp")) as port,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setitem(fsspec.config.conf, "sftp", {"allow_agent": False, "look_for_keys": False})
        yield f"sftp://user:{sftp_server.PASSWORD}@127.0.0.1:{port}"
