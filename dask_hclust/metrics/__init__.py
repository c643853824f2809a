"""Every metric by its name, with its parameters checked."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dask_hclust.kernels.spatial.tree import CHEBYSHEV, EUCLIDEAN, MANHATTAN, SUM, Norm
from dask_hclust.metrics.base import (
    CALLABLE,
    OF_SETS,
    OF_VALUES,
    PRECOMPUTED,
    ByPairs,
    Metric,
    Periodic,
    Squared,
)
from dask_hclust.metrics.directions import Correlation, Cosine
from dask_hclust.metrics.linear import Scaled, Whitened, square_root
from dask_hclust.metrics.spherical import EARTH_RADIUS_METRES, Earth, Spherical

__all__ = ["EARTH_RADIUS_METRES", "PRECOMPUTED", "Metric", "get_metric", "in_box", "metric_of"]

Params = dict[str, np.ndarray]

_HIGHEST_SEARCHED_POWER = 16  # beyond which keys would soon overflow or vanish
_PLAIN = {
    metric.name: metric
    for metric in (
        Metric("euclidean", EUCLIDEAN),
        Metric("manhattan", MANHATTAN),
        Metric("chebyshev", CHEBYSHEV),
        Squared("sqeuclidean", EUCLIDEAN),
        Cosine("cosine", EUCLIDEAN),
        Correlation("correlation", EUCLIDEAN),
        Spherical("haversine", EUCLIDEAN, in_degrees=False, radius=1.0),
        Spherical("great_circle", EUCLIDEAN, in_degrees=True, radius=EARTH_RADIUS_METRES),
        Earth("earth", EUCLIDEAN, in_degrees=True, radius=EARTH_RADIUS_METRES),
        ByPairs(PRECOMPUTED, MANHATTAN, None, {}),
    )
}
_ALIASES = {
    **{"l2": "euclidean", "l1": "manhattan", "cityblock": "manhattan", "infinity": "chebyshev"},
    **{"p": "minkowski", "matching": "hamming"},
}


def get_metric(metric: str | Callable[..., float] | None, params: Any = None) -> Metric:
    """By SciPy's name or one of scikit-learn's aliases, or from a function of two rows."""
    metric = "euclidean" if metric is None else metric
    if not isinstance(params := {} if params is None else params, Mapping):
        raise TypeError(f"metric_params must be a dict, such as {{'p': 3}}, not {params!r}.")
    if callable(metric):
        return ByPairs(CALLABLE, MANHATTAN, metric, params)
    name = _ALIASES.get(metric, metric) if isinstance(metric, str) else ""
    if name not in _TAKEN:
        raise ValueError(
            f"metric={metric!r} is not supported. Choose one of: {', '.join(_TAKEN)}. In Python, "
            "you may also pass a function of two rows."
        )
    arrays = _as_arrays(name, params)
    found = _PLAIN.get(name) or _BUILDERS.get(name, _of_scipy)(name, arrays)
    return replace(found, params={key: value.tolist() for key, value in arrays.items()})


def metric_of(attributes: Mapping[Any, Any]) -> Metric:
    """That of a result. Of a callable, only the fact is known."""
    if (name := attributes.get("metric", "euclidean")) == CALLABLE:
        metric: Metric = ByPairs(CALLABLE, MANHATTAN, None, {})
    else:
        metric = get_metric(name, attributes.get("metric_params"))
    boxsize, scale = attributes.get("boxsize"), attributes.get("scale")
    metric = in_box(metric, boxsize, 0 if boxsize is None else np.size(boxsize))
    return metric if scale is None else metric.with_scale(np.ravel(scale).tolist())


def in_box(metric: Metric, boxsize: Any, n_features: int) -> Metric:
    """With a period for all axes or for each. As in SciPy, 0 leaves an axis open."""
    if boxsize is None:
        return metric
    if type(metric) is not Metric:
        raise ValueError(
            f"boxsize cannot be combined with metric={metric.name!r}. It needs 'euclidean', "
            "'manhattan', 'chebyshev', or 'minkowski' without weights."
        )
    sizes = _as_numbers("boxsize", boxsize)
    if sizes.shape not in ((), (n_features,)) or (sizes < 0).any():
        raise ValueError(
            f"boxsize must be one period, or one for each of the {n_features} features, with 0 "
            f"for an axis that is open, not {boxsize!r}."
        )
    periods = np.broadcast_to(np.where(sizes > 0, sizes, np.inf), n_features)
    norm = metric.norm._replace(periods=tuple(periods.tolist()))
    return Periodic(metric.name, norm, params=metric.params)


def _as_numbers(name: str, value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or np.isnan(array).any():
        raise TypeError(f"{name} must hold numbers, and no NaN, not {value!r}.")
    return array.astype(np.float64)


def _as_arrays(name: str, params: Mapping[str, Any]) -> Params:
    given = {key: value for key, value in params.items() if value is not None}
    if unknown := [key for key in given if key not in _TAKEN[name]]:
        taken = " and ".join(map(repr, _TAKEN[name])) or "none"
        raise ValueError(f"metric_params has {unknown[0]!r}, but metric={name!r} takes {taken}.")
    arrays = {key: _as_numbers(f"metric_params[{key!r}]", value) for key, value in given.items()}
    for key in (key for key in arrays if key != "p" and np.isinf(arrays[key]).any()):
        raise ValueError(f"metric_params[{key!r}] must be finite.")
    if "w" in arrays and (arrays["w"].ndim != 1 or (arrays["w"] < 0).any()):
        raise ValueError("metric_params['w'] must list a weight for each feature, none negative.")
    if (far := arrays.get("max_distance", np.zeros(()))).ndim or far < 0:
        raise ValueError(f"metric_params['max_distance'] must be one distance, not {far}.")
    return arrays


def _minkowski(name: str, params: Params) -> Metric:
    if (p := params.get("p", np.array(2.0))).ndim or p <= 0:
        raise ValueError(f"metric_params['p'] must be one number above 0, not {p}.")
    norm = {1: MANHATTAN, 2: EUCLIDEAN, np.inf: CHEBYSHEV}.get(power := float(p))
    if norm is None and not 1 < power <= _HIGHEST_SEARCHED_POWER:
        return _of_scipy(name, params)
    norm = norm or Norm(SUM, power)
    if "w" not in params:
        return Metric(name, norm)
    return Scaled(name, norm, params["w"] ** (1 / power) * (params["w"] > 0))


def _standardised(name: str, params: Params) -> Metric:
    if "V" not in params or params["V"].ndim != 1 or (params["V"] <= 0).any():
        raise ValueError(
            "metric='seuclidean' needs each feature's variance, above 0, as in "
            "metric_params={'V': [1, 4]}. In Python, that is points.var(axis=0, ddof=1)."
        )
    return Scaled(name, EUCLIDEAN, 1 / np.sqrt(params["V"]))


def _mahalanobis(name: str, params: Params) -> Metric:
    if len(params) != 1:
        raise ValueError(
            "metric='mahalanobis' needs either the covariance or its inverse, VI, as in "
            "metric_params={'V': [[1, 0], [0, 4]]}. In Python, V is numpy.cov(points.T)."
        )
    [(key, matrix)] = params.items()
    return Whitened(name, EUCLIDEAN, square_root(np.atleast_2d(matrix), key, invert=key == "V"))


def _of_scipy(name: str, params: Params) -> Metric:
    arguments = {key: value if value.ndim else float(value) for key, value in params.items()}
    # SciPy has dropped this name, whose values were the other's.
    return ByPairs(name, MANHATTAN, name.replace("sokalmichener", "rogerstanimoto"), arguments)


_BUILDERS = {"minkowski": _minkowski, "seuclidean": _standardised, "mahalanobis": _mahalanobis}
_TAKEN: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(_PLAIN, ()),
    **{"minkowski": ("p", "w"), "seuclidean": ("V",), "mahalanobis": ("V", "VI")},
    **dict.fromkeys(sorted(OF_VALUES + OF_SETS), ("w",)),
    "jensenshannon": (),
    PRECOMPUTED: ("max_distance",),
}
