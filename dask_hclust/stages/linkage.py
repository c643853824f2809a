"""The sorted edges and the linkage matrix, from a reachability plot that lies in blocks.

Equal bars merge from left to right. The merge at a bar joins the run back to the next higher bar
with the run up to the next higher one, and the highest bar inside each run is its last merge.
"""

from collections.abc import Collection

import numpy as np

from dask_hclust.blocks.exchange import ask, margins, scatter, sort_table, take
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
from dask_hclust.kernels.hierarchy.leaving import unweighted, with_finite_gaps
from dask_hclust.kernels.runtime.arrays import count_from
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.skeleton.levels import make_levels, next_walls


def edge_variables(
    runner: Runner, plot: Table, codes: Spread, wanted: Collection[str], most: int, is_forest: bool
) -> Table:
    """The wanted of "mst_edges", "mst_weights" and "linkage".

    `plot` has "rows", "bars" and, for the edges, "parents". Only the linkage needs them in order.
    """
    columns = {"bars": plot["bars"]}
    if "mst_edges" in wanted:
        columns |= {"rows": plot["rows"], "parents": plot["parents"]}
    keys = table_of(map_blocks(runner, _number, plot["bars"]))
    if "linkage" in wanted:
        columns["positions"] = keys["positions"]
    major, minor = keys.pop("major"), Spread(list(plot["bars"].blocks))
    if is_forest:  # the start is to sort after the edges between its pieces
        minor = Spread(map_blocks(runner, _with_finite_gaps, minor))
    ranked = sort_table(runner, columns, major, minor, most)
    if "linkage" in wanted:
        ranked |= _merges(runner, plot["rows"], codes, ranked.pop("positions"))
    return table_of(map_blocks(runner, _edges, ranked, len(plot["bars"]) - 1, list(wanted)))


def _merges(runner: Runner, rows: Spread, codes: Spread, positions: Spread) -> Table:
    """By rank: the two children and the size of each merge. Ranks count from 1 here."""
    ranks = table_of(map_blocks(runner, _count, positions))
    rank = scatter(runner, ranks, positions, rows.bounds)["rank"]
    after, before = _runs_after(runner, rank), _runs_after(runner, _mirrored(runner, rank))
    before = {name: _mirrored(runner, spread) for name, spread in before.items()}
    leaves = {"leaves": rows if len(rows) == len(codes) else _among_usable(runner, rows, codes)}
    jobs = block_jobs(leaves, before, after, len(rows))
    earlier = [pieces for pieces, _ in margins(runner, leaves, 1, 0)]
    merges = runner.map(_children, [(*job, e) for job, e in zip(jobs, earlier, strict=True)])
    return take(runner, table_of(merges), positions)


def _runs_after(runner: Runner, rank: Spread) -> Table:
    """For each bar: how many lower ones follow it in a row, and the highest of those, or 0."""
    maxima = np.array(map_blocks(runner, _maximum, rank))
    found = table_of(map_blocks(runner, _run_in_block, rank, rank.bounds, maxima))
    further = ask(runner, {"rank": rank}, found.pop("target"), {"rank": rank}, _run_from_start)
    return table_of(map_blocks(runner, _whole_run, found, further))


def _mirrored(runner: Runner, spread: Spread) -> Spread:
    return Spread(map_blocks(runner, _mirror, spread)[::-1])


def _among_usable(runner: Runner, rows: Spread, codes: Spread) -> Spread:
    firsts = np.cumsum([0, *map_blocks(runner, _count_usable, codes)]).tolist()
    jobs = [(block.values, first) for block, first in zip(codes.blocks, firsts, strict=False)]
    return take(runner, {"number": Spread(runner.map(_number_usable, jobs))}, rows)["number"]


def _with_finite_gaps(_pool: Pool, first: int, bars: np.ndarray) -> Block:
    return kept(with_finite_gaps(unweighted(bars), first).bars)


def _number(pool: Pool, first: int, bars: np.ndarray) -> dict[str, Block]:
    positions = count_from(pool, first, len(bars))
    return kept_all({"positions": positions, "major": np.zeros_like(positions)})


def _count(_pool: Pool, first: int, positions: np.ndarray) -> dict[str, Block]:
    return kept_all({"rank": np.arange(len(positions)) + (first + 1.0)})


def _maximum(_pool: Pool, _first: int, rank: np.ndarray) -> float:
    return float(rank.max())


def _mirror(_pool: Pool, _first: int, values: np.ndarray) -> Block:
    return kept(values[::-1].copy())


def _count_usable(_pool: Pool, _first: int, codes: np.ndarray) -> int:
    return int(np.count_nonzero(codes == 0))


def _number_usable(_pool: Pool, codes: np.ndarray, first: int) -> Block:
    return kept(np.cumsum(codes == 0, dtype=np.int32) + (first - 1))


def _run_in_block(
    pool: Pool, first: int, rank: np.ndarray, bounds: np.ndarray, maxima: np.ndarray
) -> dict[str, Block]:
    """Each run as far as the block in which it ends: its `target`, if that is a later one."""
    places = count_from(pool, 0, len(rank))
    walls, highest = next_walls(pool, make_levels(rank), places, rank)
    goes_on = np.flatnonzero(walls == len(rank))
    own = np.full(len(goes_on), bounds.searchsorted(first), np.int32)
    blocks, passed = next_walls(pool, make_levels(maxima), own, rank[goes_on])
    walls[goes_on], highest[goes_on] = bounds[blocks] - first, np.maximum(highest[goes_on], passed)
    target = np.full(len(rank), -1, np.int32)
    target[goes_on] = np.where(blocks < len(maxima), blocks, -1)
    return kept_all({"length": walls - places - 1, "highest": highest, "target": target})


def _run_from_start(pool: Pool, _first: int, source: Columns, questions: Columns) -> Columns:
    before = np.full(len(questions["rank"]), -1, np.int32)
    length, highest = next_walls(pool, make_levels(source["rank"]), before, questions["rank"])
    return {"length": length, "highest": highest}


def _whole_run(_pool: Pool, _first: int, near: Columns, far: Columns) -> dict[str, Block]:
    highest = np.maximum(near["highest"], far["highest"]).astype(np.int32)
    return kept_all({"length": near["length"] + far["length"], "highest": highest})


def _children(
    _pool: Pool,
    _first: int,
    own: Columns,
    before: Columns,
    after: Columns,
    n_points: int,
    earlier: list[Columns],
) -> dict[str, Block]:
    # The first position of all has no leaf before it, and no merge.
    previous = joined([*(earlier or [{"leaves": own["leaves"][:1]}]), own])["leaves"][:-1]
    sides = (before["highest"], previous), (after["highest"], own["leaves"])
    left, right = (np.where(rank > 0, rank + (n_points - 1), leaf) for rank, leaf in sides)
    return kept_all({"left": left, "right": right, "size": before["length"] + after["length"] + 2})


def _edges(
    _pool: Pool, first: int, ranked: Columns, n_edges: int, wanted: list[str]
) -> dict[str, Block]:
    """The start's infinite bar sorts last, and is no edge."""
    fields = {"mst_edges": ("parents", "rows"), "linkage": ("left", "right", "bars", "size")}
    own = {name: values[: n_edges - first] for name, values in ranked.items()}
    arrays = {
        name: np.column_stack([own[field] for field in fields[name]])
        for name in fields
        if name in wanted
    }
    return kept_all(arrays | ({"mst_weights": own["bars"]} if "mst_weights" in wanted else {}))
