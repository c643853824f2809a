"""What the tests of the readers share."""

import numpy as np
import pandas as pd

from dask_hclust.inputs.points import computed
from dask_hclust.inputs.reading import as_points
from dask_hclust.metrics import get_metric

ROWS = np.random.default_rng(0).normal([55, -1], [1, 2], (30, 2)).round(4)
PLACES = pd.DataFrame(ROWS, columns=["lat", "lon"])
GAPPY = np.vstack([[np.nan, np.nan], ROWS[1:]])
SPHERE = "great_circle"


def read(data, metric="euclidean", **options):
    matrix = computed(as_points(data, metric=get_metric(metric), **options).matrix)
    return np.ma.filled(matrix, np.nan) if np.ma.is_masked(matrix) else np.asarray(matrix)


def assert_reads(data, expected=ROWS, metric="euclidean", **options):
    np.testing.assert_allclose(read(data, metric, **options), expected, rtol=1e-12, strict=False)
