"""What a result records of its variables, to tell later that none has moved or changed."""

import math
import operator
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from dask_hclust.blocks.chunks import Region
from dask_hclust.kernels.runtime.arrays import kernel_ready
from dask_hclust.kernels.runtime.digest import sum_hashes
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.result.folding import finish_folds, is_dask, start_fold


def digests_of(pool: Pool, arrays: Mapping[str, Any]) -> dict[str, str]:
    """They depend on the values in C order, and not on shapes, chunks or dtypes."""
    sums = [
        start_fold(
            partial(_sum_block, Pool() if is_dask(array) else pool, array.shape),
            operator.add,
            array,
        )
        for array in arrays.values()
    ]
    totals = zip(arrays, finish_folds(sums), strict=True)
    return {name: f"{total % 2**64:016x}" for name, total in totals}


def _sum_block(pool: Pool, shape: tuple[int, ...], region: Region, block: np.ndarray) -> int:
    if not block.size:
        return 0
    # The block is lines that are contiguous in the whole array, from the last axis that is cut.
    cut = max((axis for axis, size in enumerate(shape) if block.shape[axis] < size), default=0)
    values = kernel_ready(block, None if block.dtype in (np.int32, np.int64) else np.float64)
    lines = values.reshape(math.prod(block.shape[:cut]), -1)
    corners = np.indices(block.shape[:cut] + (1,) * (block.ndim - cut)).reshape(block.ndim, -1)
    firsts = np.ravel_multi_index(tuple(corners + [[axis.start] for axis in region]), shape)
    total = 0
    for line, first in zip(lines, firsts.tolist(), strict=True):
        total += sum(map(int, pool.run(sum_hashes, len(line), line, first)))
    return total
