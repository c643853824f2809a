"""`predict`, `nearest_cluster` and `membership`, from their inputs to their answers."""

import numpy as np
import xarray as xr

from dask_hclust.analysis.blockwise import answer_all, as_chunks
from dask_hclust.analysis.fitted import Question, read_points
from dask_hclust.analysis.models import Membership, NearestCluster, Predictor
from dask_hclust.result.loading import backed_like, is_lazy, local_pool
from dask_hclust.result.schema import NUMBERED
from dask_hclust.runtime.codes import NOISE


def predict(result: xr.Dataset, question: Question) -> xr.Dataset:
    with local_pool() as pool:
        points, fit = read_points(pool, result, question)
        answer = answer_all(pool, Predictor.build(pool, fit), points)
    return backed_like(result, answer, points.grid)


def nearest_cluster(result: xr.Dataset, question: Question) -> xr.Dataset:
    with local_pool() as pool:
        points, fit = read_points(pool, result, question)
        answer = answer_all(pool, NearestCluster.build(pool, fit), points)
    return backed_like(result, answer, points.grid)


def membership(result: xr.Dataset, question: Question) -> xr.DataArray:
    with local_pool() as pool:
        points, fit = read_points(pool, result, question, n_trees=2)
        if is_lazy(result) and not points.lazy and len(points.matrix):
            points = as_chunks(points)  # the table can be far larger than the points
        model = Membership.build(pool, fit)
        table = answer_all(pool, model, points)["membership"]
    numbers = np.arange(NOISE, len(model.members))
    return table.assign_coords(cluster=("cluster", numbers, {"long_name": NUMBERED["cluster"]}))
