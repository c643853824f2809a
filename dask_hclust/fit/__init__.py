"""Internal: the stages of a fit, its memory estimate and its checkpoints."""
