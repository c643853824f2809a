"""Internal: DBSCAN on a k-d tree, which looks at no pair beyond its one distance."""
