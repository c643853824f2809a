"""A fit from distances pair by pair, in this process: precomputed, sparse, or any other metric."""

import time

import numpy as np

from dask_hclust.blocks.alerts import warn
from dask_hclust.fit import variables
from dask_hclust.fit.given import Given, read_pairs
from dask_hclust.fit.pacing import announce_quadratic
from dask_hclust.fit.reading import require_enough, require_start
from dask_hclust.fit.recipe import Context, Outcome
from dask_hclust.kernels.dbscan.groups import Groups
from dask_hclust.kernels.hierarchy.forests import sorted_tree
from dask_hclust.inputs.points import computed
from dask_hclust.kernels.pairs.every_pair import Tiles
from dask_hclust.kernels.runtime.codes import NOISE

_TRIAL_SIDE = 64
_PASSES, _SECONDS_PER_PAIR = 1.5, 2e-8  # over all pairs; and what is done with each beside


def fit_by_pairs(context: Context) -> Outcome:
    pool, phases, recipe = context.pool, context.phases, context.recipe
    _refuse_options(context)
    with phases.phase("read"):
        given = read_pairs(context, weights := computed(context.points.weights))
    pairs, numbers, attributes = given
    rows = numbers.among_all(pool, np.arange(pairs.n_points, dtype=np.int32))
    counts = np.ones(len(rows), np.int64) if weights is None else weights[rows]
    require_enough(context, int(counts.sum()), len(rows), numbers.n_rows)
    start = recipe.request.start or int(rows[0])
    require_start(start, start in rows, numbers.n_rows)
    if isinstance(pairs, Tiles):
        announce_quadratic(context, len(rows), _seconds(pairs) / pool.n_threads)

    with phases.phase("core distances"):
        core = pairs.core_distances(pool, recipe.request.min_samples, counts)
        core = np.maximum(core, recipe.resolution)
    wanted = recipe.wanted(weights is not None, with_edges=True)
    if recipe.eps is not None:
        eps = context.metric.widened(recipe.eps, attributes.get("scale_rounding", 0.0))
        groups = _groups(context, given, core, eps)
        arrays = variables.group_arrays(pool, groups, rows, numbers, weights)
    else:
        if context.points.groups is None:
            _warn_if_lonely(core)
        arrays = {"core_distances": numbers.by_row(pool, core, rows)}
        arrays |= {} if weights is None else {"sample_weight": np.array(weights)}
    if recipe.spans:
        attributes["start"] = start
        with phases.phase("spanning tree"):
            root = int(rows.searchsorted(start))
            ranked = [sorted_tree(pool, len(core), *pairs.forest(pool, core), root)]
        arrays = variables.tree_arrays(context, ranked, numbers, arrays, wanted)
    return Outcome(context.points.grid.with_rows(numbers.n_rows), arrays, wanted, attributes)


def _groups(context: Context, given: Given, core: np.ndarray, eps: float) -> Groups:
    from scipy.sparse import coo_array, csgraph

    with context.phases.phase("clusters"):
        u, v, keys = given.pairs.forest(context.pool, np.where(is_core := core <= eps, 0, np.inf))
        near = keys <= eps
        links = coo_array((np.ones(near.sum()), (u[near], v[near])), (len(core),) * 2)
        n_groups, group = csgraph.connected_components(links, directed=False)
        distances, nearest = given.pairs.nearest(context.pool, is_core)
    return Groups(np.where(distances <= eps, group[nearest], np.int32(NOISE)), is_core, n_groups)


def _refuse_options(context: Context) -> None:
    is_wide = context.points.sparse is not None and not context.metric.by_pairs
    subject = "a sparse matrix of many features" if is_wide else f"metric={context.metric.name!r}"
    options = {
        f"mst_on={context.run.mst_on!r}": context.run.mst_on not in ("auto", "client"),
        context.recipe.other_method: not context.recipe.request.on_main_path,
        "boxsize": context.metric.norm.periods is not None,
    }
    for option in filter(options.get, options):
        raise ValueError(
            f"{option} cannot be combined with {subject}, which no k-d tree can search. Leave it "
            "out: such a fit runs in the calling process."
        )


def _seconds(tiles: Tiles) -> float:
    """Of one thread, from the time of a small tile."""
    side = slice(0, min(_TRIAL_SIDE, tiles.n_points))
    tiles.measure(slice(0, 1), slice(0, 1))  # compiles
    started = time.perf_counter()
    tiles.measure(side, side)
    each = (time.perf_counter() - started) / side.stop**2
    return (_PASSES * each + _SECONDS_PER_PAIR) * tiles.n_points**2


def _warn_if_lonely(core: np.ndarray) -> None:
    if n_lonely := np.count_nonzero(core == np.inf):
        warn(
            f"{n_lonely:,} of the {len(core):,} points have too few neighbours for min_samples, so "
            "their core distance is infinite and they are noise. Store more neighbours, or lower "
            "min_samples."
        )
