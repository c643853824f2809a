"""Internal: distances, the k-d tree and nearest neighbours."""
