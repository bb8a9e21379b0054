"""Runs `txfs` on a disk that has nothing cached, and whose calls a test can hold.

Every call waits while the file `hold` exists beside the store, and says so with a file `held-CALL`.
A write that was held fails if the file `fail` exists by then.
"""

import errno
import os
import sys
import time
from pathlib import Path

from txfs.cli.main import main
from txfs.store.disk import HostDisk

CALLS = "read", "write", "sync", "resize", "allocate", "punch", "free_bytes", "prefetch"


def make_holdable(name, directory):
    original = getattr(HostDisk, name)

    def holdable(*arguments):
        if (directory / "hold").exists():
            (directory / f"held-{name}").touch()
            while (directory / "hold").exists():
                time.sleep(0.01)
            if name == "write" and (directory / "fail").exists():
                raise OSError(errno.EIO, os.strerror(errno.EIO))
        return original(*arguments)

    setattr(HostDisk, name, holdable)


if __name__ == "__main__":
    for call in CALLS:
        make_holdable(call, Path(sys.argv[2]).parent)
    HostDisk.read_cached = lambda *_: None
    sys.exit(main())
