"""Stops a commit to an ordinary directory at every system call, by a kill or a power cut."""
