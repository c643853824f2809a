import fsspec
import pytest

from dask_hclust.store import datasets
from tests.store import sftp_server


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(datasets, "CHUNK_ELEMENTS", 64)


@pytest.fixture(scope="session")
def s3_bucket(tmp_path_factory):
    pytest.importorskip("s3fs")
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    options = {
        "key": "dummy",
        "secret": "dummy",
        "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "client_kwargs": {"region_name": "us-east-1"},
        "config_kwargs": {"proxies": {}},
    }
    nothing = str(tmp_path_factory.mktemp("aws") / "absent")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_CONFIG_FILE", nothing)
        patch.setenv("AWS_SHARED_CREDENTIALS_FILE", nothing)
        patch.delenv("AWS_PROFILE", raising=False)
        patch.setitem(fsspec.config.conf, "s3", options)
        fsspec.filesystem("s3").call_s3("create_bucket", Bucket="results")
        yield "s3://results"
    server.stop()


@pytest.fixture(scope="session")
def sftp_url(tmp_path_factory):
    with (
        sftp_server.serving(tmp_path_factory.mktemp("sftp")) as port,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setitem(fsspec.config.conf, "sftp", {"allow_agent": False, "look_for_keys": False})
        yield f"sftp://user:{sftp_server.PASSWORD}@127.0.0.1:{port}"
