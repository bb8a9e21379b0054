"""What several hosts leave on the disk, and how it is read without them."""
