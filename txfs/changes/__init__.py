"""What differs between two states of the tree: diffs, patches and restores."""
