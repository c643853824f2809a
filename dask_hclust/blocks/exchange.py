"""Moving rows between blocks: the shuffle, and the scattering, asking and sorting built on it.

Each function frees the blocks that it has sent, unless its caller still refers to them.
"""

import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dask_hclust.blocks.chunks import groups
from dask_hclust.blocks.columns import (
    Arrays,
    Block,
    Blocks,
    Columns,
    Each,
    any_column,
    columns_of,
    each,
    even_bounds,
    jobs_of,
    joined,
    kept,
    map_columns,
    overlaps,
    release,
    sample,
)
from dask_hclust.blocks.runner import Runner, call, keep
from dask_hclust.kernels.runtime.arrays import (
    count_from,
    elementwise,
    full,
    gather,
    inverse_into,
    kernel_ready,
    places_where,
    scatter_into,
)
from dask_hclust.kernels.runtime.dealing import Splitters, deal_out, locate, locate_keys
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.sort import sort

# The most pieces from one job. Among futures each is a task; in files it is only a read.
_FAN_OF_FILES, _FAN_OF_FUTURES = 64, 16
_SAMPLES_PER_BLOCK = 1024
_TARGET, _INDEX, _ASKER, _PLACE = "@target", "@index", "@asker", "@place"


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
    """What each target gets. deal(*job) gives columns, and each row's int32 target or -1.

    A piece from every sender to every target would make their square. So a sender with many targets
    bundles them in ranges, and further jobs, the *relays*, each divide the bundles of one range.
    """
    fan = _FAN_OF_FUTURES if runner.folder is None else _FAN_OF_FILES
    widths = _widths(n_targets, fan)
    jobs = [(deal, job, widths[0], fan) for job in release(jobs)]
    sent, empties, lengths = zip(*runner.map(_send, jobs), strict=True)
    pieces = list(itertools.chain(*sent))
    del sent
    for width, narrower in itertools.pairwise(widths):
        pieces = _relayed(runner, release(pieces), (width, narrower, fan), max(lengths))
    return [
        Received([empties[0], *(piece.handle for piece in own)], [0, *(p.length for p in own)])
        for own in by_target(({piece.first: piece} for piece in pieces), n_targets)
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


def by_target(outcomes: Iterable[Mapping[int, Any]], n_targets: int) -> list[list[Any]]:
    """For each target, what was sent to it, in the senders' order. Each should send to few."""
    received: list[list[Any]] = [[] for _ in range(n_targets)]
    for sent in outcomes:
        for target, piece in sent.items():
            received[target].append(piece)
    return received


def arranged(pool: Pool, columns: Arrays, place: np.ndarray) -> Arrays:
    """columns[place]. Where the place is negative, floats are NaN and integers that number."""
    if not columns:
        return {}
    missing = places_where(pool, lambda start, stop: place[start:stop] < 0, len(place))
    places = np.maximum(place, 0) if len(missing) else place
    result = {}
    for name, values in columns.items():
        values = gather(pool, values, places) if len(values) else np.empty_like(place, values.dtype)
        values[missing] = np.nan if values.dtype.kind == "f" else place[missing]
        result[name] = values
    return result


def scatter(
    columns: Columns,
    indices: Blocks,
    onto: Blocks | np.ndarray,
    finish: Callable[..., Arrays] = arranged,
    *arguments: Any,
) -> Columns:
    """The columns with each row moved to its index. The indices are distinct.

    `onto` gives the blocks of the result: their bounds, or a negative code for each index that is
    to get no value. Each is made by finish(what it got, the place of each index in that, ...).
    """
    bounds = onto.bounds if isinstance(onto, Blocks) else onto
    runner, jobs = jobs_of(columns, indices, bounds)
    del columns, indices
    if len(bounds) > 2:
        received = [own.pieces for own in shuffle(runner, _deal_by_index, jobs, len(bounds) - 1)]
    else:
        received = [[own | {_INDEX: indices} for own, indices, _ in release(jobs)]]
    codes = onto.handles if isinstance(onto, Blocks) else [None] * len(received)
    jobs = [
        (own, length, pieces, finish, arguments)
        for own, length, pieces in zip(
            codes, np.diff(bounds).tolist(), release(received), strict=True
        )
    ]
    return columns_of(runner, runner.map(_receive, jobs))


def ask(
    questions: Columns, targets: Blocks, source: Columns, answer: Callable[..., Arrays]
) -> Columns:
    """For each question, its row of answer(pool, a block of the source, its questions).

    A question's target is that block's number. Where it is negative, the answers are 0.
    """
    lengths = np.diff(targets.bounds).tolist()
    runner, jobs = jobs_of(questions, targets, Each(range(len(lengths))))
    asked = shuffle(runner, _deal_questions, jobs, len(any_column(source).blocks))
    jobs = jobs_of(source, Each([own.pieces for own in release(asked)]), answer)[1]
    received = shuffle(runner, _answer, jobs, len(lengths))
    jobs = [(n, own.pieces) for n, own in zip(lengths, release(received), strict=True)]
    return columns_of(runner, runner.map(_collect_answers, jobs))


def take(source: Columns, indices: Blocks) -> Columns:
    """source[indices], for indices within its length."""
    bounds = any_column(source).bounds
    if len(bounds) == 2:
        whole = {name: column.handles[0] for name, column in source.items()}
        return map_columns(_take_from, whole, indices)
    found = map_columns(_locate, indices, bounds)
    return ask({_INDEX: found.pop(_INDEX)}, found["targets"], source, _look_up)


def sort_columns(columns: Columns, most: int) -> Columns:
    """The other columns in the stable order of "major", an integer, and "minor", a float64.

    Neither may be negative, nor over 2**53. The blocks are about even, and about `most` long at the
    most.
    """
    runner, starts = columns["major"].runner, columns["major"].starts
    n_blocks = len(even_bounds(runner, len(columns["major"]), most)) - 1
    numbers, some = sample(
        {key: columns[key] for key in ("major", "minor")}, _SAMPLES_PER_BLOCK * n_blocks
    )
    order = np.lexsort((some["minor"], some["major"]))
    picks = order[np.unique(np.arange(n_blocks) * len(order) // n_blocks)[1:]]
    splitters = Splitters(some["major"][picks], some["minor"][picks], numbers[picks])
    jobs = jobs_of(columns, starts, splitters)[1]
    del columns
    jobs = [(own.pieces,) for own in shuffle(runner, _deal_by_key, jobs, len(picks) + 1)]
    return columns_of(runner, runner.map(_sort, jobs))


def margins(columns: Columns, before: int, after: int) -> tuple[Each, Each]:
    """For each block, the pieces of the columns that lie so far before it, and so far after it."""
    bounds = any_column(columns).bounds
    cuts: list[dict[int, slice]] = [{} for _ in bounds[1:]]
    for block, (start, stop) in enumerate(itertools.pairwise(bounds.tolist())):
        sides = (max(start - before, 0), start), (stop, min(stop + after, bounds[-1]))
        for side, span in enumerate(sides):
            for source, cut in overlaps(bounds, *span):
                cuts[source][2 * block + side] = cut
    pieces = by_target(each(_cut, columns, Each(cuts)), 2 * len(cuts))
    return Each(pieces[::2]), Each(pieces[1::2])


def _deal_by_index(
    pool: Pool, columns: Arrays, indices: np.ndarray, bounds: np.ndarray
) -> tuple[Arrays, np.ndarray]:
    found = _locate(pool, indices, bounds)
    return columns | {_INDEX: found[_INDEX]}, found["targets"]


def _receive(
    pool: Pool,
    codes: np.ndarray | None,
    length: int,
    pieces: list[Arrays],
    finish: Callable[..., Arrays],
    arguments: tuple[Any, ...],
) -> dict[str, Block]:
    columns = joined(release(pieces))
    if codes is None:
        place = full(pool, length, -1, np.int32)
    else:
        place = elementwise(pool, np.asarray, codes, np.int32)
    inverse_into(pool, kernel_ready(columns.pop(_INDEX), np.int32), place)
    return kept(call(finish, pool, (columns, place, *arguments)))


def _deal_questions(
    pool: Pool, questions: Arrays, targets: np.ndarray, asker: int
) -> tuple[Arrays, np.ndarray]:
    senders = full(pool, len(targets), asker, np.int32)
    return questions | {_ASKER: senders, _PLACE: count_from(pool, 0, len(targets))}, targets


def _answer(
    pool: Pool, source: Arrays, asked: list[Arrays], answer: Callable[..., Arrays]
) -> tuple[Arrays, np.ndarray]:
    questions = joined(release(asked))
    return answer(pool, source, questions) | {_PLACE: questions[_PLACE]}, questions[_ASKER]


def _collect_answers(pool: Pool, length: int, pieces: list[Arrays]) -> dict[str, Block]:
    found = joined(release(pieces))
    places = found.pop(_PLACE)
    answers = {name: np.zeros(length, values.dtype) for name, values in found.items()}
    for name, values in found.items():
        scatter_into(pool, values, places, answers[name])
    return kept(answers)


def _locate(pool: Pool, indices: np.ndarray, bounds: np.ndarray) -> Arrays:
    """Each index's block, and its place in that."""
    targets = locate(pool, bounds, indices)
    places = indices - gather(pool, bounds.astype(indices.dtype), targets)
    return {"targets": targets, _INDEX: kernel_ready(places, np.int32)}


def _look_up(pool: Pool, source: Arrays, questions: Arrays) -> Arrays:
    return _take_from(pool, source, questions[_INDEX])


def _take_from(pool: Pool, source: Arrays, indices: np.ndarray) -> Arrays:
    return {name: gather(pool, values, indices) for name, values in source.items()}


def _deal_by_key(
    pool: Pool, columns: Arrays, first: int, splitters: Splitters
) -> tuple[Arrays, np.ndarray]:
    return columns, locate_keys(pool, splitters, columns["major"], columns["minor"], first)


def _sort(pool: Pool, pieces: list[Arrays]) -> dict[str, Block]:
    columns = joined(release(pieces))
    order, major = sort(pool, columns.pop("minor"))[1], columns.pop("major")
    if len(major) and major.min() < major.max():
        order = gather(pool, order, sort(pool, gather(pool, major, order).astype(np.float64))[1])
    return kept({name: gather(pool, columns.pop(name), order) for name in list(columns)})


def _cut(columns: Arrays, cuts: dict[int, slice]) -> dict[int, Any]:
    return {
        target: keep({name: values[cut].copy() for name, values in columns.items()})
        for target, cut in cuts.items()
    }
