"""Internal: the schema of a result, its builder and its reader."""
