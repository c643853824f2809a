"""Internal: compile policy, vector lanes, threads, sorting and union-find."""
