"""ACID transactions over many files, on a txfs mount."""

__version__ = "0.1.0"
