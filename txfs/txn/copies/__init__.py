"""What a workspace keeps beside its tree: erased ranges, private pages, and tails of new files."""
