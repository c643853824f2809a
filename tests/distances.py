"""Fits held to a matrix of distances, and run in small cells."""

import dask
import numpy as np

from tests.shapes import prim_keys


def core_of(distances, min_samples, weights=None):
    weights = np.ones(len(distances)) if weights is None else weights
    order = np.argsort(distances)
    is_enough = weights[order].cumsum(axis=1) >= min_samples
    return np.take_along_axis(distances, order, 1).min(axis=1, where=is_enough, initial=np.inf)


def assert_fits(result, distances, weights=None, rtol=1e-9):
    core = core_of(distances, result.attrs["min_samples"], weights)
    np.testing.assert_allclose(result.core_distances, core, rtol=rtol, atol=1e-14)
    reach = np.minimum(np.maximum(distances, np.maximum.outer(core, core)), 1e300)
    found = np.minimum(result.mst_weights.values, 1e300)
    np.testing.assert_allclose(found, prim_keys(reach), rtol=rtol, atol=1e-14)
    np.testing.assert_allclose(found, reach[*result.mst_edges.values.T], rtol=rtol, atol=1e-14)


def around_a_box(points, periods, order=2):
    gaps = np.abs(points[:, None] - points)
    return np.linalg.norm(np.minimum(gaps, np.subtract(periods, gaps)), order, axis=2)


def in_cells(call, points, size=130, **options):
    with dask.config.set({"hclust.cell-size": size}):
        return call(points, mst_on="cells", n_threads=2, **options).compute()
