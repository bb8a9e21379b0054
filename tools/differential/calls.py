"""The system calls that are compared. Each runs once on either side, with the same arguments."""

import ctypes
import errno
import mmap
import os
import stat
from pathlib import Path

from tools.differential.trees import Facts, digest, facts
from tools.history.syscalls import fallocate

NOREPLACE, EXCHANGE = 1, 2
_AT_FDCWD = -100
_libc = ctypes.CDLL(None, use_errno=True)


def renameat2(old: Path, new: Path, flags: int) -> None:
    if _libc.renameat2(_AT_FDCWD, bytes(old), _AT_FDCWD, bytes(new), flags):
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))


class Side:
    """A tree with its open files and mappings, which both sides keep under the same numbers."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.files: dict[int, int] = {}
        self.maps: dict[int, mmap.mmap] = {}

    def close_all(self) -> None:
        for slot in list(self.files):
            self.close(slot)

    # Names

    def mkdir(self, path: str, mode: int) -> None:
        os.mkdir(self.root / path, mode)

    def mkfifo(self, path: str) -> None:
        os.mkfifo(self.root / path)

    def symlink(self, path: str, target: str) -> None:
        os.symlink(target, self.root / path)

    def link(self, old: str, new: str) -> None:
        os.link(self.root / old, self.root / new, follow_symlinks=False)

    def unlink(self, path: str) -> None:
        os.unlink(self.root / path)

    def rmdir(self, path: str) -> None:
        os.rmdir(self.root / path)

    def rename(self, old: str, new: str, flags: int) -> None:
        renameat2(self.root / old, self.root / new, flags)

    def listdir(self, path: str) -> list[tuple[str, bool, bool]]:
        with os.scandir(self.root / path) as entries:
            return sorted(
                (one.name, one.is_dir(follow_symlinks=False), one.is_symlink()) for one in entries
            )

    # Attributes

    def stat(self, path: str, follow: bool) -> Facts:
        return facts(os.stat(self.root / path, follow_symlinks=follow))

    def chmod(self, path: str, mode: int) -> None:
        os.chmod(self.root / path, mode)

    def chown(self, path: str, uid: int, gid: int) -> None:
        os.chown(self.root / path, uid, gid, follow_symlinks=False)

    def utime(self, path: str, time: int) -> None:
        # When a store through a mapping changes the time is left open by POSIX.
        for slot in self.maps:
            self.msync(slot)
        os.utime(self.root / path, ns=(time, time), follow_symlinks=False)

    def truncate(self, path: str, size: int) -> None:
        os.truncate(self.root / path, size)

    def setxattr(self, path: str, name: str, value: bytes, flags: int) -> None:
        os.setxattr(self.root / path, name, value, flags)

    def getxattr(self, path: str, name: str) -> bytes:
        return os.getxattr(self.root / path, name)

    def removexattr(self, path: str, name: str) -> None:
        os.removexattr(self.root / path, name)

    # Open files

    def open(self, slot: int, path: str, flags: int) -> None:
        self.close(slot)
        descriptor = os.open(self.root / path, flags | os.O_NONBLOCK, 0o644)
        if stat.S_ISREG(os.fstat(descriptor).st_mode):
            self.files[slot] = descriptor
        else:
            os.close(descriptor)

    def close(self, slot: int) -> None:
        self.munmap(slot)
        if slot in self.files:
            os.close(self.files.pop(slot))

    def fstat(self, slot: int) -> Facts:
        return facts(os.fstat(self.files[slot]))

    def pread(self, slot: int, offset: int, length: int) -> str:
        return digest(os.pread(self.files[slot], length, offset))

    def pwrite(self, slot: int, offset: int, data: bytes) -> int:
        return os.pwrite(self.files[slot], data, offset)

    def ftruncate(self, slot: int, size: int) -> None:
        os.ftruncate(self.files[slot], size)

    def fallocate(self, slot: int, offset: int, length: int, mode: int) -> None:
        fallocate(self.files[slot], offset, length, mode)

    def copy(self, slot: int, offset: int, length: int, target: int, to: int) -> int:
        """Either side may copy less than it is asked to, so this goes on to the end."""
        files, done = (self.files[slot], self.files[target]), 0
        while step := os.copy_file_range(*files, length - done, offset + done, to + done):
            done += step
        return done

    def read_sparsely(self, slot: int, offset: int) -> str:
        """Skips holes as `cp` does. Filesystems differ in what is one, but never in the bytes."""
        descriptor, data = self.files[slot], bytearray()
        os.lseek(descriptor, offset, os.SEEK_HOLE)  # Fails if the offset is outside the file.
        try:
            while True:
                at = offset + len(data)
                start = os.lseek(descriptor, at, os.SEEK_DATA)
                end = os.lseek(descriptor, start, os.SEEK_HOLE)
                data += bytes(start - at) + os.pread(descriptor, end - start, start)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
        return digest(bytes(data.rstrip(b"\0")))

    def fsync(self, slot: int) -> None:
        os.fsync(self.files[slot])

    # Mappings

    def mmap(self, slot: int, writable: bool) -> None:
        self.munmap(slot)
        if size := os.fstat(self.files[slot]).st_size:
            access = mmap.ACCESS_WRITE if writable else mmap.ACCESS_READ
            self.maps[slot] = mmap.mmap(self.files[slot], size, access=access)

    def munmap(self, slot: int) -> None:
        if slot in self.maps:
            self.maps.pop(slot).close()

    def msync(self, slot: int) -> None:
        self.maps[slot].flush()

    def load(self, slot: int, offset: int, length: int) -> str:
        return digest(self.maps[slot][offset : min(offset + length, self._mapped(slot))])

    def store(self, slot: int, offset: int, data: bytes) -> int:
        data = data[: max(0, self._mapped(slot) - offset)]
        if data:
            self.maps[slot][offset : offset + len(data)] = data
            os.utime(self.files[slot])
        return len(data)

    def _mapped(self, slot: int) -> int:
        """Touching a page beyond the end of the file would raise SIGBUS."""
        return min(len(self.maps[slot]), os.fstat(self.files[slot]).st_size)
