"""The geometry that the kernels measure in.

Kernels compare *keys*, which rise with the distance and are cheaper to compute. A `Norm`
travels in the tree to every function of `distance.py`, the only code that folds gaps into
keys. So a norm's parameter or a period is a field here, and a case there.
"""

from typing import NamedTuple

import numpy as np

SUM_OF_SQUARES, SUM, LARGEST = range(3)


class Norm(NamedTuple):
    fold: int  # how the gaps along the axes make a key

    @property
    def power(self) -> int:
        """A key is the distance to this power."""
        return 2 if self.fold == SUM_OF_SQUARES else 1

    def to_distance(self, keys: np.ndarray) -> np.ndarray:
        """A new float64 array."""
        return np.sqrt(keys) if self.power == 2 else np.array(keys, dtype=np.float64)


EUCLIDEAN, MANHATTAN, CHEBYSHEV = NORMS = Norm(SUM_OF_SQUARES), Norm(SUM), Norm(LARGEST)


def require_known(norm: Norm) -> None:
    """Kernels cannot raise, and would take any other fold for the last one."""
    if not isinstance(norm, Norm) or norm not in NORMS:
        raise ValueError(f"{norm!r} is not a norm that the kernels know: use one of {NORMS}.")
