"""Runs `txfs` with only one kind of handler for the common requests: `express` or `full`."""

import sys

from txfs.cli.main import main
from txfs.fuse.express import table
from txfs.fuse.operations import Operations
from txfs.views.nodes import CONTROL

FORGETS = (2, 42)
COMMON = """
    lookup getattr setattr readlink symlink mkdir unlink rmdir rename link open read write create
    opendir readdir getxattr setxattr listxattr removexattr copy_file_range
"""


def refuse(name):
    original = getattr(Operations, name)

    def for_control_files(self, subject, *arguments):
        takes_handle = name in ("read", "write", "readdir", "copy_file_range")
        node = self.handles[subject].node if takes_handle else subject
        if not (node & CONTROL or b".txfs" in arguments):
            print("the full handler ran:", name, file=sys.stderr, flush=True)
        return original(self, subject, *arguments)

    setattr(Operations, name, for_control_files)


if __name__ == "__main__":
    if sys.argv.pop(1) == "full":
        set_express = table.set_express
        table.set_express = lambda opcode, *rest: opcode in FORGETS and set_express(opcode, *rest)
    else:
        for name in COMMON.split():
            refuse(name)
    sys.exit(main())
