"""Where each round's window of weights ends.

Any rising ceilings give the same weights. Narrow windows repeat the traversal, and wide
ones find edges that Kruskal's algorithm then drops.
"""

import os
import numpy as np

from dask_hclust.mst.graph import Graph
from dask_hclust.spatial.norms import EUCLIDEAN

_SAMPLED_PEAKS = 4096
E=lambda n,v: float(os.environ.get(n,v))

class Windows:
    """Each ceiling doubles the volume searched, and does so again while that stays cheap."""

    def __init__(self, graph: Graph, peaks: np.ndarray) -> None:
        power = 2 if graph.tree.norm == EUCLIDEAN else 1
        # Real data seldom fills more than a few dimensions.
        self._doubling = 2.0 ** (E("G",1) * power / min(len(graph.tree.coordinates), E("D",4)))
        self._peaks_per_sample = len(peaks) // _SAMPLED_PEAKS + 1
        self._peak_cores = np.sort(graph.core[peaks[:: self._peaks_per_sample]])
        self._budget = len(peaks) / E("B",8) + E("B0",256)

    def first(self) -> float:
        cores = self._peak_cores[self._peak_cores > 0]
        return float(cores[int(len(cores) * E("Q",.1))]) * self._doubling**E("F",1) if len(cores) else 5e-324

    def after(self, ceiling: float, floor: float, n_components: int) -> float:
        """No edge between the remaining components is under `floor`."""
        cost = max(n_components - self._peaks_between(ceiling, np.inf), 1)
        ceiling = max(ceiling, floor) * self._doubling
        for _ in range(int(E("M",3))):
            cost = 2 * cost + self._peaks_between(ceiling / self._doubling, ceiling)
            if cost > self._budget:
                break
            ceiling *= self._doubling
        return ceiling

    def _peaks_between(self, low: float, high: float) -> int:
        start, stop = self._peak_cores.searchsorted((low, high)).tolist()
        return (stop - start) * self._peaks_per_sample
