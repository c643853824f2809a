"""`min_cluster_size="auto"`: the size at which the most points are in clusters that last.

A cluster that the data really has is selected over a wide range of sizes, and one that chance made
over a narrow range. So each cluster scores the points that it sets apart, times the number of
doublings of the size over which it is selected. Neither many fragments nor a few giants gain by
that. A cluster sets apart its own points or the others, whichever are fewer, so one that holds
nearly all of them scores next to nothing.
"""

import math
from dataclasses import replace

import numpy as np

from dask_hclust.kernels.hierarchy.ladder import heads_at
from dask_hclust.options import SelectionOptions, in_units
from dask_hclust.stages.clusters import Plot, find_clusters

_STEPS_PER_DOUBLING = 4
_CLOSE, _BRIEF = 0.99, 3 * _STEPS_PER_DOUBLING
_MOST_LEAVES = 1 << 16  # which bounds the time and memory that the condensed tree takes


def with_automatic_size(
    plot: Plot, options: SelectionOptions, min_samples: int, unit: float | None
) -> SelectionOptions:
    """The options with the best size. Their own is the least that is tried."""
    total, least = plot.total * (unit or 1), max(options.min_cluster_size, min_samples)
    if len(plot.ordering) > _MOST_LEAVES:
        least = max(least, math.ceil(total / _MOST_LEAVES))
    least = min(least, options.max_cluster_size or least)
    most = max(min(total / 2, options.max_cluster_size or total), least)
    steps = np.arange(int(_STEPS_PER_DOUBLING * math.log2(most / least)) + 1)
    sizes = np.unique(np.rint(least * 2 ** (steps / _STEPS_PER_DOUBLING))).astype(int).tolist()

    nodes, selection, _ = find_clusters(
        plot, SelectionOptions(least, "leaf", 0.0, None, False).rule(unit)
    )
    is_root = (selection.root < 0) | (selection.root == np.arange(len(nodes)))
    counts = (in_units(size, unit) for size in sizes)
    selected = list(heads_at(nodes, is_root, counts, options.rule(unit)))
    lives = np.bincount(np.concatenate(selected), minlength=len(nodes))
    apart = np.minimum(nodes["size"], nodes["size"][selection.root] - nodes["size"])
    worth = lives * apart.astype(np.float64)
    scores = np.array(
        [worth[own].sum() * (len(own) >= (options.n_clusters or 0)) for own in selected]
    )

    # A chance clump adds a little to any score, so of nearly equal ones the fewest clumps win.
    n_clumps = [np.count_nonzero(lives[own] < _BRIEF) for own in selected]
    close = np.flatnonzero(scores >= _CLOSE * scores.max()).tolist() if scores.any() else [0]
    winner = min(close, key=lambda step: (n_clumps[step], -scores[step]))
    best = np.flatnonzero(scores == scores[winner])
    # The same clusters come at a run of sizes, and the estimate is least sure at its ends.
    inward = min(len(best) // 2, 2) if scores.any() else 0
    return replace(options, min_cluster_size=sizes[best[inward]])
