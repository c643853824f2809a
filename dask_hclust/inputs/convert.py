"""Any supported input, as ``Points``.

Other libraries are imported only for input that is already theirs, so NumPy input costs nothing.
"""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dask_hclust.inputs.columns import ColumnChoice
from dask_hclust.inputs.grid import matrix_grid
from dask_hclust.inputs.points import (
    Points,
    is_single_precision,
    refuse_feature_dim,
    require_matrix,
    require_real,
    require_some,
)
from dask_hclust.inputs.weights import as_weights
from dask_hclust.metrics import Metric

__all__ = ["FeatureDim", "Points", "as_points"]

FeatureDim = Hashable | Sequence[Hashable] | None


def as_points(
    data: Any,
    *,
    metric: Metric,
    feature_dim: FeatureDim = None,
    sample_weight: Any = None,
    features: Sequence[str] | None = None,
) -> Points:
    """Check an input's type and shape, and bring it to rows by features.

    ``features`` are the names that an earlier fit recorded. Named columns are selected and
    ordered to match them; unnamed ones are taken as they come. Values are not inspected here.
    """
    choice = ColumnChoice(metric, None if features is None else tuple(features))
    points = _convert(data, choice, feature_dim)
    n_features = points.matrix.shape[1]
    if features is not None and n_features != len(features):
        raise ValueError(
            f"The points have {n_features} features, but the fit used {len(features)}. "
            f"Pass {list(features)}, in that order."
        )
    metric.embedded_features(n_features)
    if sample_weight is None:
        return points
    return replace(points, weights=as_weights(sample_weight, points.grid))


def _convert(data: Any, choice: ColumnChoice, feature_dim: FeatureDim) -> Points:
    if isinstance(data, str | os.PathLike):
        return _from_path(os.fsdecode(data), choice, feature_dim)
    if _is_a(data, "zarr", "Array", "Group"):
        return _from_zarr(data, choice, feature_dim)
    if _is_a(data, "xarray", "DataArray", "Dataset"):
        from dask_hclust.inputs.cubes import cube_points

        return cube_points(data, choice, feature_dim)
    if _is_a(data, "pandas", "DataFrame") or _is_a(data, "dask.dataframe", "DataFrame"):
        from dask_hclust.inputs.frames import frame_points

        refuse_feature_dim(feature_dim, "a DataFrame")
        return frame_points(data, choice)
    refuse_feature_dim(feature_dim, "an array without dimension names")
    if _is_a(data, "dask.array", "Array"):
        return _from_dask(data)
    return _from_matrix(_as_numpy(data))


def _is_a(data: object, module_name: str, *class_names: str) -> bool:
    # An object of a library that was never imported cannot exist.
    module = sys.modules.get(module_name)
    return any(isinstance(data, getattr(module, name, ())) for name in class_names)


def _from_path(path: str, choice: ColumnChoice, feature_dim: FeatureDim) -> Points:
    from dask_hclust.inputs import files

    source = files.absolute(path)
    file_format = files.detect_format(source)
    if file_format == "parquet":
        from dask_hclust.inputs.frames import parquet_points

        refuse_feature_dim(feature_dim, "a Parquet table")
        points = parquet_points(source, choice)
    elif file_format == "npy":
        points = _convert(files.open_npy(source), choice, feature_dim)
    else:
        from dask_hclust.inputs.zarr_input import open_node

        points = _from_zarr(open_node(source), choice, feature_dim)
    return replace(points, source=source)


def _from_zarr(node: Any, choice: ColumnChoice, feature_dim: FeatureDim) -> Points:
    from dask_hclust.inputs.cubes import default_feature_dim
    from dask_hclust.inputs.provenance import location
    from dask_hclust.inputs.zarr_input import read_lazily

    data: Any = read_lazily(node)
    if feature_dim is None and _is_a(data, "xarray", "DataArray") and data.ndim == 2:
        # A tall 2-D Zarr array is rows by features, whether or not it names its dimensions.
        tall = data.shape[0] > data.shape[1]
        feature_dim = default_feature_dim(data.dims) or (data.dims[1] if tall else None)
    return replace(_convert(data, choice, feature_dim), source=location(node))


def _from_dask(array: Any) -> Points:
    from dask_hclust.inputs.chunking import whole_rows
    from dask_hclust.inputs.provenance import inspect_sources

    _refuse_sparse(array._meta)
    if array.ndim == 2 and math.isnan(array.shape[1]):
        raise ValueError(
            "The Dask array's number of features is unknown. Call compute_chunk_sizes() on it."
        )
    points = _from_matrix(array)
    return replace(points, matrix=whole_rows(array), source=inspect_sources([array]))


def _from_matrix(matrix: Any) -> Points:
    require_real(matrix.dtype, "The input")
    if matrix.shape == (0,):
        require_some(0, 0)
    require_matrix(matrix.shape)
    require_some(*matrix.shape)
    grid = matrix_grid(matrix.shape[0])
    return Points(matrix, grid, single_precision=is_single_precision([matrix.dtype]))


def _as_numpy(data: Any) -> np.ndarray:
    if isinstance(data, np.ma.MaskedArray):
        # Rewrapped because the values may be an np.matrix, whose rows stay 2-D.
        return np.ma.MaskedArray(np.asarray(data.data), mask=np.ma.getmask(data))
    if isinstance(data, np.ndarray):
        return np.asarray(data)
    _refuse_sparse(data)
    if _is_a(data, "dask.dataframe", "Series"):
        require_matrix((math.nan,))
    masked = isinstance(data, list | tuple) and any(map(np.ma.isMaskedArray, data))
    try:
        array = np.ma.array(data) if masked else np.asarray(data)
    except ValueError as error:
        raise ValueError(
            f"The points do not form a matrix; give every row the same length. ({error})"
        ) from error
    if array.ndim == 0:
        raise TypeError(
            f"Cannot read points from a {type(data).__name__}. Pass a NumPy, Dask or Zarr array, "
            "an xarray object, a DataFrame, or a path to Zarr, .npy or Parquet."
        )
    return array


def _refuse_sparse(data: object) -> None:
    if _is_a(data, "scipy.sparse", "sparray", "spmatrix") or _is_a(data, "sparse", "SparseArray"):
        raise TypeError(
            "Sparse input is not supported. Make it dense with .toarray() or .todense(), or "
            "reduce it to a few dense features first, for example with TruncatedSVD."
        )
