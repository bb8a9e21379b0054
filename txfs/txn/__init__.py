"""Transactions over the store's files: locks, versions, private copies and the lifecycle."""
