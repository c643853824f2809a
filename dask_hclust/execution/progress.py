"""The seconds that each phase takes, and a line that shows them while a fit runs."""

import contextlib
import logging
import sys
import time
from collections.abc import Iterator
from typing import Self, TextIO

from dask_hclust.runtime.cache import compile_listeners

_log = logging.getLogger("dask_hclust")

_QUIET_SECONDS, _REDRAW_SECONDS = 2.0, 0.2
_COMPILING = (
    "dask_hclust is compiling its kernels for this machine. That takes about half a minute, "
    "once: later runs load them from disk."
)


class Phases:
    """Times the phases of a fit."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self.current = ""

    @contextlib.contextmanager
    def phase(self, name: str) -> Iterator[None]:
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
        in_notebook = "ipykernel" in sys.modules
        # A notebook paints stderr red.
        self._stream: TextIO = sys.stdout if in_notebook else sys.stderr
        self._redraws = in_notebook or (self._stream is not None and self._stream.isatty())
        self._shown = self._stream is not None and (self._redraws if show is None else show)
        self._started = time.perf_counter()
        self._next_draw = self._started + (0 if show else _QUIET_SECONDS)
        self._drawn_phase, self._width, self._explained = "", 0, False

    def __enter__(self) -> Self:
        compile_listeners.append(self.explain_compile)
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        compile_listeners.remove(self.explain_compile)
        if self._drawn_phase and failure is None:
            times = ", ".join(f"{name} {seconds:.1f}" for name, seconds in self.seconds.items())
            self._write(f"Done in {time.perf_counter() - self._started:.1f} s ({times})", "\n")
        elif self._width:
            self._write("", "\r")

    def explain_compile(self) -> None:
        if self._shown and not self._explained:
            self._explained = True
            self._write(_COMPILING, "\n")

    def advance(self, done: int, total: int) -> None:
        if not self._shown or (now := time.perf_counter()) < self._next_draw:
            return
        line = f"[{now - self._started:5.1f} s] {self.current}"
        if self._redraws:
            self._next_draw = now + _REDRAW_SECONDS
            self._write(f"{line:30} {'#' * (20 * done // total):.<20}", "")
        elif self.current != self._drawn_phase:  # a log gets one line a phase
            self._write(line, "\n")
        self._drawn_phase = self.current

    def _write(self, line: str, end: str) -> None:
        self._stream.write(("\r" if self._width else "") + line.ljust(self._width) + end)
        self._stream.flush()
        self._width = 0 if end else len(line)
