"""Working on blocks in threads, and presenting them to Dask."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from dask_hclust.blocks.chunks import Region

if TYPE_CHECKING:
    import dask.array as da

T = TypeVar("T")

# These wait on a disk or a network as much as they compute, so the core count is no guide.
IO_THREADS = 8
_SECONDS_TO_SETTLE = 0.5


def run_in_threads(jobs: Iterable[Callable[[], T]]) -> list[T]:
    """The jobs' results in order. Jobs are drawn as threads come free, which bounds memory."""
    pool = ThreadPoolExecutor(IO_THREADS, thread_name_prefix="hclust-store")
    futures: list[Future[T]] = []
    try:
        for job in jobs:
            if len(futures) >= 2 * IO_THREADS:
                futures[-2 * IO_THREADS].result()
            futures.append(pool.submit(job))
        results = [future.result() for future in futures]
    except KeyboardInterrupt:
        # A stalled upload must not hold up Ctrl-C.
        pool.shutdown(wait=False, cancel_futures=True)
        wait([future for future in futures if future.running()], timeout=_SECONDS_TO_SETTLE)
        raise
    except BaseException:
        pool.shutdown(cancel_futures=True)
        raise
    pool.shutdown()
    return results


class BlockSource:
    """An array that is read by region. It has no `copy`, so Dask neither copies nor embeds it."""

    def __init__(self, shape: Sequence[int], dtype: np.dtype) -> None:
        self.shape = tuple(shape)
        self.ndim = len(self.shape)
        self.dtype = dtype
        self.token = uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self.token

    def read(self, region: Region) -> np.ndarray:
        raise NotImplementedError

    def to_dask(self, chunks: Sequence[int | tuple[int, ...]]) -> da.Array:
        import dask.array as da

        # A getter of our own also stops Dask from fusing later slices into the regions asked for.
        return da.from_array(
            self,
            chunks=tuple(chunks),
            name=f"hclust-result-{self.token}",
            getitem=_read_region,
            meta=np.empty((0,) * self.ndim, self.dtype),
        )


def _read_region(source: BlockSource, region: Region) -> np.ndarray:
    return source.read(region)
