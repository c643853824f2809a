"""One pass over a result's rows and the fitted points, for all that is summed by cluster."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import dask.threaded
import numpy as np
from dask.task_spec import Task, TaskRef

from dask_hclust.blocks.chunks import BLOCK_VALUES, Region, even_chunks, unique_name
from dask_hclust.blocks.dask_private import array_from_tasks, block_keys
from dask_hclust.blocks.scheduler import local_threads
from dask_hclust.inputs.checks import digest_of_rows
from dask_hclust.query.aggregates import Members, Partial, tables_of
from dask_hclust.query.centres import Extents, Geometry, first_least, runs_of
from dask_hclust.query.footprints import Plane
from dask_hclust.result.backing import (
    finish_folds,
    has_local_cluster,
    is_dask,
    start_fold,
    with_chunks,
)

VALUES_AT_ONCE = BLOCK_VALUES // 4


class RowValues(NamedTuple):
    """By row, in NumPy or Dask arrays. All but the labels may be None."""

    labels: Any
    weights: Any
    strength: Any  # a further weight, for the centres alone
    sparseness: Any  # least at the densest row
    matrix: Any


_N_VALUES = len(RowValues._fields)


class Further(NamedTuple):
    """What is asked beside the centres and bounds."""

    statistics: Mapping[str, list[str]] = {}  # by column
    plane: Plane | None = None  # of the footprints
    unit: float | None = None  # of the weights


class ClusterSums(NamedTuple):
    """By the labels that occur, ascending."""

    labels: np.ndarray
    size: np.ndarray
    sparseness: np.ndarray
    densest_row: np.ndarray
    tables: list[Extents]
    digest: int  # of the points, as in a fingerprint
    further: dict[Any, Partial]  # by column and table; the footprints' corners go by None

    def joined(self, later: ClusterSums) -> ClusterSums:
        both = [np.concatenate(pair) for pair in zip(self[:4], later[:4], strict=True)]
        order = np.argsort(both[0], kind="stable")
        tables = [one.joined(other) for one, other in zip(self.tables, later.tables, strict=True)]
        digest = (self.digest + later.digest) % 2**64
        further = {key: own.joined(later.further[key]) for key, own in self.further.items()}
        return ClusterSums(*_by_label(*(column[order] for column in both)), tables, digest, further)


def tally(
    columns: RowValues, geometry: Geometry, further: Further, carried: Sequence[Any]
) -> ClusterSums:
    """`carried` are the columns of the statistics.

    The blocks depend on the shape alone, so no chunks or threads change a sum's rounding.
    """
    width = 1 if columns.matrix is None else columns.matrix.shape[1]
    chunks = even_chunks([len(columns.labels)], math.ceil(VALUES_AT_ONCE / width))
    of_block, is_here = (
        partial(_tally_block, geometry, further),
        not any(map(is_dask, [*columns, *carried])),
    )
    if is_here and len(chunks[0]) == 1:
        return start_fold(of_block, ClusterSums.joined, *columns, *carried)
    share = partial(with_chunks, through_files=not is_here and has_local_cluster())
    arrays = [None if column is None else share(column, chunks) for column in columns[:-1]]
    matrix = columns.matrix
    arrays.append(None if matrix is None else _by_row(share(matrix, (*chunks, (width,)))))
    arrays += [(with_chunks if own.dtype.hasobject else share)(own, chunks) for own in carried]
    outcome = start_fold(of_block, ClusterSums.joined, *arrays)
    if is_here:  # so not worth sending to a cluster
        here = partial(dask.threaded.get, num_workers=local_threads())
        return outcome.compute(scheduler=here, optimize_graph=False)
    return finish_folds([outcome])[0]


def _by_row(matrix: Any) -> Any:
    """The same blocks, declared with one axis, as a fold takes only arrays of one shape."""
    name = unique_name("hclust-rows")
    tasks = {
        (name, at): Task((name, at), np.asanyarray, TaskRef(block))
        for at, block in enumerate(block_keys(matrix))
    }
    return array_from_tasks(name, tasks, matrix.chunks[:1], matrix.dtype, [matrix])


def _tally_block(geometry: Geometry, further: Further, region: Region, *blocks: Any) -> ClusterSums:
    block, first = RowValues(*blocks[:_N_VALUES]), region[0].start
    rows = np.flatnonzero(block.labels >= 0)
    # Sorting label and row as one number is far faster than a stable argsort.
    packed = np.sort(block.labels[rows].astype(np.int64) << 32 | rows)
    labels, rows = packed >> 32, packed & 0xFFFFFFFF
    weights = np.ones(len(rows), np.int64) if block.weights is None else block.weights[rows]
    sparseness = np.zeros(len(rows)) if block.sparseness is None else block.sparseness[rows]
    by_label = _by_label(labels, weights, sparseness, first + rows)
    if block.matrix is None:
        return ClusterSums(*by_label, [], 0, {})
    if len(block.matrix) != len(block.labels):
        raise ValueError(
            f"The points declare {len(block.labels)} rows from row {first}, but gave "
            f"{len(block.matrix)}. Call compute_chunk_sizes() on them."
        )
    digest, left_out = digest_of_rows(block.matrix, first)
    if left_out[rows].any():  # not the fitted points, then
        rows, labels, weights = rows[:0], labels[:0], weights[:0]
    values = np.take(np.asarray(block.matrix), rows, axis=0).astype(np.float64, copy=False)
    tables: dict[Any, Partial] = (
        {None: further.plane.corners(labels, values)} if further.plane else {}
    )
    members = Members(labels, first + rows, weights * (further.unit or 1))
    for (name, statistics), own in zip(further.statistics.items(), blocks[_N_VALUES:], strict=True):
        tables |= tables_of(name, statistics, members, own[rows])
    weights = weights * (1.0 if block.strength is None else block.strength[rows])
    return ClusterSums(*by_label, geometry.measure(labels, weights, values), digest, tables)


def _by_label(
    labels: np.ndarray, size: np.ndarray, sparseness: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    starts, densest = runs_of(labels)[0], first_least(labels, sparseness)
    return labels[starts], np.add.reduceat(size, starts), sparseness[densest], rows[densest]
