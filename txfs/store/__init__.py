"""Committed state and its durability: the cache, the safe and the shadow-paged page file."""
