"""A mount on a shared store: the kernel's caches, and programs' locks, across hosts."""
