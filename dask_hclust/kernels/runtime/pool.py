"""A thread pool for kernels that release the GIL.

Numba's ``parallel=True`` can abort when two Dask threads enter it, and blocks Ctrl-C.
Here work is cut into short slices, and an interrupt is seen between any two of them.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, Self, TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# For loops that spend a few nanoseconds on an item: long enough to hide the call, and
# short enough to interrupt.
SHORTEST_SLICE, LONGEST_SLICE = 1 << 15, 1 << 21


class Pool:
    """Runs slices on `n_threads` threads, the caller's among them.

    `on_slice(done, total)` is called in the caller's thread between slices. It may raise
    to end the work.
    """

    def __init__(self, n_threads: int = 1, on_slice: Callable[[int, int], None] | None = None):
        self.n_threads = n_threads
        self._on_slice = on_slice
        self._executor: ThreadPoolExecutor | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._executor is not None:
            self._executor.shutdown()
            self._executor = None

    def map(self, job: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
        """[job(item) for item in items]. No job is still running when this returns or raises."""
        if len(items) == 1:  # as in nearly every map of a small fit
            if self._on_slice is not None:
                self._on_slice(0, 1)
            return [job(items[0])]
        outcomes: list[Any] = [None] * len(items)
        tickets = iter(range(len(items)))  # shared by the threads; a failure takes all the rest

        def drain(on_slice: Callable[[int, int], None] | None) -> None:
            try:
                for ticket in tickets:
                    if on_slice is not None:
                        on_slice(ticket, len(items))
                    outcomes[ticket] = job(items[ticket])
            except BaseException:
                list(tickets)
                raise

        helpers = []
        try:
            for _ in range(min(self.n_threads, len(items)) - 1):
                if self._executor is None:
                    self._executor = ThreadPoolExecutor(self.n_threads - 1, "dask_hclust")
                helpers.append(self._executor.submit(drain, None))
            drain(self._on_slice)
            for helper in helpers:
                helper.result()
        except BaseException:
            list(tickets)
            wait(helpers)
            raise
        return outcomes

    def slices(
        self, count: int, shortest: int | None = None, longest: int = LONGEST_SLICE, width: int = 1
    ) -> list[tuple[int, int]]:
        """Cut range(count) into (start, stop) pairs that shrink, so that threads end together.

        Items of many values each, their `width`, get slices that are shorter by as much.
        """
        narrower = width // 8 + 1
        longest = max(longest // narrower, 1)
        if shortest is None:  # each slice takes the GIL, which many threads would queue for
            shortest = max(SHORTEST_SLICE // narrower, -(-count // max(self.n_threads, 48)))
        if 0 < count <= min(shortest, longest):
            return [(0, count)]
        shares = 3 * self.n_threads if self.n_threads > 1 else 1
        spans, start = [], 0
        while start < count:
            stop = min(start + min(max((count - start) // shares, shortest), longest), count)
            spans.append((start, stop))
            start = stop
        return spans

    def run(self, job: Callable[..., Outcome], count: int, *arguments: Any) -> list[Outcome]:
        """job(*arguments, start, stop) over the slices of range(count)."""
        return self.map(lambda span: job(*arguments, *span), self.slices(count))

    def skim(self, job: Callable[..., Outcome], count: int, *arguments: Any) -> list[Outcome]:
        """Like `run`, for a nanosecond or so an item, which is not worth waking all the threads."""
        shortest = max(math.isqrt(count * SHORTEST_SLICE), SHORTEST_SLICE)
        return self.map(lambda span: job(*arguments, *span), self.slices(count, shortest))

    def run_in_order(
        self, job: Callable[..., object], count: int, *arguments: Any, backwards: bool = False
    ) -> None:
        """Like `run`, for slices that each need the one before; cut only to be interruptible."""
        starts = range(0, count, LONGEST_SLICE)
        for start in reversed(starts) if backwards else starts:
            self.map(lambda at: job(*arguments, at, min(at + LONGEST_SLICE, count)), [start])
