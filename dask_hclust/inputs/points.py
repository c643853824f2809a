"""The one form that every input is brought to, and the checks that all inputs share."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_hclust.inputs.grid import Grid


@dataclass(frozen=True, eq=False)
class Points:
    """Rows by features, with what is needed to put results back on the input's grid."""

    matrix: Any  # a NumPy array, or a Dask array with one chunk along the features
    grid: Grid
    weights: np.ndarray | None = None
    features: tuple[str, ...] | None = None
    single_precision: bool = False
    source: str | None = None

    @property
    def lazy(self) -> bool:
        return not isinstance(self.matrix, np.ndarray)


def require_real(dtype: Any, subject: str) -> None:
    """Refuse a NumPy or pandas dtype that does not hold real numbers."""
    if dtype.kind in "biuf":
        return
    if dtype.kind == "c":
        found, remedy = "complex numbers", "pass the real and imaginary parts as two features"
    elif dtype.kind in "mM":
        found, remedy = "dates or durations", "convert them to numbers in a unit that suits"
    elif dtype.kind in "SUT" or "str" in dtype.name:
        found, remedy = "text", "leave it out, or convert it to numbers"
    elif dtype.name == "category":
        found, remedy = "categories", "leave them out, or encode them as numbers"
    elif dtype.kind == "V":
        found, remedy = "records", "pass pandas.DataFrame(records), with a column per feature"
    else:
        found, remedy = "text or other objects", "leave them out, or convert with .astype(float)"
    raise TypeError(f"{subject} holds {found} (dtype {dtype}), not real numbers: {remedy}.")


def is_single_precision(dtypes: Iterable[Any]) -> bool:
    """Whether there are floating-point features, and none is wider than float32."""
    widths = [
        getattr(dtype, "numpy_dtype", dtype).itemsize for dtype in dtypes if dtype.kind == "f"
    ]
    return bool(widths) and max(widths) <= 4


def require_matrix(shape: tuple[float, ...]) -> None:
    """Refuse a bare array that is not rows by features."""
    if len(shape) == 2:
        return
    if len(shape) > 2:
        remedy = (
            "Reshape it with .reshape(-1, n_features), or wrap it in an xarray.DataArray and "
            "pass feature_dim to get the results on its grid."
        )
    else:
        remedy = "For a single feature, use .reshape(-1, 1), or .to_frame() on a Series."
    raise ValueError(f"The points must be 2-D, rows by features, but have shape {shape}. {remedy}")


def require_some(n_rows: float, n_features: int) -> None:
    """Refuse an empty input."""
    if n_rows == 0:
        raise ValueError("The input has no rows; check the selection or filter that made it.")
    if n_features == 0:
        raise ValueError("The input has no features; pass at least one column or variable.")


def refuse_feature_dim(feature_dim: object, kind: str) -> None:
    if feature_dim is not None:
        raise ValueError(
            f"feature_dim={feature_dim!r} has no meaning for {kind}, whose columns are the "
            "features. Leave it out, or pass an xarray object with named dimensions."
        )
