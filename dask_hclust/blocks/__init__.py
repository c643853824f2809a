"""Internal: arrays in blocks, and running jobs on them in threads or on a cluster."""
