"""Kernel requests in, answers out. Only this package uses pyfuse3 and libfuse."""

import importlib
import os
import sys

# The companion stands in for some of libfuse's functions, so its symbols must be known to the whole
# process before pyfuse3 is loaded. `mounting.mount` checks that they were.
_flags = sys.getdlopenflags()
sys.setdlopenflags(_flags | os.RTLD_GLOBAL)
try:
    importlib.import_module("txfs.fuse._companion")
finally:
    sys.setdlopenflags(_flags)
