"""Holding a fit in cells to the one-node fit, and what follows ties to the definitions."""

import numpy as np
from scipy.cluster import hierarchy

from tests.shapes import assert_minimum_tree

FOLLOW_TIES = {"mst_edges", "linkage", "ordering", "reachability", "predecessor"}
NODE_NUMBERS = {"leave_node", "cluster_node", "node_parent"}


def renumbered(result):
    """The nodes in an order that no tie changes: by their first row, and then from the root."""
    first_row = np.full(result.sizes["node"] + 1, result.leave_node.size)
    np.minimum.at(first_row, result.leave_node.values.ravel(), np.arange(result.leave_node.size))
    for node, parent in reversed(list(enumerate(result.node_parent.values))):
        first_row[parent] = min(first_row[parent], first_row[node])
    order = np.argsort(first_row[:-1], kind="stable")
    new = np.append(np.argsort(order), -1)
    result = result.isel(node=order)
    return result.assign({n: result[n].copy(data=new[result[n].values]) for n in NODE_NUMBERS})


def assert_same_but_for_ties(actual, expected):
    actual = actual.compute()
    names = set(actual.data_vars) - FOLLOW_TIES
    if "leave_node" in actual:
        actual, expected = renumbered(actual), renumbered(expected)
    else:
        names = {name for name in names - NODE_NUMBERS if not name.startswith("node_")}
    for name in names:
        np.testing.assert_array_equal(actual[name], expected[name], err_msg=name, strict=True)
    if "reachability" in actual:
        heights = (np.sort(r.reachability.values, axis=None) for r in (actual, expected))
        np.testing.assert_array_equal(*heights)


def assert_prims_order(result, distances):
    """`distances` are between all rows, those left out included."""
    ordering, bars = result.ordering.values, result.reachability.values[result.ordering.values]
    matrix = distances[np.ix_(ordering, ordering)]
    assert ordering[0] == result.attrs["start"]
    assert len(set(ordering)) == np.isfinite(np.diag(distances)).sum()
    from_earlier = np.minimum.accumulate(matrix)[:-1]
    np.testing.assert_array_equal(bars[1:], np.diag(from_earlier, 1))
    np.testing.assert_array_equal(
        bars[1:], [row[at + 1 :].min() for at, row in enumerate(from_earlier)]
    )

    position = np.full(len(distances), -1)
    position[ordering] = np.arange(len(ordering))
    earlier, later = position[result.mst_edges.values].T
    assert (earlier < later).all()
    np.testing.assert_array_equal(bars[later], result.mst_weights)
    assert_minimum_tree(matrix, earlier, later, result.mst_weights.values)

    linkage = result.linkage.values
    assert hierarchy.is_valid_linkage(linkage)
    np.testing.assert_array_equal(linkage[:, 2], result.mst_weights)
    leaves = np.sort(ordering).searchsorted(ordering)
    np.testing.assert_array_equal(hierarchy.leaves_list(linkage), leaves)
    members = [[leaf] for leaf in np.argsort(leaves)]
    for left, right, height, size in linkage:
        members.append(members[int(left)] + members[int(right)])
        assert (len(members[-1]), bars[members[int(right)][0]]) == (size, height)
