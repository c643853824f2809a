"""The medoid of a cluster, exactly, and without all pairs where the triangle inequality holds."""

import numpy as np

from dask_hclust.kernels.spatial.norms import EUCLIDEAN
from dask_hclust.metrics import Metric

_PAIRS_AT_ONCE, _FEWEST_PAIRS = 1 << 20, 1 << 12
_FEW = 12  # axes, beyond which tangents rule out too little for their cost
_SLACK = 1e-9  # for the rounding of a sum of distances


def medoid(points: np.ndarray, weights: np.ndarray, metric: Metric) -> int:
    """The first point with the least weighted sum of distances to the others.

    As in Newling and Fleuret's trimed, one point's sum bounds those of all others from below, and
    a point whose bound exceeds the least sum so far is never measured.
    """
    embedded, total = metric.embed(points, int), weights.sum()
    sums, bounds = np.full(len(points), np.inf), np.zeros(len(points))
    left = np.arange(len(points))
    step = (_FEWEST_PAIRS if metric.has_triangles else _PAIRS_AT_ONCE) // len(points) + 1
    has_tangents = metric.norm == EUCLIDEAN and not metric.spherical and embedded.shape[1] <= _FEW
    while len(left):
        taken, left = left[:step], left[step:]
        distances = metric.between(embedded[taken], embedded)
        sums[taken] = own = (distances * weights).sum(axis=1)
        if metric.has_triangles:
            spans = total * distances[:, left]
            lower = np.abs(own[:, None] - spans) - _SLACK * (own[:, None] + spans)
            if has_tangents:
                lower = np.maximum(lower, _tangents(embedded, weights, taken, distances)[:, left])
            bounds[left] = np.maximum(bounds[left], lower.max(axis=0))
            left = left[bounds[left] <= sums.min()]
            if len(left) > step:  # the lowest bounds come next, as they rule out the most
                left = left[np.argpartition(bounds[left], step - 1)]
    return int(sums.argmin())


def _tangents(
    points: np.ndarray, weights: np.ndarray, taken: np.ndarray, distances: np.ndarray
) -> np.ndarray:
    """A sum of Euclidean distances is convex, so it lies above its tangent at each taken point."""
    gaps = points - points[taken, None]
    pulls = np.divide(weights, distances, out=np.zeros_like(distances), where=distances > 0)
    sums = (distances @ weights)[:, None]
    falls = (gaps @ (pulls[:, None] @ gaps).transpose(0, 2, 1))[..., 0]
    return sums - falls - _SLACK * (sums + weights.sum() * distances)
