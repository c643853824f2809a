"""The pairs of nodes that one task has yet to look at, sorted by what has to be done with them.

Pairs of one kind are taken in batches. The steps of a batch neither depend on each other nor
branch on their outcome, so the processor overlaps them.
"""

from typing import Any, NamedTuple

import numpy as np

from dask_hclust.kernels.runtime.jit import inline

# Two nodes, their labels, and the key that an edge between them has to be under. If a is a
# leaf, `live` is the mask of its lanes that may have such an edge.
PAIR = np.dtype(
    [*((name, "i4") for name in ("a", "b", "label_a", "label_b")), ("limit", "f8"), ("live", "i8")]
)
Pair = Any  # one PAIR record

# The kinds. A WHOLE pair is not split here: one edge stands for it, or it becomes a task.
TWO_NODES, LEAF_AND_NODE, TWO_LEAVES, WHOLE = range(4)
NOTHING = -1
BATCH, _ROOM = 32, 512
MOST_PAIRS = 4 * _ROOM


class Agenda(NamedTuple):
    stacks: np.ndarray  # by kind
    heights: np.ndarray
    batch: np.ndarray


def empty_agenda() -> Agenda:
    return Agenda(np.empty((4, _ROOM), PAIR), np.zeros(4, np.int64), np.empty(BATCH, PAIR))


@inline
def put(agenda: Agenda, kind: int, is_wanted: bool, fields: tuple) -> None:
    """Written whether it is wanted or not, which saves a branch."""
    pair = agenda.stacks[kind, agenda.heights[kind]]
    pair.a, pair.b, pair.label_a, pair.label_b, pair.limit, pair.live = fields
    agenda.heights[kind] += is_wanted


@inline
def next_kind(agenda: Agenda, batch_size: int) -> int:
    """The last kind that fills a batch, or else the first that has any pairs.

    NOTHING if there is none, or no room for the three pairs that each of a batch may give.
    """
    heights = agenda.heights
    if max(heights[TWO_NODES], heights[LEAF_AND_NODE]) + 3 * BATCH >= _ROOM:
        return NOTHING
    for kind in range(WHOLE, TWO_NODES, -1):
        if heights[kind] >= batch_size:
            return kind
    for kind in range(WHOLE + 1):
        if heights[kind]:
            return kind
    return NOTHING


@inline
def take(agenda: Agenda, kind: int, most: int, out: np.ndarray) -> int:
    """Move the latest pairs of a kind to `out`, and return how many they are."""
    count = min(agenda.heights[kind], most)
    agenda.heights[kind] -= count
    for place in range(count):
        out[place] = agenda.stacks[kind, agenda.heights[kind] + place]
    return count
