"""What each phase of a fit is expected to cost, for its progress line and its warning."""

from dask_hclust.blocks.alerts import warn
from dask_hclust.blocks.time_left import in_words
from dask_hclust.fit.recipe import DENDROGRAM, PER_EDGE, Context
from dask_hclust.fit.routes import Route

# In percent of a fit in few dimensions, in the order in which they run.
_ON_ONE_NODE = {
    **{"read": 4, "k-d tree": 12, "core distances": 27, "spanning tree": 36},
    **{"sort": 5, "dendrogram": 7, "clusters": 9, "save": 12},
}
_IN_CELLS = {
    **{"read": 7, "k-d tree": 5, "core distances": 21, "spanning tree": 28, "borders": 3},
    **{"dendrogram": 18, "sort": 20, "clusters": 12, "save": 6},
}
_WORTH_A_WARNING = 120  # seconds


def phase_costs(context: Context, route: Route) -> dict[str, float]:
    spans, selects = context.recipe.spans, context.recipe.selection is not None
    runs = {
        "spanning tree": spans,
        "borders": spans,
        "sort": bool(route.wanted & PER_EDGE) if route.stays_in_cells else spans,
        "dendrogram": selects or bool(route.wanted & DENDROGRAM),
        "core distances": context.recipe.eps is None,
        "clusters": selects or context.recipe.eps is not None,
        "save": context.run.store is not None,
    }
    costs = _IN_CELLS if route.stays_in_cells else _ON_ONE_NODE
    return {phase: cost for phase, cost in costs.items() if runs.get(phase, True)}


def announce_quadratic(context: Context, n_points: int, seconds: float) -> None:
    """At the start of a fit that compares all pairs, with an estimate from a timed sample."""
    costs = {"core distances": 0.7 * seconds}
    costs |= {"spanning tree": 0.3 * seconds} if context.recipe.spans else {}
    context.phases.expect(costs, is_measured=True)
    if (seconds := sum(costs.values())) > _WORTH_A_WARNING:
        warn(
            f"This fit compares nearly all pairs of its {n_points:,} points, as no k-d tree can "
            f"prune them. By a timed sample, that takes about {in_words(seconds)} here, and twice "
            "the rows take four times as long. For a quicker one, reduce the points to a few "
            "dimensions, with PCA or UMAP, or pass a neighbour graph with metric='precomputed'."
        )
