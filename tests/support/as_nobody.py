"""Runs `txfs` as the user nobody, who may be unable to read this Python or this checkout."""

import ctypes
import importlib
import os
import pkgutil
import sys

import txfs
from txfs.cli import grammar
from txfs.cli.main import main

NOBODY = 65534
PR_SET_DUMPABLE = 4


def load_txfs():
    """Whatever will be needed, while we still can."""
    for module in pkgutil.walk_packages(txfs.__path__, "txfs."):
        if module.name != "txfs.__main__":
            importlib.import_module(module.name)


def become_nobody():
    os.setgroups([])
    os.setresgid(NOBODY, NOBODY, NOBODY)
    os.setresuid(NOBODY, NOBODY, NOBODY)
    # As after an exec. Otherwise /proc/self stays root's.
    ctypes.CDLL(None).prctl(PR_SET_DUMPABLE, 1, 0, 0, 0)


if __name__ == "__main__":
    load_txfs()
    grammar.parse(sys.argv[1:])
    become_nobody()
    sys.exit(main())
