"""Directories of the host: making one appear all at once, and reaching any depth in one."""

import errno
import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress


@contextmanager
def appearing(path: str) -> Iterator[str]:
    """A new directory beside `path`, which takes its place at the end if that is free or empty."""
    path = os.path.realpath(path)
    parent = os.path.dirname(path)
    os.makedirs(parent, exist_ok=True)
    staging = tempfile.mkdtemp(prefix=".txfs-unfinished-", dir=parent)
    try:
        yield staging
        os.rename(staging, path)
    except BaseException:
        with suppress(OSError), closing(HostTree(staging)) as unfinished:
            unfinished.remove()
        raise
    descriptor = os.open(parent, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class HostTree:
    """Gives usable paths into a directory of the host, even beyond the kernel's limit on length."""

    _LONGEST = 2048
    _MOST_SHORTCUTS = 256

    def __init__(self, root: str) -> None:
        self._root = os.fsencode(root)
        self._shortcuts: dict[bytes, int] = {}

    def path(self, relative: bytes) -> bytes:
        if len(relative) < self._LONGEST:
            return os.path.join(self._root, relative)
        cut = relative.rindex(b"/", 0, len(relative) // self._LONGEST * self._LONGEST - 1)
        above = relative[:cut]
        descriptor = self._shortcuts.pop(above, None)
        if descriptor is None:
            descriptor = os.open(self.path(above), os.O_PATH | os.O_DIRECTORY)
        self._shortcuts[above] = descriptor
        if len(self._shortcuts) > self._MOST_SHORTCUTS:
            os.close(self._shortcuts.pop(next(iter(self._shortcuts))))
        return b"/proc/self/fd/%d%s" % (descriptor, relative[cut:])

    def remove(self) -> None:
        """Unlike `shutil.rmtree`, this copes with any depth and any modes."""
        directory = b""
        while True:
            os.chmod(self.path(directory), 0o700)
            if below := self._unlink_up_to_a_directory(directory):
                directory = below
                continue
            os.rmdir(self.path(directory))
            if not directory:
                return
            directory = os.path.dirname(directory)

    def _unlink_up_to_a_directory(self, directory: bytes) -> bytes | None:
        """Empties the directory, or stops at a subdirectory that has files and returns that."""
        with os.scandir(self.path(directory)) as listing:
            for entry in listing:
                child = os.path.join(directory, entry.name)
                path = self.path(child)
                try:
                    (os.rmdir if stat.S_ISDIR(os.lstat(path).st_mode) else os.unlink)(path)
                except OSError as error:
                    if error.errno != errno.ENOTEMPTY:
                        raise
                    return child
        return None

    def close(self) -> None:
        while self._shortcuts:
            os.close(self._shortcuts.popitem()[1])
