"""Internal: the algorithms of a fit, on blocks."""
