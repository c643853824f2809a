"""The condensed tree and the rows' clusters, from a reachability plot that lies in blocks."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from dask_hclust.blocks.columns import (
    Arrays,
    Block,
    Blocks,
    Columns,
    columns_of,
    each,
    joined,
    kept,
    map_columns,
    release,
)
from dask_hclust.blocks.exchange import arranged, margins, scatter
from dask_hclust.blocks.runner import keep
from dask_hclust.kernels.hierarchy import condense
from dask_hclust.kernels.hierarchy.condense import APART, Reachability, leave_distances, unweighted
from dask_hclust.kernels.hierarchy.scores import Scores, Scoring, make_scoring, score_rows
from dask_hclust.kernels.hierarchy.selection import (
    Criteria,
    Selection,
    select_clusters,
    simplify,
    weight_within,
)
from dask_hclust.kernels.hierarchy.stability import Leavers, add_runs, sum_runs
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.system import require_free

_BYTES_PER_TURN = 240  # about one node


class Plot(NamedTuple):
    """A reachability plot whose bars are all finite but the first."""

    ordering: Blocks
    columns: Columns  # by position: "bars" and, under sample weights, "counts" and "core"
    total: int  # the weight of all its points
    codes: Blocks  # by row: the label that it gets if it is not in the ordering
    grouped: bool  # whether each piece of its forest is a group, with a root of its own


class Leaving(NamedTuple):
    distances: Blocks  # at which each position leaves its last cluster
    turns: list[Any]  # of each block's plot, as handles
    n_turns: int
    highest: list[float]  # of each block's distances
    least: float


class Clusters(NamedTuple):
    nodes: np.ndarray
    selection: Selection
    leavers: Columns  # by position: "leave_node" and "leave_distance"


def reachability_of(columns: Arrays) -> Reachability:
    """In a job: a block of a Plot's columns."""
    return Reachability(**columns) if "counts" in columns else unweighted(columns["bars"])


def find_leave_distances(plot: Plot, min_size: int) -> Leaving:
    reach, rows = _longest_run(plot, min_size), plot.ordering
    outcomes = each(
        _leave, plot.columns, rows.starts, *margins(plot.columns, reach, reach), min_size
    )
    leave, turns, counts, highest, least = zip(*outcomes, strict=True)
    return Leaving(Blocks(rows.runner, leave), list(turns), sum(counts), list(highest), min(least))


def find_clusters(plot: Plot, criteria: Criteria, leaving: Leaving | None = None) -> Clusters:
    """The condensed tree, the nodes that are selected in it, and where each point leaves it."""
    rows, runner = plot.ordering, plot.ordering.runner
    if plot.total < criteria.min_size:
        nodes, leavers = np.empty(0, condense.CONDENSED_NODE), map_columns(_in_no_node, rows)
    else:
        leaving = leaving or find_leave_distances(plot, criteria.min_size)
        leave = leaving.distances.release()
        if len(rows.blocks) > 1:
            remedy = "or raise min_cluster_size"
            require_free(leaving.n_turns * _BYTES_PER_TURN, "Holding the condensed tree", remedy)
        valleys, nodes = condense.link_nodes(runner.fetch(release(leaving.turns)), len(leave))
        if plot.grouped and leaving.least < APART:
            nodes = condense.under_common_root(valleys, nodes)
        tree = valleys, nodes
        del valleys
        outcomes = each(_assign, rows, rows.starts, plot.columns, leave, runner.share(tree))
        blocks, runs = zip(*outcomes, strict=True)
        add_runs(map(runner.fetch, runs), nodes)
        leavers = {"leave_node": Blocks(runner, blocks), "leave_distance": leave}
        if criteria.persistence:
            nodes, _ = simplified = simplify(nodes, criteria.persistence, plot.grouped)
            outcomes = each(_merge, rows, plot.columns, leavers, runner.share(simplified))
            blocks, runs = zip(*outcomes, strict=True)
            add_runs(map(runner.fetch, runs), nodes)
            leavers = columns_of(runner, blocks)

    def within(reach: np.ndarray) -> np.ndarray:
        sums = np.zeros(len(reach))
        for own, weights in each(_within, leavers, plot.columns, runner.share(reach)):
            sums[own] += weights
        return sums

    return Clusters(nodes, select_clusters(nodes, criteria, within, plot.grouped), leavers)


def scores_by_row(
    plot: Plot, clusters: Clusters, wanted: Collection[str], more: Columns
) -> Columns:
    """The wanted Scores, and `more` columns that come by position, all in the order of the rows."""
    scoring = plot.ordering.runner.share(make_scoring(clusters.nodes, clusters.selection))
    if names := [name for name in Scores._fields if name in wanted]:
        more |= clusters.leavers
    clusters.leavers.clear()
    return scatter(release(more), plot.ordering, plot.codes, _score, scoring, names) if more else {}


def cluster_table(nodes: np.ndarray, chosen: np.ndarray, sizes: np.ndarray) -> Arrays:
    return {
        "cluster_node": chosen,
        "cluster_size": sizes,
        "cluster_stability": nodes["stability"][chosen],
        "cluster_birth_distance": nodes["birth"][chosen],
    }


def node_table(nodes: np.ndarray, labels: np.ndarray, which: Any = slice(None)) -> Arrays:
    """The rows of `which` nodes, whose labels are given."""
    fields = {name: f"node_{name}" for name in ("parent", "size", "stability")}
    fields |= {name: f"node_{name}_distance" for name in ("birth", "split", "last")}
    table = {name: np.ascontiguousarray(nodes[field][which]) for field, name in fields.items()}
    return table | {"node_label": labels}


def _longest_run(plot: Plot, min_size: int) -> int:
    """As many bars as weigh `min_size`, from any bound between two blocks, either way."""
    if "counts" not in plot.columns or len(plot.ordering.blocks) == 1:
        return min_size
    lengths = each(_runs_from_ends, plot.columns["counts"], min_size)
    return max(filter(None, lengths), default=0) + sum(
        block.length for block, own in zip(plot.ordering.blocks, lengths, strict=True) if not own
    )


def _runs_from_ends(counts: np.ndarray, min_size: int) -> int:
    """The longer of the two; 0 if the whole block is too light."""
    longer = max(int(way.cumsum().searchsorted(min_size)) for way in (counts, counts[::-1])) + 1
    return longer if longer <= len(counts) else 0


def _leave(
    pool: Pool,
    own: Arrays,
    first: int,
    before: list[Arrays],
    after: list[Arrays],
    min_size: int,
) -> tuple[Block, np.ndarray, int, float, float]:
    plot = reachability_of(joined([*before, own, *after]))
    start, length = sum(len(piece["bars"]) for piece in before), len(own["bars"])
    part = slice(start, start + length + 1)  # with the step to the next block
    leave = leave_distances(pool, plot, min_size)[part]
    turns, leave = condense.find_turns(pool, plot.bars[part], leave, first), leave[:length]
    ends = np.array(pool.skim(lambda a, b: (leave[a:b].max(), leave[a:b].min()), length))
    return kept(leave), keep(turns), len(turns), float(ends.max()), float(ends.min())


def _assign(
    pool: Pool, rows: np.ndarray, first: int, columns: Arrays, leave: np.ndarray, tree: Any
) -> tuple[Block, np.ndarray]:
    valleys, nodes = tree
    leavers = Leavers(condense.assign_points(pool, valleys, nodes, leave, first), leave, rows)
    return kept(leavers.node), keep(sum_runs(pool, reachability_of(columns), leavers, nodes))


def _merge(
    pool: Pool, rows: np.ndarray, columns: Arrays, left: Arrays, simplified: Any
) -> tuple[dict[str, Block], np.ndarray]:
    nodes, merges = simplified
    leavers = merges.applied_to(pool, Leavers(left["leave_node"], left["leave_distance"], rows))
    blocks = kept({"leave_node": leavers.node, "leave_distance": leavers.distance})
    return blocks, keep(sum_runs(pool, reachability_of(columns), leavers, nodes))


def _in_no_node(rows: np.ndarray) -> Arrays:
    nowhere = np.full(len(rows), condense.NO_NODE, np.int32)
    return {"leave_node": nowhere, "leave_distance": np.full(len(rows), np.inf)}


def _within(left: Arrays, columns: Arrays, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nodes that have any weight in this block, and that weight."""
    counts = reachability_of(columns).counts
    weights = weight_within(left["leave_node"], left["leave_distance"], counts, reach)
    return np.flatnonzero(weights), weights[weights > 0]


def _score(
    pool: Pool, columns: Arrays, place: np.ndarray, scoring: Scoring, wanted: list[str]
) -> Arrays:
    if not wanted:
        return arranged(pool, columns, place)
    leavers = columns.pop("leave_node"), columns.pop("leave_distance")
    return score_rows(pool, scoring, leavers, place, wanted) | arranged(pool, columns, place)
