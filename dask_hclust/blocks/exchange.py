"""Moving values between the blocks of spread arrays: scattering, asking and sorting."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from dask_hclust.blocks.jobs import keep
from dask_hclust.blocks.runner import Runner
from dask_hclust.blocks.spreads import (
    Block,
    Columns,
    Spread,
    Table,
    block_jobs,
    even_bounds,
    joined,
    kept_all,
    map_blocks,
    overlaps,
    release,
    sample,
    table_of,
)
from dask_hclust.kernels.runtime.arrays import elementwise, full, gather, inverse_into, places_where
from dask_hclust.kernels.runtime.dealing import Splitters, grouped, locate, locate_keys
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.sort import sort

_SAMPLES_PER_BLOCK = 1024
_INDEX, _ASKER = "@index", "@asker"


def by_target(outcomes: Iterable[Mapping[int, Any]], n_targets: int) -> list[list[Any]]:
    """For each target, what was sent to it, in the order of the senders."""
    received: list[list[Any]] = [[] for _ in range(n_targets)]
    for sent in outcomes:
        for target, piece in sent.items():
            received[target].append(piece)
    return received


def arranged(pool: Pool, columns: Columns, place: np.ndarray) -> Columns:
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
    runner: Runner,
    columns: Table,
    indices: Spread,
    onto: Spread | np.ndarray,
    finish: Callable[..., Columns] = arranged,
    *arguments: Any,
) -> Table:
    """result[indices] = columns, for distinct int32 indices. Empties the dict.

    `onto` gives the blocks of the result: their bounds, or a negative code for each index that is
    to get no value. Each is made by finish(pool, what it got, the place of each in that, ...).
    """
    bounds = onto.bounds if isinstance(onto, Spread) else onto
    empty = {name: spread.blocks[0].empty for name, spread in (columns | {_INDEX: indices}).items()}
    jobs = block_jobs(columns | {_INDEX: indices}, bounds)
    columns.clear()
    if len(bounds) > 2:
        received = by_target(runner.map(_deal_by_index, jobs), len(bounds) - 1)
    else:
        received = [[own for _, own, _ in jobs]]
    codes = [b.values for b in onto.blocks] if isinstance(onto, Spread) else [None] * len(received)
    spans = itertools.pairwise(bounds.tolist())
    jobs = [
        (own, span, [empty, *received.pop(0)], finish, arguments)
        for own, span in zip(codes, spans, strict=True)
    ]
    return table_of(runner.map(_receive, jobs))


def ask(
    runner: Runner, questions: Table, targets: Spread, source: Table, answer: Callable[..., Columns]
) -> Table:
    """For each question, its row of answer(pool, first, a block of the source, its questions).

    A question's target is that block's number. Where it is negative, the answers are 0.
    """
    n_blocks = len(next(iter(source.values())).blocks)
    sent = map_blocks(runner, _deal_questions, questions, targets)
    askers = [
        {target: (asker, piece) for target, piece in s.items()} for asker, s in enumerate(sent)
    ]
    empty = {name: spread.blocks[0].empty for name, spread in questions.items()}
    pairs = zip(block_jobs(source), by_target(askers, n_blocks), strict=True)
    jobs = [(*job, empty, asked, answer) for job, asked in pairs]
    del sent, askers, pairs
    answers, empties = zip(*runner.map(_answer, jobs), strict=True)
    received = by_target(answers, len(targets.blocks))
    del answers
    jobs = [(block.length, empties[0], received.pop(0)) for block in targets.blocks]
    return table_of(runner.map(_collect_answers, jobs))


def take(runner: Runner, source: Table, indices: Spread) -> Table:
    """source[indices], for int32 indices within its length."""
    bounds = next(iter(source.values())).bounds
    if len(bounds) == 2:
        [(_, whole)] = block_jobs(source)
        return table_of(map_blocks(runner, _take_from, whole, indices))
    targets = table_of(map_blocks(runner, _locate, indices, bounds))["targets"]
    return ask(runner, {_INDEX: indices}, targets, source, _look_up)


def sort_table(runner: Runner, columns: Table, major: Spread, minor: Spread, most: int) -> Table:
    """The columns in the stable order of an int32 and a float64, neither negative.

    The blocks are about even, and about `most` long at the most. Those of the keys are released.
    """
    keys, n_blocks = (
        {"@major": major, "@minor": minor},
        len(even_bounds(runner, len(major), most)) - 1,
    )
    numbers, some = sample(runner, keys, _SAMPLES_PER_BLOCK * n_blocks)
    order = np.lexsort((some["@minor"], some["@major"]))
    picks = order[np.unique(np.arange(n_blocks) * len(order) // n_blocks)[1:]]
    splitters = Splitters(some["@major"][picks], some["@minor"][picks], numbers[picks])
    jobs = block_jobs(columns | keys, splitters)
    columns.clear()
    release(keys)
    received = by_target(runner.map(_deal_by_key, jobs), len(picks) + 1)
    jobs = [(received.pop(0),) for _ in range(len(received))]
    return table_of(runner.map(_sort, jobs))


def margins(runner: Runner, columns: Table, before: int, after: int) -> list[list[list[Any]]]:
    """For each block, the pieces of the columns that lie so far before it, and so far after it."""
    bounds = next(iter(columns.values())).bounds
    cuts: list[dict[int, slice]] = [{} for _ in bounds[1:]]
    for block, (start, stop) in enumerate(itertools.pairwise(bounds.tolist())):
        sides = (max(start - before, 0), start), (stop, min(stop + after, bounds[-1]))
        for side, span in enumerate(sides):
            for source, cut in overlaps(bounds, *span):
                cuts[source][2 * block + side] = cut
    jobs = [(*job[1:], own) for job, own in zip(block_jobs(columns), cuts, strict=True)]
    pieces = by_target(runner.map(_cut, jobs), 2 * len(cuts))
    return [pieces[at : at + 2] for at in range(0, len(pieces), 2)]


def _dealt(pool: Pool, columns: Columns, targets: np.ndarray) -> dict[int, Any]:
    groups = grouped(pool, targets, int(targets.max(initial=-1)) + 1)
    return {
        target: keep({name: gather(pool, values, items) for name, values in columns.items()})
        for target, items in groups.items()
    }


def _deal_by_index(pool: Pool, _first: int, columns: Columns, bounds: np.ndarray) -> dict[int, Any]:
    return _dealt(pool, columns, locate(pool, bounds, columns[_INDEX]))


def _receive(
    pool: Pool,
    codes: np.ndarray | None,
    span: tuple[int, int],
    pieces: list[Columns],
    finish: Callable[..., Columns],
    arguments: tuple[Any, ...],
) -> dict[str, Block]:
    columns = joined(pieces)
    pieces.clear()
    if codes is None:
        place = full(pool, span[1] - span[0], -1, np.int32)
    else:
        place = elementwise(pool, np.asarray, codes, np.int32)
    inverse_into(pool, columns.pop(_INDEX) - span[0] if span[0] else columns.pop(_INDEX), place)
    return kept_all(finish(pool, columns, place, *arguments))


def _deal_questions(
    pool: Pool, _first: int, questions: Columns, targets: np.ndarray
) -> dict[int, Any]:
    return _dealt(pool, questions | {_ASKER: np.arange(len(targets), dtype=np.int32)}, targets)


def _answer(
    pool: Pool,
    first: int,
    source: Columns,
    empty: Columns,
    asked: list[tuple[int, Columns]],
    answer: Callable[..., Columns],
) -> tuple[dict[int, Any], Columns]:
    """(the answers for each asker, answers to no question)"""
    answers = answer(pool, first, source, joined([empty, *(piece for _, piece in asked)]))
    sent, start = {}, 0
    for asker, piece in asked:
        part = slice(start, start := start + len(piece[_ASKER]))
        own = {name: values[part].copy() for name, values in answers.items()}
        sent[asker] = keep(own | {_ASKER: piece[_ASKER]})
    return sent, {name: values[:0].copy() for name, values in answers.items()}


def _collect_answers(
    _pool: Pool, length: int, empty: Columns, pieces: list[Columns]
) -> dict[str, Block]:
    answers = {name: np.zeros(length, values.dtype) for name, values in empty.items()}
    for piece in pieces:
        for name, values in answers.items():
            values[piece[_ASKER]] = piece[name]
    return kept_all(answers)


def _locate(pool: Pool, _first: int, indices: np.ndarray, bounds: np.ndarray) -> dict[str, Block]:
    return kept_all({"targets": locate(pool, bounds, indices)})


def _look_up(pool: Pool, first: int, source: Columns, questions: Columns) -> Columns:
    places = questions[_INDEX] - first
    return {name: gather(pool, values, places) for name, values in source.items()}


def _take_from(pool: Pool, _first: int, source: Columns, indices: np.ndarray) -> dict[str, Block]:
    return kept_all({name: gather(pool, values, indices) for name, values in source.items()})


def _deal_by_key(pool: Pool, first: int, columns: Columns, splitters: Splitters) -> dict[int, Any]:
    targets = locate_keys(pool, splitters, columns["@major"], columns["@minor"], first)
    return _dealt(pool, columns, targets)


def _sort(pool: Pool, pieces: list[Columns]) -> dict[str, Block]:
    columns = joined(pieces)
    pieces.clear()
    order, major = sort(pool, columns.pop("@minor"))[1], columns.pop("@major")
    if major.min() < major.max():
        order = gather(pool, order, sort(pool, gather(pool, major, order).astype(np.float64))[1])
    return kept_all({name: gather(pool, columns.pop(name), order) for name in list(columns)})


def _cut(_pool: Pool, columns: Columns, cuts: dict[int, slice]) -> dict[int, Any]:
    return {
        target: keep({name: values[cut].copy() for name, values in columns.items()})
        for target, cut in cuts.items()
    }
