"""`predict` and `nearest_cluster` where the fitted points are too many for this process."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from dask_hclust.blocks.columns import Arrays, Block, Blocks, Columns, kept, release
from dask_hclust.blocks.dask_private import blocks_of
from dask_hclust.blocks.exchange import scatter
from dask_hclust.blocks.runner import keep
from dask_hclust.inputs.checks import Findings, check_block, merge_findings, require_measurable
from dask_hclust.inputs.limits import require_countable
from dask_hclust.inputs.points import Points, counted
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.plan import sample_indices
from dask_hclust.kernels.spatial.rows import UNWEIGHTED, Rows, join_rows
from dask_hclust.kernels.spatial.tree import Tree
from dask_hclust.metrics import Metric
from dask_hclust.metrics.apart import Apart
from dask_hclust.query.answers import answer_all
from dask_hclust.query.fitted import (
    Question,
    axes_of,
    chosen_rows,
    fitted_counts,
    members_of,
    open_points,
)
from dask_hclust.query.models import Kind, Rules
from dask_hclust.result.backing import backed_like, is_lazy, with_chunks
from dask_hclust.result.build import as_arrays, make_answer
from dask_hclust.result.read import ResultBlocks, grid_of, in_blocks
from dask_hclust.result.schema import fitted_rows
from dask_hclust.stages import core
from dask_hclust.stages.neighbours import Search, answer_in_cells

_BYTES_PER_ROW, _BYTES_PER_AXIS = 150, 40  # in a job


class _Checked(NamedTuple):
    """A block of points."""

    columns: Any  # the handle of those that are kept
    length: int
    sample: Rows
    findings: Findings
    codes: Block


def answer_by_cells(result: xr.Dataset, question: Question, kind: Kind) -> xr.Dataset:
    """What `answer_all` gives for a model of this kind, which no process holds whole."""
    n_axes = axes_of(result)
    with in_blocks(result, _BYTES_PER_ROW + _BYTES_PER_AXIS * n_axes) as held:
        blocks: list[_Checked] = []

        def load(points: Points, metric: Metric, apart: Apart | None) -> tuple[Points, str]:
            by_row = held.read(*kind.reads(result), *["point_group"] * (apart is not None))
            by_row |= fitted_counts(result, lazily=True)
            if (chosen := chosen_rows(result, lazily=True)) is not None:
                by_row["chosen"] = chosen
            blocks[:] = _read(held, points.matrix, by_row, (metric, apart, kind))
            findings = merge_findings([block.findings for block in blocks])
            return replace(points, grid=grid_of(result)), findings.fingerprint

        points, reader = open_points(result, question, load, lazily=True)
        rules, matrix = kind.rules(result, reader.metric), counted(points.matrix)
        require_countable(len(matrix))
        fitted = [block for block in release(blocks) if block.length]
        new = _read(held, matrix, {}, (rules.metric, None, None)) if fitted and len(matrix) else []
        if not any(block.length for block in new):  # so that any model of the kind would do
            model = kind.build(Pool(), _any_member(held, fitted, n_axes), rules)
            return backed_like(result, answer_all(Pool(), model, points), points.grid)
        require_measurable(merge_findings([block.findings for block in new]), rules.metric)
        grid = points.grid.with_rows(len(matrix))
        arrays = as_arrays(_answers(held, release(fitted), release(new), kind, rules), grid)
    answer = make_answer(grid, arrays, reader.metric.name)
    return answer if points.lazy or is_lazy(result) else answer.compute()


def _any_member(held: ResultBlocks, fitted: list[_Checked], n_axes: int) -> Arrays:
    if not fitted:
        return {"points": np.empty((0, n_axes)), "labels": np.empty(0, np.int32)}
    return held.runner.map(_first_row, [(fitted[0].columns,)])[0]


def _first_row(columns: Arrays) -> Arrays:
    return {name: values[:1].copy() for name, values in columns.items()}


def _answers(
    held: ResultBlocks, fitted: list[_Checked], new: list[_Checked], kind: Kind, rules: Rules
) -> Columns:
    runner, metric = held.runner, rules.metric
    codes = Blocks(runner, [block.codes for block in new])
    n_rows = max(len(codes), fitted_rows(held.result.attrs) or 0)
    whole = core.one_cell(join_rows([block.sample for block in fitted]), metric.norm, n_rows)
    handles, lengths = [own.columns for own in fitted], [own.length for own in release(fitted)]
    dealt = core.deal_rows(runner, handles, lengths, whole, held.longest)
    limit = min(rules.limit, metric.ceiling if isinstance(metric, Apart) else np.inf)
    search = Search(
        max(rules.n_others, 1), limit, _preference, _answer, runner.share((kind, rules))
    )
    handles = [block.columns for block in release(new) if block.length]
    found = answer_in_cells(runner, dealt, handles, search, held.longest)
    rows = found.pop("index")
    return scatter(release(found), rows.release(), codes)


def _read(held: ResultBlocks, matrix: Any, by_row: dict[str, Any], how: Any) -> list[_Checked]:
    bounds = held.bounds(len(matrix)).tolist()
    lengths = tuple(np.diff(bounds).tolist())
    graph, keys = blocks_of(with_chunks(matrix, (lengths, (matrix.shape[1],))))
    columns = {name: held.hold(values).handles for name, values in by_row.items()}
    sampled = sample_indices(len(matrix))
    jobs = [
        (
            TaskRef(keys[at]),
            {name: handles[at] for name, handles in columns.items()},
            (start, stop, matrix.shape[1]),
            sampled[slice(*sampled.searchsorted([start, stop]))],
            *how,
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
    apart: Apart | None,
    kind: Kind | None,
) -> _Checked:
    """Of fitted points, it keeps those that a model of this kind holds."""
    start, stop, n_features = shape
    if len(block) != stop - start:
        raise ValueError(
            f"The points declare {stop - start} rows from row {start}, but gave {len(block)}. "
            "Call compute_chunk_sizes() on them."
        )
    counts, chosen = by_row.pop("counts", None), by_row.pop("chosen", None)
    rows, findings = check_block(
        pool, block, start, counts, metric=metric, n_features=n_features, chosen=chosen
    )
    codes = np.zeros(len(block), np.int8)
    codes[findings.left_out - start] = findings.left_out_labels
    columns = {"points": rows.points, "index": rows.index}
    if kind is not None:
        columns = members_of(rows, by_row, start, apart, kind.holds)
    sample = Rows(columns["points"], columns["index"], UNWEIGHTED).among(sampled)
    findings = findings._replace(
        left_out=findings.left_out[:0].copy(), left_out_labels=codes[:0].copy()
    )
    return _Checked(keep(columns), len(columns["index"]), sample, findings, kept(codes))


def _preference(pool: Pool, members: Arrays, context: tuple[Kind, Rules]) -> np.ndarray:
    kind, rules = context
    return kind.preference(pool, members, rules)


def _answer(pool: Pool, members: Arrays, new: Tree, context: tuple[Kind, Rules]) -> Arrays:
    kind, rules = context
    model = kind.build(pool, members, rules)
    pairs = zip(model.outputs().items(), model.answer(pool, new), strict=True)
    return {name: np.asarray(values, dtype) for (name, (dtype, _)), values in pairs}
