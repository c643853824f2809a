"""Moving values between blocks: scattering, asking and sorting.

Each function frees the blocks that it has sent, unless its caller still refers to them.
"""

import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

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
from dask_hclust.blocks.jobs import call, keep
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
    """The columns with each row moved to its index. The indices are distinct and int32.

    `onto` gives the blocks of the result: their bounds, or a negative code for each index that is
    to get no value. Each is made by finish(what it got, the place of each index in that, ...).
    """
    bounds = onto.bounds if isinstance(onto, Blocks) else onto
    columns = columns | {_INDEX: indices}
    empty = {name: column.empty for name, column in columns.items()}
    runner, jobs = jobs_of(columns, bounds)
    del columns, indices
    if len(bounds) > 2:
        received = by_target(runner.map(_deal_by_index, jobs), len(bounds) - 1)
    else:
        received = [[own for own, _ in release(jobs)]]
    codes = onto.handles if isinstance(onto, Blocks) else [None] * len(received)
    spans = itertools.pairwise(bounds.tolist())
    jobs = [
        (own, span, [empty, *pieces], finish, arguments)
        for own, span, pieces in zip(codes, spans, release(received), strict=True)
    ]
    return columns_of(runner, runner.map(_receive, jobs))


def ask(
    questions: Columns, targets: Blocks, source: Columns, answer: Callable[..., Arrays]
) -> Columns:
    """For each question, its row of answer(pool, a block of the source, its questions).

    A question's target is that block's number. Where it is negative, the answers are 0.
    """
    empty = {name: column.empty for name, column in questions.items()}
    asked = by_target(
        (
            {target: (asker, piece) for target, piece in sent.items()}
            for asker, sent in enumerate(each(_deal_questions, questions, targets))
        ),
        len(any_column(source).blocks),
    )
    outcomes = each(_answer, source, empty, Each(release(asked)), answer)
    lengths, no_answers = np.diff(targets.bounds).tolist(), outcomes[0][1]
    received = by_target((sent for sent, _ in release(outcomes)), len(lengths))
    jobs = [(n, no_answers, pieces) for n, pieces in zip(lengths, release(received), strict=True)]
    return columns_of(targets.runner, targets.runner.map(_collect_answers, jobs))


def take(source: Columns, indices: Blocks) -> Columns:
    """source[indices], for int32 indices within its length."""
    bounds = any_column(source).bounds
    if len(bounds) == 2:
        whole = {name: column.handles[0] for name, column in source.items()}
        return map_columns(_take_from, whole, indices)
    found = map_columns(_locate, indices, bounds)
    return ask({_INDEX: found.pop(_INDEX)}, found["targets"], source, _look_up)


def sort_columns(columns: Columns, most: int) -> Columns:
    """The other columns in the stable order of "major", an int32, and "minor", a float64.

    Neither may be negative. The blocks are about even, and about `most` long at the most.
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
    jobs = [(pieces,) for pieces in by_target(runner.map(_deal_by_key, jobs), len(picks) + 1)]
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


def _dealt(pool: Pool, columns: Arrays, targets: np.ndarray) -> dict[int, Any]:
    groups = grouped(pool, targets, int(targets.max(initial=-1)) + 1)
    return {target: keep(_take_from(pool, columns, items)) for target, items in groups.items()}


def _deal_by_index(pool: Pool, columns: Arrays, bounds: np.ndarray) -> dict[int, Any]:
    return _dealt(pool, columns, locate(pool, bounds, columns[_INDEX]))


def _receive(
    pool: Pool,
    codes: np.ndarray | None,
    span: tuple[int, int],
    pieces: list[Arrays],
    finish: Callable[..., Arrays],
    arguments: tuple[Any, ...],
) -> dict[str, Block]:
    columns = joined(release(pieces))
    if codes is None:
        place = full(pool, span[1] - span[0], -1, np.int32)
    else:
        place = elementwise(pool, np.asarray, codes, np.int32)
    inverse_into(pool, columns.pop(_INDEX) - span[0] if span[0] else columns.pop(_INDEX), place)
    return kept(call(finish, pool, (columns, place, *arguments)))


def _deal_questions(pool: Pool, questions: Arrays, targets: np.ndarray) -> dict[int, Any]:
    return _dealt(pool, questions | {_ASKER: np.arange(len(targets), dtype=np.int32)}, targets)


def _answer(
    pool: Pool,
    source: Arrays,
    empty: Arrays,
    asked: list[tuple[int, Arrays]],
    answer: Callable[..., Arrays],
) -> tuple[dict[int, Any], Arrays]:
    """The answers for each asker, and those to no question, which tell their types."""
    answers = answer(pool, source, joined([empty, *(piece for _, piece in asked)]))
    sent, start = {}, 0
    for asker, piece in asked:
        part = slice(start, start := start + len(piece[_ASKER]))
        own = {name: values[part].copy() for name, values in answers.items()}
        sent[asker] = keep(own | {_ASKER: piece[_ASKER]})
    return sent, {name: values[:0].copy() for name, values in answers.items()}


def _collect_answers(length: int, empty: Arrays, pieces: list[Arrays]) -> dict[str, Block]:
    answers = {name: np.zeros(length, values.dtype) for name, values in empty.items()}
    for piece in pieces:
        for name, values in answers.items():
            values[piece[_ASKER]] = piece[name]
    return kept(answers)


def _locate(pool: Pool, indices: np.ndarray, bounds: np.ndarray) -> Arrays:
    targets = locate(pool, bounds, indices)
    return {"targets": targets, _INDEX: indices - gather(pool, bounds.astype(np.int32), targets)}


def _look_up(pool: Pool, source: Arrays, questions: Arrays) -> Arrays:
    return _take_from(pool, source, questions[_INDEX])


def _take_from(pool: Pool, source: Arrays, indices: np.ndarray) -> Arrays:
    return {name: gather(pool, values, indices) for name, values in source.items()}


def _deal_by_key(pool: Pool, columns: Arrays, first: int, splitters: Splitters) -> dict[int, Any]:
    targets = locate_keys(pool, splitters, columns["major"], columns["minor"], first)
    return _dealt(pool, columns, targets)


def _sort(pool: Pool, pieces: list[Arrays]) -> dict[str, Block]:
    columns = joined(release(pieces))
    order, major = sort(pool, columns.pop("minor"))[1], columns.pop("major")
    if major.min() < major.max():
        order = gather(pool, order, sort(pool, gather(pool, major, order).astype(np.float64))[1])
    return kept({name: gather(pool, columns.pop(name), order) for name in list(columns)})


def _cut(columns: Arrays, cuts: dict[int, slice]) -> dict[int, Any]:
    return {
        target: keep({name: values[cut].copy() for name, values in columns.items()})
        for target, cut in cuts.items()
    }
