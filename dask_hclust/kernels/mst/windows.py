"""Where each round's window of weights ends.

Any rising ceilings give the same weights. Narrow windows repeat the traversal, and wide
ones find edges that Kruskal's algorithm then drops. Costs are counted in steps, not seconds,
so the windows are the same on every run.
"""

import math

import numpy as np

from dask_hclust.kernels.mst.graph import Graph

_SAMPLE = 4096
_TINY = 1e-300
_BUDGET = 12  # a round's steps, over those that the seeds took
_ROUND_STEPS = 1 << 13  # what a round costs beside its steps


class Windows:
    """Each ceiling doubles the volume searched, and does so again while few joins are due.

    Once idle rounds have cost enough, each window is twice as many doublings wide as the last,
    for as long as that saves steps. Any window that runs over its budget is narrowed.
    """

    def __init__(self, graph: Graph, peaks: np.ndarray, steps: int) -> None:
        """`peaks` are the components' least core keys, and `steps` those that the seeds took."""
        n_axes = len(graph.tree.coordinates)
        # Data with many axes seldom fills more than four, but may: there we never double twice.
        self._doubling = 2.0 ** (graph.tree.norm.power / min(n_axes, 4))
        self._most_doublings = max(min(16 // n_axes, 4), 1)
        self._peaks_per_sample = len(peaks) // _SAMPLE + 1
        self._peak_cores = np.sort(peaks[:: self._peaks_per_sample])
        self._n_components = len(peaks)
        self._few = 2 * len(peaks) // 3 + 256
        self._usual_budget = _BUDGET * steps + 2 * len(graph.tree.index) + 4 * _ROUND_STEPS
        self._idle_steps, self._last_steps, self._narrowed = 0, _ROUND_STEPS, False
        self._floor, self.ceiling = self._first(graph)
        self._done = 0.0  # no edge between components is lighter

    @property
    def is_bold(self) -> bool:
        """Whether the window is so wide that it could take in most pairs of a dense region."""
        return self.ceiling > self._floor * self._doubling ** (self._most_doublings + 1)

    @property
    def budget(self) -> int:
        """The steps that this round may take."""
        return min(4 * self._last_steps, self._usual_budget) if self.is_bold else self._usual_budget

    def end_by(self, pauses: np.ndarray) -> None:
        """Lower the ceiling to the first of these ascending keys that is in the window."""
        self.ceiling = float(pauses[pauses > self._done].min(initial=self.ceiling))
        self._floor = min(self._floor, self.ceiling)

    def narrow(self, steps: int, share_done: float) -> bool:
        """Halve the window, on a log scale, if the round is heading over its budget."""
        is_narrowest = self.ceiling <= self._floor * self._doubling**2
        if is_narrowest or steps <= self.budget * (share_done + 1 / 8):
            return False
        self.ceiling = math.sqrt(self._floor) * math.sqrt(min(self.ceiling, 1 / _TINY))
        self._narrowed = True
        return True

    def advance(self, floor: float, n_components: int, steps: int) -> None:
        """After a round of so many steps, no edge between components is under `floor`."""
        n_joined, self._n_components = self._n_components - n_components, n_components
        steps += _ROUND_STEPS
        was_too_wide = self._narrowed or (self.is_bold and steps > 2 * self._last_steps)
        is_idle = 32 * n_joined < n_components and not was_too_wide
        self._idle_steps = self._idle_steps + steps if is_idle else 0
        self._last_steps, self._narrowed = steps, False
        n_waiting = n_components - self._peaks_between(self.ceiling, np.inf)
        due = max(min(n_waiting, 8 * n_joined), 1)
        last_width, self._floor = self.ceiling / self._floor, max(self.ceiling, floor)
        self._done = self._floor
        self.ceiling = self._floor * self._doubling
        for _ in range(self._most_doublings - 1):
            due = 2 * due + self._peaks_between(self.ceiling / self._doubling, self.ceiling)
            if due > self._few:
                return
            self.ceiling *= self._doubling
        if self._idle_steps > self._usual_budget / 8:
            self.ceiling = max(self.ceiling, self._floor * last_width * last_width)

    def _first(self, graph: Graph) -> tuple[float, float]:
        """A key under which even all pairs of peaks are few, and the first ceiling.

        The ceiling is a low core key; higher where basins are small, and so cheap to leave.
        """
        keys = self._peak_cores[self._peak_cores > 0]
        if not len(keys):  # every peak is a pile of equal rows
            keys = graph.diameters[:: len(graph.diameters) // _SAMPLE + 1]
            keys = np.sort(keys[keys > 0]) / 64
        if not len(keys):
            return _TINY, _TINY * self._doubling
        peak_share, n_axes = self._n_components / len(graph.core), len(graph.tree.coordinates)
        shares = self._n_components**-0.5 / 2, min(2 * peak_share, 0.5)
        low, usual = (max(float(keys[int(share * len(keys))]), _TINY) for share in shares)
        doublings = 1 + min(10 * peak_share, 2 / max(n_axes, 4))
        ceiling = min(
            usual * self._doubling**doublings, low * self._doubling ** (self._most_doublings + 1)
        )
        return min(low, usual), ceiling

    def _peaks_between(self, low: float, high: float) -> int:
        start, stop = self._peak_cores.searchsorted((low, high)).tolist()
        return (stop - start) * self._peaks_per_sample
