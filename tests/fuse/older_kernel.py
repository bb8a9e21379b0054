"""Runs `txfs` as it would on Linux 5.15, where the daemon does more of the caching's work."""

import os
import sys

from txfs.cli.main import main

if __name__ == "__main__":
    real = os.uname()
    os.uname = lambda: os.uname_result((*real[:2], "5.15.0-generic", *real[3:]))
    sys.exit(main())
