"""What is asked of a result: other clusters, new points, stores and plots."""

import io
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import hdbscan
import matplotlib.pyplot as plt
import xarray as xr
from scipy.cluster import hierarchy
from scipy.spatial import KDTree
from sklearn.neighbors import NearestNeighbors

import dask_hclust as dh
from bench.breadth.data import Data, Row

SEARCH = "KDTree, built and asked"


def rows(d: Data) -> Iterator[Row]:
    for kind in (other_clusters, new_points, tables_and_stores, plots):
        yield from kind(d)


def other_clusters(d: Data) -> Iterator[Row]:
    sizes, ks = [20, 50, 100, 200, 400], [5, 10, 20]
    yield Row("select", lambda: d.hclust.select(min_cluster_size=50), d.plain, "fit", 0.3, 0.5)
    yield Row("select n_clusters", lambda: d.hclust.select(n_clusters=8), d.plain, "fit", 0.5)
    yield Row(
        "sweep of sizes",
        lambda: d.hclust.sweep(min_cluster_size=sizes),
        lambda: [d.fit(d.x, min_cluster_size=size) for size in sizes],
        "five fits",
        0.25,
    )
    yield Row(
        "sweep of min_samples",
        partial(dh.sweep, d.x, min_samples=ks, min_cluster_size=[50]),
        lambda: [d.fit(d.x, min_samples=k) for k in ks],
        "three fits",
        0.8,
    )
    yield Row("validity", lambda: d.hclust.sweep(min_cluster_size=[50]), d.plain, "fit", 0.5)
    yield Row("suggest", lambda: d.hclust.suggest(), d.plain, "fit", 0.5)
    yield Row(
        "cut",
        lambda: d.hclust.cut(3, min_cluster_size=5),
        lambda: d.peer.dbscan_clustering(3, 5),
        "hdbscan's dbscan_clustering",
        0.5,
        2,
    )
    yield Row(
        "cut n_clusters",
        lambda: d.hclust.cut(n_clusters=8, min_cluster_size=5),
        d.plain,
        "fit",
        0.3,
        0.5,
    )


def new_points(d: Data) -> Iterator[Row]:
    def predict(new: Any) -> Any:
        return d.hclust.predict(new, fitted=d.x)

    def search(new: Any) -> Any:
        return KDTree(d.x).query(new, 10)

    def search_wide() -> Any:
        return NearestNeighbors(n_neighbors=10).fit(d.wide).kneighbors(d.asked)

    one, some = d.new[:1], d.new[:1000]
    theirs = (lambda: hdbscan.approximate_predict(d.peer, one)), "hdbscan.approximate_predict"
    yield Row("predict one", partial(predict, one), partial(search, one), SEARCH, 1, 5)
    yield Row("predict one, predictor", lambda: d.predictor.predict(one), *theirs, 2)
    yield Row("predict one, dh.HDBSCAN", lambda: d.model.predict(one), *theirs, 2)
    yield Row("predict batch", partial(predict, d.new), partial(search, d.new), SEARCH, 0.5, 2)
    yield Row(
        "predict batch 256-D",
        lambda: d.of_wide.predict(d.asked, fitted=d.wide),
        search_wide,
        "sklearn's kneighbors",
        1.5,
    )
    yield Row(
        "membership",
        lambda: d.hclust.membership(some, fitted=d.x),
        lambda: hdbscan.membership_vector(d.peer, some),
        "hdbscan; 1,000 new at most",
        0.5,
    )
    yield Row(
        "membership 256-D",
        lambda: d.of_wide.membership(d.asked, fitted=d.wide),
        search_wide,
        "sklearn's kneighbors, a floor",
        3,
    )
    yield Row(
        "nearest_cluster",
        lambda: d.hclust.nearest_cluster(fitted=d.x),
        lambda: KDTree(d.x[d.labels >= 0]).query(d.x[d.labels < 0]),
        SEARCH,
        0.5,
        3,
    )


def tables_and_stores(d: Data) -> Iterator[Row]:
    def of_each() -> list[Any]:
        labels = d.of_texts.labels.values
        clusters = (d.texts[labels == label] for label in range(labels.max() + 1))
        return [(own.mean(0), own.min(0).toarray(), own.max(0).toarray()) for own in clusters]

    statistics = ["size", "mean", "std", "min", "max"]
    yield Row(
        "summary",
        lambda: d.hclust.summary(d.frame, as_frame=True),
        lambda: d.frame.groupby(d.labels).agg(statistics),
        "groupby.agg",
        2.5,
    )
    yield Row(
        "summary, sparse",
        lambda: d.of_texts.hclust.summary(d.texts),
        of_each,
        "SciPy, by cluster",
        2.5,
    )
    yield Row(
        "assign",
        lambda: d.hclust.assign(d.frame),
        lambda: d.frame.copy().assign(labels=d.labels),
        "copy, assign",
        10,
    )
    yield Row(
        "save",
        lambda: d.hclust.save("s.zarr", overwrite=True),
        lambda: d.result.to_zarr("y.zarr", mode="w"),
        "to_zarr",
        1.3,
    )
    yield Row(
        "open_result",
        lambda: dh.open_result(d.file("r.zarr")).labels.values,
        lambda: xr.open_zarr(d.file("plain.zarr")).labels.values,
        "open_zarr",
        1.3,
    )
    yield Row("repr", lambda: repr(d.hclust), lambda: repr(d.result), "xarray's repr", 2)


def plots(d: Data) -> Iterator[Row]:
    def drawn(plot: Callable[[], Any]) -> None:
        plot()
        plt.gcf().savefig(io.BytesIO(), format="png")
        plt.close("all")

    def row(name: str, baseline: Any, what: str, *limits: float, points: Any = ()) -> Row:
        return Row(
            name,
            partial(drawn, lambda: getattr(d.hclust, name)(*points)),
            partial(drawn, baseline),
            what,
            *limits,
        )

    def scatter() -> None:
        plt.scatter(*d.x[:50_000, :2].T, c=d.labels[:50_000], s=1)

    def bars() -> None:
        plt.plot(d.result.reachability.values[d.result.ordering.values])

    def dendrogram() -> None:
        hierarchy.dendrogram(d.result.linkage.values, 200, "lastp", no_labels=True)

    yield row("plot_points", scatter, "scatter of 50,000 at most", 0.5, 3, points=[d.x])
    yield row("plot_tree", scatter, "scatter of 50,000 at most", 1, 3, points=[d.x])
    yield row("plot_dendrogram", dendrogram, "SciPy, 200 leaves", 6)
    for name in ("plot_condensed_tree", "plot_reachability", "plot_suggestions"):
        yield row(name, bars, "plt.plot of the bars", 6)
    yield Row(
        "plot_map",
        lambda: drawn(d.gridded.hclust.plot_map),
        lambda: drawn(d.gridded.labels.plot.imshow),
        "xarray's imshow",
        2,
    )
