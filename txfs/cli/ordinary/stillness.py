"""Makes sure that nobody changes a tree while it is copied, or goes on changing the old copy."""

import errno
import os
import time
from collections.abc import Iterator
from contextlib import suppress

from xxhash import xxh3_128

from txfs.errors import TxfsError
from txfs.inplace.commit import host
from txfs.inplace.commit.tree import Tree, join
from txfs.mountinfo import below
from txfs.text import show

_TICK = 0.011  # of the clock that stamps files


def fingerprint(directory: str) -> bytes:
    """Differs if the tree is changed after this returns, but not if it is renamed."""
    digest = xxh3_128()
    with Tree(directory) as tree:
        root = host.status(tree.root)
        digest.update(repr((root.mode, root.uid, root.gid, root.mtime_ns)).encode())
        waiting = [b""]
        while waiting:
            with tree.handle(path := waiting.pop()) as handle:
                for name in host.names_in(handle):
                    found = host.status(handle, name)
                    digest.update(repr((name, found.identity, found.size, found.ctime_ns)).encode())
                    waiting += [join(path, name)] if found.is_directory else []
    time.sleep(_TICK)
    return digest.digest()


def require_no_writer(directory: str) -> None:
    """Of the processes that we may look at: our user's, or as root all."""
    for process in filter(str.isdigit, os.listdir("/proc")):
        with suppress(FileNotFoundError, ProcessLookupError, PermissionError):
            for path in _written_by(process):
                if below(directory, path) and not path.endswith(" (deleted)"):
                    raise TxfsError(
                        errno.EBUSY,
                        f"process {process} has {show(path)} open for writing, and would go on "
                        "writing to the old copy; stop it first",
                    )


def _written_by(process: str) -> Iterator[str]:
    for number in os.listdir(f"/proc/{process}/fd"):
        with suppress(FileNotFoundError):
            link = f"/proc/{process}/fd/{number}"
            if os.lstat(link).st_mode & 0o200:  # The link's mode is the descriptor's.
                yield os.readlink(link)
    with open(f"/proc/{process}/maps", "rb") as mappings:
        for fields in (line.rstrip(b"\n").split(maxsplit=5) for line in mappings):
            if fields[1][1::2] == b"ws" and fields[5:]:
                yield os.fsdecode(fields[5].replace(b"\\012", b"\n"))
