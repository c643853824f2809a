"""Internal: the stages of a fit, between the public calls and the packages that do the work."""
