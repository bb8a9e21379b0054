"""Unmounts through fusermount3, which works for ordinary users too."""

import errno
import os
import subprocess

from txfs.errors import TxfsError
from txfs.text import show


def find() -> str:
    for directory in os.get_exec_path():  # `shutil` is slow to import.
        program = os.path.join(directory, "fusermount3")
        if os.path.isfile(program) and os.access(program, os.X_OK):
            return program
    raise TxfsError(
        errno.ENOENT, "fusermount3 is missing; install it with 'sudo apt install fuse3'"
    )


def unmount(point: str, lazy: bool) -> None:
    """Take the mount away. With `lazy`, do so even if processes are using it."""
    result = subprocess.run(
        [find(), "-uz" if lazy else "-u", "--", point],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        cwd="/",
        env={**os.environ, "LC_ALL": "C"},
        check=False,
    )
    if result.returncode == 0:
        return
    reason = os.fsdecode(result.stderr).strip()
    if reason.endswith("busy"):
        raise TxfsError(
            errno.EBUSY,
            f"{show(point)} is busy: a process has a file or its working directory there, or "
            "something is mounted below it; end that use, or pass --force",
        )
    raise TxfsError(
        errno.EPERM, f"cannot unmount {show(point)} ({reason}); try as root or as who mounted it"
    )
