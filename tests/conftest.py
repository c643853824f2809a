import pytest

from dask_hclust.runtime.pool import Pool
from dask_hclust.spatial import plan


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

    def short(self, count, shortest=1, longest=37):
        return slices(self, count, 1, min(max(longest, 1), 37))

    monkeypatch.setattr(Pool, "slices", short)
