"""DBSCAN in cells. Each runs the one-node algorithm on its points and a halo of twice eps.

Every point within eps of the cell then has all its neighbours, so the cell's own points get their
true groups. A core point of the halo is in a group of two cells, which makes those groups one.
"""

import functools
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
    kept,
    map_blocks,
    release,
)
from dask_hclust.blocks.exchange import arranged, by_target, scatter
from dask_hclust.blocks.runner import Runner, keep
from dask_hclust.kernels.dbscan.groups import (
    Tally,
    empty_tally,
    find_groups,
    labels_of,
    relabelled,
    tally_rows,
)
from dask_hclust.kernels.labels import NOISE
from dask_hclust.kernels.runtime.arrays import gather, inverse
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.border import crossings
from dask_hclust.kernels.spatial.build import build_tree, unbuilt_tree
from dask_hclust.kernels.spatial.plan import Rows, join_rows
from dask_hclust.stages.core import CellLayout, Dealt, as_rows

_HALO = 2.001  # times eps, with room for rounding


class Density(NamedTuple):
    limit: float  # the greatest key between two neighbours
    k: int


def label_cells(
    dealt: Dealt, rule: Density, codes: Blocks, weights: Blocks | None, room: int
) -> tuple[Columns, np.ndarray]:
    """The "labels" and "is_core" by row, and the clusters' sizes. A job has `room` for points."""
    runner = codes.runner
    columns, n_groups = _group(runner, dealt, rule, room)
    rows = columns.pop("rows")
    found = scatter(release(columns), rows.release(), codes, _by_row)
    tally = empty_tally(n_groups)
    for present, part in runner.fetch(each(_tally, found["groups"], codes.starts, weights)):
        tally.sizes[present] += part.sizes
        tally.first_rows[present] = np.minimum(tally.first_rows[present], part.first_rows)
    labels = runner.share(labels_of(ranking := tally.ranking(), n_groups))
    found["labels"] = map_blocks(relabelled, found.pop("groups"), labels)
    return found, tally.sizes[ranking]


def without_small(labels: Any, sizes: np.ndarray, least: int) -> dict[str, Any]:
    """The "labels" and "cluster_size" once smaller clusters, which come last, are noise."""
    if (n_kept := int((sizes >= least).sum())) == len(sizes):
        return {}
    below = functools.partial(_below, n_kept)
    labels = map_blocks(below, labels) if isinstance(labels, Blocks) else below(labels)
    return {"labels": labels, "cluster_size": sizes[:n_kept]}


def _below(n_kept: int, labels: np.ndarray) -> np.ndarray:
    return np.where(labels < n_kept, labels, np.int32(NOISE))


def _group(runner: Runner, dealt: Dealt, rule: Density, room: int) -> tuple[Columns, int]:
    """The cells' "rows", "groups" and "is_core", and the number of groups."""
    from scipy.sparse import coo_array, csgraph

    layout, cells = runner.share(dealt.layout), range(len(dealt.pieces))
    jobs: list[Any] = [(dealt.pieces[cell], layout, cell, rule) for cell in cells]
    halos = by_target(runner.map(_send_halos, jobs), len(cells))
    if (largest := max(np.diff(dealt.bounds) + [sum(h[2] for h in own) for own in halos])) > room:
        raise MemoryError(
            f"A cell and all that lies within twice eps of it hold {largest:,} points, and a task "
            f"has room for {room:,}. Lower eps, give each worker more memory, or pass "
            "memory_limit=None to try anyway."
        )
    pairs = zip(release(dealt.pieces), release(halos), strict=True)
    jobs = [(pieces, halo, layout, rule) for pieces, halo in pairs]
    del pairs
    own, answers, counts = zip(*runner.map(_group_cell, jobs), strict=True)
    columns, firsts = columns_of(runner, own), np.cumsum([0, *counts]).tolist()
    returned = ({to: (firsts[n], answer) for to, answer in answers[n].items()} for n in cells)
    received = Each(by_target(returned, len(cells)))
    links = each(_match, columns["rows"], columns["groups"], Each(firsts), received)
    ends = tuple(np.concatenate(runner.fetch(links)).T)
    same = coo_array((np.ones(len(ends[0]), bool), ends), (firsts[-1],) * 2)
    n_groups, merged = csgraph.connected_components(same, directed=False)
    numbers = Each([runner.share(merged[firsts[n] : firsts[n + 1]]) for n in cells])
    return columns | {"groups": map_blocks(relabelled, columns["groups"], numbers)}, n_groups


def _send_halos(
    pool: Pool, pieces: list[Arrays], layout: CellLayout, cell: int, rule: Density
) -> dict[int, tuple[int, Rows, int]]:
    rows = join_rows(as_rows(pieces))
    reach = np.full(len(rows.index), max(rule.limit * _HALO**layout.norm.power, 1e-300))
    near = crossings(
        pool, unbuilt_tree(rows, layout.norm), reach, layout.plan, layout.cell_of, cell
    )
    return {other: (cell, keep(rows.take(at)), len(at)) for other, at in near.items()}


def _group_cell(
    pool: Pool,
    pieces: list[Arrays],
    halos: list[tuple[int, Rows, int]],
    layout: CellLayout,
    rule: Density,
) -> tuple[dict[str, Block], dict[int, np.ndarray], int]:
    """Its own columns, the rows and groups of each sender's core points, and how many groups."""
    bounds = np.cumsum([sum(len(own["index"]) for own in pieces), *(n for _, _, n in halos)])
    points, rows, counts = join_rows([*as_rows(pieces), *(halo for _, halo, _ in halos)])
    tree = build_tree(pool, points, layout.norm, counts)
    del points
    found, place = find_groups(pool, tree, *rule), inverse(pool, tree.index)
    groups, is_core = gather(pool, found.numbers, place), found.is_core[place]
    answers = {}
    for (sender, _, _), start, stop in zip(halos, bounds, bounds[1:], strict=False):
        cores = start + np.flatnonzero(is_core[start:stop])
        answers[sender] = keep(np.stack([rows[cores], groups[cores]]))
    columns = {"rows": rows, "groups": groups, "is_core": is_core.astype(np.int32)}
    own = {name: values[: bounds[0]].copy() for name, values in columns.items()}
    return kept(own), answers, found.n_groups


def _match(rows: np.ndarray, groups: np.ndarray, first: int, received: list[Any]) -> np.ndarray:
    """Pairs of groups, numbered over all cells, that share a core point. The rows ascend."""
    pairs = [np.empty(0, np.int64)]
    for other_first, (shared, theirs) in received:
        own = first + groups[rows.searchsorted(shared)].astype(np.int64)
        pairs.append(np.unique(own << 32 | other_first + theirs))
    return keep(np.column_stack(np.divmod(np.concatenate(pairs), 1 << 32)))


def _by_row(pool: Pool, columns: Arrays, place: np.ndarray) -> Arrays:
    columns = arranged(pool, columns, place)
    return columns | {"is_core": columns["is_core"] > 0}


def _tally(
    pool: Pool, groups: np.ndarray, first: int, weights: np.ndarray | None
) -> tuple[np.ndarray, Tally]:
    """The groups that this block has, and their tally."""
    present, numbers = np.unique(groups, return_inverse=True)
    sizes, first_rows = tally_rows(pool, numbers.astype(np.int32), weights, len(present))
    real = present >= 0
    return keep((present[real], Tally(sizes[real], first + first_rows[real])))
