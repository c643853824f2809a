"""Metrics that no k-d tree can search: SciPy's others, a callable, and given distances."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dask_hclust.metrics.base import Metric

PRECOMPUTED, CALLABLE = "precomputed", "callable"
# These count the features that are not zero.
OF_SETS = (
    *("dice", "jaccard", "kulczynski1", "rogerstanimoto"),
    *("russellrao", "sokalmichener", "sokalsneath", "yule"),
)
OF_VALUES = ("braycurtis", "canberra", "hamming", "jensenshannon")


@dataclass(frozen=True, eq=False)
class ByPairs(Metric):
    """Its norm means nothing, and its keys are its distances."""

    function: Any  # for `cdist`: a name or a callable
    arguments: Mapping[str, Any]
    by_pairs: ClassVar[bool] = True
    keeps_zeros: ClassVar[bool] = False

    def largest_coordinate(self, n_features: int) -> float:  # noqa: ARG002
        return np.inf

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        from scipy.spatial.distance import cdist

        if self.name in OF_SETS:
            first, second = first != 0, second != 0
        return cdist(first, second, self.function, **self.arguments)
