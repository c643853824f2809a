"""What a result's condensed tree says of a row that joins it at some distance."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from dask_hclust.kernels.hierarchy.stability import deepest_below
from dask_hclust.result.read import read, rearranged, require

NEEDED = (
    "leave_distance",
    "cluster_node",
    "node_label",
    "node_birth_distance",
    "node_last_distance",
)


class Clusters(NamedTuple):
    """By label. Each has a last entry of 0 for noise, which the label -1 finds."""

    reach: np.ndarray  # the greatest distance at which a row can join the cluster
    densest: np.ndarray  # the distance from which down a row's probability is 1


class Nodes(NamedTuple):
    """By node. Each has a last entry for no node, which the number -1 finds."""

    parent: np.ndarray
    birth: np.ndarray
    deepest: np.ndarray  # the least distance at which anything leaves its subtree

    def holding(self, nodes: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """For each node, its last ancestor, or itself, that is born above the distance."""
        nodes, late = nodes.copy(), np.arange(len(nodes))
        while len(late := late[(nodes[late] > 0) & (distances[late] >= self.birth[nodes[late]])]):
            nodes[late] = self.parent[nodes[late]]
        return nodes


def read_clusters(result: xr.Dataset, n_clusters: int) -> Clusters:
    require(result, NEEDED)
    nodes, node_label, birth, last = read(result, *NEEDED[1:])
    if (nodes >= len(node_label)).any() or not np.array_equal(node_label[nodes], range(n_clusters)):
        raise rearranged()
    # A row that joins at the very distance of a cluster's birth joins its parent.
    reach = np.nextafter(birth[nodes], 0)
    if (is_root := birth[nodes] == np.inf).any():  # which holds its rows as far as selection did
        ends = np.nan_to_num(last[nodes[is_root]], posinf=0)
        reach[is_root] = result.attrs["cluster_selection_epsilon"] or ends
    return Clusters(np.append(reach, 0.0), np.append(last[nodes], 0.0))


def read_nodes(result: xr.Dataset) -> tuple[Nodes, np.ndarray] | None:
    """(the nodes, each row's leave node), unless the result lacks them."""
    if not {"leave_node", "node_parent"} <= set(result.variables):
        return None
    leave_node, parent, birth, last = read(result, "leave_node", "node_parent", *NEEDED[3:])
    numbers = np.arange(len(parent))
    if (parent >= numbers).any() or (parent[1:] < 0).any() or leave_node.max() >= len(parent):
        raise rearranged()
    deepest = deepest_below(parent, last)
    if "by" in result.attrs:  # the first node only joins the roots of the groups
        deepest[:1] = np.inf
    columns = (parent, -1), (birth, np.inf), (deepest, np.inf)
    return Nodes(*(np.append(values, none) for values, none in columns)), leave_node
