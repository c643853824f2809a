"""The k-th nearest point by walking the k-d tree, for the points of a leaf at once.

They keep their rough keys together: ranked up to a moderate k, and counted beyond it. For many
weighted points, or in a crowd that rough keys cannot tell apart, each keeps its own exact keys.
"""

import math
import threading

import numpy as np

from dask_hclust.kernels.runtime.arrays import aligned
from dask_hclust.kernels.runtime.jit import as_int, inline, kernel
from dask_hclust.kernels.runtime.lanes import LANES, first_lane, load, store, where
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.counting import count_leaves
from dask_hclust.kernels.spatial.distance import across_boxes, point_to_lanes
from dask_hclust.kernels.spatial.heaps import (
    UNMARKED,
    Answers,
    Lesser,
    Nearest,
    Wanted,
    admit,
    begin,
    cut_back,
    make_nearest,
    report,
    want,
)
from dask_hclust.kernels.spatial.ranks import MOST_RANKS, rank_leaves
from dask_hclust.kernels.spatial.tree import Tree, lanes_of, size_of
from dask_hclust.kernels.spatial.walk import (
    NONE_SKIPPED,
    Walk,
    begin_walk,
    is_over,
    make_walk,
    next_points,
    node_of_k,
    walk_slices,
)


class Search:
    """It may be run in parts, on several threads."""

    def __init__(self, queries: Tree, tree: Tree, wanted: Wanted, answers: Answers) -> None:
        self._trees, self._wanted, self._answers = (queries, tree), wanted, answers
        self._walks: dict[int, Walk] = {}  # by thread, whose next part will meet the same twigs

    def run(self, nodes: tuple[int, int], most_steps: int = 2**62) -> int:
        """Answer for the queries in a range of nodes; return the vectors of keys computed.

        A search that reaches `most_steps` gives up, and leaves bounds that are too high.
        """
        if (thread := threading.get_ident()) not in self._walks:
            self._walks[thread] = make_walk(*self._trees)
        walk, wanted, answers = self._walks[thread], self._wanted, self._answers
        leaves = nodes[0] + np.flatnonzero(walk.queries.nodes["left"][slice(*nodes)] == 0)
        walk.state["steps"] = 0
        if _is_counted(wanted):
            leaves = count_leaves(walk, wanted, answers.bounds, leaves, most_steps)
        elif wanted.n_points <= MOST_RANKS:
            leaves = rank_leaves(walk, wanted, answers, leaves, most_steps)
            most = min(wanted.room - 1, MOST_RANKS) if len(wanted.counts) else 0
            if len(leaves) and wanted.n_points < most:
                deeper = wanted._replace(n_points=most)  # for where the weights are light
                leaves = rank_leaves(walk, deeper, answers, leaves, most_steps)
        if len(leaves):
            nearest = make_nearest(LANES, wanted)
            _search_exactly(walk, nearest, answers, aligned(LANES), leaves, most_steps)
        return int(walk.state["steps"][0])


def search_tree(pool: Pool, queries: Tree, tree: Tree, wanted: Wanted, answers: Answers) -> None:
    """Fill in the answers for all the queries."""
    ks, keys = answers.lesser
    if _is_counted(wanted) and len(ks):  # counting answers for one k alone
        np.copyto(keys[-1], answers.bounds)
        rest = Answers(keys[-1], Lesser(ks[:-1], keys[:-1]))
        search_tree(pool, queries, tree, want(int(ks[-1]), wanted.counts, UNMARKED), rest)
        answers = Answers(answers.bounds)
    pool.map(Search(queries, tree, wanted, answers).run, search_slices(pool, queries, wanted))


def search_slices(pool: Pool, queries: Tree, wanted: Wanted) -> list[tuple[int, int]]:
    # The shell that counting has to search grows as the root of k, or a little faster.
    return walk_slices(
        pool, queries, 2 * math.isqrt(wanted.k) if _is_counted(wanted) else wanted.room
    )


def _is_counted(wanted: Wanted) -> bool:
    return wanted.k > MOST_RANKS and not len(wanted.counts)


@inline
def _take_points(walk: Walk, nearest: Nearest, first: int, count: int, keys: np.ndarray) -> None:
    for place in range(count):
        position = as_int(walk.points[place])
        store(keys, 0, point_to_lanes(walk.tree, position, walk.queries, first))
        closer = load(keys, 0) < load(nearest.bounds, 0)
        while closer:
            admit(nearest, first_lane(closer), keys[first_lane(closer)], position)
            closer &= closer - 1


@kernel
def _search_exactly(
    walk: Walk,
    nearest: Nearest,
    answers: Answers,
    keys: np.ndarray,
    leaves: np.ndarray,
    most_steps: int,
) -> None:
    queries, wanted, (members, reach) = walk.queries, nearest.wanted, answers.neighbours
    for leaf in leaves:
        first, node = as_int(queries.nodes[leaf].start), node_of_k(walk, leaf, wanted.k)
        bounds = where(lanes_of(queries, leaf), load(answers.bounds, first), 0.0)
        is_pile = not across_boxes(queries, leaf, walk.tree, node)
        if is_pile and size_of(walk.tree, node) >= wanted.k and not len(wanted.used):
            bounds = min(bounds, 0.0)
        store(nearest.bounds, 0, bounds)
        for lane in range(size_of(queries, leaf)):
            begin(nearest, lane)
        begin_walk(walk, leaf)
        while not is_over(walk) and walk.state[0].steps <= most_steps:
            _take_points(
                walk,
                nearest,
                first,
                next_points(walk, load(nearest.bounds, 0), 0.0, NONE_SKIPPED),
                keys,
            )
        for lane in range(size_of(queries, leaf)):
            cut_back(nearest, lane)
            answers.bounds[first + lane] = nearest.bounds[lane]
            report(nearest, lane, answers.lesser, first + lane)
            if len(reach):  # it lists the points before it, which in a pile are its equals
                reach[first + lane] = 0.0
                for rank in range(members.shape[1]):
                    members[first + lane, rank] = max(first + lane - rank, 0)
