"""The labels and the table of a sweep, a line for each setting."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dask_hclust.blocks.columns import Arrays, Blocks, Columns, each, map_blocks, release
from dask_hclust.blocks.exchange import scatter, take
from dask_hclust.blocks.progress import Phases, warn
from dask_hclust.blocks.runner import Inline, Runner
from dask_hclust.blocks.scheduler import active_client
from dask_hclust.blocks.scratch import require_scratch
from dask_hclust.inputs.points import Grid
from dask_hclust.kernels.hierarchy.scores import (
    Extremes,
    Scoring,
    extremes_of,
    make_scoring,
    relative_validity,
)
from dask_hclust.kernels.labels import NOISE
from dask_hclust.kernels.runtime.arrays import gather
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.system import require_free
from dask_hclust.options import SelectionOptions
from dask_hclust.result.backing import as_lazy, has_local_cluster
from dask_hclust.result.build import ANSWER, as_arrays, make_answer
from dask_hclust.result.schema import attributes_of, claim
from dask_hclust.stages.clusters import find_clusters
from dask_hclust.stages.ordering import Ordering, against_piles, gap_at_piles

_MOST_LAZY_BYTES = 64 << 20  # of labels that are Dask-backed, yet stay in this process
_ALL_LABELS = "Keeping the labels of every setting"
_NO_EDGES = (
    "validity is NaN, as it needs the spanning tree's edges, and this result was fitted with "
    "variables= that leave them out. To get it, add 'mst_edges' to those."
)


class _Line(NamedTuple):
    n_clusters: np.int32
    noise_share: float
    largest_share: float
    validity: float


COLUMNS = _Line._fields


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
        self._grid = claim(grid, {*self._axes, *COLUMNS})
        self._shape = tuple(map(len, self._axes.values()))
        n_bytes = 4 * math.prod(self._shape) * math.prod(grid.shape or ())
        most = min(room // 4, _MOST_LAZY_BYTES) if is_lazy else room // 4
        self._to_files = n_bytes > most and (active_client() is None or has_local_cluster())
        self._bytes_held = 0 if self._to_files else n_bytes
        if self._to_files:
            require_scratch(n_bytes, _ALL_LABELS)
        self._lines: list[Any] = [None] * math.prod(self._shape)
        self._labels = self._lines.copy()
        self._n_short = 0
        self._pile_gaps: list[float] = []  # of the lines that have piles

    def add(self, ordering: Ordering, unit: float | None, number: int = 0) -> None:
        """A line for each size, from the tree of one of `min_samples`."""
        runner, plot, others = ordering.rows.runner, ordering.plot, None
        if isinstance(runner, Inline) and not any(self._lines):
            require_free(self._bytes_held, _ALL_LABELS, "or try fewer settings")
        if "predecessor" in ordering.beside:
            others = map_blocks(_other_ends, ordering.beside["predecessor"], ordering.rows)
        for at, step in enumerate(self._steps, number * len(self._steps)):
            clusters = find_clusters(plot, step.rule(unit))
            scoring = runner.share(make_scoring(clusters.nodes, clusters.selection))
            labels = map_blocks(_label, release(clusters.leavers), scoring)
            by_row = scatter({"labels": labels}, plot.ordering, plot.codes)
            chosen, sizes = clusters.selection.chosen, clusters.selection.sizes
            if np.isinf(clusters.nodes["stability"][chosen]).any():
                columns = (clusters.nodes[name] for name in ("stability", "last", "birth"))
                self._pile_gaps.append(gap_at_piles(*columns))
            if step.n_clusters:
                self._n_short += bool((clusters.selection.counts != step.n_clusters).any())
            self._lines[at] = _Line(
                np.int32(len(sizes)),
                (plot.total - int(sizes.sum())) / plot.total,
                int(sizes.max(initial=0)) / plot.total,
                _validity(ordering, labels, by_row, others, sizes / plot.total),
            )
            self._labels[at] = self._on_grid(by_row["labels"])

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

    def _on_grid(self, labels: Blocks) -> Any:
        if self._to_files and isinstance(labels.runner, Inline):
            (runner := Runner(1, Phases())).use_files(True)
            labels = Blocks.of(runner, labels.handles[0])
        arrays = as_arrays({"labels": labels}, self._grid)
        return make_answer(self._grid, arrays, None)["labels"].data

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
        if gaps := self._pile_gaps:
            warn(
                f"In {len(gaps)} {of_all}, some clusters hold a pile of equal rows, which is "
                f"infinitely dense and so is always selected. {against_piles(min(gaps))}"
            )
        if self._n_short:
            warn(
                f"In {self._n_short} {of_all}, there are fewer clusters than n_clusters={wanted}: "
                "the tree has no more leaves, or several part at the same distance."
            )


def _validity(
    ordering: Ordering, labels: Blocks, by_row: Columns, others: Blocks | None, shares: np.ndarray
) -> float:
    """`labels` are by position, and so are the `others`: the rows at the far ends of the edges."""
    if others is None:
        return math.nan
    if not len(shares):
        return 0.0
    ends = [labels, take(by_row, others)["labels"]]
    parts = each(_extremes, ends, ordering.plot.columns, len(shares))
    return relative_validity([part for block in parts for part in block], shares)


def _extremes(pool: Pool, ends: list[np.ndarray], plot: Arrays, n_clusters: int) -> list[Extremes]:
    parts = extremes_of(pool, ends, plot["bars"], n_clusters)
    if "core" in plot:  # where a row's copies join each other; no other edge of it is lighter
        parts += extremes_of(pool, ends[:1] * 2, plot["core"], n_clusters)
    return parts


def _label(pool: Pool, leavers: Arrays, scoring: Scoring) -> np.ndarray:
    nodes = leavers["leave_node"] + np.int32(1)
    labels = gather(pool, scoring.labels, nodes)
    if scoring.reach.min() < np.inf:
        labels[leavers["leave_distance"] > gather(pool, scoring.reach, nodes)] = NOISE
    return labels


def _other_ends(predecessors: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The start, whose bar is infinite, is its own."""
    return np.where(predecessors < 0, rows, predecessors)
