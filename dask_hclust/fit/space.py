"""Where the points of a fit are measured. The driver asks the same of every kind of space."""

from abc import ABC, abstractmethod
from typing import Any

from dask_hclust.fit.run import Run
from dask_hclust.inputs.points import Grid
from dask_hclust.kernels.mst.spanning import Method
from dask_hclust.stages.ordering import Ordering

Variables = dict[str, Any]  # NumPy arrays, or blocks; per-point ones are flat, by row


class Space(ABC):
    """It answers once for each of the run's methods, in their order, and then frees its points."""

    stays_in_cells = False  # otherwise this process holds the variables

    def __init__(self, run: Run, grid: Grid, wanted: frozenset[str]) -> None:
        self.run, self.grid, self.wanted = run, grid, wanted

    @abstractmethod
    def core_distances(self, method: Method) -> Variables: ...

    @abstractmethod
    def spanning_tree(self, method: Method) -> Variables:
        """The sorted edges, and the core distances if they are wanted."""

    @abstractmethod
    def ordering(self, method: Method) -> Ordering: ...

    @abstractmethod
    def components(self, method: Method, eps: float) -> Variables:
        """DBSCAN's labels, core points and sizes."""

    def is_last(self, method: Method) -> bool:
        return method.min_samples == self.run.methods[-1].min_samples
