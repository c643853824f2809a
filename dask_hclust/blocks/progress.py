"""What a call tells its user: warnings, the seconds of each phase, and a line of progress."""

import contextlib
import inspect
import logging
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

from dask_hclust.kernels.runtime.cache import compile_listeners

_log = logging.getLogger("dask_hclust")

_PASSED_OVER = ("dask_hclust.", "contextlib")
_QUIET_SECONDS, _REDRAW_SECONDS, _LOG_SECONDS = 2.0, 0.2, 60.0
_COMPILING = (
    "dask_hclust is compiling its kernels for this machine. That takes 10 to 20 s, once: "
    "later runs load them from disk."
)
# After a kernel the next is often due. Workers that compile cannot say when they are done.
_BETWEEN_KERNELS, _WORKERS_COMPILE = 1.0, 45.0
_TELLING_SECONDS = 0.5  # a step that has run for less says little of its end
_OVERRUN = 0.1  # what is left of a phase that is late, as a share of its time so far


def warn(message: str) -> None:
    """A warning that points at the user's own line, however deep it is raised."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_PASSED_OVER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


class Phases:
    """Times the phases of a fit."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self.current, self._is_in_step = "", False

    @contextlib.contextmanager
    def step(self, name: str) -> Iterator[None]:
        """A phase that stands for all those within it."""
        with self.phase(name):
            self._is_in_step = True
            yield
            self._is_in_step = False

    @contextlib.contextmanager
    def phase(self, name: str) -> Iterator[None]:
        if self._is_in_step:
            yield
            return
        self.current, started = name, time.perf_counter()
        _log.debug("%s: started", name)
        self.advance(0, 1)
        yield
        seconds = time.perf_counter() - started
        self.seconds[name] = self.seconds.get(name, 0.0) + seconds
        _log.info("%s: %.2f s", name, seconds)

    def advance(self, done: int, total: int) -> None:
        """Called whenever a slice or a task of the current step ends."""


class Progress(Phases):
    """Also shows them: always, never, or (None) to a person once a fit has run a while."""

    def __init__(self, show: bool | None) -> None:
        super().__init__()
        self._line = _Line()
        self._shown = sys.stderr is not None and (self._line.redraws if show is None else show)
        self._started = time.perf_counter()
        self._next_draw = self._started + (0 if show else _QUIET_SECONDS)
        self._drawn_phase, self._explained, self._share_done = "", False, 0.0
        self._forecast: Forecast | None = None
        self._compiles_until, self._compile_seconds = 0.0, 0.0
        self.closing: Callable[[], str] = str  # gives what the last line says after the times

    def __enter__(self) -> Self:
        compile_listeners.append(self._compiling)
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        compile_listeners.remove(self._compiling)
        if self._drawn_phase and failure is None:
            times = ", ".join(f"{name} {seconds:.1f}" for name, seconds in self.seconds.items())
            done = f"Done in {time.perf_counter() - self._started:.1f} s ({times})"
            self._line.draw(". ".join(filter(None, [done, self.closing()])), stays=True)
        elif self._drawn_phase and self._line.redraws:
            self._line.draw("")
            self._line.draw("")  # back at the start of the line
        self.closing = str  # which may hold the result

    def expect(self, costs: Mapping[str, float], is_measured: bool = False) -> None:
        """The costs of the phases from now on, as `Forecast` takes them."""
        self._forecast = Forecast(costs, time.perf_counter() - self._compile_seconds, is_measured)

    def explain_compile(self, seconds: float = _WORKERS_COMPILE) -> None:
        """Say once that kernels are being compiled, and give no estimate for so long."""
        self._compiles_until = max(self._compiles_until, time.perf_counter() + seconds)
        if self._shown and not self._explained:
            self._explained = True
            self._line.draw(_COMPILING, stays=True)

    @contextlib.contextmanager
    def _compiling(self) -> Iterator[None]:
        """The time that this takes is no part of any forecast."""
        started, before = time.perf_counter(), self._compiles_until
        self.explain_compile(math.inf)
        if self._shown and self._line.redraws:
            self._draw(started)
        try:
            yield
        finally:
            self._compile_seconds += (now := time.perf_counter()) - started
            self._compiles_until = max(before, now + _BETWEEN_KERNELS)

    def advance(self, done: int, total: int) -> None:
        if not self._shown:
            return
        now = time.perf_counter()
        if (forecast := self._forecast) is not None and self._compiles_until < math.inf:
            forecast.update(self.current, done, total, now - self._compile_seconds)
        is_news = not self._line.redraws and self._drawn_phase not in ("", self.current)
        if now >= self._next_draw or is_news:
            self._next_draw = now + (_REDRAW_SECONDS if self._line.redraws else _LOG_SECONDS)
            self._draw(now)

    def _draw(self, now: float) -> None:
        self._drawn_phase, state = self.current, f"{self.current}, compiling kernels"
        if now >= self._compiles_until:
            left, forecast = "", self._forecast
            self._share_done = max(self._share_done, forecast.share_done if forecast else 0.0)
            if forecast and forecast.seconds_left is not None:
                left = f", about {in_words(forecast.seconds_left)} left"
            bar = "#" * int(20 * self._share_done)
            state = f"{bar:.<20} {int(100 * self._share_done):2}% {self.current}{left}"
        self._line.draw(f"[{now - self._started:5.1f} s] {state}")


class _Line:
    """Text that is drawn over the last in a terminal or a notebook, and below it in a log."""

    def __init__(self) -> None:
        ipython = sys.modules.get("IPython")
        in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
        self._display = ipython.display.display if ipython and in_notebook else None
        self.redraws = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
        self._output: Any = None  # a notebook's, of which it saves only the last state
        self._width = 0

    def draw(self, text: str, stays: bool = False) -> None:
        if self._output is not None:
            self._output.update({"text/plain": text}, raw=True)
        elif self._display is not None:
            self._output = self._display({"text/plain": text}, raw=True, display_id=True)
        elif self.redraws:
            print("\r" + text.ljust(self._width), end="\n" * stays, file=sys.stderr, flush=True)
        else:
            print(text, file=sys.stderr, flush=True)
        self._output, self._width = (None, 0) if stays else (self._output, len(text))


class Forecast:
    """The share of a fit that is done, and the seconds that are left.

    `costs` are those of the phases to come, in their order, in seconds if `is_measured`. A phase
    is many steps, of which only the current one is known.
    """

    def __init__(self, costs: Mapping[str, float], now: float, is_measured: bool = False) -> None:
        self._costs, self._order, self._is_measured = costs, list(costs), is_measured
        self._started = self._phase_started = self._step_started = now
        self._at, self._step, self._finished_cost = 0, (0, 0), 0.0
        self.share_done = 0.0  # never falls
        self.seconds_left: float | None = None

    def update(self, phase: str, done: int, total: int, now: float) -> None:
        """A phase that is not listed, or that comes again, counts with the current one."""
        if phase in self._order[self._at + 1 :]:
            self._finished_cost += self._costs[self._order[self._at]]
            self._at, self._phase_started, self._step = self._order.index(phase), now, (0, 0)
        if total != self._step[1] or done < self._step[0]:
            self._step_started = now
        self._step = done, total
        cost, *later = (self._costs[name] for name in self._order[self._at :])
        spent, in_step = now - self._phase_started, now - self._step_started
        left = in_step * (total - done) / done if done and in_step > _TELLING_SECONDS else 0.0
        if self._finished_cost:
            pace = (self._phase_started - self._started) / self._finished_cost
        elif self._is_measured or left:
            pace = float(self._is_measured)
        else:
            return
        left = max(left, pace * cost - spent, _OVERRUN * spent)
        if known := self._finished_cost + cost:
            pace = (now - self._started + left) / known
        self.seconds_left = left + pace * sum(later)
        whole = now - self._started + self.seconds_left
        self.share_done = max(self.share_done, (now - self._started) / whole if whole else 0.0)


def in_words(seconds: float) -> str:
    """Rounded, as befits an estimate."""
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
