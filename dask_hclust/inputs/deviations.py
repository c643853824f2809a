"""Each feature's standard deviation over the usable rows, in one pass.

The rows are summed in runs of a fixed length, so the bits are the same for any chunks.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import dask
import numpy as np

from dask_hclust.blocks.chunks import BLOCK_VALUES, unique_name
from dask_hclust.inputs.points import Points, counted
from dask_hclust.inputs.weights import require_one_each
from dask_hclust.metrics import Metric


class _Moments(NamedTuple):
    """Of one run, or by run. The features lie along the first axis."""

    weight: Any
    mean: np.ndarray
    deviation: np.ndarray


def standard_deviations(points: Points, metric: Metric) -> np.ndarray:
    """Over n, not n - 1, so that a weight of 2 is two equal rows.

    Latitude and longitude both get that of the place, in metres along one direction.
    """
    matrix = counted(points.matrix) if points.sparse is None else points.sparse
    n_rows, weights = matrix.shape[0], points.weights
    require_one_each(weights, n_rows)
    step = max(BLOCK_VALUES // 4 // matrix.shape[1], 1)
    starts, of_run = range(0, n_rows, step), partial(_of_run, metric)
    measure = dask.delayed(of_run, name=unique_name("deviations")) if points.lazy else of_run

    def runs(array: Any) -> Any:
        if array is None:
            return [None] * len(starts)
        if dask.is_dask_collection(array) and n_rows:
            return array.rechunk({0: step}, method="tasks").to_delayed(False).ravel()
        return (array[start : start + step] for start in starts)

    found = list(map(measure, runs(matrix), runs(weights), starts))
    if not (found := list(filter(None, dask.compute(*found) if points.lazy else found))):
        return np.zeros(matrix.shape[1])  # the fit says why there are no rows
    deviation = _pooled(_Moments(*(np.stack(each, -1) for each in zip(*found, strict=True))))[2]
    if not metric.spherical:
        return deviation
    return np.r_[[np.sqrt(np.square(deviation[:3]).sum() / 2)] * 2, deviation[3:]]


def _of_run(metric: Metric, block: Any, weights: np.ndarray | None, first: int) -> _Moments | None:
    block = block.toarray() if hasattr(block, "toarray") else block
    values = np.ma.filled(block.astype(np.float64), np.nan)
    weights = np.ones(len(values)) if weights is None else weights
    usable = np.isfinite(values).all(axis=1) & (weights > 0)
    if metric.keeps_zeros:  # then no divisor changes which rows it cannot measure
        usable[metric.undefined_rows(values)] = False
    if not len(rows := np.flatnonzero(usable)):
        return None
    values = metric.embed(values[rows], (first + rows).item) if metric.spherical else values[rows]
    return _pooled(_Moments(weights[rows], np.ascontiguousarray(values.T), np.zeros((1, 1))))


def _pooled(parts: _Moments) -> _Moments:
    total = parts.weight.sum()
    shares, first = parts.weight / total, parts.mean[:, :1]
    gaps = parts.mean - first  # so that a constant has no deviation at all
    shift = (gaps * shares).sum(axis=1, keepdims=True)
    gaps -= shift
    # In units of the widest gap, no square overflows or vanishes.
    unit = np.maximum(np.abs(gaps), parts.deviation).max(axis=1, keepdims=True)
    unit[unit == 0] = 1
    squares = np.square(gaps / unit) + np.square(parts.deviation / unit)
    deviation = unit[:, 0] * np.sqrt((squares * shares).sum(axis=1))
    return _Moments(total, (first + shift)[:, 0], deviation)
