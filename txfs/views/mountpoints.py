"""Other filesystems that are mounted on files or directories of this one.

A commit makes the kernel drop each name that it removes, moves or replaces. The kernel would
silently unmount whatever is mounted at or below such a name, in every mount namespace.
"""

import contextlib
import errno
import os
import select

import trio

from txfs.errors import TxfsError
from txfs.fs import directories, keys
from txfs.fs.volume import Volume
from txfs.mountinfo import below
from txfs.text import show
from txfs.txn.transaction import Transaction
from txfs.views import processes


class MountWatch:
    """Finds them, as paths from the root of this filesystem."""

    def __init__(self) -> None:
        self._device = b""
        self._changes = select.poll()
        self._here: set[bytes] | None = None

    def attach(self, device: bytes) -> None:
        """Called once, with the device number of the mount."""
        self._device = device
        self._changes.register(os.open("/proc/self/mountinfo", os.O_RDONLY), select.POLLPRI)

    def here(self) -> set[bytes]:
        """In the daemon's own namespace. The kernel tells of new mounts, but not of moved ones."""
        if self._changes.poll(0) or self._here != set():
            self._here = self._paths_in("self")
        return self._here

    async def everywhere(self) -> set[bytes]:
        """The same for every namespace that the daemon may see. This reads much of /proc."""

        def search() -> set[bytes]:
            members = {}
            for pid in filter(str.isdigit, os.listdir("/proc")):
                with contextlib.suppress(OSError):
                    members[os.readlink(f"/proc/{pid}/ns/mnt")] = pid
            return {path for pid in members.values() for path in self._paths_in(pid)}

        return await trio.to_thread.run_sync(search)

    def _paths_in(self, process: str) -> set[bytes]:
        mounts = processes.mounts(process)
        ours = {mount.id: mount for mount in mounts if mount.device == self._device}
        paths = (
            os.path.join(parent.root, below(parent.point, mount.point) or "")
            for mount in mounts
            if (parent := ours.get(mount.parent))
        )
        return {os.fsencode(path.strip("/")) for path in paths}


class MountPoints:
    """Those in one writable tree, as paths from its root."""

    def __init__(self, volume: Volume, watch: MountWatch, way: tuple[bytes, ...]) -> None:
        self._volume = volume
        self._watch = watch
        self._prefix = b"".join(name + b"/" for name in way)

    def here(self) -> set[bytes]:
        return self._within(self._watch.here())

    async def everywhere(self) -> set[bytes]:
        return self._within(await self._watch.everywhere())

    def _within(self, paths: set[bytes]) -> set[bytes]:
        if not paths:
            return set()
        inner = (path[len(self._prefix) :] for path in paths if path.startswith(self._prefix))
        return {path for path in inner if not path.startswith(keys.RESERVED_NAME + b"/")}

    def names_on_the_way(self, path: bytes) -> list[tuple[int, directories.Entry]]:
        """The directories and entries that lead to a mount point."""
        directory, found = keys.ROOT, []
        for name in filter(None, path.split(b"/")):
            if not (entry := directories.lookup(self._volume.latest, directory, name)):
                break
            found.append((directory, entry))
            directory = entry.file
        return found

    def require_untouched(self, tx: Transaction, paths: set[bytes]) -> None:
        for path in paths:
            for directory, entry in self.names_on_the_way(path):
                now = directories.lookup(tx.unlocked(), directory, entry.name)
                changed = tx.own(keys.entry_key(directory, entry.position, entry.name)) is not None
                if changed and (not now or now.file != entry.file):
                    raise TxfsError(
                        errno.EBUSY,
                        f"another filesystem is mounted at {show(path)}, and the commit would "
                        f"move or remove {show(entry.name)}; unmount it first",
                    )
