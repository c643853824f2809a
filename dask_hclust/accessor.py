"""`result.hclust`: everything that is done with a result. See `docs/tuning.md`."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Hashable, Iterable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

import xarray as xr

from dask_hclust.inputs.points import FeatureDim, optional
from dask_hclust.options import ClusterSize, true_or_false
from dask_hclust.parameters import described, described_with
from dask_hclust.query import assign, cut, overview, predict, select, suggest, summary
from dask_hclust.query.assign import AssignedNames
from dask_hclust.query.fitted import or_kept, save
from dask_hclust.query.predict import Predictor, Question
from dask_hclust.query.select import Keep

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_described_with_new_points = described_with("""
by
    After a fit with `by`, the groups of the new points: a column's name, a list of them,
    or a value for each row. By default, the columns that the fit was grouped by.
feature_dim
    As in `hdbscan`, for whichever of `new` and `fitted` has named dimensions.
storage_options
    For the file system of whichever of `new` and `fitted` is a URL.
read_options
    As in `hdbscan`, for `new` if it is stored. The result remembers those of `fitted`.
""")
_described_with_drawn_points = described_with("""
points
    The points of the fit, or other coordinates for the same rows, such as an embedding.
    A result that was saved with its points needs none.
feature_dim
    As in `hdbscan`. By default it is that of the fit.
features
    The two columns to draw across and up, by name or number. By default they are the first
    two, or longitude and latitude.
""")


class HclustAccessor:
    """Questions to a result. None repeats the fit or changes the result.

    Printed, or as the last line of a notebook's cell, it shows the fit's parameters, clusters and
    noise, and what to try if they look wrong.
    """

    def __init__(self, result: xr.Dataset) -> None:
        self._result = result

    def __repr__(self) -> str:
        return overview.as_text(self._result)

    def _repr_html_(self) -> str:
        return overview.as_html(self._result)

    @described
    def select(
        self,
        *,
        min_cluster_size: ClusterSize | Keep = Keep.KEEP,
        cluster_selection_method: str | Keep = Keep.KEEP,
        cluster_selection_epsilon: float | Keep = Keep.KEEP,
        max_cluster_size: int | Keep | None = Keep.KEEP,
        allow_single_cluster: bool | Keep = Keep.KEEP,
        n_clusters: int | Keep | None = Keep.KEEP,
        cluster_selection_persistence: float | Keep = Keep.KEEP,
        cluster_selection_epsilon_max: float | Keep | None = Keep.KEEP,
    ) -> xr.Dataset:
        """A new result with other clusters from the same tree.

        Options that are left out keep the result's values. The answer equals a new fit with the
        same `min_samples`, and takes a small part of its time.

        Returns
        -------
        xarray.Dataset
            A whole result. The old one is not changed.

        Examples
        --------
        >>> ...
        >>> result.labels.values
        array([ 0,  0,  0,  0,  1,  1,  1, -1], dtype=int32)
        >>> result.hclust.select(max_cluster_size=3).labels.values
        array([-1, -1, -1, -1,  0,  0,  0, -1], dtype=int32)
        """
        return select.select(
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

    @described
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
        """Compare several values of `min_cluster_size` on this result's tree.

        The other options are those of `select`, and apply to every size.

        Parameters
        ----------
        min_cluster_size
            The sizes to try, each once, such as those of `suggest`.

        Returns
        -------
        xarray.Dataset
            Along a new dimension, `min_cluster_size`: the `labels` that `select` gives, and a
            table. `n_clusters` counts the clusters. `noise_share` and `largest_share` are the
            shares of the usable rows, by weight, in noise and in the largest cluster. `validity`
            is the hdbscan package's relative validity, from -1 to 1, and higher where the
            clusters lie further apart. It is NaN, with a warning, if the result has neither
            `mst_edges` nor `predecessor`.

        Examples
        --------
        >>> import numpy as np
        >>> import dask_hclust as dh
        >>> points = np.random.default_rng(0).normal(size=(300, 2))
        >>> points[:100] += 10
        >>> swept = dh.hdbscan(points).hclust.sweep(min_cluster_size=[50, 150])
        >>> swept.n_clusters.values.tolist(), swept.largest_share.values.round(2).tolist()
        ([2, 0], [0.67, 0.0])
        """
        return select.sweep(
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

    @described
    def suggest(
        self, *, at_least: int | None = None, at_most: int | None = None, as_frame: bool = False
    ) -> Any:
        """The values of `min_cluster_size` whose clusters last longest, best first.

        As in PLSCAN, a size scores by how long its finest clusters last as the size changes. Those
        are the clusters of `cluster_selection_method="leaf"`. A size is suggested if none within
        a factor of 1.5 scores higher. The list is empty if the tree never splits.

        Parameters
        ----------
        at_least
            The least size to consider. By default it is `min_samples`, or about a millionth of
            the points if that is more, which bounds the memory.
        at_most
            Greater suggestions are dropped. If that leaves none, the best size up to this is given.
        as_frame
            Return a pandas frame with a row for each size: the `n_clusters`, `noise_share` and
            `largest_share` that `select` gives with it, under the result's other options.

        Returns
        -------
        list of int or pandas.DataFrame

        Examples
        --------
        >>> import numpy as np
        >>> import dask_hclust as dh
        >>> points = np.random.default_rng(0).normal(size=(300, 2))
        >>> points[:100] += 10
        >>> result = dh.hdbscan(points)
        >>> size = result.hclust.suggest()[0]
        >>> best = result.hclust.select(min_cluster_size=size, cluster_selection_method="leaf")
        >>> best.cluster_size.values.tolist()
        [200, 100]
        """
        as_frame = true_or_false("as_frame", as_frame)
        return (suggest.table if as_frame else suggest.suggest)(self._result, at_least, at_most)

    @described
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

        Returns
        -------
        xarray.DataArray
            A label for each row, with the largest cluster first and -1 for noise.

        Examples
        --------
        >>> ...
        >>> result.hclust.cut(10).values
        array([ 0,  0,  0,  0,  0,  0,  0, -1], dtype=int32)
        """
        return cut.cut(self._result, eps, n_clusters, min_cluster_size)

    @described
    def summary(
        self,
        points: Any = None,
        *,
        aggregate: Mapping[Any, str | Iterable[str]] | None = None,
        footprints: bool = False,
        as_frame: bool = False,
        feature_dim: FeatureDim = None,
        storage_options: dict[str, Any] | None = None,
        read_options: dict[str, Any] | None = None,
    ) -> Any:
        """The table of clusters: how large and how lasting each is, and where it lies.

        Parameters
        ----------
        points
            The points of the fit, in any form that `hdbscan` takes. They are read once, chunk by
            chunk, and refused if they are not the same. Without them, the table has no
            `centroid`, `minimum` or `maximum`, unless the result was saved with its points.
        aggregate
            For any columns or variables of the data, one or more of "sum", "mean", "std", "min",
            "max", "argmin", "argmax" and "nunique". Each is named as `speed_max` is. They pass
            over missing values and count sample weights, and "argmax" is a row's position.
        footprints
            Return a GeoDataFrame in the data's CRS, with each cluster's convex hull and its
            `footprint_area`, which for latitude and longitude is in square metres.
        as_frame
            Return a pandas frame with a row for each cluster, and columns such as `x_centroid`.
        feature_dim
            As in `hdbscan`. By default it is that of the fit.

        Returns
        -------
        xarray.Dataset, pandas.DataFrame or geopandas.GeoDataFrame
            By `cluster`: `size`, `stability`, `persistence` and `densest_row`, as far as the
            result can tell them. By `cluster` and `feature`: `centroid`, `minimum` and `maximum`,
            in the points' own units. If a cluster crosses the date line or the edge of a periodic
            box, its minimum there is greater than its maximum.

        Examples
        --------
        >>> ...
        >>> result.hclust.summary(points).centroid.sel(cluster=0).values
        array([0.5, 0.5])
        >>> result.hclust.summary(points, as_frame=True)[["size", "0_minimum", "0_maximum"]]
                 size  0_minimum  0_maximum
        cluster
        0           4        0.0        1.0
        1           3        7.0        8.0
        """
        return summary.summary(
            self._result,
            points,
            aggregate,
            footprints=true_or_false("footprints", footprints),
            as_frame=true_or_false("as_frame", as_frame),
            feature_dim=feature_dim,
            storage_options=storage_options,
            read_options=read_options,
        )

    @_described_with_new_points
    def predict(
        self,
        new: Any,
        *,
        fitted: Any = None,
        by: Any = None,
        feature_dim: FeatureDim = None,
        storage_options: dict[str, Any] | None = None,
        read_options: dict[str, Any] | None = None,
    ) -> xr.Dataset:
        """`labels`, `probabilities` and `outlier_scores` of new points, on their own grid.

        A row follows its nearest fitted row if it is near and dense enough to join that row's
        cluster, and is noise otherwise. A row equal to a fitted row gets that row's values.
        After `dbscan`, a row gets only a label, as a border point would. After
        `metric="precomputed"`, `new` holds the distances to the fitted rows, without `fitted`.

        Returns
        -------
        xarray.Dataset

        Examples
        --------
        >>> ...
        >>> result.hclust.predict([[7.5, 7.5], [40, 40]], fitted=points).labels.values
        array([ 1, -1], dtype=int32)
        """
        question = Question(
            self._result, new, fitted, by, feature_dim, storage_options, read_options
        )
        return predict.predict(question)

    @described
    def predictor(
        self,
        fitted: Any = None,
        *,
        feature_dim: FeatureDim = None,
        storage_options: dict[str, Any] | None = None,
        read_options: dict[str, Any] | None = None,
    ) -> Predictor:
        """An object whose `predict(new)` answers at once, as it keeps the fitted points' k-d tree.

        After `metric="precomputed"` it takes no `fitted`, and is asked with distances.

        Parameters
        ----------
        feature_dim
            As in `hdbscan`. By default it is that of the fit.

        Returns
        -------
        Predictor
            It can be pickled, and needs neither the result nor the points afterwards.

        Examples
        --------
        >>> ...
        >>> predictor = result.hclust.predictor(points)
        >>> predictor.predict([[7.5, 7.5], [40, 40]]).labels.values
        array([ 1, -1], dtype=int32)
        """
        question = Question(
            self._result, None, fitted, None, feature_dim, storage_options, read_options
        )
        return Predictor(question)

    @_described_with_new_points
    def nearest_cluster(
        self,
        new: Any = None,
        *,
        fitted: Any = None,
        by: Any = None,
        feature_dim: FeatureDim = None,
        storage_options: dict[str, Any] | None = None,
        read_options: dict[str, Any] | None = None,
    ) -> xr.Dataset:
        """`labels` of, and `distances` to, the nearest fitted row that is in a cluster.

        So noise gets a cluster too, and rows that have one keep it.

        Parameters
        ----------
        new
            ...
            By default, the answer is for the fitted points.

        Returns
        -------
        xarray.Dataset

        Examples
        --------
        >>> ...
        >>> result.hclust.nearest_cluster(fitted=points).labels.values
        array([0, 0, 0, 0, 1, 1, 1, 1], dtype=int32)
        """
        question = Question(
            self._result, new, fitted, by, feature_dim, storage_options, read_options
        )
        return predict.nearest_cluster(question)

    @_described_with_new_points
    def membership(
        self,
        new: Any = None,
        *,
        fitted: Any = None,
        by: Any = None,
        feature_dim: FeatureDim = None,
        storage_options: dict[str, Any] | None = None,
        read_options: dict[str, Any] | None = None,
    ) -> xr.DataArray:
        """Each row's soft membership, along a dimension `cluster` of -1 (noise), 0, 1, ...

        Parameters
        ----------
        new
            ...
            By default, the answer is for the fitted points.

        Returns
        -------
        xarray.DataArray
            A row's shares sum to 1, and the largest is at its label; they are NaN for a row
            labelled -2 or -3. If the result or `new` is lazy, the table is computed chunk by chunk
            when it is read.

        Examples
        --------
        >>> ...
        >>> shares = result.hclust.membership([[3, 3]], fitted=points)
        >>> shares.round(2).to_pandas()
        cluster    -1     0     1
        point
        0        0.12  0.67  0.21
        """
        question = Question(
            self._result, new, fitted, by, feature_dim, storage_options, read_options
        )
        return predict.membership(question)

    @described
    def assign(
        self, data: Any, variables: AssignedNames = ("labels",), *, check_order: bool = True
    ) -> Any:
        """The fitted data with `labels` beside it; lazy if the data is.

        Parameters
        ----------
        data
            A pandas or Dask frame, or an xarray object, with the rows of the fit. They pair by
            their index or coordinates, or else by position. Lazy data is read once here, unless
            its coordinates settle the order. A DataArray gets the variables as coordinates.
        variables
            The per-point variables to add, or a mapping from each to the name to give it.
        check_order
            If False, the rows pair by position, whatever their labels and values say.

        Returns
        -------
        object
            A new frame or xarray object. `data` is not changed.

        Examples
        --------
        >>> import pandas as pd, dask_hclust as dh
        >>> frame = pd.DataFrame({"x": [0, 1, 8, 9], "name": list("abcd")})
        >>> result = dh.hdbscan(frame, columns=["x"], min_cluster_size=2)
        >>> result.hclust.assign(frame, {"labels": "cluster"})
           x name  cluster
        0  0    a        0
        1  1    b        0
        2  8    c        1
        3  9    d        1
        """
        check_order = true_or_false("check_order", check_order)
        return assign.assign(self._result, data, variables, check_order)

    @described
    def export(
        self,
        data: Any,
        path: str | PathLike[str],
        variables: AssignedNames = ("labels",),
        *,
        overwrite: bool = False,
        check_order: bool = True,
        storage_options: dict[str, Any] | None = None,
        read_options: dict[str, Any] | None = None,
    ) -> None:
        """Write the fitted data with `labels` beside it, part by part.

        Parameters
        ----------
        data
            The data of the fit, in any form that `hdbscan` takes. It is refused if its features
            are not the fitted ones, in their order.
        path
            A path or URL. Its ending is the format: .parquet, .csv or .tsv; .las or .laz for one
            point cloud; .nc or .zarr for a cube. With none of those, a folder of files gives a
            folder, file for file. It is never the input, or inside it.
        variables
            The per-point variables to add, or a mapping from each to the name to give it.
        overwrite
            Whether files that are there may be replaced.
        check_order
            If False, the rows pair by position, so the data need not hold the features.

        Examples
        --------
        >>> import pandas as pd, dask_hclust as dh
        >>> frame = pd.DataFrame({"x": [0, 1, 8, 9], "name": list("abcd")})
        >>> dh.hdbscan(frame, columns=["x"], min_cluster_size=2).hclust.export(frame, "named.csv")
        >>> pd.read_csv("named.csv").labels.tolist()
        [0, 0, 1, 1]
        """
        from dask_hclust.query.export import export  # fsspec is slow to import

        export(
            self._result,
            data,
            path,
            variables,
            overwrite=true_or_false("overwrite", overwrite),
            check_order=true_or_false("check_order", check_order),
            storage_options=storage_options,
            read_options=read_options,
        )

    @described
    def save(
        self,
        store: str | PathLike[str],
        *,
        points: Any = None,
        overwrite: bool = False,
        storage_options: dict[str, Any] | None = None,
    ) -> None:
        """Save the result, for `open_result`.

        Variables may have been dropped or added, but not rearranged or edited.

        Parameters
        ----------
        store
            A path or an fsspec URL. It becomes Zarr or, if it ends in ".nc", NetCDF.
        points
            The points of the fit. Their features are saved too, so that `summary`, `predict`, the
            plots and the rest need them no more. Whoever can read the store can then read those.

        Examples
        --------
        >>> ...
        >>> result.hclust.save("clusters.zarr")
        >>> dh.open_result("clusters.zarr").cluster_size.values
        array([4, 3])
        """
        save(self._result, store, points, true_or_false("overwrite", overwrite), storage_options)

    @described
    def plot_reachability(self, *, ax: Axes | None = None) -> Axes:
        """Draw the reachability plot: a bar for each row, in which clusters are valleys.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ...
        >>> ax = result.hclust.plot_reachability()
        """
        return _plots().plot_reachability(self._result, ax=ax)

    @described
    def plot_condensed_tree(self, *, ax: Axes | None = None) -> Axes:
        """Draw the condensed tree: branches as wide as their points, and the clusters in colour.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ...
        >>> ax = result.hclust.plot_condensed_tree()
        """
        return _plots().plot_condensed_tree(self._result, ax=ax)

    @described
    def plot_dendrogram(self, *, ax: Axes | None = None) -> Axes:
        """Draw the dendrogram: the distances at which rows and groups of rows merge.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ...
        >>> ax = result.hclust.plot_dendrogram()
        """
        return _plots().plot_dendrogram(self._result, ax=ax)

    @_described_with_drawn_points
    def plot_points(
        self,
        points: Any = None,
        *,
        feature_dim: FeatureDim = None,
        features: Sequence[Hashable] | None = None,
        color: str = "labels",
        clusters: int | Iterable[int] | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the points in their clusters' colours, with noise in grey.

        Parameters
        ----------
        color
            "labels", or "probabilities" or "outlier_scores", which get a colour bar.
        clusters
            The labels to show, with -1 for noise. The view is fitted to them, and all else in it
            is drawn in pale grey.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ...
        >>> ax = result.hclust.plot_points(points)
        >>> ax = result.hclust.plot_points(points, color="probabilities", clusters=[0])
        """
        return _plots().plot_points(
            *or_kept(self._result, points, "points"),
            feature_dim=feature_dim,
            features=features,
            color=color,
            clusters=clusters,
            ax=ax,
        )

    @described
    def plot_map(
        self,
        at: Mapping[Any, Any] | None = None,
        *,
        x: Hashable = None,
        y: Hashable = None,
        color: str = "labels",
        clusters: int | Iterable[int] | None = None,
        ax: Axes | None = None,
        **where: Any,
    ) -> Axes:
        """Draw a cube's labels as a map, in the clusters' colours, with noise in grey.

        Parameters
        ----------
        at, where
            A coordinate for each dimension beyond the map's two, as a mapping or as keywords such
            as `month=7`. A slice along one of the two shows a part of the map.
        x, y
            The dimensions to draw across and up. By default they are longitude and latitude, or
            x and y, or else the last two.
        color
            "labels", or "probabilities" or "outlier_scores", which get a colour bar.
        clusters
            The labels to show, with -1 for noise. All else is drawn in pale grey.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import numpy as np, xarray as xr, dask_hclust as dh
        >>> values = np.random.default_rng(0).normal(size=(2, 20, 30, 3))
        >>> values[:, :8] += 10
        >>> cube = xr.DataArray(values, {"month": [1, 7]}, ("month", "y", "x", "band"))
        >>> result = dh.hdbscan(cube, feature_dim="band", min_cluster_size=50)
        >>> result.hclust.plot_map(month=7).get_title("right")
        'month = 7'
        """
        if not isinstance(at := {} if at is None else at, Mapping):
            raise TypeError(
                "plot_map takes no points, but a mapping such as {'month': 7}, and got a "
                f"{type(at).__name__}."
            )
        return _plots().plot_map(
            self._result, {**at, **where}, x=x, y=y, color=color, clusters=clusters, ax=ax
        )

    @_described_with_drawn_points
    def plot_tree(
        self,
        points: Any = None,
        *,
        feature_dim: FeatureDim = None,
        features: Sequence[Hashable] | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the spanning tree over the points.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ...
        >>> ax = result.hclust.plot_tree(points)
        """
        return _plots().plot_tree(
            *or_kept(self._result, points, "points"),
            feature_dim=feature_dim,
            features=features,
            ax=ax,
        )

    @described
    def plot_suggestions(
        self, *, at_least: int | None = None, at_most: int | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw the score of each `min_cluster_size`, whose peaks `suggest` gives.

        Parameters
        ----------
        at_least, at_most
            The range of sizes, as in `suggest`.

        Examples
        --------
        >>> import numpy as np
        >>> import dask_hclust as dh
        >>> points = np.random.default_rng(0).normal(size=(300, 2))
        >>> dh.hdbscan(points).hclust.plot_suggestions().get_xlabel()
        'min_cluster_size'
        """
        return _plots().plot_suggestions(self._result, at_least, at_most, ax=ax)

    @described
    def plot_sweep(self, column: str | None = None, *, ax: Axes | None = None) -> Any:
        """Draw the table of a sweep. Call it on what either `sweep` returned.

        Parameters
        ----------
        column
            "n_clusters", "noise_share", "largest_share" or "validity". By default, each gets a
            panel of a new figure. `ax` needs a column.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The axes of the one column, or an array of those of the panels.

        Examples
        --------
        >>> import numpy as np
        >>> import dask_hclust as dh
        >>> points = np.random.default_rng(0).normal(size=(300, 2))
        >>> swept = dh.sweep(points, min_samples=[3, 10], min_cluster_size=[5, 10, 20])
        >>> [ax.get_ylabel() for ax in swept.hclust.plot_sweep()]
        ['clusters', 'noise', 'largest cluster', 'relative validity']
        """
        return _plots().plot_sweep(self._result, column, ax=ax)


class _Uncached:
    """xarray would keep the accessor on its dataset: a cycle, which delays freeing the arrays."""

    def __get__(self, result: xr.Dataset | None, _: type) -> Any:
        return HclustAccessor if result is None else HclustAccessor(result)


xr.Dataset.hclust = _Uncached()  # type: ignore[attr-defined]


def _plots() -> Any:
    optional("matplotlib", "A plot")
    return importlib.import_module("dask_hclust.plot")


def _lead_to_the_overview() -> None:
    """In a notebook, xarray folds a result's many variables away, and `labels` with them.

    So IPython gets a formatter that puts the overview first, and shows other datasets as before.
    """
    if (shell := getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()) is None:
        return

    def as_html(dataset: xr.Dataset) -> str | None:
        plain = earlier(dataset) if earlier else dataset._repr_html_()
        is_result = "digests" in dataset.attrs and "labels" in dataset.variables
        return overview.as_heading(dataset) + plain if is_result and plain else plain

    earlier = shell.display_formatter.formatters["text/html"].for_type(xr.Dataset, as_html)


_lead_to_the_overview()
