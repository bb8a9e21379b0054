"""Measures txfs beside its peers. docs/benchmarks.md gives the method."""
