"""Keeps a slow disk from stopping the loop."""
