"""`result.hclust`: everything that is done with a result. See `docs/tuning.md`."""

from __future__ import annotations

import importlib
from collections.abc import Hashable, Iterable, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

import xarray as xr

from dask_hclust.analysis import assigning, cutting, selecting
from dask_hclust.analysis.selecting import Keep
from dask_hclust.inputs.convert import FeatureDim
from dask_hclust.options import true_or_false
from dask_hclust.result.reader import check
from dask_hclust.store import save_result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from dask_hclust.analysis.predicting import Predictor


class HclustAccessor:
    """Questions to a result. None repeats the fit or changes the result."""

    def __init__(self, result: xr.Dataset) -> None:
        self._result = result

    def select(
        self,
        *,
        min_cluster_size: int | Keep = Keep.KEEP,
        cluster_selection_method: str | Keep = Keep.KEEP,
        cluster_selection_epsilon: float | Keep = Keep.KEEP,
        max_cluster_size: int | Keep | None = Keep.KEEP,
        allow_single_cluster: bool | Keep = Keep.KEEP,
        n_clusters: int | Keep | None = Keep.KEEP,
        cluster_selection_persistence: float | Keep = Keep.KEEP,
        cluster_selection_epsilon_max: float | Keep | None = Keep.KEEP,
    ) -> xr.Dataset:
        """A new result with other clusters from the same tree.

        The options are those of `hdbscan`, and any left out keep the result's values. The answer
        equals a new fit with the same `min_samples`.
        """
        options = selecting.options_of(
            self._result,
            min_cluster_size=min_cluster_size,
            cluster_selection_method=cluster_selection_method,
            cluster_selection_epsilon=cluster_selection_epsilon,
            max_cluster_size=max_cluster_size,
            allow_single_cluster=allow_single_cluster,
            n_clusters=n_clusters,
            cluster_selection_persistence=cluster_selection_persistence,
            cluster_selection_epsilon_max=cluster_selection_epsilon_max,
        )
        return selecting.select(self._result, options)

    def sweep(
        self,
        *,
        min_cluster_size: Iterable[int],
        cluster_selection_method: str | Keep = Keep.KEEP,
        cluster_selection_epsilon: float | Keep = Keep.KEEP,
        max_cluster_size: int | Keep | None = Keep.KEEP,
        allow_single_cluster: bool | Keep = Keep.KEEP,
        n_clusters: int | Keep | None = Keep.KEEP,
        cluster_selection_persistence: float | Keep = Keep.KEEP,
        cluster_selection_epsilon_max: float | Keep | None = Keep.KEEP,
    ) -> xr.Dataset:
        """The labels that `select` gives for each of several sizes.

        Returns `labels`, `n_clusters` and `noise_share` (of the usable rows, by weight) along a
        new dimension, `min_cluster_size`.
        """
        steps = selecting.sweep_options(
            self._result,
            min_cluster_size,
            cluster_selection_method=cluster_selection_method,
            cluster_selection_epsilon=cluster_selection_epsilon,
            max_cluster_size=max_cluster_size,
            allow_single_cluster=allow_single_cluster,
            n_clusters=n_clusters,
            cluster_selection_persistence=cluster_selection_persistence,
            cluster_selection_epsilon_max=cluster_selection_epsilon_max,
        )
        return selecting.sweep(self._result, steps)

    def cut(
        self, eps: float | None = None, *, n_clusters: int | None = None, min_cluster_size: int = 1
    ) -> xr.DataArray:
        """Labels of the clusters at one distance: DBSCAN*, or a cut of the single linkage.

        Parameters
        ----------
        eps
            Rows join at distances up to and including this. A row whose core distance is
            greater is noise.
        n_clusters
            In place of `eps`: cut at the greatest distance that gives this many clusters, and
            record it in `attrs["eps"]`. Edges of equal weight are cut together; where that
            skips the number, the answer has fewer clusters and comes with a warning.
        min_cluster_size
            Smaller groups are noise. The result's own value is not used.
        """
        return cutting.cut(self._result, eps, n_clusters, min_cluster_size)

    def predict(
        self,
        new: Any,
        *,
        fitted: Any,
        feature_dim: FeatureDim = None,
        storage_options: dict[str, Any] | None = None,
    ) -> xr.Dataset:
        """`labels`, `probabilities` and `outlier_scores` of new points, on their own grid.

        A row follows its nearest fitted row if it is near and dense enough to join that row's
        cluster, and is noise otherwise. A row equal to a fitted row gets that row's values.
        After `dbscan`, a row gets only a label, as a border point would.

        Parameters
        ----------
        new
            Anything that `hdbscan` takes. Dask and Zarr input is answered lazily, by chunk.
        fitted
            The points of the fit, which a result does not hold. They are read into this
            process, and refused if they are not the same.
        feature_dim
            As in `hdbscan`, for whichever of the two has named dimensions.
        storage_options
            For the file system of whichever of the two is a URL.
        """
        from dask_hclust.analysis import predicting  # dask.array is slow to import

        question = predicting.Question(new, fitted, feature_dim, storage_options)
        return predicting.predict(self._result, question)

    def predictor(
        self,
        fitted: Any,
        *,
        feature_dim: FeatureDim = None,
        storage_options: dict[str, Any] | None = None,
    ) -> Predictor:
        """An object whose `predict(new)` answers at once, as it keeps the fitted points' k-d tree.

        It can be pickled. The arguments are those of `predict`.
        """
        from dask_hclust.analysis import predicting  # dask.array is slow to import

        question = predicting.Question(None, fitted, feature_dim, storage_options)
        return predicting.Predictor(self._result, question)

    def nearest_cluster(
        self,
        new: Any = None,
        *,
        fitted: Any,
        feature_dim: FeatureDim = None,
        storage_options: dict[str, Any] | None = None,
    ) -> xr.Dataset:
        """`labels` of, and `distances` to, the nearest fitted row that is in a cluster.

        Without `new` it answers for the fitted rows: noise gets a cluster, and the rest keep
        theirs. The arguments are those of `predict`.
        """
        from dask_hclust.analysis import predicting  # dask.array is slow to import

        question = predicting.Question(new, fitted, feature_dim, storage_options)
        return predicting.nearest_cluster(self._result, question)

    def membership(
        self,
        new: Any = None,
        *,
        fitted: Any,
        feature_dim: FeatureDim = None,
        storage_options: dict[str, Any] | None = None,
    ) -> xr.DataArray:
        """Each row's soft membership, along a dimension `cluster` of -1 (noise), 0, 1, ...

        A row's shares sum to 1, and the largest is at its label; they are NaN for a row labelled
        -2 or -3. Without `new` it answers for the fitted rows. If the result or `new` is lazy,
        the table is computed chunk by chunk when it is read. The arguments are those of `predict`.
        """
        from dask_hclust.analysis import predicting  # dask.array is slow to import

        question = predicting.Question(new, fitted, feature_dim, storage_options)
        return predicting.membership(self._result, question)

    def assign(
        self, data: Any, variables: assigning.Variables = ("labels",), *, check_order: bool = True
    ) -> Any:
        """The fitted data with `labels` beside it, joined by position; lazy if the data is.

        Parameters
        ----------
        data
            A pandas or Dask frame, or an xarray object, with the rows of the fit in their order.
            A Dask frame is read once here, to count its rows. A DataArray gets the variables as
            coordinates.
        variables
            The per-point variables to add, or a mapping from each to the name to give it.
        check_order
            Refuse data whose index or coordinates are not those of the fit.

        Examples
        --------
        >>> labelled = result.hclust.assign(frame, ["labels", "probabilities"])  # doctest: +SKIP
        """
        check_order = true_or_false("check_order", check_order)
        return assigning.assign(self._result, data, variables, check_order)

    def save(
        self,
        store: str | PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Save the result at a path or an fsspec URL, for `open_result`.

        Variables may have been dropped or added, but not rearranged or edited. `storage_options`
        go to the URL's file system, as in pandas and Dask.
        """
        overwrite = true_or_false("overwrite", overwrite)
        check(self._result)
        save_result(self._result, store, overwrite=overwrite, storage_options=storage_options)

    def plot_reachability(self, *, ax: Axes | None = None) -> Axes:
        """Draw the reachability plot, whose valleys are clusters, and return the axes."""
        return _plots().plot_reachability(self._result, ax=ax)

    def plot_condensed_tree(self, *, ax: Axes | None = None) -> Axes:
        """Draw the condensed tree with the chosen clusters, and return the axes."""
        return _plots().plot_condensed_tree(self._result, ax=ax)

    def plot_dendrogram(self, *, ax: Axes | None = None) -> Axes:
        """Draw the dendrogram, and return the axes."""
        return _plots().plot_dendrogram(self._result, ax=ax)

    def plot_points(
        self,
        points: Any,
        *,
        feature_dim: FeatureDim = None,
        features: Sequence[Hashable] | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the fitted points along two `features`, by cluster, and return the axes."""
        return _plots().plot_points(
            self._result, points, feature_dim=feature_dim, features=features, ax=ax
        )

    def plot_tree(
        self,
        points: Any,
        *,
        feature_dim: FeatureDim = None,
        features: Sequence[Hashable] | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the spanning tree of the fitted points along two `features`, and return the axes."""
        return _plots().plot_tree(
            self._result, points, feature_dim=feature_dim, features=features, ax=ax
        )


class _Uncached:
    """xarray would keep the accessor on its dataset: a cycle, which delays freeing the arrays."""

    def __get__(self, result: xr.Dataset | None, _: type) -> Any:
        return HclustAccessor if result is None else HclustAccessor(result)


xr.Dataset.hclust = _Uncached()  # type: ignore[attr-defined]


def _plots() -> Any:
    return importlib.import_module("dask_hclust.plot")  # matplotlib is optional
