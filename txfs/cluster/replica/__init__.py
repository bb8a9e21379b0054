"""A host's copy of the store's state, and how it follows the commits of the other hosts."""
