"""The metrics of sets, from counts. Each gives the values of SciPy's function of its name."""

from collections.abc import Callable

import numpy as np


def _share(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """0 where both are."""
    return part / np.maximum(whole, 1)


def _yule(differing: np.ndarray, a: np.ndarray, b: np.ndarray, n: int) -> np.ndarray:
    both = (a + b - differing) / 2
    crossed = (a - both) * (b - both)
    return _share(2 * crossed, both * (n - both - differing) + crossed)


# Of the number of features in which two rows differ, the size of each row's set, and the number of
# features. The union of the sets has (a + b + d) / 2 members, and their meet (a + b - d) / 2.
FROM_COUNTS: dict[str, Callable[[np.ndarray, np.ndarray, np.ndarray, int], np.ndarray]] = {
    "dice": lambda d, a, b, _: d / (a + b),
    "hamming": lambda d, _a, _b, n: d / n,  # of rows that hold only 0 and 1
    "jaccard": lambda d, a, b, _: _share(d, (a + b + d) / 2),
    "rogerstanimoto": lambda d, _a, _b, n: 2 * d / (n + d),
    "russellrao": lambda d, a, b, n: (n - (a + b - d) / 2) / n,
    "sokalsneath": lambda d, a, b, _: 2 * d / (2 * d + (a + b - d) / 2),
    "yule": _yule,
}
