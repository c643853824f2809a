"""Internal: fits from distances that are given or computed pair by pair, with no k-d tree.

`Tiles`, `GroupedTiles` and `NeighbourGraph` answer the same three questions. An infinite distance
is no edge.
"""
