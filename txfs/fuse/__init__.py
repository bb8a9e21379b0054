"""Kernel requests in, answers out. Only this package uses pyfuse3 and libfuse."""
