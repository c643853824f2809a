"""When one edge can stand for all edges between two nodes, and how to split them otherwise."""

from dask_hclust.kernels.mst.graph import Graph
from dask_hclust.kernels.runtime.jit import inline
from dask_hclust.kernels.spatial.distance import box_to_box


@inline
def pair_floor(graph: Graph, a: int, b: int) -> float:
    """A key that no edge between two nodes is under."""
    return max(box_to_box(graph.tree, a, b), max(graph.least_core[a], graph.least_core[b]))


@inline
def well_separated(graph: Graph, a: int, b: int, floor: float) -> bool:
    """Whether the pair is geometrically separated or mutually unreachable.

    One test covers both: neither node is wider than the pair's floor. It leaves out the
    paper's condition on the largest core distances, which the proof in docs/algorithms.md
    does not need.
    """
    return max(graph.diameters[a], graph.diameters[b]) <= floor


@inline
def staying_and_split(graph: Graph, a: int, b: int) -> tuple[int, int]:
    """Order a pair so that the second is the one to split: the wider, unless that is a leaf."""
    nodes = graph.tree.nodes
    if nodes[a].left and (not nodes[b].left or graph.diameters[a] > graph.diameters[b]):
        return b, a
    return a, b
