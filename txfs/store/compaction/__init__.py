"""Moves pages, so that files are contiguous and the page file is short."""
