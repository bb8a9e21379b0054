"""The mount: FUSE handlers, views, the kernel's caches, control files and the daemon."""
