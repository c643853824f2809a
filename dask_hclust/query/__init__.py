"""Internal: what is asked of a finished result."""
