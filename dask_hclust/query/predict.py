"""`predict`, `nearest_cluster` and `membership`, from their inputs to their answers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dask_hclust.blocks.scheduler import local_pool
from dask_hclust.inputs.points import FeatureDim
from dask_hclust.inputs.sources import open_input
from dask_hclust.kernels.runtime.codes import NOISE
from dask_hclust.parameters import described
from dask_hclust.query import from_distances
from dask_hclust.query.answers import answer_all, as_chunks
from dask_hclust.query.fitted import (
    Question,
    Reader,
    has_room_for_fit,
    is_of_distances,
    read_points,
    require_room_for_fit,
)
from dask_hclust.query.in_cells import answer_by_cells
from dask_hclust.query.models import Follower, Kind, Membership, NearestCluster, NearestCore
from dask_hclust.result.backing import backed_like, is_lazy
from dask_hclust.result.schema import NUMBERED
from dask_hclust.store.format_2_pickles import plain_predictor

_VERSION = 1  # of a pickle


class Predictor:
    """Places new points in a fit's clusters, and keeps its k-d tree between calls.

    It can be pickled. `result.hclust.predictor(fitted)` makes one.
    """

    def __init__(self, result: xr.Dataset, question: Question) -> None:
        require_room_for_fit(result, question.fitted)
        kind = _kind_of(result)
        with local_pool() as pool:
            _, self._reader, members = read_points(
                pool, result, question, kind.reads(result), kind.holds
            )
            self._model = kind.build(pool, members, kind.rules(result, self._reader.metric))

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


def _kind_of(result: xr.Dataset) -> type[Follower] | type[NearestCore]:
    return NearestCore if result.attrs.get("method") == "dbscan" else Follower


def predict(result: xr.Dataset, question: Question) -> xr.Dataset:
    if is_of_distances(result):
        return from_distances.predict(result, question)
    return _answer(result, question, _kind_of(result))


def nearest_cluster(result: xr.Dataset, question: Question) -> xr.Dataset:
    if is_of_distances(result):
        return from_distances.nearest_cluster(result, question)
    return _answer(result, question, NearestCluster)


def _answer(result: xr.Dataset, question: Question, kind: Kind) -> xr.Dataset:
    if not has_room_for_fit(result, question.fitted):
        return answer_by_cells(result, question, kind)
    with local_pool() as pool:
        points, reader, members = read_points(
            pool, result, question, kind.reads(result), kind.holds
        )
        answer = answer_all(
            pool, kind.build(pool, members, kind.rules(result, reader.metric)), points
        )
    return backed_like(result, answer, points.grid)


def membership(result: xr.Dataset, question: Question) -> xr.DataArray:
    require_room_for_fit(result, question.fitted, n_trees=2)
    with local_pool() as pool:
        names = Follower.reads(result)
        points, reader, members = read_points(pool, result, question, names, Follower.holds)
        if is_lazy(result) and not points.lazy and len(points.matrix):
            points = as_chunks(points)  # the table can be far larger than the points
        model = Membership.build(pool, members, Follower.rules(result, reader.metric))
        table = answer_all(pool, model, points)["membership"]
    numbers = np.arange(NOISE, len(model.members))
    return table.assign_coords(cluster=("cluster", numbers, {"long_name": NUMBERED["cluster"]}))
