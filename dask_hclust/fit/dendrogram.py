"""The ordered dendrogram of a weighted tree that the caller brings."""

import time
from typing import Any

import numpy as np
import xarray as xr

from dask_hclust.blocks.scheduler import local_pool
from dask_hclust.inputs.points import matrix_grid
from dask_hclust.kernels.hierarchy.dendrogram import build_dendrogram, named_edges, sorted_tree
from dask_hclust.kernels.mst.kruskal import CANDIDATE, kruskal
from dask_hclust.kernels.runtime.arrays import scatter
from dask_hclust.kernels.runtime.pool import Pool
from dask_hclust.kernels.runtime.union_find import singletons
from dask_hclust.options import whole_number
from dask_hclust.result.build import make_result

_LARGEST_INDEX = 2**31 - 2


def dendrogram(edges: Any, weights: Any, *, start: int = 0) -> xr.Dataset:
    """The dendrogram and reachability plot of any weighted tree, in Prim's order from `start`.

    Parameters
    ----------
    edges
        The two ends of each of the n - 1 edges, as vertex numbers from 0 to n - 1.
    weights
        One for each edge. They may be negative or infinite, but not NaN. Among equal weights,
        the edge that is listed first merges first.
    start
        The vertex at which the ordering starts.

    Returns
    -------
    xarray.Dataset
        The variables of `single_linkage`, NumPy-backed. SciPy accepts `linkage` only if no
        weight is negative.

    Raises
    ------
    ValueError
        For a cycle, a forest, a vertex that is out of range or a NaN weight.

    Examples
    --------
    >>> import dask_hclust as dh
    >>> result = dh.dendrogram([[0, 1], [0, 2], [2, 3]], [5.0, 1.0, 2.0])
    >>> result.ordering.values.tolist()
    [0, 2, 3, 1]
    """
    started = time.perf_counter()
    ends = _as_ends(edges)
    values = _as_weights(weights, len(ends))
    start, n_vertices = whole_number("start", start, 0), len(ends) + 1
    if ends.max(initial=0) >= n_vertices:
        raise _why_no_tree(ends)
    if start >= n_vertices:
        raise ValueError(f"start={start} is not a vertex: they run from 0 to {len(ends)}.")
    with local_pool() as pool:
        try:
            ranked = sorted_tree(
                pool, n_vertices, ends[:, 0].copy(), ends[:, 1].copy(), values, start
            )
        except ValueError:
            raise _why_no_tree(ends) from None
        arrays = {"mst_edges": named_edges(pool, ranked), "mst_weights": ranked.weights[:-1]}
        linkage, ordering, bars = build_dendrogram(pool, ranked)
        arrays |= {"linkage": linkage, "ordering": ordering}
        arrays["reachability"] = scatter(pool, bars, ordering)
    seconds = {"dendrogram": round(time.perf_counter() - started, 6)}
    attributes = {"method": "dendrogram", "start": start, "seconds": seconds}
    return make_result(matrix_grid(n_vertices), arrays, attributes)


def _as_ends(edges: Any) -> np.ndarray:
    ends = np.asarray(edges)
    ends = ends.reshape(0, 2) if ends.shape == (0,) else ends
    if ends.ndim != 2 or ends.shape[1] != 2:
        raise ValueError(f"edges must have the shape (n - 1, 2), a row an edge, not {ends.shape}.")
    if ends.dtype.kind not in "iuf":
        raise TypeError(f"edges must hold vertex numbers, not {ends.dtype}. Number them from 0.")
    bad = ~((ends >= 0) & (ends <= np.int64(_LARGEST_INDEX)))
    if ends.dtype.kind == "f":
        bad |= ends != np.floor(ends)
    if np.ma.isMaskedArray(edges):
        bad |= np.ma.getmaskarray(edges).reshape(ends.shape)
    if bad.any():
        raise _bad_index(ends, bad)
    return ends.astype(np.int32)


def _as_weights(weights: Any, n_edges: int) -> np.ndarray:
    values = np.asarray(weights)
    if values.dtype.kind not in "iuf":
        raise TypeError(f"weights must be real numbers, not {values.dtype}.")
    if values.shape != (n_edges,):
        raise ValueError(
            f"weights has the shape {values.shape} for {n_edges} edges; pass one for each edge."
        )
    missing = np.isnan(values)
    if np.ma.isMaskedArray(weights):
        missing |= np.ma.getmaskarray(weights)
    if missing.any():
        raise ValueError(
            f"The weight of edge {missing.argmax()} is NaN or masked, so it has no place in the "
            "order. Give it a number; infinity makes it merge last."
        )
    return values


def _why_no_tree(ends: np.ndarray) -> ValueError:
    vertices, compact = np.unique(ends, return_inverse=True)
    u, v = compact.reshape(ends.shape).astype(np.int64).T
    candidates = np.zeros(len(ends), CANDIDATE)
    candidates["key"], candidates["pair"] = np.arange(len(ends)), u << 32 | v
    joining = kruskal(Pool(), singletons(len(vertices)), candidates)["key"].astype(np.int64)
    if len(joining) < len(ends):
        edge = np.delete(np.arange(len(ends)), joining)[0]
        return ValueError(
            f"Edge {edge}, {tuple(ends[edge].tolist())}, closes a cycle. List each edge once, or "
            "reduce the graph to a tree with scipy.sparse.csgraph.minimum_spanning_tree."
        )
    if (n_trees := len(vertices) - len(ends)) > 1:
        return ValueError(
            f"The edges form a forest of {n_trees} trees, not one. Pass each tree on its own, or "
            "join them by edges of infinite weight."
        )
    return _bad_index(ends, ends > len(ends))


def _bad_index(ends: np.ndarray, bad: np.ndarray) -> ValueError:
    edge, side = np.argwhere(bad)[0]
    return ValueError(
        f"Edge {edge} has a bad or masked index, {ends[edge, side]}: a tree of {len(ends)} edges "
        f"has the vertices 0 to {len(ends)}. Number them so, and join any that has no edge."
    )
