"""What each phase of a fit is expected to cost, for its progress line."""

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


def phase_costs(context: Context, route: Route) -> dict[str, float]:
    spans, selects = context.recipe.spans, context.recipe.selection is not None
    runs = {
        "spanning tree": spans,
        "borders": spans,
        "sort": bool(route.wanted & PER_EDGE) if route.stays_in_cells else spans,
        "dendrogram": selects or bool(route.wanted & DENDROGRAM),
        "clusters": selects,
        "save": context.run.store is not None,
    }
    costs = _IN_CELLS if route.stays_in_cells else _ON_ONE_NODE
    return {phase: cost for phase, cost in costs.items() if runs.get(phase, True)}
