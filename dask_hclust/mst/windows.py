"""Where each round's window of weights ends.

Any rising ceilings give the same weights. Narrow windows repeat the traversal, and wide
ones find edges that Kruskal's algorithm then drops.
"""

import numpy as np

from dask_hclust.mst.graph import Graph

_SAMPLE = 4096


class Windows:
    """Each ceiling doubles the volume searched, and does so again while few joins are due."""

    def __init__(self, graph: Graph, peaks: np.ndarray) -> None:
        n_axes, power = len(graph.tree.coordinates), graph.tree.norm.power
        # Data with many axes seldom fills more than four, but may: there we never double twice.
        self._doubling = 2.0 ** (power / min(n_axes, 4))
        self._most_doublings = min(16 // n_axes, 4)
        self._peaks_per_sample = len(peaks) // _SAMPLE + 1
        self._peak_cores = np.sort(graph.core[peaks[:: self._peaks_per_sample]])
        self._n_components = len(peaks)
        self._few = len(peaks) // 3 + 256
        self.ceiling = self._first(graph) * self._doubling

    def _first(self, graph: Graph) -> float:
        """A low core key among the peaks; higher where basins are small, and so cheap to leave."""
        keys = self._peak_cores[self._peak_cores > 0]
        if not len(keys):  # every peak is a pile of equal rows
            keys = graph.diameters[:: len(graph.diameters) // _SAMPLE + 1]
            keys = np.sort(keys[keys > 0]) / 64
        share = min(2 * self._n_components / len(graph.tree.index), 0.5)
        return max(float(keys[int(share * len(keys))]) if len(keys) else 0.0, 1e-300)

    def advance(self, floor: float, n_components: int) -> None:
        """No edge between the remaining components is under `floor`."""
        n_joined, self._n_components = self._n_components - n_components, n_components
        n_waiting = n_components - self._peaks_between(self.ceiling, np.inf)
        due = max(min(n_waiting, 8 * n_joined), 1)
        self.ceiling = max(self.ceiling, floor) * self._doubling
        for _ in range(self._most_doublings - 1):
            due = 2 * due + self._peaks_between(self.ceiling / self._doubling, self.ceiling)
            if due > self._few:
                break
            self.ceiling *= self._doubling

    def _peaks_between(self, low: float, high: float) -> int:
        start, stop = self._peak_cores.searchsorted((low, high)).tolist()
        return (stop - start) * self._peaks_per_sample
