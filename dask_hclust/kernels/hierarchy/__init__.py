"""Internal: from edges to dendrogram, clusters and scores. Knows no coordinates."""
