#!/usr/bin/env python3
"""Swaps the contents of two files in one transaction, driven by extended attributes alone.

    xattr_transaction.py MOUNT FIRST SECOND

It uses the `xattr` package and nothing of txfs, as a program in any language could.
FIRST and SECOND are paths from the root of the mount.
"""

import contextlib
import errno
import json
import os
import shlex
import sys
import uuid
from pathlib import Path

import xattr  # type: ignore[import-untyped, unused-ignore]

ATTEMPTS = 10


def send(place: Path, *words: str) -> None:
    """Run a command. A failure raises OSError."""
    xattr.setxattr(str(place), "user.txfs.ctl", os.fsencode(shlex.join(words)))


def status_of(view: Path) -> bytes:
    """`xattr` asks for the length first, and the status can grow before it asks for the value."""
    while True:
        try:
            return bytes(xattr.getxattr(str(view), "user.txfs.status"))
        except OSError as error:
            if error.errno != errno.ERANGE:
                raise


def swap(mount: Path, first: str, second: str) -> int:
    """Returns the number of files that the transaction changed."""
    control, name = mount / ".txfs", f"swap-{uuid.uuid4().hex}"
    view = control / "tx" / name
    # No open handle ties the transaction to this process, so a time-out frees its locks if we die.
    send(control, "begin", name, "--timeout", "1m")
    try:
        # Locking before reading, in a fixed order, makes swaps queue instead of conflicting.
        for path in sorted([first, second]):
            send(view, "lock", "--", path)
        contents = (view / first).read_bytes()
        (view / first).write_bytes((view / second).read_bytes())
        (view / second).write_bytes(contents)
        changed: int = json.loads(status_of(view))["changed_files"]
        send(view, "commit")
    except BaseException:
        with contextlib.suppress(OSError):  # a commit that failed has ended it already
            send(control, "abort", name)
        raise
    return changed


def main() -> None:
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    for attempts_left in reversed(range(ATTEMPTS)):
        try:
            print(f"changed {swap(Path(sys.argv[1]), sys.argv[2], sys.argv[3])} files")
            return
        except OSError as error:
            if error.errno != errno.EDEADLK or not attempts_left:  # EDEADLK means a conflict
                sys.exit(f"{sys.argv[0]}: {error}")


if __name__ == "__main__":
    main()
