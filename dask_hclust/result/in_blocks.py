"""A result's variables in blocks, for questions that follow its ordering.

A result that this process can hold is the case of one block, which all threads work on.
"""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dask_hclust.blocks.cluster import open_runner
from dask_hclust.blocks.columns import (
    Arrays,
    Block,
    Blocks,
    Columns,
    each,
    even_bounds,
    kept,
    map_columns,
)
from dask_hclust.blocks.exchange import scatter, take
from dask_hclust.blocks.progress import Phases
from dask_hclust.blocks.runner import Inline, Runner, longest_block, task_room
from dask_hclust.blocks.scheduler import cancelling_on_error, local_pool
from dask_hclust.blocks.scratch import require_scratch
from dask_hclust.inputs.points import Grid
from dask_hclust.kernels.runtime.codes import HAS_INFINITY, HAS_NAN
from dask_hclust.kernels.runtime.system import require_free
from dask_hclust.result.build import as_arrays
from dask_hclust.result.read import (
    SELECTION_BYTES_PER_ROW,
    as_counts,
    grid_of,
    hierarchy_names,
    is_large,
    read,
)
from dask_hclust.stages.ordering import Ordering
from dask_hclust.store.scratch import use_chosen_scratch

_JOB_BYTES_PER_ROW = 120
_SCRATCH_PER_ROW = 40  # bytes at the peak of a selection in blocks
_BY_POSITION = {"reachability": "bars", "sample_weight": "counts", "core_distances": "core"}


@dataclass(frozen=True)
class ResultBlocks:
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

    def hold(self, array: Any) -> Blocks:
        return Blocks.of(self.runner, array, self.bounds(len(array)))

    def by_position(self, ordering: Blocks, by_row: Mapping[str, Any]) -> Columns:
        return take({name: self.hold(rows) for name, rows in by_row.items()}, ordering)

    def arrays(self, columns: Mapping[str, Any]) -> dict[str, Any]:
        """Variables for `make_answer`."""
        return as_arrays(columns, self.grid)


@contextlib.contextmanager
def in_blocks(result: xr.Dataset, bytes_per_row: int | None = None) -> Iterator[ResultBlocks]:
    """With the `bytes_per_row` that a job takes, even a result that this process holds is cut."""
    with cancelling_on_error():
        if not (bytes_per_row or is_large(result)):
            with local_pool() as pool:
                yield ResultBlocks(result, Inline(pool), False, 2**40)
            return
        with open_runner(None, Phases()) as runner:
            use_chosen_scratch(runner)
            runner.use_files(runner.shares_scratch)
            room = task_room(runner, runner.shares_scratch, None)
            longest = longest_block(room, bytes_per_row or _JOB_BYTES_PER_ROW)
            longest = min(longest, result.attrs.get("cell_size", longest))
            yield ResultBlocks(result, runner, True, longest)


@contextlib.contextmanager
def room_to_select(result: xr.Dataset) -> Iterator[ResultBlocks]:
    """The result in blocks, once it is plain that there is room to select clusters."""
    with in_blocks(result) as held:
        n_rows = result.variables["reachability"].size if "reachability" in result else 0
        if not held.is_large:
            remedy = "or save the result and ask what open_result gives, which works in blocks"
            require_free(n_rows * SELECTION_BYTES_PER_ROW, "Selecting clusters", remedy)
        elif held.runner.folder is not None:
            require_scratch(n_rows * _SCRATCH_PER_ROW, "Selecting clusters", held.runner.scratch)
        yield held


def read_ordering(held: ResultBlocks, with_predecessors: bool = False) -> Ordering:
    """From which any clusters can be made; with the predecessors only if the result tells them."""
    runner, arrays = held.runner, held.read(*hierarchy_names(held.result))
    ordering = held.hold(arrays["ordering"])
    by_row = {own: arrays[name] for name, own in _BY_POSITION.items() if name in arrays}
    if "counts" in by_row:
        by_row["counts"] = as_counts(held.result, by_row["counts"])
    columns = held.by_position(ordering, by_row)
    weights, has_gaps = zip(*each(_survey, columns, ordering.starts), strict=True)

    bounds = held.bounds(len(arrays["reachability"]))
    if "infinite_rows" in arrays:
        codes = scatter({}, held.hold(arrays["infinite_rows"]), bounds, _codes)["codes"]
    else:
        codes = Blocks(
            runner, runner.map(_only_nan, [(length,) for length in np.diff(bounds).tolist()])
        )
    beside = {}
    if with_predecessors and {"mst_edges", "predecessor"} & {*held.result.variables}:
        beside = take(_predecessors(held, bounds), ordering)
    grouped = "by" in held.result.attrs
    return Ordering(ordering, columns, codes, sum(weights), any(has_gaps), grouped, beside)


def _predecessors(held: ResultBlocks, bounds: np.ndarray) -> Columns:
    """By row. An edge's second end is the one that the ordering reaches last."""
    if "predecessor" in held.result.variables:
        return {"predecessor": held.hold(held.read("predecessor")["predecessor"])}
    edges = held.hold(held.read("mst_edges")["mst_edges"])
    ends = map_columns(_ends, edges)
    return scatter({"predecessor": ends.pop("predecessor")}, ends.pop("row"), bounds)


def _ends(edges: np.ndarray) -> Arrays:
    return {"predecessor": edges[:, 0].copy(), "row": edges[:, 1].copy()}


def _survey(columns: Arrays, first: int) -> tuple[int, bool]:
    """The block's weight, and whether it has an infinite bar between the pieces of a forest."""
    heights = columns["bars"][0 if first else 1 :]
    if heights.min(initial=0) < 0:
        raise ValueError(
            "Clusters need distances, but this tree has a negative weight. Shift or clip the "
            "weights so that none is negative, and build it again."
        )
    weight = int(columns["counts"].sum()) if "counts" in columns else len(columns["bars"])
    return weight, bool(heights.max(initial=0) == np.inf)


def _only_nan(length: int) -> Block:
    return kept(np.full(length, HAS_NAN, np.int8))


def _codes(_columns: Arrays, place: np.ndarray) -> Arrays:
    return {"codes": np.where(place < 0, np.int8(HAS_NAN), np.int8(HAS_INFINITY))}
