"""Internal: the other algorithms of Wang, Yu, Gu and Shun, kept off the main path."""
