"""`HDBSCAN`: the hdbscan package's estimator, on this library's spanning tree.

All that comes after the tree is that package's own: its labels, its tree objects, prediction,
flat clustering, validity and branches.
"""

import copy
import numbers
from typing import Any, Self

import numpy as np
import xarray as xr

from dask_hclust.api import optics
from dask_hclust.blocks.scheduler import using_jobs
from dask_hclust.inputs.arrays import is_sparse
from dask_hclust.inputs.points import optional
from dask_hclust.kernels.spatial.tree import LARGEST
from dask_hclust.metrics import PRECOMPUTED, get_metric
from dask_hclust.options import not_negative, one_of, whole_number

__all__ = ["HDBSCAN"]

_package = optional("hdbscan.hdbscan_", "dask_hclust.compat")
_DEFAULT_JOBS = 4
_IN_TREES = (*_package.KDTREE_VALID_METRICS, *_package.BALLTREE_VALID_METRICS)
_ALGORITHMS = (
    *("best", "generic"),
    *(f"{search}_{tree}tree" for search in ("prims", "boruvka") for tree in ("kd", "ball")),
)


class HDBSCAN(_package.HDBSCAN):  # type: ignore[name-defined]
    """`hdbscan.HDBSCAN`, with its parameters and their meanings, but an exact and faster tree.

    It has all of that class's attributes and methods, and works with that package's functions.

    Parameters
    ----------
    min_cluster_size
        The fewest points that count as a cluster.
    min_samples
        How many neighbours the density around a point is judged from. Unlike in
        `dask_hclust.hdbscan`, the point itself is not counted. By default, `min_cluster_size`.
    cluster_selection_method, allow_single_cluster, max_cluster_size
        Which branches of the tree become clusters, as in `hdbscan.HDBSCAN`.
    cluster_selection_epsilon, cluster_selection_epsilon_max, cluster_selection_persistence
        Limits on the distances at which clusters part, as in `hdbscan.HDBSCAN`.
    metric, p
        How distance is measured, and the power of "minkowski". Further keywords, such as `V`, are
        the metric's parameters.
    gen_min_span_tree, prediction_data, branch_detection_data
        Whether to keep the spanning tree, and what that package's prediction and branches need.
    match_reference_implementation
        Follow the conventions of the original Java program.
    core_dist_n_jobs
        The number of threads; -2 means all but one. -1 means all cores, or a joblib worker's share
        of them, and so does 4, which is that package's default.
    algorithm, leaf_size, memory, approx_min_span_tree
        These only steer that package's search, and change nothing here.
    alpha
        Only 1 is taken.

    Attributes
    ----------
    result_
        This library's result on the same tree, for `result_.hclust`. It has its own labels.

    Examples
    --------
    >>> from dask_hclust.compat import HDBSCAN
    >>> HDBSCAN(min_cluster_size=3, min_samples=1).fit_predict([[0], [1], [2], [8], [9], [10]])
    array([0, 0, 0, 1, 1, 1])
    """

    def fit(self, X: Any, y: Any = None) -> Self:  # noqa: ARG002
        """Cluster the rows of `X`, or the points between which it holds the distances."""
        from sklearn.utils import check_array

        min_samples, min_size = self._sizes()
        X = check_array(X, accept_sparse=["csr"], ensure_all_finite=False)
        usable, self._raw_data = np.arange(X.shape[0]), None
        if self.metric != PRECOMPUTED:
            self._raw_data, usable = X, _package.get_finite_row_indices(X)
        points = X if len(usable) == X.shape[0] else X[usable]
        self._measure = self.metric, self._metric_params(points)
        n_jobs = None if self.core_dist_n_jobs == _DEFAULT_JOBS else self.core_dist_n_jobs
        with using_jobs("core_dist_n_jobs", n_jobs):
            tree = optics(
                X,
                min_samples=min(min_samples + 1, len(usable)),
                metric=self.metric,
                metric_params=self._measure[1],
            )
        measured = np.sort(tree["ordering"].values)  # the cosine cannot measure a row of zeros
        self._all_finite = len(measured) == X.shape[0]
        found = _package._tree_to_labels(
            points,
            tree["linkage"].values,
            min_size,
            self.cluster_selection_method,
            self.allow_single_cluster,
            self.match_reference_implementation,
            float(self.cluster_selection_epsilon),
            float(self.cluster_selection_persistence),
            self.max_cluster_size,
            self.cluster_selection_epsilon_max,
        )
        self._keep(X.shape[0], measured, *found)
        self._native: dict[str, Any] = {"tree": tree, "selection": self._selection(min_size)}
        self._min_spanning_tree = None
        if self.gen_min_span_tree or self.branch_detection_data:
            ends = measured.searchsorted(tree["mst_edges"].values)
            self._min_spanning_tree = np.c_[ends, tree["mst_weights"].values]
        self._outlier_scores = self._relative_validity = None
        self._prediction_data = self._branch_detection_data = None
        if self.prediction_data:
            self.generate_prediction_data()
        if self.branch_detection_data:
            self.generate_branch_detection_data()
        return self

    @property
    def result_(self) -> xr.Dataset:
        """Its clusters are selected on first use."""
        native = self._native
        if "result" not in native:
            native["result"] = native["tree"].hclust.select(**native["selection"])
        return native["result"]

    def generate_prediction_data(self) -> None:
        """Keep what that package's prediction needs, under the metric of the fit."""
        if not hasattr(self, "_measure") or not _needs_own_search(self):
            _package.HDBSCAN.generate_prediction_data(twin := self._with_metric_params())
            self._prediction_data = twin._prediction_data
            return
        search = _Search(*self._measure, points := self._raw_data)
        data = _package.PredictionData.__new__(_package.PredictionData)
        data._tree_type_map = {"kdtree": lambda *_, **__: search}
        data.__init__(points, self.condensed_tree_, self.min_samples or self.min_cluster_size)
        del data._tree_type_map
        data.dist_metric, self._prediction_data = search.as_metric(), data

    def generate_branch_detection_data(self) -> None:
        """Keep what that package's branches need, under the metric of the fit."""
        _package.HDBSCAN.generate_branch_detection_data(twin := self._with_metric_params())
        self._branch_detection_data = twin._branch_detection_data

    def _with_metric_params(self) -> Any:
        """A shallow copy whose keywords are all the metric's: that package forgets `p`."""
        twin = copy.copy(self)
        if hasattr(self, "_measure"):  # which a release's pickle lacks
            twin._metric_kwargs = self._measure[1]
        return twin

    def _selection(self, min_size: int) -> dict[str, Any]:
        most = self.cluster_selection_epsilon_max
        return {
            "min_cluster_size": min_size,
            "cluster_selection_method": self.cluster_selection_method,
            "cluster_selection_epsilon": self.cluster_selection_epsilon,
            "cluster_selection_persistence": self.cluster_selection_persistence,
            "cluster_selection_epsilon_max": None if most == np.inf else most,
            "max_cluster_size": self.max_cluster_size or None,
            "allow_single_cluster": self.allow_single_cluster,
        }

    def _sizes(self) -> tuple[int, int]:
        """min_samples and min_cluster_size. As in that package, any bad value is a ValueError."""
        try:
            min_size = whole_number("min_cluster_size", self.min_cluster_size, 2)
            min_samples = min_size if self.min_samples is None else self.min_samples
            min_samples = whole_number("min_samples", min_samples, 1)
            whole_number("leaf_size", self.leaf_size, 1)
            not_negative("cluster_selection_persistence", self.cluster_selection_persistence)
            epsilon = not_negative("cluster_selection_epsilon", self.cluster_selection_epsilon)
        except TypeError as error:
            raise ValueError(str(error)) from None
        one_of("algorithm", self.algorithm, _ALGORITHMS)
        one_of("cluster_selection_method", self.cluster_selection_method, ("eom", "leaf"))
        if self.cluster_selection_epsilon_max < epsilon:
            raise ValueError("cluster_selection_epsilon_max must not be under the epsilon.")
        if self.alpha != 1:
            raise ValueError(f"alpha={self.alpha!r} is not supported: distances are not scaled.")
        shift = int(bool(self.match_reference_implementation))
        return max(min_samples - shift, 1), min_size + shift

    def _metric_params(self, points: Any) -> dict[str, Any]:
        params = dict(self._metric_kwargs)
        if self.metric == PRECOMPUTED and "max_dist" in params:
            params["max_distance"] = params.pop("max_dist")
        if self.metric in ("minkowski", "p"):
            if not isinstance(self.p, numbers.Real):
                raise TypeError(f"metric='minkowski' needs a number p, not {self.p!r}.")
            params["p"] = self.p
        if not params and not is_sparse(points):  # as SciPy does
            if self.metric == "seuclidean":
                params["V"] = points.var(axis=0, ddof=1)
            elif self.metric == "mahalanobis":
                params["V"] = np.cov(points.T)
        return params

    def _keep(self, n_rows: int, usable: np.ndarray, *found: np.ndarray) -> None:
        """Rows that were left out are noise, outside the trees."""
        labels, probabilities, self.cluster_persistence_, condensed, linkage = found
        self.labels_, self.probabilities_ = np.full(n_rows, -1), np.zeros(n_rows)
        self.labels_[usable], self.probabilities_[usable] = labels, probabilities
        if not self._all_finite:
            rows = dict(enumerate(usable)), np.delete(np.arange(n_rows), usable).tolist()
            condensed = _package.remap_condensed_tree(condensed, *rows)
            linkage = _package.remap_single_linkage_tree(linkage, *rows)
        self._condensed_tree, self._single_linkage_tree = condensed, linkage


def _needs_own_search(model: HDBSCAN) -> bool:
    """That package's trees take no missing rows, and no metric of directions."""
    if model._raw_data is None or is_sparse(model._raw_data):
        return False
    if model.metric in _IN_TREES:
        return not model._all_finite
    return not get_metric(*model._measure).by_pairs


class _Search:
    """Stands for the tree in that package's `PredictionData`.

    A row that cannot be measured is infinitely far from all. Users' pickles name this class.
    """

    def __init__(self, metric: Any, params: dict[str, Any], points: Any) -> None:
        from sklearn.neighbors import BallTree, KDTree

        self.version, self.measure = 1, (metric, params)
        self.rows, embedded = self._embedded(points)
        if (own := get_metric(metric, params)).by_pairs:
            self.tree = BallTree(embedded, metric=metric, **params)
        else:
            self.tree = KDTree(embedded, p=np.inf if own.norm.fold == LARGEST else own.norm.power)

    def query(self, points: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        """The distances to the k nearest fitted rows, and their numbers."""
        metric, (rows, embedded) = get_metric(*self.measure), self._embedded(points)
        distances, nearest = np.full((len(points), k), np.inf), np.zeros((len(points), k), np.intp)
        if len(rows):
            gaps, nearest[rows] = self.tree.query(embedded, k)
            distances[rows] = metric.to_distance(gaps**metric.norm.power)
        return distances, self.rows[nearest]

    def as_metric(self) -> Any:
        """For soft clustering, whose compiled code takes only that package's own class."""
        from hdbscan.dist_metrics import DistanceMetric
        from scipy.spatial import distance

        name, params = self.measure
        if name in _IN_TREES:
            return DistanceMetric.get_metric(name, **params)
        return DistanceMetric.get_metric("pyfunc", func=getattr(distance, name, self._distance))

    def _distance(self, first: np.ndarray, second: np.ndarray) -> float:
        rows, pair = self._embedded(np.array([first, second]))
        return get_metric(*self.measure).between(pair, pair)[0, 1] if len(rows) == 2 else np.inf

    def _embedded(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        metric, points = get_metric(*self.measure), np.asarray(points, np.float64)
        is_usable = np.isfinite(points).all(axis=1)
        is_usable[metric.undefined_rows(points)] = False
        rows = np.flatnonzero(is_usable)
        return rows, metric.embed(points[rows], rows.item)
