"""Cuts the power under the real store, on a simulated disk. See docs/internals/durability.md."""
