"""The history checker: runs random concurrent work, and judges what it saw."""
