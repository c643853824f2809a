"""`HDBSCAN`: the scikit-learn estimator over `hdbscan`."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from copy import deepcopy
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.lib.recfunctions import unstructured_to_structured
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.neighbors import BallTree, KDTree
from sklearn.utils.validation import check_is_fitted, validate_data

from dask_hclust.api import hdbscan
from dask_hclust.blocks.chunks import BLOCK_VALUES, regions
from dask_hclust.blocks.scheduler import using_jobs
from dask_hclust.fit.distances import measurer
from dask_hclust.inputs.arrays import dense_if_small, is_sparse
from dask_hclust.inputs.frames import as_table
from dask_hclust.inputs.geographic import require_metric_for_degrees
from dask_hclust.inputs.points import Reading
from dask_hclust.inputs.reading import as_points, only_features
from dask_hclust.kernels.labels import HAS_INFINITY
from dask_hclust.metrics import PRECOMPUTED, Metric, get_metric, metric_of
from dask_hclust.metrics.base import canonical
from dask_hclust.options import (
    ClusterSize,
    MetricName,
    SelectionMethod,
    not_negative,
    one_of,
    true_or_false,
    whole_number,
)
from dask_hclust.parameters import described
from dask_hclust.query.centres import medoid
from dask_hclust.query.searches import places_by_label
from dask_hclust.query.summary import estimator_centroids, since_1970

_TREES = {
    "kd_tree": (*KDTree.valid_metrics, "cosine", "haversine", "great_circle", "earth"),
    "ball_tree": (*BallTree.valid_metrics, "great_circle", "earth"),
}
_COLUMNS = re.compile(r"(?:as in|with) columns=(\[.*?\])")


@described
class HDBSCAN(ClusterMixin, BaseEstimator):
    """Exact HDBSCAN* with the interface of `sklearn.cluster.HDBSCAN`, for data in memory.

    It has exactly that class's parameters. For `scale`, `by` and the rest, call `hdbscan`.

    Parameters
    ----------
    n_jobs
        The number of threads. None and -1 mean all cores, or a joblib worker's share of them; -2
        means all but one, and so on.
    store_centers
        "centroid", "medoid" or "both". A centroid is the mean of the rows, weighted by their
        probabilities, and taken on the sphere for latitude and longitude. In many dimensions,
        medoids take time quadratic in a cluster's size.
    copy
        Whether `predict` gets its own copy of the features. The input is never changed.
    algorithm, leaf_size
        Hints that change no exact result; the search is chosen from the data. As in scikit-learn,
        a tree is refused for a metric that it cannot search.
    alpha
        Only 1 is taken.

    Attributes
    ----------
    labels_, probabilities_, centroids_, medoids_, n_features_in_, feature_names_in_
        As in scikit-learn, with clusters numbered from the largest. A time in a centre is in
        seconds since 1970.
    outlier_scores_
        GLOSH, as in the hdbscan package.
    result_
        The whole result of `dask_hclust.hdbscan`.

    Examples
    --------
    >>> import dask_hclust as dh
    >>> X = [[0], [1], [2], [10], [11], [12], [40]]
    >>> model = dh.HDBSCAN(min_cluster_size=3, store_centers="centroid").fit(X)
    >>> model.labels_
    array([ 0,  0,  0,  1,  1,  1, -1], dtype=int32)
    >>> model.centroids_.ravel()
    array([ 1., 11.])
    """

    def __init__(
        self,
        min_cluster_size: ClusterSize = 5,
        min_samples: int | None = None,
        cluster_selection_epsilon: float = 0.0,
        max_cluster_size: int | None = None,
        metric: MetricName = "euclidean",
        metric_params: dict[str, Any] | None = None,
        alpha: float = 1.0,
        algorithm: str = "auto",
        leaf_size: int = 40,
        n_jobs: int | None = None,
        cluster_selection_method: SelectionMethod = "eom",
        allow_single_cluster: bool = False,
        store_centers: str | None = None,
        copy: bool = True,
    ) -> None:
        self.min_cluster_size = min_cluster_size
        self.min_samples = min_samples
        self.cluster_selection_epsilon = cluster_selection_epsilon
        self.max_cluster_size = max_cluster_size
        self.metric = metric
        self.metric_params = metric_params
        self.alpha = alpha
        self.algorithm = algorithm
        self.leaf_size = leaf_size
        self.n_jobs = n_jobs
        self.cluster_selection_method = cluster_selection_method
        self.allow_single_cluster = allow_single_cluster
        self.store_centers = store_centers
        self.copy = copy

    @described
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:  # noqa: ARG002
        """Cluster the rows of `X`.

        Parameters
        ----------
        X
            A row for each point, or a square matrix of distances under `metric="precomputed"`.
            The estimator keeps its features, for `predict`.
        y
            Not used; it is there for pipelines.

        Returns
        -------
        HDBSCAN
            The estimator itself.

        Examples
        --------
        >>> import dask_hclust as dh
        >>> X = [[0], [1], [2], [10], [11], [12], [40]]
        >>> dh.HDBSCAN(min_cluster_size=3).fit(X).labels_
        array([ 0,  0,  0,  1,  1,  1, -1], dtype=int32)
        """
        # scikit-learn leaves out the rows with a NaN before it measures, under this metric too.
        name: Any = "euclidean" if str(self.metric) == "nan_euclidean" else self.metric
        metric = get_metric(name, self.metric_params)
        self._check_parameters(is_sparse(X))
        with _in_own_terms():
            points = self._checked(X, metric, weights=sample_weight)
        # A bare array has no names to choose by, so under "earth" all its columns are meant.
        is_bare = metric.takes_times and isinstance(points, np.ndarray)
        with using_jobs("n_jobs", self.n_jobs), _in_own_terms():
            self.result_ = hdbscan(
                points,
                min_cluster_size=self.min_cluster_size,
                min_samples=self._min_samples(points),
                cluster_selection_method=self.cluster_selection_method,
                cluster_selection_epsilon=self.cluster_selection_epsilon,
                max_cluster_size=self.max_cluster_size,
                allow_single_cluster=self.allow_single_cluster,
                sample_weight=sample_weight,
                metric=name,
                metric_params=self.metric_params,
                columns=[*range(points.shape[1])] if is_bare else None,
            ).compute()
            self.labels_ = self.result_["labels"].values.copy()
            self.probabilities_ = np.where(
                self.labels_ == HAS_INFINITY, 0.0, self.result_["probabilities"].values
            )
            self._store_centers(points, metric)
        # A pickle is shared as a model, and must not carry the table's other columns along.
        features = only_features(points, Reading.of_result(self.result_.attrs))
        self._for_predict: dict[str, Any] = {}
        if not metric.by_pairs:
            self._for_predict["points"] = deepcopy(features) if self.copy else features
        return self

    @described
    def predict(self, X: Any) -> np.ndarray:
        """The labels of new rows, as `result_.hclust.predict` gives them.

        Parameters
        ----------
        X
            The new rows, with the features of the fit. Under `metric="precomputed"`, their
            distances to the fitted rows.

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> import dask_hclust as dh
        >>> X = [[0], [1], [2], [10], [11], [12], [40]]
        >>> dh.HDBSCAN(min_cluster_size=3).fit(X).predict([[11.5], [90]])
        array([ 1, -1], dtype=int32)
        """
        check_is_fitted(self, "result_")
        if not hasattr(self, "_for_predict"):
            raise ValueError(
                "This estimator was pickled without its points, which predict needs. Fit it again, "
                "or call result_.hclust.predict(X, fitted=...)."
            )
        kept = self._for_predict
        with using_jobs("n_jobs", self.n_jobs):
            if "predictor" not in kept:
                kept["predictor"] = self.result_.hclust.predictor(kept.get("points"))
            points = self._checked(X, metric_of(self.result_.attrs), reset=False)
            return kept["predictor"].predict(points)["labels"].values

    @property
    def outlier_scores_(self) -> np.ndarray:
        check_is_fitted(self, "result_")
        return self.result_["outlier_scores"].values

    @property
    def _single_linkage_tree_(self) -> np.ndarray:
        """Private in scikit-learn, but what its users draw dendrograms from."""
        fields = {
            "left_node": np.intp,
            "right_node": np.intp,
            "value": float,
            "cluster_size": np.intp,
        }
        return unstructured_to_structured(
            self.result_["linkage"].values, np.dtype([*fields.items()])
        )

    @described
    def dbscan_clustering(self, cut_distance: float, min_cluster_size: int = 5) -> np.ndarray:
        """DBSCAN* labels at one distance, without a new fit.

        Parameters
        ----------
        cut_distance
            As in scikit-learn, rows join at distances under this.
        min_cluster_size
            Smaller groups are noise.

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> import dask_hclust as dh
        >>> X = [[0], [1], [2], [10], [11], [12], [40]]
        >>> dh.HDBSCAN(min_cluster_size=3).fit(X).dbscan_clustering(9)
        array([ 0,  0,  0,  0,  0,  0, -1], dtype=int32)
        """
        check_is_fitted(self, "result_")
        if cut_distance != np.inf:
            not_negative("cut_distance", cut_distance)
        eps = np.nextafter(float(cut_distance), 0)
        return self.result_.hclust.cut(eps, min_cluster_size=min_cluster_size).values

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self.metric == PRECOMPUTED
        tags.input_tags.positive_only = tags.input_tags.pairwise
        tags.input_tags.allow_nan = not tags.input_tags.pairwise
        tags.input_tags.sparse = True
        return tags

    def _min_samples(self, points: Any) -> int | None:
        """In a graph, scikit-learn counts stored entries, so a row itself only if it is stored."""
        if self.metric != PRECOMPUTED or not is_sparse(points):
            return self.min_samples
        graph = points.tocoo()
        name = "min_cluster_size" if self.min_samples is None else "min_samples"
        stores_itself = 2 * np.count_nonzero(graph.row == graph.col) > graph.shape[0]
        if stores_itself or getattr(self, name) == "auto":
            return self.min_samples
        return whole_number(name, getattr(self, name), 1) + 1

    def _checked(self, X: Any, metric: Metric, reset: bool = True, weights: Any = None) -> Any:
        """What has names is read as `hdbscan` reads it, and the rest as scikit-learn does."""
        refusal = None
        if isinstance(X, xr.DataArray) and X.ndim == 2:  # rows by features, whatever their names
            names = {"feature": X[X.dims[1]].values} if X.dims[1] in X.coords else {}
            X = xr.DataArray(X.data, names, ("point", "feature"), attrs=X.attrs)
        if isinstance(X, xr.DataArray | xr.Dataset) or as_table(X) is not None:
            try:
                with warnings.catch_warnings(action="ignore"):  # the fit gives them
                    points = as_points(X, metric=metric, sample_weight=weights)
                if reset and self.metric == "euclidean":  # which may only be the default
                    require_metric_for_degrees(points, "l2")
            except TypeError as error:  # scikit-learn also takes numbers as text or categories
                refusal = error
            else:
                # scikit-learn cannot count the columns of a Dataset.
                named = pd.DataFrame(columns=points.features) if isinstance(X, xr.Dataset) else X
                validate_data(self, named, reset=reset, skip_check_array=True)
                return X
        values = np.ma.filled(X.astype(np.float64), np.nan) if np.ma.is_masked(X) else X
        checks: Any = {"ensure_all_finite": False, "ensure_min_samples": 1 + reset}
        checks |= {"reset": reset, "accept_sparse": ["csr", "coo"]}
        try:
            matrix = validate_data(self, values, dtype=[np.float64, np.float32], **checks)
        except (TypeError, ValueError) as error:
            raise refusal or error from None
        if is_sparse(matrix):
            return matrix if metric.name == PRECOMPUTED else dense_if_small(matrix)
        columns = getattr(self, "feature_names_in_", None)
        return matrix if columns is None else pd.DataFrame(matrix, columns=columns)

    def _check_parameters(self, has_sparse_input: bool) -> None:
        if self.alpha != 1:
            raise ValueError(f"alpha={self.alpha!r} is not supported: distances are not scaled.")
        whole_number("leaf_size", self.leaf_size, 1)
        if one_of("algorithm", self.algorithm, ("auto", "brute", *_TREES)) in _TREES:
            if self.metric not in _TREES[self.algorithm]:
                raise ValueError(
                    f"{self.metric} is not a valid metric for algorithm={self.algorithm!r}. Leave "
                    "algorithm out, as it changes no result."
                )
            if has_sparse_input:
                raise ValueError(
                    f"algorithm={self.algorithm!r} takes no sparse input. Leave it out."
                )
        if self.store_centers is not None:
            one_of("store_centers", self.store_centers, ("centroid", "medoid", "both"))
            if self.metric == PRECOMPUTED:
                raise ValueError(  # programs written for scikit-learn match these words
                    "Cannot store centers when using a precomputed distance matrix, which has no "
                    "coordinates. Leave store_centers out."
                )
        if self.copy != "warn":  # scikit-learn's default, which get_params() hands on
            true_or_false("copy", self.copy)

    def _store_centers(self, points: Any, metric: Metric) -> None:
        for stale in ("centroids_", "medoids_"):
            if hasattr(self, stale):
                delattr(self, stale)
        if self.store_centers is None:
            return
        reading, strength = Reading.of_result(self.result_.attrs), self.probabilities_
        # Centres have their features in the input's order.
        as_input = np.argsort(reading.input_positions) if reading.input_positions else slice(None)
        if self.store_centers != "medoid":
            centroids = estimator_centroids(self.result_, points, strength)
            self.centroids_ = since_1970(reading, centroids)[:, as_input]
        if self.store_centers == "centroid":
            return
        if "sample_weight" in self.result_:
            strength = strength * self.result_["sample_weight"].values
        if is_sparse(points):
            matrix, medoid_of = canonical(points), _medoid_of_all_pairs
        else:
            matrix = np.asarray(as_points(points, metric=metric, like=reading).matrix, np.float64)
            medoid_of = medoid
        clusters = places_by_label(self.labels_, self.labels_.max() + 1)
        medoids = matrix[[own[medoid_of(matrix[own], strength[own], metric)] for own in clusters]]
        medoids = medoids.toarray() if is_sparse(medoids) else medoids
        self.medoids_ = since_1970(reading, medoids)[:, as_input]


def _medoid_of_all_pairs(points: Any, weights: np.ndarray, metric: Metric) -> int:
    """Of sparse rows, which are measured as the fit measures them."""
    between, n_rows = measurer(metric, points), len(weights)
    bands = regions([n_rows], [BLOCK_VALUES // 4 // n_rows + 1])
    sums = [(between(rows, slice(0, n_rows)) * weights).sum(axis=1) for (rows,) in bands]
    return int(np.concatenate(sums).argmin())


@contextlib.contextmanager
def _in_own_terms() -> Iterator[None]:
    """There is no `columns` here, so a remedy selects from X, or passes its bare values."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if "columns=" in str(error):
            remedy = _COLUMNS.sub(r"as in X[\1]", str(error))
            error.args = (f"{remedy} X.to_numpy() takes every column as it is.",)
        raise
