"""Finds damaged copies of pages, and rewrites them from good ones."""
