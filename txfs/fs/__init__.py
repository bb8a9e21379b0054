"""POSIX meaning: inodes, directories, links, xattrs and permissions. It knows nothing of FUSE.

Functions that read take a `Reader`. Functions that write take a `Transaction`, and take all their
locks and make all their checks before they change anything.
"""
