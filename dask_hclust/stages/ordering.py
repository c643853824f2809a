"""The points in Prim's order, and the variables that follow from that.

A fit, `select` and a sweep all end here, whether the blocks are one in this process or many.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from dask_hclust.blocks.alerts import warn
from dask_hclust.blocks.columns import Arrays, Blocks, Columns, map_blocks, map_columns, release
from dask_hclust.blocks.exchange import scatter
from dask_hclust.kernels.hierarchy.leaving import APART, with_finite_gaps
from dask_hclust.kernels.hierarchy.selection import Selection
from dask_hclust.kernels.runtime.codes import HAS_INFINITY
from dask_hclust.options import SelectionOptions
from dask_hclust.stages.clusters import Plot, find_clusters, reachability_of, scores_by_row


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
        clusters = find_clusters(ordering.plot, selection.rule(unit))
        ordering.plot.columns.clear()
        ordering.columns.clear()
        found |= _tables(clusters.nodes, clusters.selection, selection)
        found |= scores_by_row(ordering.plot, clusters, wanted, release(by_row))
    if "infinite_rows" in wanted:  # so that a later cut can tell them from rows with a NaN
        infinite = map_blocks(_infinite_rows, ordering.codes, ordering.codes.starts)
        found |= {"infinite_rows": infinite} if len(infinite) else {}
    return found


def _with_finite_gaps(columns: Arrays, first: int) -> Arrays:
    plot = with_finite_gaps(reachability_of(columns), first)
    return {name: getattr(plot, name) for name in columns}


def _infinite_rows(codes: np.ndarray, first: int) -> np.ndarray:
    return (first + np.flatnonzero(codes == HAS_INFINITY)).astype(np.int32)


def _tables(nodes: np.ndarray, selection: Selection, options: SelectionOptions) -> Arrays:
    if len(nodes) and nodes["last"][0] == APART:  # the root of a forest, which nothing stays in
        nodes = nodes.copy()
        nodes["stability"][0] = 0.0
        for name in ("birth", "split", "last"):
            nodes[name][nodes[name] == APART] = np.inf
    chosen = nodes[selection.chosen]
    _warn_of_piles(chosen["stability"])
    counts = selection.counts
    if options.n_clusters is not None and (n_odd := np.count_nonzero(counts != options.n_clusters)):
        found = f"There are {len(chosen)} clusters"
        if len(counts) > 1:
            found = f"{n_odd:,} of the groups have another number of clusters"
        warn(
            f"{found}, not n_clusters={options.n_clusters}: the tree has no more leaves, or "
            "several part at the same distance. A lower min_cluster_size gives more leaves."
        )
    return {
        "cluster_node": selection.chosen,
        "cluster_size": selection.sizes,
        "cluster_stability": chosen["stability"].copy(),
        "cluster_birth_distance": chosen["birth"].copy(),
        "node_parent": nodes["parent"].copy(),
        "node_size": nodes["size"].copy(),
        "node_stability": nodes["stability"].copy(),
        "node_birth_distance": nodes["birth"].copy(),
        "node_split_distance": nodes["split"].copy(),
        "node_last_distance": nodes["last"].copy(),
        "node_label": selection.node_label,
    }


def _warn_of_piles(stability: np.ndarray) -> None:
    if n_piles := np.count_nonzero(np.isinf(stability)):
        warn(
            f"{n_piles} of the {len(stability)} clusters hold a pile of equal rows, which is "
            "infinitely dense and so is always selected. If the piles come from rounding or "
            "repeated records, set resolution to the precision of the data."
        )
