"""Internal: joining the trees of cells into the tree of all their points. Knows no Dask.

`docs/cells.md` gives the method and its proof.
"""
