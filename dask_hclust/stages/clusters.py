"""The condensed tree and the rows' clusters, from a reachability plot that lies in blocks."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from dask_hclust.blocks.exchange import arranged, margins, scatter
from dask_hclust.blocks.runner import Runner
from dask_hclust.blocks.spreads import (
    Block,
    Columns,
    Spread,
    Table,
    block_jobs,
    joined,
    kept,
    kept_all,
    map_blocks,
    table_of,
)
from dask_hclust.kernels.hierarchy import condense
from dask_hclust.kernels.hierarchy.leaving import APART, Reachability, leave_distances, unweighted
from dask_hclust.kernels.hierarchy.persistence import simplify
from dask_hclust.kernels.hierarchy.scores import Scores, Scoring, make_scoring, score_rows
from dask_hclust.kernels.hierarchy.selection import (
    Criteria,
    Selection,
    select_clusters,
    weight_within,
)
from dask_hclust.kernels.hierarchy.stability import Leavers, add_runs, sum_runs
from dask_hclust.kernels.runtime.arrays import join_records
from dask_hclust.kernels.runtime.pool import Pool


class Plot(NamedTuple):
    """A reachability plot whose bars are all finite but the first."""

    ordering: Spread
    columns: Table  # by position: "bars" and, under sample weights, "counts" and "core"
    total: int  # the weight of all its points
    codes: Spread  # by row: the label that it gets if it is not in the ordering
    grouped: bool  # whether each piece of its forest is a group, with a root of its own


class Clusters(NamedTuple):
    nodes: np.ndarray
    selection: Selection
    leavers: Table  # by position: "leave_node" and "leave_distance"


def reachability_of(columns: Columns) -> Reachability:
    """In a job: a block of a Plot's columns."""
    return Reachability(**columns) if "counts" in columns else unweighted(columns["bars"])


def find_leave_distances(
    runner: Runner, plot: Plot, min_size: int
) -> tuple[Spread, list[np.ndarray]]:
    """(the leave distances by position, the plot's turns)"""
    reach = _longest_run(runner, plot, min_size)
    pairs = zip(block_jobs(plot.columns), margins(runner, plot.columns, reach, reach), strict=True)
    outcomes = runner.map(_leave, [(*job, *around, min_size) for job, around in pairs])
    return Spread([leave for leave, _ in outcomes]), [t for _, turns in outcomes for t in turns]


def find_clusters(runner: Runner, plot: Plot, criteria: Criteria) -> Clusters:
    if plot.total < criteria.min_size:
        nodes = np.empty(0, condense.CONDENSED_NODE)
        leavers = table_of(map_blocks(runner, _in_no_node, plot.ordering))
    else:
        leave, turns = find_leave_distances(runner, plot, criteria.min_size)
        valleys, nodes = condense.link_nodes(turns, len(leave))
        if plot.grouped and min(map_blocks(runner, _least, leave)) < APART:
            nodes = condense.under_common_root(valleys, nodes)
        tree = valleys, nodes
        del turns, valleys
        outcomes = map_blocks(
            runner, _assign, plot.ordering, plot.columns, leave, runner.share(tree)
        )
        add_runs(join_records([runs for _, runs in outcomes]), nodes)
        leavers = {"leave_node": Spread([node for node, _ in outcomes]), "leave_distance": leave}
        if criteria.persistence:
            nodes, _ = simplified = simplify(nodes, criteria.persistence, plot.grouped)
            arguments = plot.ordering, plot.columns, leavers, runner.share(simplified)
            blocks, runs = zip(*map_blocks(runner, _merge, *arguments), strict=True)
            add_runs(join_records(runs), nodes)
            leavers = table_of(blocks)

    def within(reach: np.ndarray) -> np.ndarray:
        sums, shared = np.zeros(len(reach)), runner.share(reach)
        for own, weights in map_blocks(runner, _within, leavers, plot.columns, shared):
            sums[own] += weights
        return sums

    return Clusters(nodes, select_clusters(nodes, criteria, within, plot.grouped), leavers)


def scores_by_row(
    runner: Runner, plot: Plot, clusters: Clusters, wanted: Collection[str], more: Table
) -> Table:
    """The wanted Scores, and `more` columns by position, in row order. Empties both tables."""
    scoring = runner.share(make_scoring(clusters.nodes, clusters.selection))
    if names := [name for name in Scores._fields if name in wanted]:
        more |= clusters.leavers
    clusters.leavers.clear()
    return scatter(runner, more, plot.ordering, plot.codes, _score, scoring, names) if more else {}


def _longest_run(runner: Runner, plot: Plot, min_size: int) -> int:
    """As many bars as weigh `min_size`, from any bound between two blocks, either way."""
    if "counts" not in plot.columns or len(plot.ordering.blocks) == 1:
        return min_size
    lengths = map_blocks(runner, _runs_from_ends, plot.columns["counts"], min_size)
    return max(filter(None, lengths), default=0) + sum(
        block.length for block, own in zip(plot.ordering.blocks, lengths, strict=True) if not own
    )


def _runs_from_ends(_pool: Pool, _first: int, counts: np.ndarray, min_size: int) -> int:
    """The longer of the two; 0 if the whole block is too light."""
    longer = max(int(way.cumsum().searchsorted(min_size)) for way in (counts, counts[::-1])) + 1
    return longer if longer <= len(counts) else 0


def _leave(
    pool: Pool,
    first: int,
    own: Columns,
    before: list[Columns],
    after: list[Columns],
    min_size: int,
) -> tuple[Block, list[np.ndarray]]:
    plot = reachability_of(joined([*before, own, *after]))
    start, length = sum(len(piece["bars"]) for piece in before), len(own["bars"])
    part = slice(start, start + length + 1)  # with the step to the next block
    leave = leave_distances(pool, plot, min_size)[part]
    return kept(leave[:length]), condense.find_turns(pool, plot.bars[part], leave, first)


def _assign(
    pool: Pool, first: int, rows: np.ndarray, columns: Columns, leave: np.ndarray, tree: Any
) -> tuple[Block, np.ndarray]:
    valleys, nodes = tree
    leavers = Leavers(condense.assign_points(pool, valleys, nodes, leave, first), leave, rows)
    return kept(leavers.node), sum_runs(pool, reachability_of(columns), leavers, nodes)


def _merge(
    pool: Pool, _first: int, rows: np.ndarray, columns: Columns, left: Columns, simplified: Any
) -> tuple[dict[str, Block], np.ndarray]:
    nodes, merges = simplified
    leavers = merges.applied_to(pool, Leavers(left["leave_node"], left["leave_distance"], rows))
    blocks = kept_all({"leave_node": leavers.node, "leave_distance": leavers.distance})
    return blocks, sum_runs(pool, reachability_of(columns), leavers, nodes)


def _in_no_node(_pool: Pool, _first: int, rows: np.ndarray) -> dict[str, Block]:
    nowhere = np.full(len(rows), condense.NO_NODE, np.int32)
    return kept_all({"leave_node": nowhere, "leave_distance": np.full(len(rows), np.inf)})


def _least(_pool: Pool, _first: int, leave: np.ndarray) -> float:
    return float(leave.min(initial=np.inf))


def _within(
    _pool: Pool, _first: int, left: Columns, columns: Columns, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(the nodes that have any weight in this block, that weight)"""
    counts = reachability_of(columns).counts
    weights = weight_within(left["leave_node"], left["leave_distance"], counts, reach)
    return np.flatnonzero(weights), weights[weights > 0]


def _score(
    pool: Pool, columns: Columns, place: np.ndarray, scoring: Scoring, wanted: list[str]
) -> Columns:
    if not wanted:
        return arranged(pool, columns, place)
    leavers = columns.pop("leave_node"), columns.pop("leave_distance")
    return score_rows(pool, scoring, leavers, place, wanted) | arranged(pool, columns, place)
