"""The clusters of a condensed tree that is too large for the caller, who holds only its crown.

Each block condenses the subtrees within it, and finds their best selection. The caller selects in
the crown, and so tells which subtrees an ancestor overrules. The blocks then write their own rows
of the tables. Every value is that of `clusters.py`, to the bit.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from dask_hclust.blocks.columns import (
    Arrays,
    Block,
    Blocks,
    Columns,
    Each,
    columns_of,
    each,
    even_bounds,
    kept,
    map_columns,
    release,
)
from dask_hclust.blocks.exchange import arranged, scatter, sort_columns
from dask_hclust.blocks.runner import keep
from dask_hclust.kernels.hierarchy import condense
from dask_hclust.kernels.hierarchy.scores import Scores, Scoring, score_rows
from dask_hclust.kernels.hierarchy.selection import (
    Criteria,
    Offers,
    Selection,
    offers_of,
    select_clusters,
)
from dask_hclust.kernels.hierarchy.stability import Leavers, add_runs, merged_runs, sum_runs
from dask_hclust.kernels.hierarchy.subtrees import find_subtrees, part_of_crown
from dask_hclust.kernels.labels import NOISE
from dask_hclust.kernels.runtime.arrays import count_from
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.stages.clusters import Leaving, Plot, cluster_table, node_table, reachability_of

_MOST_NODES = 2**31 - 1
_ROWS_PER_NODE = 2  # a row of the tables takes as much memory as so many of the plot


class _Condensed(NamedTuple):
    """A block's subtrees, as it keeps them."""

    nodes: np.ndarray
    roots: np.ndarray
    chosen: np.ndarray
    owner: np.ndarray  # by node: its cluster's place among the chosen, or NOISE


class _Stubs(NamedTuple):
    """What the crown needs of a block's subtrees."""

    stops: np.ndarray
    counts: np.ndarray  # of their nodes
    deepest: np.ndarray
    offers: Offers


class _Crown(NamedTuple):
    nodes: np.ndarray
    selection: Selection  # of the clusters in the crown itself
    numbers: np.ndarray  # of its nodes in the whole tree
    is_stub: np.ndarray
    stubs: list[np.ndarray]  # by block: the stub of each subtree
    parts: list[np.ndarray]  # by block: the nodes that its points can be in
    places: Blocks  # by position: the point's last node in the crown, among its block's part
    n_nodes: int


class _Verdict(NamedTuple):
    """What the crown says to one block: by node of its part, and then by subtree."""

    numbers: np.ndarray
    owner: np.ndarray  # the place of its cluster among the crown's, or NOISE
    densest: np.ndarray  # in that cluster
    deepest: np.ndarray
    stubs: np.ndarray  # the subtrees' places in the part
    parents: np.ndarray  # the numbers of their parents
    reach: float


def clusters_in_blocks(
    plot: Plot, leaving: Leaving, rule: Criteria, wanted: Collection[str], more: Columns
) -> tuple[dict[str, Any], int]:
    """The tables, and the wanted Scores with `more` by row; and how many clusters hold a pile."""
    rows, runner, leave = plot.ordering, plot.ordering.runner, leaving.distances
    found = each(
        _condense, rows, rows.starts, plot.columns, leave, Each(release(leaving.turns)), rule
    )
    own, inner, turns, stubs = map(list, zip(*release(found), strict=True))
    crown = _select_in_crown(plot, leaving, rule, release(turns), release(stubs))
    plot.columns.clear()
    verdicts = Each([runner.share(_verdict(crown, at)) for at in range(len(own))])
    most = max(int(np.diff(rows.bounds).max()) // _ROWS_PER_NODE, 1)

    chosen, nodes = crown.selection.chosen, crown.nodes
    jobs = [(*pair, plot.total) for pair in zip(own, verdicts.values, strict=True)]
    candidates = columns_of(runner, runner.map(_candidates, jobs))
    _append(candidates, _keyed(nodes, chosen, crown.numbers, crown.selection.sizes, plot.total))
    clusters, labels, n_piles = _ranked(release(candidates), most)
    of_crown = np.append(runner.fetch(labels[-1]), np.int32(NOISE))
    given = Each([runner.share(of_crown[crown.selection.node_label[p]]) for p in crown.parts])

    leavers = {"inner": Blocks(runner, release(inner)), "crown": crown.places.release()}
    leavers["distance"], names = leave.release(), [n for n in Scores._fields if n in wanted]
    found = each(
        _score, release(leavers), Each(release(own)), verdicts, Each(labels[:-1]), given, names
    )
    scores, tables = zip(*release(found), strict=True)
    table, whole = columns_of(runner, tables), np.flatnonzero(~crown.is_stub)
    node_labels = of_crown[crown.selection.node_label[whole]]
    _append(table, _numbered_table(nodes, whole, crown.numbers, node_labels))
    bounds = even_bounds(runner, crown.n_nodes, most)
    more |= columns_of(runner, scores)
    del crown, nodes, scores, tables, verdicts, labels, given
    numbers = table.pop("number")
    clusters |= scatter(release(table), numbers.release(), bounds)
    return clusters | (scatter(release(more), rows, plot.codes, _by_row) if more else {}), n_piles


def _select_in_crown(
    plot: Plot, leaving: Leaving, rule: Criteria, turns: list[Any], summaries: list[Any]
) -> _Crown:
    rows, runner, leave = plot.ordering, plot.ordering.runner, leaving.distances
    valleys, nodes = condense.link_nodes(runner.fetch(release(turns)), len(rows))
    summaries, stops = runner.fetch(release(summaries)), valleys["stop"].copy()
    stubs = [valleys["leaf"][stops.searchsorted(own.stops)].astype(np.int32) for own in summaries]
    leaves, counts = np.concatenate(stubs), np.ones(len(nodes), np.int64)
    counts[leaves] = np.concatenate([own.counts for own in summaries])
    nodes["deepest"][leaves] = np.concatenate([own.deepest for own in summaries])
    offers = Offers._make(map(np.concatenate, zip(*(own.offers for own in summaries), strict=True)))
    if (n_nodes := int(counts.sum())) > _MOST_NODES:
        raise ValueError(
            f"The condensed tree would have {n_nodes:,} nodes, and the limit is {_MOST_NODES:,}. "
            "Raise min_cluster_size."
        )
    numbers = (counts.cumsum() - counts).astype(np.int32)
    del summaries, stops, counts

    parts, shared = [], []
    for start, stop, highest in zip(rows.bounds, rows.bounds[1:], leaving.highest, strict=False):
        *part, own = part_of_crown(valleys, nodes, (start, stop), highest)
        parts.append(own.astype(np.int32))
        shared.append(runner.share(part))
    del valleys, part
    places, runs = zip(
        *each(_assign, rows, rows.starts, plot.columns, leave, Each(release(shared))), strict=True
    )
    add_runs(map(_renumbered, map(runner.fetch, runs), parts), nodes)
    del runs

    def within(reach: np.ndarray) -> np.ndarray:
        """There is one root, under which only the sum counts."""
        sums = np.zeros(len(reach))
        sums[0] = sum(each(_weight_within, leave, plot.columns, reach[0]))
        return sums

    found = select_clusters(nodes, rule, within, stubs=(leaves, offers))
    is_stub = np.zeros(len(nodes), np.bool_)
    is_stub[leaves] = True
    return _Crown(nodes, found, numbers, is_stub, stubs, parts, Blocks(runner, places), n_nodes)


def _renumbered(runs: np.ndarray, part: np.ndarray) -> np.ndarray:
    runs = runs.copy()
    runs["node"] = part[runs["node"]]
    return runs


def _verdict(crown: _Crown, block: int) -> _Verdict:
    nodes, selection, part, stubs = *crown[:2], crown.parts[block], crown.stubs[block]
    owner = selection.node_label[part]
    cluster = selection.chosen[owner] if len(selection.chosen) else owner
    return _Verdict(
        crown.numbers[part],
        owner,
        np.where(owner == NOISE, 0.0, nodes["last"][cluster]),
        nodes["deepest"][part],
        part.searchsorted(stubs),
        crown.numbers[nodes["parent"][stubs]],
        float(selection.reach[0]),
    )


def _append(columns: Columns, arrays: Arrays) -> None:
    """Add the caller's rows to the blocks', as one more block."""
    for name, column in columns.items():
        column.blocks += Blocks.of(column.runner, arrays[name]).blocks


def _ranked(candidates: Columns, most: int) -> tuple[dict[str, Any], list[Any], int]:
    """The table of clusters; for each block, its candidates' labels; how many hold a pile."""
    sizes, runner = candidates["cluster_size"], candidates["cluster_size"].runner
    if not len(sizes):
        nothing = runner.share(np.empty(0, np.int32))
        empty = {name: candidates[name].empty for name in candidates if name.startswith("cluster_")}
        return empty, [nothing] * len(sizes.blocks), 0
    bounds = sizes.bounds
    candidates |= map_columns(_count, sizes, sizes.starts)
    del sizes
    table = sort_columns(release(candidates), most)
    origins = table.pop("number")
    counted = each(_count_with_piles, origins, origins.starts, table["cluster_stability"])
    labels, n_piles = zip(*counted, strict=True)
    found = scatter({"labels": Blocks(runner, labels)}, origins, bounds)["labels"]
    return table, found.handles, sum(n_piles)


def _count(pool: Pool, values: np.ndarray, first: int) -> Arrays:
    return {"number": count_from(pool, first, len(values))}


def _count_with_piles(
    pool: Pool, values: np.ndarray, first: int, stability: np.ndarray
) -> tuple[Block, int]:
    return kept(count_from(pool, first, len(values))), int(np.isinf(stability).sum())


def _condense(
    pool: Pool,
    rows: np.ndarray,
    first: int,
    columns: Arrays,
    leave: np.ndarray,
    turns: np.ndarray,
    rule: Criteria,
) -> tuple[_Condensed, Block, np.ndarray, _Stubs]:
    """The block's subtrees, each point's last node in them, and the crown's turns and stubs."""
    valleys, nodes, roots, stops, turns = find_subtrees(turns, first + len(rows))
    leavers = Leavers(condense.assign_points(pool, valleys, nodes, leave, first), leave, rows)
    add_runs([sum_runs(pool, reachability_of(columns), leavers, nodes)], nodes)
    rule = rule._replace(allow_root=False)
    selection = select_clusters(nodes, rule, np.zeros_like)
    counts = np.diff(roots, append=len(nodes) - 1)
    stubs = _Stubs(stops, counts, nodes["deepest"][roots], offers_of(nodes, rule, roots))
    own = _Condensed(nodes, roots, selection.chosen, selection.node_label)
    return keep(own), kept(leavers.node), keep(turns), keep(stubs)


def _assign(
    pool: Pool, rows: np.ndarray, first: int, columns: Arrays, leave: np.ndarray, part: Any
) -> tuple[Block, np.ndarray]:
    valleys, nodes = part
    leavers = Leavers(condense.assign_points(pool, valleys, nodes, leave, first), leave, rows)
    runs = sum_runs(pool, reachability_of(columns), leavers, nodes)
    return kept(leavers.node), keep(merged_runs(runs, len(nodes)))


def _weight_within(leave: np.ndarray, columns: Arrays, reach: float) -> int:
    inside = leave <= reach
    return int(columns["counts"][inside].sum() if "counts" in columns else inside.sum())


def _stubs_and_numbers(own: _Condensed, verdict: _Verdict) -> tuple[np.ndarray, np.ndarray]:
    """By node of the subtrees: its stub's place in the part, and its number in the whole tree."""
    counts = np.diff(own.roots, append=len(own.nodes) - 1)
    stubs, numbers = np.zeros((2, len(own.nodes)), np.int32)
    stubs[2:-1] = np.repeat(verdict.stubs, counts)
    numbers[2:-1] = np.repeat(verdict.numbers[verdict.stubs] - own.roots, counts)
    return stubs, numbers + np.arange(len(numbers), dtype=np.int32)


def _candidates(own: _Condensed, verdict: _Verdict, total: int) -> dict[str, Block]:
    stubs, numbers = _stubs_and_numbers(own, verdict)
    chosen = own.chosen[verdict.owner[stubs[own.chosen]] == NOISE]
    return kept(_keyed(own.nodes, chosen, numbers, own.nodes["size"][chosen], total))


def _keyed(
    nodes: np.ndarray, chosen: np.ndarray, numbers: np.ndarray, sizes: np.ndarray, total: int
) -> Arrays:
    """The clusters' rows of their table, with keys that sort them by size and then first row."""
    keys = {"major": total - sizes, "minor": nodes["first_row"][chosen].astype(np.float64)}
    return cluster_table(nodes, chosen, sizes) | {"cluster_node": numbers[chosen]} | keys


def _numbered_table(
    nodes: np.ndarray, which: np.ndarray, numbers: np.ndarray, labels: np.ndarray
) -> Arrays:
    table = node_table(nodes, labels, which)
    parents = table["node_parent"]
    parents = np.where(parents < 0, parents, numbers[parents])
    return table | {"node_parent": parents, "number": numbers[which]}


def _score(
    pool: Pool,
    leavers: Arrays,
    own: _Condensed,
    verdict: _Verdict,
    own_labels: np.ndarray,
    crown_labels: np.ndarray,
    wanted: list[str],
) -> tuple[dict[str, Block], dict[str, Block]]:
    """The wanted Scores by position, and the subtrees' rows of the table of nodes."""
    nodes, (stubs, numbers) = own.nodes, _stubs_and_numbers(own, verdict)
    is_overruled, by_choice = verdict.owner[stubs] != NOISE, np.full(len(own.chosen) + 1, NOISE)
    by_choice[:-1][~is_overruled[own.chosen]] = own_labels
    labels = np.where(is_overruled, crown_labels[stubs], by_choice[own.owner]).astype(np.int32)
    densest = np.append(nodes["last"][own.chosen], 0.0)[own.owner]
    densest = np.where(is_overruled, verdict.densest[stubs], densest)
    which = np.arange(len(nodes))[2:-1]
    table = _numbered_table(nodes, which, numbers, labels[which])
    table["node_parent"][own.roots - 2] = verdict.parents

    # One table of no node, the part of the crown, and the subtrees.
    levels: Any = [[0.0], verdict.densest, densest], [[np.inf], verdict.deepest, nodes["deepest"]]
    labels = np.concatenate([np.array([NOISE], np.int32), crown_labels, labels])
    scoring = Scoring(
        labels,
        np.column_stack([np.concatenate(column) for column in levels]),
        np.full(len(labels), verdict.reach),
    )
    inner = leavers["inner"]
    node = np.where(inner > 0, inner + np.int32(len(crown_labels)), leavers["crown"])
    place = count_from(pool, 0, len(node))
    scores = score_rows(pool, scoring, (node, leavers["distance"]), place, wanted)
    if "leave_node" in scores:
        scores["leave_node"] = np.concatenate([verdict.numbers, numbers])[node]
    return kept(scores), kept(table)


def _by_row(pool: Pool, columns: Arrays, place: np.ndarray) -> Arrays:
    columns = arranged(pool, columns, place)
    if "leave_node" in columns:
        np.maximum(columns["leave_node"], condense.NO_NODE, out=columns["leave_node"])
    return columns
