"""Directories of the host: making one appear all at once, and reaching any depth in one."""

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
        directories = [b""]
        for directory in directories:
            os.chmod(self.path(directory), 0o700)
            for name in os.listdir(self.path(directory)):
                child = os.path.join(directory, name)
                if stat.S_ISDIR(os.lstat(self.path(child)).st_mode):
                    directories.append(child)
                else:
                    os.unlink(self.path(child))
        for directory in reversed(directories):
            os.rmdir(self.path(directory))

    def close(self) -> None:
        while self._shortcuts:
            os.close(self._shortcuts.popitem()[1])
