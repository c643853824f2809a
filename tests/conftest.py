import fsspec
import pytest
from fsspec.implementations.memory import MemoryFileSystem

from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial import plan


@pytest.fixture
def pool():
    with Pool(3) as pool:
        yield pool


@pytest.fixture
def small_buckets(monkeypatch):
    """A few hundred points then fill many buckets, and so many cells."""
    monkeypatch.setattr(plan, "BUCKET_SIZES", (64, 64))


@pytest.fixture
def short_slices(monkeypatch):
    """Every pass over an array is cut into many slices."""
    slices = Pool.slices

    def short(self, count, shortest=1, longest=37, width=1):
        return slices(self, count, 1, min(max(longest, 1), 37))

    monkeypatch.setattr(Pool, "slices", short)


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


class _Vault(MemoryFileSystem):
    protocol = ("vault",)

    def __init__(self, token=None, **options):
        if token != "1234":
            raise PermissionError("The vault needs its token.")
        super().__init__(**options)

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(str(path).removeprefix("vault://"))


@pytest.fixture
def vault(tmp_path):
    """A folder's URL, on a file system that opens only with storage_options={"token": "1234"}."""
    fsspec.register_implementation("vault", _Vault, clobber=True)
    return f"vault://{tmp_path.name}"
