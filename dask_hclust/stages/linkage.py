"""The sorted edges and the linkage matrix, from a reachability plot that lies in blocks.

Equal bars merge from left to right. The merge at a bar joins the run back to the next higher bar
with the run up to the next higher one, and the highest bar inside each run is its last merge.
"""

from collections.abc import Collection

import numpy as np

from dask_hclust.blocks.columns import (
    Arrays,
    Blocks,
    Columns,
    Each,
    each,
    joined,
    map_blocks,
    map_columns,
    release,
)
from dask_hclust.blocks.exchange import ask, margins, scatter, sort_columns, take
from dask_hclust.kernels.hierarchy.condense import unweighted, with_finite_gaps
from dask_hclust.kernels.runtime.arrays import count_from, index_type
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.skeleton.levels import make_levels, next_walls


def edge_variables(
    plot: Columns, codes: Blocks, wanted: Collection[str], most: int, is_forest: bool
) -> Columns:
    """The wanted of "mst_edges", "mst_weights" and "linkage".

    `plot` has "rows", "bars" and, for the edges, "parents". Only the linkage needs them in order.
    """
    bars = plot["bars"]
    columns = {"bars": bars, "minor": bars} | map_columns(_number, bars, bars.starts, len(bars))
    if is_forest:  # the start is to sort after the edges between its pieces
        columns["minor"] = map_blocks(_with_finite_gaps, bars, bars.starts)
    if "mst_edges" in wanted:
        columns |= {"rows": plot["rows"], "parents": plot["parents"]}
    if "linkage" not in wanted:
        del columns["positions"]
    ranked = sort_columns(release(columns), most)
    if "linkage" in wanted:
        ranked |= _merges(plot["rows"], codes, ranked.pop("positions"))
    return map_columns(_edges, ranked, ranked["bars"].starts, len(bars) - 1, list(wanted))


def _merges(rows: Blocks, codes: Blocks, positions: Blocks) -> Columns:
    """By rank: the two children and the size of each merge. Ranks count from 1 here."""
    rank = scatter(map_columns(_count, positions, positions.starts), positions, rows.bounds)["rank"]
    after, before = _runs_after(rank), _runs_after(_mirrored(rank))
    before = {name: _mirrored(column) for name, column in before.items()}
    leaves = {"leaves": rows if len(rows) == len(codes) else _among_usable(rows, codes)}
    earlier, _ = margins(leaves, 1, 0)
    return take(map_columns(_children, leaves, before, after, len(rows), earlier), positions)


def _runs_after(rank: Blocks) -> Columns:
    """For each bar: how many lower ones follow it in a row, and the highest of those, or 0."""
    maxima = np.array(each(_maximum, rank))
    found = map_columns(_run_in_block, rank, rank.starts, rank.bounds, maxima)
    further = ask({"rank": rank}, found.pop("target"), {"rank": rank}, _run_from_start)
    return map_columns(_whole_run, found, further)


def _mirrored(column: Blocks) -> Blocks:
    return Blocks(column.runner, map_blocks(_mirror, column).blocks[::-1])


def _among_usable(rows: Blocks, codes: Blocks) -> Blocks:
    firsts = Each(np.cumsum([0, *each(_count_usable, codes)]).tolist())
    return take({"number": map_blocks(_number_usable, codes, firsts)}, rows)["number"]


def _with_finite_gaps(bars: np.ndarray, first: int) -> np.ndarray:
    return with_finite_gaps(unweighted(bars), first).bars


def _number(pool: Pool, bars: np.ndarray, first: int, n_points: int) -> Arrays:
    positions = count_from(pool, first, len(bars), index_type(n_points))
    return {"positions": positions, "major": np.zeros(len(bars), np.int32)}


def _count(positions: np.ndarray, first: int) -> Arrays:
    return {"rank": np.arange(len(positions)) + (first + 1.0)}


def _maximum(rank: np.ndarray) -> float:
    return float(rank.max())


def _mirror(values: np.ndarray) -> np.ndarray:
    return values[::-1].copy()


def _count_usable(codes: np.ndarray) -> int:
    return int(np.count_nonzero(codes == 0))


def _number_usable(codes: np.ndarray, first: int) -> np.ndarray:
    return np.cumsum(codes == 0, dtype=np.int64) + (first - 1)


def _run_in_block(
    pool: Pool, rank: np.ndarray, first: int, bounds: np.ndarray, maxima: np.ndarray
) -> Arrays:
    """Each run as far as the block in which it ends: its `target`, if that is a later one."""
    places = count_from(pool, 0, len(rank))
    walls, highest = next_walls(pool, make_levels(rank), places, rank)
    goes_on, walls = np.flatnonzero(walls == len(rank)), walls.astype(np.int64)
    own = np.full(len(goes_on), bounds.searchsorted(first), np.int32)
    blocks, passed = next_walls(pool, make_levels(maxima), own, rank[goes_on])
    walls[goes_on], highest[goes_on] = bounds[blocks] - first, np.maximum(highest[goes_on], passed)
    target = np.full(len(rank), -1, np.int32)
    target[goes_on] = np.where(blocks < len(maxima), blocks, -1)
    return {"length": walls - places - 1, "highest": highest, "target": target}


def _run_from_start(pool: Pool, source: Arrays, questions: Arrays) -> Arrays:
    before = np.full(len(questions["rank"]), -1, np.int32)
    length, highest = next_walls(pool, make_levels(source["rank"]), before, questions["rank"])
    return {"length": length, "highest": highest}


def _whole_run(near: Arrays, far: Arrays) -> Arrays:
    highest = np.maximum(near["highest"], far["highest"]).astype(np.int64)
    return {"length": near["length"] + far["length"], "highest": highest}


def _children(
    own: Arrays, before: Arrays, after: Arrays, n_points: int, earlier: list[Arrays]
) -> Arrays:
    # The first position of all has no leaf before it, and no merge.
    previous = joined([*(earlier or [{"leaves": own["leaves"][:1]}]), own])["leaves"][:-1]
    sides = (before["highest"], previous), (after["highest"], own["leaves"])
    left, right = (np.where(rank > 0, rank + (n_points - 1), leaf) for rank, leaf in sides)
    return {"left": left, "right": right, "size": before["length"] + after["length"] + 2}


def _edges(ranked: Arrays, first: int, n_edges: int, wanted: list[str]) -> Arrays:
    """The start's infinite bar sorts last, and is no edge."""
    fields = {"mst_edges": ("parents", "rows"), "linkage": ("left", "right", "bars", "size")}
    own = {name: values[: n_edges - first] for name, values in ranked.items()}
    arrays = {
        name: np.column_stack([own[field] for field in fields[name]])
        for name in fields
        if name in wanted
    }
    return arrays | ({"mst_weights": own["bars"]} if "mst_weights" in wanted else {})
