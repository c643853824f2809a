"""`predict` and `nearest_cluster` where the fitted points are too many for this process."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from dask_hclust.blocks.columns import Arrays, Block, Blocks, Columns, kept, release
from dask_hclust.blocks.dask_private import blocks_of
from dask_hclust.blocks.exchange import scatter
from dask_hclust.blocks.runner import keep
from dask_hclust.inputs.checks import (
    Findings,
    check_block,
    merge_findings,
    require_declared,
    require_measurable,
)
from dask_hclust.inputs.limits import require_countable
from dask_hclust.inputs.points import Points, counted
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.plan import UNWEIGHTED, Rows, join_rows, sample_indices
from dask_hclust.kernels.spatial.tree import Tree
from dask_hclust.metrics import Metric
from dask_hclust.metrics.apart import Apart
from dask_hclust.query.answers import answer_all
from dask_hclust.query.fitted import chosen_rows
from dask_hclust.query.models import Model
from dask_hclust.result.backing import backed_like, is_lazy, with_chunks
from dask_hclust.result.build import as_arrays, make_answer
from dask_hclust.result.read import ResultBlocks
from dask_hclust.result.schema import fitted_rows
from dask_hclust.stages import core
from dask_hclust.stages.neighbours import NeighbourRule, answer_in_cells


class _Checked(NamedTuple):
    """A block of points."""

    columns: Any  # the handle of those that are kept
    length: int
    sample: Rows
    findings: Findings
    codes: Block


def read_members(held: ResultBlocks, model: Model, points: Points) -> tuple[int, list[_Checked]]:
    """The digest of the fitted points, and the blocks that have members of the model."""
    by_row = model.read_rows(held.result, lazily=True)
    if (chosen := chosen_rows(held.result, lazily=True)) is not None:
        by_row["chosen"] = chosen
    blocks = _read(held, points.matrix, by_row, model.metric.in_group, model)
    digest = merge_findings([block.findings for block in blocks]).digest
    return digest, [block for block in blocks if block.length]


def answer_by_cells(
    held: ResultBlocks, model: Model, fitted: list[_Checked], points: Points
) -> xr.Dataset:
    """What `answer_all` gives for the model with these members, which it takes out of the list."""
    result, matrix = held.result, counted(points.matrix)
    require_countable(len(matrix))
    new = _read(held, matrix, {}, model.metric, None) if fitted and len(matrix) else []
    if not any(block.length for block in new):  # so that one member would do as well as all
        members: Arrays = {"labels": np.empty(0, np.int32), "points": np.empty((0, 0))}
        members = held.runner.map(_first_row, [(fitted[0].columns,)])[0] if fitted else members
        answer = answer_all(Pool(), model.with_members(Pool(), members), points)
        return backed_like(result, answer, points.grid)
    require_measurable(merge_findings([block.findings for block in new]), model.metric)
    grid = points.grid.with_rows(len(matrix))
    arrays = as_arrays(_answers(held, model, release(fitted), release(new)), grid)
    answer = make_answer(grid, arrays, model.metric.name)
    return answer if points.lazy or is_lazy(result) else answer.compute()


def _first_row(columns: Arrays) -> Arrays:
    return {name: values[:1].copy() for name, values in columns.items()}


def _answers(
    held: ResultBlocks, model: Model, fitted: list[_Checked], new: list[_Checked]
) -> Columns:
    runner, metric = held.runner, model.metric
    codes = Blocks(runner, [block.codes for block in new])
    n_rows = max(len(codes), fitted_rows(held.result.attrs) or 0)
    whole = core.one_cell(join_rows([block.sample for block in fitted]), metric.norm, n_rows)
    handles, lengths = [own.columns for own in fitted], [own.length for own in release(fitted)]
    dealt = core.deal_rows(runner, handles, lengths, whole, held.longest)
    limit = min(model.limit, metric.ceiling if isinstance(metric, Apart) else np.inf)
    rule = NeighbourRule(max(model.n_others, 1), limit, _preference, _answer, runner.share(model))
    handles = [block.columns for block in release(new) if block.length]
    found = answer_in_cells(runner, dealt, handles, rule, held.longest)
    rows = found.pop("index")
    return scatter(release(found), rows.release(), codes)


def _read(
    held: ResultBlocks, matrix: Any, by_row: Arrays, metric: Metric, model: Model | None
) -> list[_Checked]:
    bounds = held.bounds(len(matrix)).tolist()
    lengths = tuple(np.diff(bounds).tolist())
    graph, keys = blocks_of(with_chunks(matrix, (lengths, (matrix.shape[1],))))
    columns = {name: held.hold(values).handles for name, values in by_row.items()}
    sampled = sample_indices(*matrix.shape)
    jobs = [
        (
            TaskRef(keys[at]),
            {name: handles[at] for name, handles in columns.items()},
            (start, stop, matrix.shape[1]),
            sampled[slice(*sampled.searchsorted([start, stop]))],
            metric,
            model,
        )
        for at, (start, stop) in enumerate(itertools.pairwise(bounds))
    ]
    return held.runner.map_graph(_check, jobs, graph)


def _check(
    pool: Pool,
    block: Any,
    by_row: Arrays,
    shape: Sequence[int],
    sampled: np.ndarray,
    metric: Metric,
    model: Model | None,
) -> _Checked:
    """Of new points it keeps the usable ones, and of fitted ones the members of the model."""
    start, stop, n_features = shape
    require_declared(block, stop - start, start)
    counts, chosen = by_row.get("counts"), by_row.pop("chosen", None)
    rows, findings = check_block(
        pool, block, start, counts, metric=metric, n_features=n_features, chosen=chosen
    )
    findings, codes = findings.apart_from_codes(start)
    columns = {"points": rows.points, "index": rows.index}
    if model is not None:
        columns = model.members_among(rows, by_row, start)
    sample = Rows(columns["points"], columns["index"], UNWEIGHTED).among(sampled)
    return _Checked(keep(columns), len(columns["index"]), sample, findings, kept(codes))


def _preference(pool: Pool, members: Arrays, model: Model) -> np.ndarray:
    return model.preference(pool, members)


def _answer(pool: Pool, members: Arrays, new: Tree, model: Model) -> Arrays:
    pairs = zip(
        model.outputs().items(), model.with_members(pool, members).answer(pool, new), strict=True
    )
    return {name: np.asarray(values, dtype) for (name, (dtype, _)), values in pairs}
