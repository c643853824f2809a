"""`predict`, `nearest_cluster` and `membership`, from their inputs to their answers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dask_hclust.blocks.scheduler import local_pool
from dask_hclust.inputs.dimensions import FeatureDim
from dask_hclust.inputs.sources import open_input
from dask_hclust.kernels.runtime.codes import NOISE
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.parameters import described
from dask_hclust.query.answers import answer_all, as_chunks
from dask_hclust.query.fitted import Fitted, Question, Reader, read_points
from dask_hclust.query.models import Follower, Membership, NearestCluster, NearestCore
from dask_hclust.result.backing import backed_like, is_lazy
from dask_hclust.result.schema import NUMBERED
from dask_hclust.store.format_2_pickles import plain_predictor

_VERSION = 1  # of a pickle


class Predictor:
    """Places new points in a fit's clusters, and keeps its k-d tree between calls.

    It can be pickled. `result.hclust.predictor(fitted)` makes one.
    """

    def __init__(self, result: xr.Dataset, question: Question) -> None:
        with local_pool() as pool:
            fit = read_points(pool, result, question)[1]
            self._reader, self._model = fit.reader, _model_of(pool, fit)

    @described
    def predict(
        self,
        new: Any,
        *,
        by: Any = None,
        feature_dim: FeatureDim = None,
        storage_options: Mapping[str, Any] | None = None,
        read_options: Mapping[str, Any] | None = None,
    ) -> xr.Dataset:
        """What `result.hclust.predict` gives. Only lazy points get a lazy answer.

        Parameters
        ----------
        by
            After a fit with `by`, the groups of the new points: a column's name, a list of them, or
            a value for each row. By default, the columns that the fit was grouped by.

        Returns
        -------
        xarray.Dataset
            `labels`, `probabilities` and `outlier_scores`; after `dbscan`, only `labels`.

        Examples
        --------
        >>> import dask_hclust as dh
        >>> points = [[0.0], [0.1], [0.2], [0.3], [5.0], [5.1], [5.2]]
        >>> predictor = dh.hdbscan(points, min_cluster_size=3).hclust.predictor(points)
        >>> predictor.predict([[5.05], [0.15], [90.0]]).labels.values.tolist()
        [1, 0, -1]
        """
        points = self._reader.read(open_input(new, storage_options, read_options), feature_dim, by)
        with local_pool() as pool:
            return answer_all(pool, self._model, points)

    __call__ = predict

    def __getstate__(self) -> dict[str, Any]:
        """Plain values and arrays, which no change of the classes or the k-d tree can outdate."""
        return {"version": _VERSION, "reader": self._reader.as_plain(), **self._model.as_plain()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = state if "version" in state else plain_predictor(state)
        if state["version"] > _VERSION:
            raise ValueError("This predictor was pickled by a newer dask_hclust. Upgrade it.")
        self._reader, kind = (
            Reader.of_plain(state["reader"]),
            NearestCore if "cores" in state else Follower,
        )
        with local_pool() as pool:
            self._model = kind.of_plain(pool, self._reader.metric, state)


def _model_of(pool: Pool, fit: Fitted) -> Follower | NearestCore:
    return (NearestCore if fit.result.attrs.get("method") == "dbscan" else Follower).build(
        pool, fit
    )


def predict(result: xr.Dataset, question: Question) -> xr.Dataset:
    with local_pool() as pool:
        points, fit = read_points(pool, result, question)
        answer = answer_all(pool, _model_of(pool, fit), points)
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
