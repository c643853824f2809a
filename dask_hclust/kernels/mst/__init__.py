"""Internal: from points to the edges of a minimum spanning tree."""
