"""Internal: from anything that a user passes to checked points."""
