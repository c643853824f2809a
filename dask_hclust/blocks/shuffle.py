"""Sending each row of many jobs' columns to one of many targets, in few enough pieces.

A piece from every sender to every target would make their square. So a sender with many targets
bundles them in ranges, and further jobs, the *relays*, each divide the bundles of one range.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dask_hclust.blocks.chunks import groups
from dask_hclust.blocks.columns import Arrays, joined, release
from dask_hclust.blocks.jobs import call, keep
from dask_hclust.blocks.runner import Runner
from dask_hclust.kernels.runtime.dealing import deal_out
from dask_hclust.kernels.runtime.pool import Pool

# The most pieces from one job. Among futures each is a task; in files it is only a read.
_FAN_OF_FILES, _FAN_OF_FUTURES = 64, 16
_TARGET = "@target"


class Received(NamedTuple):
    """Of one target."""

    pieces: list[Any]  # handles of Arrays, in the order of the senders; the first has no rows
    lengths: list[int]

    @property
    def length(self) -> int:
        return sum(self.lengths)


class _Piece(NamedTuple):
    first: int  # of its targets
    width: int
    length: int
    handle: Any


def shuffle(
    runner: Runner,
    deal: Callable[..., tuple[Arrays, np.ndarray]],
    jobs: list[tuple[Any, ...]],
    n_targets: int,
) -> list[Received]:
    """What each target gets. deal(*job) gives columns, and each row's int32 target or -1."""
    fan = _FAN_OF_FUTURES if runner.folder is None else _FAN_OF_FILES
    widths = _widths(n_targets, fan)
    jobs = [(deal, job, widths[0], fan) for job in release(jobs)]
    sent, empties, lengths = zip(*runner.map(_send, jobs), strict=True)
    pieces = list(itertools.chain(*sent))
    del sent
    for width, narrower in itertools.pairwise(widths):
        pieces = _relayed(runner, release(pieces), (width, narrower, fan), max(lengths))
    by_target: list[list[_Piece]] = [[] for _ in range(n_targets)]
    for piece in pieces:
        by_target[piece.first].append(piece)
    return [
        Received([empties[0], *(piece.handle for piece in own)], [0, *(p.length for p in own)])
        for own in by_target
    ]


def _widths(n_targets: int, fan: int) -> list[int]:
    """How many targets a bundle spans at each hop, down to 1."""
    n_hops = next(hops for hops in itertools.count(1) if fan**hops >= n_targets)
    base = next(base for base in itertools.count(1) if base**n_hops >= n_targets)
    return [base**hop for hop in reversed(range(n_hops))]


def _relayed(
    runner: Runner, pieces: list[_Piece], hop: tuple[int, int, int], most: int
) -> list[_Piece]:
    """The pieces with their bundles divided further. Each target's keep their order."""
    width, narrower, fan = hop
    pieces.sort(key=lambda piece: piece.first // width)
    places: list[list[_Piece] | None] = []  # None for what a relay will give
    jobs: list[tuple[Any, ...]] = []
    for (_, own), run in itertools.groupby(release(pieces), lambda p: (p.first // width, p.width)):
        alike = list(run)
        if own == 1:
            places.append(alike)
            continue
        for group in groups([piece.length for piece in alike], most):
            places.append(None)
            jobs.append((_unbundle, ([piece.handle for piece in alike[group]],), narrower, fan))
    alike = []
    outcomes = iter(runner.map(_send, jobs))
    return [piece for own in places for piece in (next(outcomes)[0] if own is None else own)]


def _unbundle(bundles: list[Arrays]) -> tuple[Arrays, np.ndarray]:
    columns = joined(release(bundles))
    return columns, columns.pop(_TARGET)


def _send(
    pool: Pool, deal: Callable[..., Any], job: tuple[Any, ...], width: int, fan: int
) -> tuple[list[_Piece], Arrays, int]:
    """The pieces, the columns without rows, and how many rows there were."""
    columns, targets = call(deal, pool, job)
    empty = {name: values[:0].copy() for name, values in columns.items()}
    if width > 1 and np.count_nonzero(np.bincount(targets + 1)[1:]) > fan:
        columns, targets = columns | {_TARGET: targets}, targets // width
    else:
        width = 1
    pieces = [
        _Piece(number * width, width, len(next(iter(own.values()))), keep(own))
        for number, own in deal_out(pool, columns, targets).items()
    ]
    return pieces, empty, len(targets)
