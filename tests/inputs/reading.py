"""What the tests of the readers share."""

import numpy as np
import pandas as pd

import dask_hclust as dh

ROWS = np.random.default_rng(0).normal([55, -1], [1, 2], (30, 2)).round(4)
PLACES = pd.DataFrame(ROWS, columns=["lat", "lon"])
GAPPY = np.vstack([[np.nan, np.nan], ROWS[1:]])
SPHERE = "great_circle"


def fit(data, metric="euclidean", **options):
    """A result in which each distinct row is a cluster, so that its summary shows the rows."""
    return dh.dbscan(data, eps=0, min_samples=1, metric=metric, **options)


def read(data, metric="euclidean", **options):
    """The rows as a fit saw them, all NaN where it left one out. Times are Unix time."""
    result = fit(data, metric, **options)
    shared = {"feature_dim", "storage_options", "read_options"} & {*options}
    rows = result.hclust.summary(data, **{name: options[name] for name in shared}).minimum.values
    return np.vstack([rows, np.full(rows.shape[1], np.nan)])[result.labels.values.ravel().clip(-1)]


def assert_reads(data, expected=ROWS, metric="euclidean", **options):
    expected = np.asarray(expected, float)
    is_finite = np.isfinite(expected)
    whole = np.where(is_finite.all(axis=1, keepdims=True), expected, np.nan)
    np.testing.assert_allclose(read(data, metric, **options), whole, rtol=1e-12, strict=True)
    if (np.isnan(whole) & is_finite).any():  # a gap hides the rest of its row, so read each alone
        names = fit(data, metric, **options).attrs["features"] or range(whole.shape[1])
        for at, name in enumerate(names):
            assert_reads(data, expected[:, [at]], **options | {"columns": [name]})


def assert_reads_like_the_fit(data, fitted, **options):
    """`data` has the rows of `fitted`, so each must find its own cluster."""
    result = fit(fitted, **options)
    shared = {name: options[name] for name in {"feature_dim"} & {*options}}
    found = result.hclust.predict(data, fitted=fitted, **shared)
    np.testing.assert_array_equal(found.labels, result.labels)
