"""`predict` and `nearest_cluster` after `metric="precomputed"`.

The rows asked about come as their distances to fitted rows, so nothing is searched. The rules are
those of the models, among the distances that are given.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import numpy as np
import xarray as xr

from dask_hclust.blocks.chunks import BLOCK_VALUES
from dask_hclust.blocks.columns import Arrays
from dask_hclust.blocks.scheduler import local_pool
from dask_hclust.inputs.arrays import graph_if_lists
from dask_hclust.inputs.checks import checked_distances
from dask_hclust.inputs.points import Points, computed, counted
from dask_hclust.inputs.reading import as_points
from dask_hclust.kernels.runtime.codes import HAS_NAN, NOISE
from dask_hclust.metrics import PRECOMPUTED, metric_of
from dask_hclust.query.fitted import Question, chosen_rows, fitted_counts
from dask_hclust.query.models import ClusterLevels, Follower, arrival_scores
from dask_hclust.result.backing import backed_like
from dask_hclust.result.build import make_answer
from dask_hclust.result.read import grid_of, read, require


class _Links(NamedTuple):
    """From some rows, numbered from 0, to fitted rows."""

    n_rows: int
    rows: np.ndarray
    fitted: np.ndarray
    distances: np.ndarray

    def take(self, which: np.ndarray) -> "_Links":
        return _Links(self.n_rows, self.rows[which], self.fitted[which], self.distances[which])

    def nearest(self, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By row, the least distance, and the least rank of a fitted row at it; -1 for none."""
        least, best = np.full(self.n_rows, np.inf), np.full(self.n_rows, len(ranks))
        np.minimum.at(least, self.rows, self.distances)
        tied = self.take(self.distances == least[self.rows])
        np.minimum.at(best, tied.rows, ranks[tied.fitted].astype(best.dtype))
        return least, np.where(least < np.inf, best, -1)

    def reaching(self, count: int, counts: np.ndarray) -> np.ndarray:
        """By row, the distance within which the fitted rows weigh so much."""
        links = self.take(np.lexsort((self.distances, self.rows)))
        pairs = links.rows.astype(np.int64) * len(counts) + links.fitted
        links = links.take(np.sort(np.unique(pairs, return_index=True)[1]))  # each pair once
        totals = np.append(0, np.cumsum(counts[links.fitted], dtype=np.int64))
        bounds = links.rows.searchsorted(np.arange(self.n_rows + 1))
        last = totals.searchsorted(totals[bounds[:-1]] + count) - 1
        return np.append(links.distances, np.inf)[np.where(last < bounds[1:], last, -1)]


def predict(result: xr.Dataset, question: Question) -> xr.Dataset:
    if result.attrs.get("method") != "dbscan":
        return _answer(result, question, _follower(result))
    labels, is_core = read(result, "labels", "is_core")

    def nearest_core(links: _Links) -> Arrays:
        gaps, found = links.take(is_core[links.fitted]).nearest(labels)
        return {"labels": np.where(gaps <= result.attrs["eps"], found, NOISE).astype(np.int32)}

    return _answer(result, question, nearest_core)


def nearest_cluster(result: xr.Dataset, question: Question) -> xr.Dataset:
    require(result, ["labels"])
    [labels] = read(result, "labels")

    def nearest_labelled(links: _Links) -> Arrays:
        gaps, found = links.take(labels[links.fitted] >= 0).nearest(labels)
        return {"labels": found.astype(np.int32), "distances": gaps}

    return _answer(result, question, nearest_labelled)


def _follower(result: xr.Dataset) -> Callable[[_Links], Arrays]:
    names, rules = Follower.reads(result), Follower.rules(result, metric_of(result.attrs))
    by_row = dict(zip(names, read(result, *names), strict=True))
    is_used = by_row["labels"] >= NOISE
    members = {name: own[is_used] for name, own in by_row.items()}
    with local_pool() as pool:
        order = Follower.preference(pool, members, rules)
    ranks = np.zeros(len(is_used), np.int64)
    ranks[np.flatnonzero(is_used)[order]] = np.arange(len(order))
    counts = fitted_counts(result).get("counts", np.ones(len(is_used), np.int32))
    clusters, nodes = cast(ClusterLevels, rules.clusters), rules.nodes
    far = rules.metric.params.get("max_distance") or np.inf

    def follow(links: _Links) -> Arrays:
        links = links.take(is_used[links.fitted])
        distances, found = links.nearest(ranks)
        followed = {name: own[order[found]] for name, own in members.items()}
        if rules.n_others > 1:  # a row equal to a fitted one joins where that one does
            core = links.reaching(rules.n_others, counts)
            core[core == np.inf] = far
            distances = np.where(distances > 0, np.maximum(core, distances), 0.0)
        distances, labels = np.maximum(distances, followed["leave_distance"]), followed["labels"]
        labels[distances > clusters.reach[labels]] = NOISE
        node = followed.get("leave_node", np.zeros_like(labels))
        scores = arrival_scores(clusters, nodes, labels, distances, node)
        if nodes is not None:
            scores["outlier_scores"][found < 0] = 1.0
        return {"labels": labels} | scores

    return follow


def _answer(result: xr.Dataset, question: Question, rule: Callable[[_Links], Arrays]) -> xr.Dataset:
    n_fitted, is_own = result["labels"].size, question.new is None
    if is_own == (question.fitted is None) or question.by is not None:
        raise ValueError(
            "After metric='precomputed', pass the distances from new rows to the fitted ones "
            "alone, without fitted or by. To ask about the fitted rows, pass only fitted."
        )
    points = as_points(
        graph_if_lists(question.fitted if is_own else question.new, n_fitted),
        metric=metric_of(result.attrs),
        feature_dim=question.feature_dim,
        storage_options=question.storage_options,
        read_options=question.read_options,
    )
    shape = (counted(points.matrix) if points.sparse is None else points.sparse).shape
    if shape != (needed := (n_fitted if is_own else shape[0], n_fitted)):
        raise ValueError(
            f"The distances have shape {shape}, not {needed}. After metric='precomputed', pass "
            "each row's distances to the fitted rows: a matrix, a graph or neighbour lists."
        )
    parts = [rule(links) for links in _links(points, is_own)]
    arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    grid = grid_of(result) if is_own else points.grid.with_rows(shape[0])
    if is_own:
        _keep_own(result, arrays)
    return backed_like(result, make_answer(grid, arrays, PRECOMPUTED), grid)


def _keep_own(result: xr.Dataset, arrays: Arrays) -> None:
    """In place. A graph need not store that a row is its own nearest."""
    [labels] = read(result, "labels")
    np.copyto(arrays["labels"], labels, where=labels >= 0)
    arrays["distances"][labels >= 0] = 0.0
    if (chosen := chosen_rows(result)) is not None:
        arrays["labels"][~chosen], arrays["distances"][~chosen] = HAS_NAN, np.nan


def _links(points: Points, both_ways: bool) -> Iterator[_Links]:
    """A graph at once, and a matrix some rows at a time. An infinite distance is no link."""
    if (graph := points.sparse) is not None:
        u, v = graph.row, graph.col
        distances = checked_distances(graph.data, lambda at: (u[at], v[at]))
        columns = (np.r_[u, v], np.r_[v, u], np.tile(distances, 2)) if both_ways else None
        links = _Links(graph.shape[0], *(columns or (u, v, distances)))
        yield links.take(links.distances < np.inf)
        return
    matrix = counted(points.matrix)
    step = max(BLOCK_VALUES // 16 // (width := matrix.shape[1]), 1)
    for first in range(0, len(matrix), step):

        def pair_at(at: int, first: int = first) -> tuple[int, int]:
            return first + at // width, at % width

        block = checked_distances(computed(matrix[first : first + step]), pair_at)
        if both_ways:  # as in the fit, one direction serves both
            block = np.fmin(block, computed(matrix[:, first : first + step]).T).clip(0)
        rows, fitted = np.nonzero(block < np.inf)
        yield _Links(len(block), rows, fitted, block[rows, fitted])
