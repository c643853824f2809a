"""``sample_weight``: one weight for each row, and then a whole count for each."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dask_hclust.inputs.arrays import as_real
from dask_hclust.inputs.by_row import aligned, is_lazy, row_by_row
from dask_hclust.inputs.pairing import paired
from dask_hclust.inputs.points import Points, computed
from dask_hclust.inputs.values import as_numbers
from dask_hclust.kernels.runtime.system import require_free

MAX_TOTAL_WEIGHT = 2**53  # cluster sizes must stay exact as float64
_BYTES_EACH = 32  # as floats, rounded and as counts
_FEWEST_UNITS = 1000  # in min_samples


def with_weights(points: Points, sample_weight: Any) -> Points:
    """The points with new float64 weights, which are lazy if both they and the points are."""
    values = paired(sample_weight, points.grid, "sample_weight")
    if not is_lazy(values):
        require_free(_BYTES_EACH * values.size, "Counting sample_weight", "or pass Dask arrays")
    points, weights = aligned(points, values, _as_floats, "sample_weight")
    chosen = [] if points.chosen is None else [points.chosen]
    return replace(points, weights=row_by_row(_checked, weights, *chosen, dtype=float))


def refuse_as_feature(sample_weight: Any, points: Points) -> None:
    """Refuse weights that are also a feature, by their name or their values."""
    if sample_weight is None or isinstance(sample_weight, str) or not points.features:
        return
    name, weights = str(getattr(sample_weight, "name", "")), points.weights
    if not points.lazy and len(weights) and weights.min() < weights.max():
        alike = np.flatnonzero(points.matrix[0] == weights[0])
        same = (at for at in alike if np.array_equal(points.matrix[:, at], weights))
        name = next((points.features[at] for at in same), name)
    if name in points.features:
        raise ValueError(
            f"{name!r} would be both the weights and a feature. Pass sample_weight={name!r}, "
            "which leaves it out of the features, or list the features with columns=[...]."
        )


def _as_floats(first_row: int, values: Any) -> np.ndarray:
    if not isinstance(values, np.ndarray):
        column = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else pd.Series(values)
        values = as_numbers(column, None, [0], first_row, "sample_weight")
    return np.ma.filled(as_real(values, "sample_weight").astype(np.float64), np.nan).ravel()


def _checked(first_row: int, weights: np.ndarray, is_chosen: Any = None) -> np.ndarray:
    weights = weights if is_chosen is None else np.where(is_chosen, weights, 0.0)
    if not (is_valid := (weights >= 0) & (weights < np.inf)).all():
        row = int(is_valid.argmin())
        raise ValueError(
            f"sample_weight must be finite and not negative, but is {weights[row]} at row "
            f"{first_row + row}. To leave a row out, give it a weight of 0, not NaN."
        )
    require_total(weights.sum())
    return weights


def with_counts(points: Points, min_samples: int) -> Points:
    """With int64 counts for the weights. Fractions count in a small `weight_unit`.

    Sums of whole numbers do not depend on their order. Rounding up lets ten tenths make one.
    """
    if (weights := points.weights) is None:
        return points
    if isinstance(weights, np.ndarray):
        n_uneven, total = _survey(weights)[0]
    else:
        surveys = weights.map_blocks(_survey, new_axis=1, chunks=(1, 2), dtype=np.int64)
        n_uneven, total = computed(surveys).astype(object).sum(axis=0)
    require_total(total)
    if len(weights) and not total:
        raise ValueError("sample_weight is zero for every row. Give some rows a weight.")
    if not n_uneven:
        return replace(points, weights=weights.astype(np.int64))
    unit = 2.0 ** max(min_samples.bit_length() - 30, int(total).bit_length() - 52)
    if min_samples < _FEWEST_UNITS * unit:
        raise ValueError(
            f"sample_weight sums to {total:.3g}, which is too much beside min_samples="
            f"{min_samples} for its fractions to count. Raise min_samples, or scale the weights."
        )
    return replace(points, weights=np.ceil(weights / unit).astype(np.int64), weight_unit=unit)


def _survey(weights: np.ndarray) -> np.ndarray:
    """[[how many are fractions, their sum when each is rounded up]]"""
    whole = np.ceil(weights)
    return np.array([[np.count_nonzero(whole != weights), whole.sum()]], np.int64)


def require_total(total: float) -> None:
    if total >= MAX_TOTAL_WEIGHT:
        raise ValueError("sample_weight must sum to less than 2**53. Scale the counts down.")
