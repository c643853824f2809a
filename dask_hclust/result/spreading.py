"""A result's variables in blocks, for questions that follow its ordering.

A result that this process can hold is the case of one block, which all threads work on.
"""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dask_hclust.cells.clusters import SpreadPlot
from dask_hclust.cells.exchange import scatter, take
from dask_hclust.cells.sizing import longest_block, task_room
from dask_hclust.cells.spreads import (
    Block,
    Columns,
    Spread,
    Table,
    even_bounds,
    hold,
    kept,
    map_blocks,
)
from dask_hclust.execution.cancel import new_fit
from dask_hclust.execution.cluster import open_runner
from dask_hclust.execution.progress import Phases
from dask_hclust.execution.runner import Runner
from dask_hclust.execution.scheduler import local_threads
from dask_hclust.inputs.grid import Grid
from dask_hclust.result.building import spread_variables
from dask_hclust.result.reader import grid_of, hierarchy_names, is_large, read
from dask_hclust.runtime.codes import HAS_INFINITY, HAS_NAN
from dask_hclust.runtime.pool import Pool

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
    columns = space.by_position(ordering, by_row)
    total = sum(map_blocks(runner, _checked_weight, columns))

    bounds = space.bounds(len(arrays["reachability"]))
    if "infinite_rows" in arrays:
        codes = scatter(runner, {}, space.hold(arrays["infinite_rows"]), bounds, _codes)["codes"]
    else:
        codes = Spread(runner.map(_only_nan, [(length,) for length in np.diff(bounds).tolist()]))
    return SpreadPlot(ordering, columns, total, codes)


def _checked_weight(_pool: Pool, first: int, columns: Columns) -> int:
    heights = columns["bars"][0 if first else 1 :]
    if heights.min(initial=0) < 0 or heights.max(initial=0) == np.inf:
        raise ValueError(
            "Clusters need distances, but this tree has a negative or infinite weight. Shift or "
            "clip the weights so that all are finite and not negative, and build it again."
        )
    return int(columns["counts"].sum()) if "counts" in columns else len(columns["bars"])


def _only_nan(_pool: Pool, length: int) -> Block:
    return kept(np.full(length, HAS_NAN, np.int8))


def _codes(_pool: Pool, _columns: Columns, place: np.ndarray) -> Columns:
    return {"codes": np.where(place < 0, np.int8(HAS_NAN), np.int8(HAS_INFINITY))}
