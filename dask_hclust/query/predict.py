"""`predict`, `nearest_cluster` and `membership`, from their inputs to their answers."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from dask_hclust.blocks.scheduler import local_pool
from dask_hclust.inputs.checks import check_block
from dask_hclust.inputs.points import FeatureDim, Points, Reading
from dask_hclust.inputs.reading import takes_feature_dim
from dask_hclust.inputs.sources import is_stored, open_input, share_options
from dask_hclust.inputs.where import only_chosen
from dask_hclust.kernels.labels import HAS_NAN, NOISE
from dask_hclust.kernels.runtime.arrays import MOST_AT_ONCE
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.spatial.plan import Rows
from dask_hclust.metrics import PRECOMPUTED, metric_of
from dask_hclust.metrics.apart import Apart
from dask_hclust.parameters import described
from dask_hclust.query.answers import Reader, answer_all, as_chunks, require_room, with_groups
from dask_hclust.query.fitted import chosen_rows, is_of_distances, open_fitted, or_kept, verified
from dask_hclust.query.in_cells import answer_by_cells, read_members
from dask_hclust.query.models import Follower, Membership, Model, NearestCluster, NearestCore
from dask_hclust.result.backing import backed_like, is_lazy
from dask_hclust.result.read import grid_of, in_blocks, keys_of, read, require
from dask_hclust.result.schema import NUMBERED, fitted_rows
from dask_hclust.store.format_2_pickles import plain_predictor

T = TypeVar("T")
M = TypeVar("M", bound=Model)
_VERSION = 1  # of a pickle
# At the peak of building a model: the points as read, as checked and in trees, and what it sorts.
_COPIES_PER_TREE, _BYTES_PER_TREE, _BYTES_PER_ROW = 1.6, 30, 50
_JOB_BYTES_PER_ROW, _JOB_BYTES_PER_AXIS = 150, 40  # in cells
_OF_DISTANCES = (
    "After metric='precomputed', pass the distances from new rows to the fitted ones alone, "
    "without fitted. To ask about the fitted rows, pass only fitted."
)


class Question:
    """The arguments of `predict` and its kin. Without `new`, it is about the fitted points."""

    def __init__(
        self,
        result: xr.Dataset,
        new: Any,
        fitted: Any,
        by: Any,
        feature_dim: FeatureDim,
        storage_options: Mapping[str, Any] | None,
        read_options: Mapping[str, Any] | None,
    ) -> None:
        self.is_of_distances = is_of_distances(result)
        if not self.is_of_distances:
            result, fitted = or_kept(result, fitted, "fitted")
        self.result, self.new, self.fitted, self.by = result, new, fitted, by
        self.feature_dim = feature_dim
        self.storage_options, self.read_options = storage_options, read_options
        self.reader = _reader_of(result)  # `open` completes it
        if new is None and by is not None:
            raise ValueError("by gives the groups of new points, but there are none. Leave it out.")

    @property
    def n_axes(self) -> int:
        """Of the fitted points as they are searched."""
        return self.reader.metric.embedded_features(self.reader.n_features + bool(self.reader.keys))

    def require_room(self, n_trees: int = 1) -> None:
        """For the fitted points, judged by the fingerprint, before anything is read."""
        if self.is_of_distances:
            return
        n_rows = fitted_rows(self.result.attrs) or 0
        copies = 2 - isinstance(self.fitted, np.ndarray | pd.DataFrame) + n_trees * _COPIES_PER_TREE
        row_bytes = 8 * copies * self.n_axes + _BYTES_PER_ROW + n_trees * _BYTES_PER_TREE
        needed = int(n_rows * row_bytes)
        require_room(
            needed if n_rows <= MOST_AT_ONCE else max(needed, 2**62),
            f"Holding the {n_rows:,} fitted points in this process",
            "use predict or nearest_cluster, which work cell by cell",
        )

    def has_room(self) -> bool:
        with contextlib.suppress(MemoryError):
            self.require_room()
            return True
        return False

    def in_memory(self, pool: Pool, model: M) -> tuple[M, Points]:
        """The model with its members, and the points asked about."""
        if self.is_of_distances:
            return _among_links(pool, self.result, model), self._distances()
        by_row = model.read_rows(self.result)

        def check(points: Points) -> tuple[int, Rows]:
            rows, findings = check_block(
                pool,
                points.matrix,
                0,
                by_row.get("counts"),
                metric=model.metric.in_group,
                n_features=points.n_features,
                chosen=chosen_rows(self.result),
            )
            return findings.digest, rows

        asked, rows = self.open(check, lazily=False)
        members = model.members_among(rows, by_row, 0)
        del rows
        by_row.clear()
        return model.with_members(pool, members), asked

    def open(self, one_pass: Callable[[Points], tuple[int, T]], lazily: bool) -> tuple[Points, T]:
        """The points asked about, and what `one_pass` finds in the fitted ones."""
        result, new, dim = self.result, self.new, self.feature_dim
        for_new, for_fitted = share_options(self.storage_options, new, self.fitted)
        options = self.read_options
        of_new, of_fitted = (options, None) if is_stored(new) else (None, options)
        fitted = open_fitted(result, self.fitted, for_fitted, of_fitted)
        new = None if new is None else open_input(new, for_new, of_new)
        # One may be a cube and the other a plain table. If neither takes it, `fitted` refuses it.
        new_dim = dim if new and takes_feature_dim(new, dim) else None
        fitted_dim = dim if new_dim is None or takes_feature_dim(fitted, dim) else None
        points, bare, found = verified(
            result, fitted, one_pass, "fitted", feature_dim=fitted_dim, in_memory=not lazily
        )
        named = Reading.of_result(result.attrs)
        if named.features is None and points.features is not None:
            named = bare = replace(points.reading, feature_dim=named.feature_dim)
        self.reader = self.reader._replace(
            named=named, bare=bare, crs=points.crs, units=points.units
        )
        if new is not None:
            return self.reader.read(new, new_dim, self.by), found
        points = replace(points, grid=grid_of(result))
        if (chosen := chosen_rows(result, lazily)) is not None:
            points = only_chosen(points, chosen)
        if self.reader.keys is not None:
            [numbers] = read(result, "point_group", lazily=lazily)
            points = with_groups(points, np.where(numbers < 0, np.nan, numbers))
        return points, found

    def answer(self, pool: Pool, model: Model, points: Points) -> xr.Dataset:
        answer = answer_all(pool, model, points, self.new is None)
        if self.is_of_distances and self.new is None and "where" in self.result.attrs:
            is_left_out = ~chosen_rows(self.result)
            for name, variable in answer.data_vars.items():
                variable.values[is_left_out] = HAS_NAN if name == "labels" else np.nan
        return answer

    def _distances(self) -> Points:
        if (self.new is None) == (self.fitted is None):
            raise ValueError(_OF_DISTANCES)
        points = self.reader.read(
            self.fitted if self.new is None else self.new,
            self.feature_dim,
            self.by,
            storage_options=self.storage_options,
            read_options=self.read_options,
        )
        if self.new is not None:
            return points
        if len(points.matrix) != points.n_features:
            raise ValueError(
                f"`fitted` has {len(points.matrix)} rows, not the fit's. {_OF_DISTANCES}"
            )
        return replace(points, grid=grid_of(self.result))


def _among_links(pool: Pool, result: xr.Dataset, model: M) -> M:
    """The model with its members, after a fit from distances."""
    is_held = model.holds(by_row := model.read_rows(result))
    members = {name: values[is_held] for name, values in by_row.items()}
    members["places"] = np.where(is_held, is_held.cumsum() - 1, -1)
    return model.with_members(pool, members)


def _reader_of(result: xr.Dataset) -> Reader:
    """With all that the result tells without the fitted points."""
    require(result, ["labels"])
    if missing := [name for name in ("fingerprint", "metric") if name not in result.attrs]:
        raise ValueError(
            f"This dataset lacks the attributes {missing}, which describe the fitted points. Use "
            "a result that was fitted to points, with its attributes."
        )
    if (metric := metric_of(result.attrs)).by_pairs and metric.name != PRECOMPUTED:
        raise ValueError(
            f"New points cannot be placed under metric={metric.name!r}, which no k-d tree can "
            "search. Fit them together with the others, or give each its nearest row's label."
        )
    n_features = int(result.attrs["fingerprint"].partition("-")[0].partition("x")[2])
    if "by" not in result.attrs:
        return Reader(metric, n_features)
    keys, has_columns = keys_of(result), bool(result.attrs["by_columns"])
    apart = Apart.of(metric, n_features, len(next(iter(keys.values()))))
    return Reader(apart, n_features, keys=keys, has_key_columns=has_columns)


class Predictor:
    """Places new points in a fit's clusters, and keeps its k-d tree between calls.

    It can be pickled. `result.hclust.predictor(fitted)` makes one.
    """

    def __init__(self, question: Question) -> None:
        if question.is_of_distances and question.fitted is not None:
            raise ValueError(
                "After metric='precomputed', a predictor needs no fitted. Leave it out."
            )
        question.require_room()
        with local_pool() as pool:
            if question.is_of_distances:
                self._model = _among_links(pool, question.result, _placing(question))
            else:
                self._model, _ = question.in_memory(pool, _placing(question))
        self._reader = question.reader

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
        points = self._reader.read(
            new, feature_dim, by, storage_options=storage_options, read_options=read_options
        )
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
        self._reader = Reader.of_plain(state["reader"])
        kind = NearestCore if "cores" in state else Follower
        with local_pool() as pool:
            self._model = kind.of_plain(pool, self._reader.metric, state)


def predict(question: Question) -> xr.Dataset:
    return _answer(question, _placing(question))


def nearest_cluster(question: Question) -> xr.Dataset:
    return _answer(question, NearestCluster(metric=question.reader.metric))


def membership(question: Question) -> xr.DataArray:
    question.require_room(n_trees=2)
    result = question.result
    with local_pool() as pool:
        model, points = question.in_memory(pool, Membership.of(result, question.reader.metric))
        if question.is_of_distances:
            answer = backed_like(result, question.answer(pool, model, points))
        else:
            if is_lazy(result) and not points.lazy and len(points.matrix):
                points = as_chunks(points)  # the table can be far larger than the points
            answer = question.answer(pool, model, points)
    numbers = "cluster", np.arange(NOISE, model.n_clusters), {"long_name": NUMBERED["cluster"]}
    return answer["membership"].assign_coords(cluster=numbers)


def _placing(question: Question) -> Any:
    """The model that `predict` answers by."""
    kind = NearestCore if question.result.attrs.get("method") == "dbscan" else Follower
    return kind.of(question.result, question.reader.metric)


def _answer(question: Question, model: Model) -> xr.Dataset:
    """From this process if the fitted points have room in it, and otherwise cell by cell."""
    if question.has_room():
        with local_pool() as pool:
            model, points = question.in_memory(pool, model)
            answer = question.answer(pool, model, points)
        return backed_like(question.result, answer, points.grid)
    row_bytes = _JOB_BYTES_PER_ROW + _JOB_BYTES_PER_AXIS * question.n_axes
    with in_blocks(question.result, row_bytes) as held:
        points, members = question.open(partial(read_members, held, model), lazily=True)
        return answer_by_cells(held, model, members, points)
