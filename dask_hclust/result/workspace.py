"""A result's variables in blocks, for questions that follow its ordering.

A result that this process can hold is the case of one block, which all threads work on.
"""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dask_hclust.stages.clusters import SpreadPlot, reachability_of
from dask_hclust.blocks.exchange import scatter, take
from dask_hclust.blocks.sizing import longest_block, task_room
from dask_hclust.blocks.spreads import (
    Block,
    Columns,
    Spread,
    Table,
    even_bounds,
    hold,
    kept,
    kept_all,
    map_blocks,
    table_of,
)
from dask_hclust.blocks.cancel import new_fit
from dask_hclust.blocks.cluster import open_runner
from dask_hclust.blocks.progress import Phases
from dask_hclust.blocks.runner import Runner
from dask_hclust.blocks.scheduler import local_threads
from dask_hclust.kernels.hierarchy.leaving import with_finite_gaps
from dask_hclust.inputs.grid import Grid
from dask_hclust.result.build import spread_variables
from dask_hclust.result.read import as_counts, grid_of, hierarchy_names, is_large, read
from dask_hclust.kernels.runtime.codes import HAS_INFINITY, HAS_NAN
from dask_hclust.kernels.runtime.pool import Pool

_JOB_BYTES_PER_ROW = 120
_BY_POSITION = {"reachability": "bars", "sample_weight": "counts", "core_distances": "core"}


@dataclass(frozen=True)
class Workspace:
    result: xr.Dataset
    runner: Runner
    is_large: bool
    longest: int  # of a block

    @property
    def grid(self) -> Grid:
        return grid_of(self.result)

    @property
    def unit(self) -> float | None:
        """Of the sample weights, if they are fractions."""
        return self.result.attrs.get("weight_unit")

    def read(self, *names: str) -> dict[str, Any]:
        return dict(zip(names, read(self.result, *names, lazily=self.is_large), strict=True))

    def bounds(self, length: int) -> np.ndarray:
        return even_bounds(self.runner, length, self.longest)

    def hold(self, array: Any) -> Spread:
        return hold(self.runner, array, self.bounds(len(array)))

    def by_position(self, ordering: Spread, by_row: Mapping[str, Any]) -> Table:
        return take(self.runner, {name: self.hold(rows) for name, rows in by_row.items()}, ordering)

    def arrays(self, columns: Table) -> dict[str, Any]:
        """Variables for `make_result` or `make_answer`."""
        if self.is_large:
            return spread_variables(self.runner, columns, self.grid)
        return {name: spread.blocks[0].values for name, spread in columns.items()}


@contextlib.contextmanager
def open_workspace(result: xr.Dataset) -> Iterator[Workspace]:
    with new_fit() as token:
        if not is_large(result):
            yield Workspace(result, Runner(local_threads(), Phases(), token, 1), False, 2**40)
            return
        with open_runner(None, Phases(), token) as runner:
            runner.use_files(runner.shares_scratch)
            room = task_room(runner, runner.shares_scratch, None)
            longest = longest_block(room, _JOB_BYTES_PER_ROW)
            longest = min(longest, result.attrs.get("cell_size", longest))
            yield Workspace(result, runner, True, longest)


def read_plot(space: Workspace) -> SpreadPlot:
    """The reachability plot, from which any clusters can be made."""
    runner, arrays = space.runner, space.read(*hierarchy_names(space.result))
    ordering = space.hold(arrays["ordering"])
    by_row = {own: arrays[name] for name, own in _BY_POSITION.items() if name in arrays}
    if "counts" in by_row:
        by_row["counts"] = as_counts(space.result, by_row["counts"])
    columns = space.by_position(ordering, by_row)
    weights, has_gaps = zip(*map_blocks(runner, _survey, columns), strict=True)
    if any(has_gaps):
        columns = table_of(map_blocks(runner, _with_finite_gaps, columns))

    bounds = space.bounds(len(arrays["reachability"]))
    if "infinite_rows" in arrays:
        codes = scatter(runner, {}, space.hold(arrays["infinite_rows"]), bounds, _codes)["codes"]
    else:
        codes = Spread(runner.map(_only_nan, [(length,) for length in np.diff(bounds).tolist()]))
    return SpreadPlot(ordering, columns, sum(weights), codes, "by" in space.result.attrs)


def _survey(_pool: Pool, first: int, columns: Columns) -> tuple[int, bool]:
    """(the block's weight, whether it has an infinite bar between the pieces of a forest)"""
    heights = columns["bars"][0 if first else 1 :]
    if heights.min(initial=0) < 0:
        raise ValueError(
            "Clusters need distances, but this tree has a negative weight. Shift or clip the "
            "weights so that none is negative, and build it again."
        )
    weight = int(columns["counts"].sum()) if "counts" in columns else len(columns["bars"])
    return weight, bool(heights.max(initial=0) == np.inf)


def _with_finite_gaps(_pool: Pool, first: int, columns: Columns) -> dict[str, Block]:
    plot = with_finite_gaps(reachability_of(columns), first)
    return kept_all({name: getattr(plot, name) for name in columns})


def _only_nan(_pool: Pool, length: int) -> Block:
    return kept(np.full(length, HAS_NAN, np.int8))


def _codes(_pool: Pool, _columns: Columns, place: np.ndarray) -> Columns:
    return {"codes": np.where(place < 0, np.int8(HAS_NAN), np.int8(HAS_INFINITY))}
