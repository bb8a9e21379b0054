"""The two ways in which a commit reaches the disk: in a batch of the safe, or in a force."""
