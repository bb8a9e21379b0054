"""Runs the same random operations on a mount and on the host filesystem, and compares them."""
