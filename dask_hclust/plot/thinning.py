"""Points and edges of any number, as few enough to draw, in a few passes over their blocks."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dask_hclust.blocks.chunks import Region
from dask_hclust.plot.painting import HIDDEN, OTHER
from dask_hclust.plot.projection import Projection
from dask_hclust.result.backing import with_chunks
from dask_hclust.result.folding import fold, is_dask, least_of

CELLS = 700  # along each axis; a cell is smaller than a marker
_SCORE_STEPS = 1 << 20
MOST_LOOKED_UP = 1_000_000  # edges of a large result whose ends are fetched


class View(NamedTuple):
    left: float
    right: float
    bottom: float
    top: float

    def in_cells(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Coordinates in which the view runs from 0 to CELLS."""
        across = (x - self.left) * (CELLS / (self.right - self.left))
        return across, (y - self.bottom) * (CELLS / (self.top - self.bottom))

    def holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        x, y = self.in_cells(x, y)
        return (x >= 0) & (x <= CELLS) & (y >= 0) & (y <= CELLS)


class Dots(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    labels: Any  # None for a result without clusters
    scores: Any = None

    def take(self, which: np.ndarray) -> "Dots":
        return Dots._make(None if column is None else column[which] for column in self)

    def joined(self, more: "Dots") -> "Dots":
        pairs = zip(self, more, strict=True)
        return Dots._make(None if pair[0] is None else np.concatenate(pair) for pair in pairs)


def bounds_of(plane: Projection, codes: Any = None) -> np.ndarray:
    """The lower left and the upper right corner of the finite points, or of the chosen ones."""
    least = fold(_bounds, least_of, plane.x, plane.y, codes)
    return least * [[1], [-1]]


def _bounds(_: Region, x: np.ndarray, y: np.ndarray, codes: Any) -> np.ndarray:
    finite = np.isfinite(x) & np.isfinite(y) & (codes is None or codes > OTHER)
    low = [axis.min(where=finite, initial=np.inf) for axis in (x, y)]
    return np.array([low, [-axis.max(where=finite, initial=-np.inf) for axis in (x, y)]])


def visible_dots(view: View, every: Dots, most: int, by_score: bool = False) -> Dots:
    """All in view if they are no more than `most`, and otherwise one in each cell."""

    def thin(count: int, dots: Dots, rows: np.ndarray) -> tuple[int, Dots]:
        return count, dots.take(
            rows if count <= most else _one_in_a_cell(view, dots, rows, by_score)
        )

    def of_block(_: Region, *columns: Any) -> tuple[int, Dots]:
        dots = Dots(*columns)
        inside = view.holds(dots.x, dots.y)
        rows = np.flatnonzero(inside if dots.labels is None else inside & (dots.labels > HIDDEN))
        return thin(len(rows), dots, rows)

    def combine(first: tuple[int, Dots], second: tuple[int, Dots]) -> tuple[int, Dots]:
        dots = first[1].joined(second[1])
        return thin(first[0] + second[0], dots, np.arange(len(dots.x)))

    return fold(of_block, combine, *every)[1]


def _one_in_a_cell(view: View, dots: Dots, rows: np.ndarray, by_score: bool) -> np.ndarray:
    x, y = view.in_cells(dots.x, dots.y)
    cells = x[rows].astype(np.int32) * (CELLS + 1) + y[rows].astype(np.int32)
    # The greatest label wins: a cluster over noise, and a small cluster over a large one.
    claims = 0 if dots.labels is None else dots.labels[rows].astype(np.int64) - HIDDEN
    if by_score:
        scores = (np.nan_to_num(dots.scores[rows]) * _SCORE_STEPS).astype(np.int64)
        claims = np.where(dots.labels[rows] == OTHER, 0, 1 + scores)
    ranks = claims * len(x) + rows
    winners = np.full((CELLS + 1) ** 2, -1)
    np.maximum.at(winners, cells, ranks)
    return winners[winners >= 0] % len(x)


def ends_of(
    view: View, plane: Projection, labels: Any, edges: Any
) -> tuple[np.ndarray, Dots, bool]:
    """The edges as pairs of dots, those dots, and whether lighter edges were left out.

    Looking up the ends of all edges would pair every block of them with every block of rows. So
    of many it takes the heaviest; where few points are in view, the heaviest that touch them.
    """
    cut_short, seen = len(edges) > MOST_LOOKED_UP, None
    if cut_short:
        seen = _last_found(partial(_rows_in, view), plane.x, plane.y)
        seen = seen if len(seen) < min(MOST_LOOKED_UP, len(plane.x)) else None
    if is_dask(edges):
        edges = with_chunks(edges, (edges.chunks[0], (2,)))
    edges = _last_found(partial(_edges_at, seen), edges)
    rows, pairs = np.unique(edges, return_inverse=True)
    dots = fold(partial(_dots_at, rows), Dots.joined, plane.x, plane.y, labels)
    return pairs.reshape(-1, 2), dots, cut_short and len(edges) == MOST_LOOKED_UP


def _last_found(find: Callable[..., np.ndarray], *arrays: Any) -> np.ndarray:
    most = MOST_LOOKED_UP
    return fold(
        lambda *blocks: find(*blocks)[-most:].copy(),
        lambda *parts: np.concatenate(parts)[-most:].copy(),
        *arrays,
    )


def _rows_in(view: View, region: Region, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return region[0].start + np.flatnonzero(view.holds(x, y))


def _edges_at(rows: np.ndarray | None, _: Region, edges: np.ndarray) -> np.ndarray:
    return edges if rows is None else edges[np.isin(edges, rows).any(axis=1)]


def _dots_at(rows: np.ndarray, region: Region, x: np.ndarray, y: np.ndarray, labels: Any) -> Dots:
    first, last = rows.searchsorted([region[0].start, region[0].stop])
    return Dots(x, y, labels).take(rows[first:last] - region[0].start)
