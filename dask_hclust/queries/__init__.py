"""Internal: what `result.hclust` asks of a finished result."""
