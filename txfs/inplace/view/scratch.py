"""The store that holds a transaction's copies until it ends. Its files have no names, so the host
takes them back when the daemon ends, however that happens."""

import errno
import os

from txfs.errors import TxfsError
from txfs.store.disk import HostDisk
from txfs.store.recovery import open_store
from txfs.store.safe import MIN_SAFE_SIZE
from txfs.store.stalls.promptdisk import PromptDisk
from txfs.store.store import Store, StoreOptions
from txfs.text import show


def _place() -> str:
    """/tmp is often in memory, and a transaction can be larger than that."""
    for place in filter(None, (os.environ.get("TMPDIR"), "/var/tmp", "/tmp")):
        if os.path.isdir(place) and os.access(place, os.W_OK | os.X_OK):
            return place
    raise TxfsError(errno.EACCES, "there is no place for temporary files; name one in TMPDIR")


def has_room_for(size: int) -> bool:
    """For a copy that is only a precaution, and so must leave room for the command's changes."""
    room = os.statvfs(_place())
    return 2 * size <= room.f_bavail * room.f_frsize


def anonymous_file() -> int:
    place = _place()
    try:
        return os.open(place, os.O_RDWR | os.O_TMPFILE | os.O_EXCL, 0o600)
    except OSError as error:
        if error.errno != errno.ENOTSUP:
            raise
    path = os.path.join(place, f"txfs-{os.urandom(8).hex()}")
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
    os.unlink(path)
    return descriptor


class _ScratchDisk(HostDisk):
    """Nothing on it outlasts the daemon, so nothing is synced."""

    _spares_cache = False  # What is written is soon read once, and need never reach the disk.

    def _lock(self) -> None:
        pass

    def names(self) -> list[str]:
        return list(self._files)

    def create(self, name: str) -> None:
        self._files[name] = anonymous_file()

    def rename(self, old: str, new: str) -> None:
        self._files[new] = self._files.pop(old)

    def sync(self, name: str) -> None:
        pass

    def sync_directory(self) -> None:
        pass


def open_scratch_store() -> Store:
    place = _place()
    try:
        disk = PromptDisk(_ScratchDisk(place))
        return open_store(disk, StoreOptions(safe_size=MIN_SAFE_SIZE), create=True)
    except TxfsError as error:
        raise unusable(error) from None


def unusable(error: TxfsError) -> TxfsError:
    return TxfsError(
        error.errno,
        f"cannot hold the command's changes in {show(_place())} ({os.strerror(error.errno)}), "
        "so nothing was committed; name another place in TMPDIR",
    )
