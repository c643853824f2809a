"""The limits of an input's size and values, which `docs/inputs.md` lists.

Those of size are checked from the declared shape, before any value is read.
"""

from typing import Any

import numpy as np
from dask.utils import format_bytes

from dask_hclust.blocks.scheduler import active_client
from dask_hclust.kernels.runtime.system import require_free

MAX_ROWS = 1 << 36  # in cells; one process takes MOST_AT_ONCE
MAX_FEATURES = 1 << 20  # of dense points
MAX_LINE_BYTES = 1 << 24
MAX_CHUNK_BYTES = 1 << 34  # of what a file gives only in one piece
MAX_CHUNKS = 1 << 24  # of one stored array
ORDINARY_BYTES = 1 << 27  # up to which the free memory is not worth asking for

_EXACT = 2**53


def require_countable(n_rows: float, most: int | None = None) -> None:
    if n_rows > (most := most or MAX_ROWS):
        raise ValueError(
            f"The input has {n_rows:,} rows, and the limit is {most:,}. Cluster a part of "
            "it, or merge equal rows and pass their counts as sample_weight."
        )


def require_few_features(n_features: int) -> None:
    if n_features > MAX_FEATURES:
        raise ValueError(
            f"The input has {n_features:,} features, and the limit is {MAX_FEATURES:,}. If the "
            "points lie along that axis, name the other as feature_dim; otherwise reduce the "
            "features first, for example with PCA."
        )


def require_readable(chunk_bytes: int) -> None:
    remedy = "store the input in smaller chunks or row groups, or decompress it if it is text"
    if chunk_bytes > MAX_CHUNK_BYTES:
        raise ValueError(
            f"The input has a chunk of {format_bytes(chunk_bytes)}, which can only be read whole, "
            f"and the limit is {format_bytes(MAX_CHUNK_BYTES)}. {remedy.capitalize()}."
        )
    if chunk_bytes > ORDINARY_BYTES and active_client() is None:
        require_free(chunk_bytes, "Reading one chunk of the input", f"or {remedy}")


def require_exact(values: np.ndarray, subject: str) -> None:
    """Refuse integers that float64 would round, as it could then not tell them apart."""
    if values.dtype.kind not in "iu" or values.dtype.itemsize < 8:
        return
    values = np.ma.filled(values, 0)
    if int(values.min(initial=0)) >= -_EXACT and int(values.max(initial=0)) <= _EXACT:
        return
    with np.errstate(invalid="ignore"):
        rounded = values[values.astype(np.float64).astype(values.dtype) != values]
    if len(rounded):
        raise too_large(int(rounded[0]), subject)


def too_large(value: int, subject: str) -> ValueError:
    return ValueError(
        f"{subject} holds the integer {value}, and beyond 2**53 float64 cannot tell integers "
        "apart. Subtract an offset first, or convert the values to floats if rounding does no "
        "harm. If they only identify the rows, choose other features with columns=[...]."
    )


def require_real(dtype: Any, subject: str) -> None:
    """Refuse a NumPy or pandas dtype that does not hold real numbers."""
    if dtype.kind in "biuf":
        return
    if dtype.kind == "c":
        found, remedy = "complex numbers", "pass the real and imaginary parts as two features"
    elif dtype.kind in "mM":
        found, remedy = "dates or durations", "convert them to numbers in a unit that suits"
        if subject.startswith(("Column", "Variable")):
            remedy += ", or give that unit with scale=, such as '5min' for this feature"
    elif dtype.name == "category" or dtype.name.startswith("dictionary"):
        found, remedy = "categories", "leave them out, or encode them as numbers"
    elif dtype.kind in "SUT" or dtype.name.startswith("str"):
        found, remedy = "text", "leave it out, or convert it to numbers"
    else:
        found, remedy = "text or other objects", "leave them out, or convert them to numbers"
    raise TypeError(f"{subject} holds {found} (dtype {dtype}), not real numbers: {remedy}.")
