"""How far a fit has come and how long it will still take, from the pace of its phases."""

from collections.abc import Mapping

_TELLING_SECONDS = 0.5  # a step that has run for less says little of its end
_OVERRUN = 0.1  # what is left of a phase that is late, as a share of its time so far


class Forecast:
    """`costs` are those of the phases to come, in their order, in seconds if `is_measured`.

    A phase is many steps, of which only the current one is known. Times are in seconds.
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
