"""SciPy's distances between dense rows, for the metrics that have a quicker way than `cdist`.

Each kernel takes the rows by column, so that its inner loop runs along many rows as one vector.
"""

import numpy as np

from dask_hclust.kernels.runtime.jit import inline, kernel

_PAIRS, _FOURS, _BYTES, _ONES = (np.uint64(int(part * 8, 16)) for part in ("55", "33", "0f", "01"))


def packed(bits: np.ndarray) -> np.ndarray:
    """The rows' bits, 64 to a word."""
    words = np.zeros((len(bits), -(-bits.shape[1] // 64)), np.uint64)
    words.view(np.uint8)[:, : -(-bits.shape[1] // 8)] = np.packbits(bits, axis=1)
    return words


def differing_bits(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Between each two packed rows."""
    counts = np.zeros((len(first), len(second)))
    _count_differing(first, second.T.copy(), counts)
    return counts


def canberra(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    distances = np.zeros((len(first), len(second)))
    _add_canberra(first, second.T.copy(), distances)
    return distances


@inline
def _set_bits(word: np.uint64) -> np.int64:
    """The compiler knows this idiom, and makes it one instruction."""
    word -= (word >> np.uint64(1)) & _PAIRS
    word = (word & _FOURS) + ((word >> np.uint64(2)) & _FOURS)
    return np.int64((((word + (word >> np.uint64(4))) & _BYTES) * _ONES) >> np.uint64(56))


@kernel
def _count_differing(rows: np.ndarray, columns: np.ndarray, counts: np.ndarray) -> None:
    for row in range(len(rows)):
        for axis in range(len(columns)):
            word, others, line = rows[row, axis], columns[axis], counts[row]
            for at in range(len(line)):
                line[at] += _set_bits(word ^ others[at])


@kernel
def _add_canberra(rows: np.ndarray, columns: np.ndarray, distances: np.ndarray) -> None:
    for row in range(len(rows)):
        for axis in range(len(columns)):
            value, others, line = rows[row, axis], columns[axis], distances[row]
            for at in range(len(line)):
                size = abs(value) + abs(others[at])
                line[at] += abs(value - others[at]) / (size if size else 1.0)
