"""`txfs recover`."""

import errno
import os
import stat
from argparse import Namespace

from txfs.cli.places import path_of
from txfs.cli.terminal import complain
from txfs.errors import TxfsError
from txfs.inplace.commit.recovery import recover_all
from txfs.mountinfo import MountTable
from txfs.text import show


def recover(arguments: Namespace) -> int:
    directory = os.path.realpath(path_of(arguments, arguments.tree))
    if (holder := MountTable().holder(directory)) and holder.is_txfs:
        raise TxfsError(
            errno.EINVAL,
            f"{show(directory)} is in a txfs mount, whose store recovers when it is mounted; "
            "this command is for an ordinary directory, outside 'txfs run'",
        )
    if not stat.S_ISDIR(os.stat(directory).st_mode):
        raise TxfsError(errno.ENOTDIR, f"{show(directory)} is not a directory")
    return 0 if recover_all(directory, lambda text: complain(text, "yellow")) else 1
