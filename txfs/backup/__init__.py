"""Copies of a store, and its check: dump, load, import, export and check."""
