"""The labels and the table of a sweep, a line for each setting."""

import contextlib
import errno
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dask_hclust.stages.clusters import SpreadPlot, find_clusters
from dask_hclust.blocks.exchange import arranged, scatter, take
from dask_hclust.blocks.spreads import (
    Block,
    Columns,
    Spread,
    hold,
    kept,
    kept_all,
    map_blocks,
    table_of,
)
from dask_hclust.blocks.alerts import warn
from dask_hclust.blocks.progress import Phases
from dask_hclust.blocks.runner import Runner
from dask_hclust.blocks.scheduler import active_client
from dask_hclust.blocks.scratch import free_scratch_bytes, scratch_root
from dask_hclust.kernels.hierarchy.scores import Scoring, make_scoring
from dask_hclust.kernels.hierarchy.validity import Extremes, extremes_of, relative_validity
from dask_hclust.inputs.grid import Grid, free_name
from dask_hclust.options import SelectionOptions
from dask_hclust.result.backing import as_lazy
from dask_hclust.result.build import ANSWER, make_answer, spread_variables
from dask_hclust.result.loading import has_local_cluster
from dask_hclust.result.read import SELECTION_BYTES_PER_ROW
from dask_hclust.result.schema import attributes_of, claim
from dask_hclust.result.workspace import Workspace, open_workspace, read_plot
from dask_hclust.kernels.runtime.arrays import count_from, gather, scatter_into
from dask_hclust.kernels.runtime.codes import NOISE
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.system import readable, require_free

_MOST_LAZY_BYTES = 64 << 20  # of labels that are Dask-backed, yet stay in this process
_SCRATCH_PER_ROW = 40  # bytes at the peak of a selection in blocks
_ALL_LABELS = "Keeping the labels of every setting"
_NO_EDGES = (
    "validity is NaN, as it needs the spanning tree's edges and this result has no mst_edges. The "
    "ordering and the reachability do not tell which points an edge joins. To get it, fit with "
    "variables='all', or with 'mst_edges' among the variables."
)


class _Line(NamedTuple):
    n_clusters: np.int32
    noise_share: float
    largest_share: float
    validity: float


COLUMNS = _Line._fields


class Hierarchy(NamedTuple):
    """All that a sweep needs of one tree."""

    space: Workspace
    plot: SpreadPlot
    parents: Spread | None  # by position: the position at the other end of its bar's edge


@contextlib.contextmanager
def room_to_select(result: xr.Dataset) -> Iterator[Workspace]:
    """The result's workspace, once it is plain that clusters can be selected in it."""
    with open_workspace(result) as space:
        n_rows = result.variables["reachability"].size if "reachability" in result else 0
        if not space.is_large:
            remedy = "or save the result and ask what open_result gives, which works in blocks"
            require_free(n_rows * SELECTION_BYTES_PER_ROW, "Selecting clusters", remedy)
        elif space.runner.folder is not None:
            _require_scratch(n_rows * _SCRATCH_PER_ROW, "Selecting clusters")
        yield space


def _require_scratch(needed: int, subject: str) -> None:
    if needed > (free := free_scratch_bytes()):
        raise OSError(
            errno.ENOSPC,
            f"{subject} needs about {readable(needed)} of scratch disk, and {scratch_root()} has "
            f"{readable(free)} free. Set Dask's 'temporary-directory' to a larger disk.",
        )


def read_hierarchy(space: Workspace) -> Hierarchy:
    plot, runner = read_plot(space), space.runner
    if "mst_edges" not in space.result.variables:
        return Hierarchy(space, plot, None)
    positions = {"": Spread(map_blocks(runner, _positions, plot.ordering))}
    by_row = scatter(runner, positions, plot.ordering, plot.codes.bounds)
    ends = table_of(map_blocks(runner, _ends, space.hold(space.read("mst_edges")["mst_edges"])))
    earlier, later = (take(runner, by_row, ends.pop(end)) for end in ("earlier", "later"))
    parents = scatter(runner, earlier, later[""], plot.ordering.bounds, _parents)
    return Hierarchy(space, plot, parents[""])


class Sweep:
    """Collects the lines of one tree, or of a tree for each of `min_samples`.

    Labels that would take much of the `room` go to scratch files, and so are Dask-backed.
    """

    def __init__(
        self,
        grid: Grid,
        steps: Sequence[SelectionOptions],
        min_samples: Sequence[int] | None,
        is_lazy: bool,
        room: int,
    ) -> None:
        self._steps, self._is_lazy = steps, is_lazy
        self._axes = {} if min_samples is None else {"min_samples": list(min_samples)}
        self._axes["min_cluster_size"] = [step.min_cluster_size for step in steps]
        self._grid = _without(claim(grid), {*self._axes, *COLUMNS})
        self._shape = tuple(map(len, self._axes.values()))
        n_bytes = 4 * math.prod(self._shape) * math.prod(grid.shape or ())
        most = min(room // 4, _MOST_LAZY_BYTES) if is_lazy else room // 4
        self._to_files = n_bytes > most and (active_client() is None or has_local_cluster())
        self.bytes_held = 0 if self._to_files else n_bytes
        if self._to_files:
            _require_scratch(n_bytes, _ALL_LABELS)
        self._lines: list[Any] = [None] * math.prod(self._shape)
        self._labels = self._lines.copy()
        self._n_with_piles = self._n_short = 0

    def add(self, hierarchy: Hierarchy, number: int = 0) -> None:
        """A line for each size, from the tree of one of `min_samples`."""
        space, plot, _ = hierarchy
        if not (space.is_large or number):
            require_free(self.bytes_held, _ALL_LABELS, "or try fewer settings")
        for at, step in enumerate(self._steps, number * len(self._steps)):
            clusters = find_clusters(space.runner, plot, step.rule(space.unit))
            scoring = space.runner.share(make_scoring(clusters.nodes, clusters.selection))
            labels = Spread(map_blocks(space.runner, _label, clusters.leavers, scoring))
            clusters.leavers.clear()
            chosen, sizes = clusters.selection.chosen, clusters.selection.sizes
            self._n_with_piles += bool(np.isinf(clusters.nodes["stability"][chosen]).any())
            if step.n_clusters:
                self._n_short += bool((clusters.selection.counts != step.n_clusters).any())
            self._lines[at] = _Line(
                np.int32(len(sizes)),
                (plot.total - int(sizes.sum())) / plot.total,
                int(sizes.max(initial=0)) / plot.total,
                _validity(hierarchy, labels, sizes / plot.total),
            )
            self._labels[at] = self._on_grid(space, plot, labels)

    def dataset(self, attributes: Mapping[str, Any]) -> xr.Dataset:
        grid, dims = self._grid, tuple(self._axes)
        labels = (*dims, *grid.dims), self._stacked(), attributes_of("labels", None), ANSWER
        swept = xr.Dataset({"labels": labels}, grid.coords)
        if self._is_lazy:
            swept = as_lazy(swept, grid, through_files=has_local_cluster())
        # The table stays in memory, so that it shows when the dataset is printed.
        for name, column in zip(COLUMNS, zip(*self._lines, strict=True), strict=True):
            swept[name] = dims, np.reshape(column, self._shape), attributes_of(name, None)
        self._warn(swept)
        shared = self._steps[0].attributes()
        del shared["min_cluster_size"]
        return swept.assign_coords(self._axes).assign_attrs({**attributes, **shared})

    def _on_grid(self, space: Workspace, plot: SpreadPlot, labels: Spread) -> Any:
        runner, grid = space.runner, self._grid
        if space.is_large:
            flat = space.arrays(scatter(runner, {"labels": labels}, plot.ordering, plot.codes))
        else:  # in one block, which needs no exchange
            [by_row] = map_blocks(runner, _by_row, labels, plot.ordering, plot.codes)
            flat = {"labels": by_row}
            if self._to_files:
                (runner := Runner(1, Phases(), runner.token)).use_files(True)
                filed = hold(runner, by_row, plot.codes.bounds)
                flat = spread_variables(runner, {"labels": filed}, grid)
        return make_answer(grid, flat, None)["labels"].data

    def _stacked(self) -> Any:
        lines, length = self._labels, self._shape[-1]
        if not all(isinstance(line, np.ndarray) for line in lines):
            trees = [np.stack(lines[at : at + length]) for at in range(0, len(lines), length)]
            return np.stack(trees) if len(self._shape) > 1 else trees[0]
        stacked = np.empty((*self._shape, *lines[0].shape), np.int32)
        for place in np.ndindex(self._shape):  # each line goes as soon as it is copied
            stacked[place] = lines.pop(0)
        return stacked

    def _warn(self, swept: xr.Dataset) -> None:
        """Once for all the lines."""
        of_all, wanted = f"of the {len(self._lines)} settings", self._steps[0].n_clusters
        if swept["validity"].isnull().any():
            swept["validity"].attrs["comment"] = _NO_EDGES
            warn(_NO_EDGES)
        if self._n_with_piles:
            warn(
                f"In {self._n_with_piles} {of_all}, some clusters hold a pile of equal rows, which "
                "is infinitely dense and so is always selected. If the piles come from rounding "
                "or repeated records, set resolution to the precision of the data."
            )
        if self._n_short:
            warn(
                f"In {self._n_short} {of_all}, there are fewer clusters than n_clusters={wanted}: "
                "the tree has no more leaves, or several part at the same distance."
            )


def _without(grid: Grid, names: set[str]) -> Grid:
    """The grid with a prefix to those of its names that the sweep uses itself."""
    taken = {*grid.dims, *grid.coords}
    free = {name: free_name(name, taken) for name in taken & names}
    coords = xr.Dataset(coords=grid.coords)
    coords = coords.rename({name: free[name] for name in free if name in grid.coords})
    return replace(grid, dims=tuple(free.get(dim, dim) for dim in grid.dims), coords=coords.coords)


def _validity(hierarchy: Hierarchy, labels: Spread, shares: np.ndarray) -> float:
    """`labels` are by position."""
    space, plot, parents = hierarchy
    if parents is None:
        return math.nan
    if not len(shares):
        return 0.0
    ends = [labels, take(space.runner, {"": labels}, parents)[""]]
    parts = map_blocks(space.runner, _extremes, ends, plot.columns, len(shares))
    return relative_validity([part for block in parts for part in block], shares)


def _extremes(
    pool: Pool, _first: int, ends: list[np.ndarray], plot: Columns, n_clusters: int
) -> list[Extremes]:
    parts = extremes_of(pool, ends, plot["bars"], n_clusters)
    if "core" in plot:  # where a row's copies join each other; no other edge of it is lighter
        parts += extremes_of(pool, ends[:1] * 2, plot["core"], n_clusters)
    return parts


def _label(pool: Pool, _first: int, leavers: Columns, scoring: Scoring) -> Block:
    nodes = leavers["leave_node"] + np.int32(1)
    labels = gather(pool, scoring.labels, nodes)
    if scoring.reach.min() < np.inf:
        labels[leavers["leave_distance"] > gather(pool, scoring.reach, nodes)] = NOISE
    return kept(labels)


def _by_row(
    pool: Pool, _first: int, labels: np.ndarray, ordering: np.ndarray, codes: np.ndarray
) -> np.ndarray:
    scatter_into(pool, labels, ordering, by_row := codes.astype(np.int32))
    return by_row


def _positions(pool: Pool, first: int, ordering: np.ndarray) -> Block:
    return kept(count_from(pool, first, len(ordering)))


def _ends(_pool: Pool, _first: int, edges: np.ndarray) -> dict[str, Block]:
    return kept_all({"earlier": edges[:, 0].copy(), "later": edges[:, 1].copy()})


def _parents(pool: Pool, columns: Columns, place: np.ndarray) -> Columns:
    """The first position, whose bar is infinite, is its own."""
    return {"": np.maximum(arranged(pool, columns, place)[""], 0)}
