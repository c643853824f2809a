"""The points in Prim's order, and the variables that follow from that.

A fit, `select` and a sweep all end here, whether the blocks are one in this process or many.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from dask_hclust.blocks.columns import (
    Arrays,
    Blocks,
    Columns,
    each,
    map_blocks,
    map_columns,
    release,
)
from dask_hclust.blocks.exchange import scatter
from dask_hclust.blocks.progress import warn
from dask_hclust.kernels.hierarchy.condense import APART, with_finite_gaps
from dask_hclust.kernels.hierarchy.selection import Selection
from dask_hclust.kernels.labels import HAS_INFINITY
from dask_hclust.kernels.runtime.arrays import index_type
from dask_hclust.options import SelectionOptions
from dask_hclust.stages.clusters import (
    Plot,
    cluster_table,
    find_clusters,
    find_leave_distances,
    node_table,
    reachability_of,
    scores_by_row,
)
from dask_hclust.stages.subtrees import clusters_in_blocks

# With fewer turns than one in so many rows, the whole condensed tree is small beside the skeleton.
_ROWS_PER_TURN = 250


@dataclass
class Ordering:
    rows: Blocks
    columns: Columns  # by position: "bars" and, under sample weights, "counts" and "core"
    codes: Blocks  # by row: the label that it gets if it is not in the ordering
    total: int  # the weight of all its points
    is_forest: bool  # whether bars other than the first may be infinite
    grouped: bool
    beside: Columns = field(default_factory=dict)  # per-point variables, still by position
    variables: dict[str, Any] = field(default_factory=dict)  # those that are finished

    @cached_property
    def plot(self) -> Plot:
        """What clusters are made from."""
        columns = self.columns
        if self.is_forest:
            columns = map_columns(_with_finite_gaps, columns, self.rows.starts)
        return Plot(self.rows, columns, self.total, self.codes, self.grouped)


def variables_of(
    ordering: Ordering,
    wanted: Collection[str],
    selection: SelectionOptions | None,
    unit: float | None,
) -> dict[str, Any]:
    """The wanted variables as blocks, and the tables as arrays. The ordering is then spent."""
    found = ordering.variables | {"ordering": ordering.rows}
    by_row = ordering.beside | {"reachability": ordering.columns["bars"]}
    by_row = {name: by_row[name] for name in by_row if name in wanted}
    ordering.beside.clear()
    if selection is None:
        ordering.columns.clear()
        found |= scatter(release(by_row), ordering.rows, ordering.codes) if by_row else {}
    else:
        found |= _clusters(ordering, selection, unit, wanted, release(by_row))
    if "infinite_rows" in wanted:  # so that a later cut can tell them from rows with a NaN
        infinite = map_blocks(
            _infinite_rows, ordering.codes, ordering.codes.starts, len(ordering.codes)
        )
        found |= {"infinite_rows": infinite} if len(infinite) else {}
    return found


def _clusters(
    ordering: Ordering,
    selection: SelectionOptions,
    unit: float | None,
    wanted: Collection[str],
    more: Columns,
) -> dict[str, Any]:
    """The tables, and by row the wanted scores and `more`."""
    plot, rule, leaving = ordering.plot, selection.rule(unit), None
    # The other options look at all the nodes at once.
    is_divisible = not (ordering.is_forest or plot.grouped or rule.n_clusters or rule.persistence)
    if is_divisible and plot.total >= rule.min_size and len(plot.ordering.blocks) > 1:
        leaving = find_leave_distances(plot, rule.min_size)
        if leaving.n_turns * _ROWS_PER_TURN > len(plot.ordering):
            found, n_piles = clusters_in_blocks(plot, leaving, rule, wanted, release(more))
            if n_piles:
                levels = (
                    found[f"node_{name}"]
                    for name in ("stability", "last_distance", "birth_distance")
                )
                _warn_of_piles(
                    n_piles, len(found["cluster_size"]), min(each(gap_at_piles, *levels))
                )
            return found
    clusters = find_clusters(plot, rule, leaving)
    plot.columns.clear()
    ordering.columns.clear()
    tables = _tables(clusters.nodes, clusters.selection, selection)
    return tables | scores_by_row(plot, clusters, wanted, release(more))


def _with_finite_gaps(columns: Arrays, first: int) -> Arrays:
    plot = with_finite_gaps(reachability_of(columns), first)
    return {name: getattr(plot, name) for name in columns}


def _infinite_rows(codes: np.ndarray, first: int, n_rows: int) -> np.ndarray:
    return (first + np.flatnonzero(codes == HAS_INFINITY)).astype(index_type(n_rows))


def _tables(nodes: np.ndarray, selection: Selection, options: SelectionOptions) -> Arrays:
    if len(nodes) and nodes["last"][0] == APART:  # the root of a forest, which nothing stays in
        nodes = nodes.copy()
        nodes["stability"][0] = 0.0
        for name in ("birth", "split", "last"):
            nodes[name][nodes[name] == APART] = np.inf
    chosen = selection.chosen
    if n_piles := int(np.isinf(nodes["stability"][chosen]).sum()):
        gap = gap_at_piles(nodes["stability"], nodes["last"], nodes["birth"])
        _warn_of_piles(n_piles, len(chosen), gap)
    counts = selection.counts
    if options.n_clusters is not None and (n_odd := np.count_nonzero(counts != options.n_clusters)):
        found = f"There are {len(chosen)} clusters"
        if len(counts) > 1:
            found = f"{n_odd:,} of the groups have another number of clusters"
        warn(
            f"{found}, not n_clusters={options.n_clusters}: the tree has no more leaves, or "
            "several part at the same distance. A lower min_cluster_size gives more leaves."
        )
    return cluster_table(nodes, chosen, selection.sizes) | node_table(nodes, selection.node_label)


def gap_at_piles(stability: np.ndarray, last: np.ndarray, birth: np.ndarray) -> float:
    """The median distance from a pile among these nodes to other rows; infinite if none has one."""
    gaps = np.minimum(last, birth)[np.isinf(stability)]
    return float(np.median(gaps[gaps < APART])) if (gaps < APART).any() else np.inf


def against_piles(gap: float) -> str:
    """The sentence that advises a resolution."""
    example = f": try resolution={gap:.2g}, the usual distance from a pile to other rows"
    return (
        "If the piles come from rounding or repeated records, set resolution to the precision of "
        f"the data{example * (gap < np.inf)}."
    )


def _warn_of_piles(n_piles: int, n_clusters: int, gap: float) -> None:
    warn(
        f"{n_piles} of the {n_clusters} clusters hold a pile of equal rows, which is infinitely "
        f"dense and so is always selected. {against_piles(gap)}"
    )
