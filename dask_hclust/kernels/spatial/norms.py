"""The geometry that the kernels measure in.

Kernels compare *keys*, which rise with the distance and are cheaper to compute. A `Norm`
travels in the tree to every function of `distance.py`, the only code that folds gaps into
keys. A field that is None costs nothing: kernels are compiled without its case.
"""

from typing import NamedTuple

import numpy as np

SUM_OF_SQUARES, SUM, LARGEST = range(3)


class Norm(NamedTuple):
    fold: int  # how the gaps along the axes make a key
    exponent: float | None = None  # to which SUM raises each gap; over 1
    periods: tuple[float, ...] | None = None  # by axis, which runs from 0; infinite if it is open

    @property
    def power(self) -> float:
        """A key is the distance to this power."""
        return self.exponent or (2 if self.fold == SUM_OF_SQUARES else 1)

    def to_distance(self, keys: np.ndarray) -> np.ndarray:
        """A new float64 array."""
        if self.exponent is not None:
            return coarsened(keys, 7) ** (1 / self.exponent)
        return np.sqrt(keys) if self.power == 2 else np.array(keys, dtype=np.float64)


EUCLIDEAN, MANHATTAN, CHEBYSHEV = NORMS = Norm(SUM_OF_SQUARES), Norm(SUM), Norm(LARGEST)


def coarsened(values: np.ndarray, bits: int) -> np.ndarray:
    """Rounded to 2**bits ulps, for a vectorised function that may be an ulp off.

    Distinct arguments are then too far apart for that error to put them out of order.
    """
    whole = np.asarray(values, np.float64).view(np.int64)
    return np.asarray((whole + (1 << bits - 1)) >> bits << bits).view(np.float64)


def require_known(norm: Norm) -> None:
    """Kernels cannot raise, and would take any other fold for the last one."""
    if not isinstance(norm, Norm) or Norm(norm.fold) not in NORMS:
        raise ValueError(f"{norm!r} is not a norm that the kernels know: use one of {NORMS}.")
