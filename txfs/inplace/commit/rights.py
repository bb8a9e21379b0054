"""Finds, before the commit point, every step that the kernel would refuse after it."""

import errno
import os
import stat

from txfs.errors import TxfsError
from txfs.inplace.commit import host
from txfs.inplace.commit.host import Status
from txfs.inplace.commit.plan import File
from txfs.inplace.commit.schedule import Schedule
from txfs.inplace.commit.tree import Tree, parent_of

_CAP_FOWNER = 1 << 3
_SET_ID = stat.S_ISUID | stat.S_ISGID


def is_privileged() -> bool:
    """Whether we count as the owner of every file."""
    with open("/proc/thread-self/status", "rb") as facts:
        effective = next(line for line in facts if line.startswith(b"CapEff:"))
    return bool(int(effective.split()[1], 16) & _CAP_FOWNER)


class Rights:
    def __init__(self, tree: Tree, schedule: Schedule) -> None:
        self._tree = tree
        self._schedule = schedule
        self._privileged = is_privileged()

    def require_all(self) -> None:
        schedule = self._schedule
        for directory in sorted(schedule.entered | set(map(parent_of, schedule.names.removed))):
            self._require_unprotected(directory, "changed")
            if not self._can_get(directory, os.W_OK | os.X_OK):
                raise self._refusal(directory, "changed", "you may not write to this directory")
        for path in schedule.names.removed:
            self._to_remove(path)
        for file in schedule.changed:
            self._to_change(file, schedule.status(file.origin))
        for file in schedule.files:
            if file.seen is not None and len(file.added) > len(file.removed):
                self._to_link(file, schedule.status(file.origin))

    def _to_remove(self, path: bytes) -> None:
        verb = "replaced or removed"
        now, parent = self._schedule.status(path), self._schedule.status(parent_of(path))
        if now.flags:
            self._require_unprotected(path, verb)
        if parent.mode & stat.S_ISVTX and not (self._owns(now) or self._owns(parent)):
            raise self._refusal(path, verb, "it is another user's, and its directory is sticky")

    def _to_change(self, file: File, now: Status) -> None:
        path = file.origin
        self._require_unprotected(path, "changed")
        if file.contents:
            if not self._tree.allows(path, os.R_OK):
                raise self._refusal(path, "written", "a commit has to read it, and you may not")
            if not self._can_get(path, os.W_OK):
                raise self._refusal(path, "written", "you may not write to it")
        if self._owns(now):
            return
        mode = stat.S_IMODE(now.mode)
        modes = {None, mode}
        if file.contents:  # A write drops set-ID bits and capabilities by itself.
            modes |= {mode & ~stat.S_ISUID, mode & ~_SET_ID}
        names = set(file.xattrs) - ({b"security.capability"} if file.contents else set())
        shared = not (now.is_directory and now.mode & stat.S_ISVTX)
        open_to_writers = not names or (shared and all(n.startswith(b"user.") for n in names))
        same_owner = file.uid in (None, now.uid) and file.gid in (None, now.gid)
        if file.mode not in modes or not same_owner or not open_to_writers:
            raise self._refusal(path, "given its attributes", "it is another user's")
        if (names or not now.is_directory) and not self._tree.allows(path, os.W_OK):
            raise self._refusal(path, "given its attributes", "you may not write to it")

    def _to_link(self, file: File, now: Status) -> None:
        path = file.origin
        self._require_unprotected(path, "linked")
        if now.links + len(file.added) > host.most_links(self._tree.root):
            raise self._refusal(path, "linked", "it would have too many names", errno.EMLINK)
        if self._owns(now):
            return
        with open("/proc/sys/fs/protected_hardlinks", "rb") as setting:
            protected = int(setting.read())
        harmless = stat.S_ISREG(now.mode) and not now.mode & _SET_ID
        if protected and not (harmless and self._tree.allows(path, os.R_OK | os.W_OK)):
            raise self._refusal(path, "linked", "it is another user's")

    def _owns(self, file: Status) -> bool:
        return self._privileged or file.is_mine

    def _can_get(self, path: bytes, access: int) -> bool:
        return self._schedule.status(path).is_mine or self._tree.allows(path, access)

    def _require_unprotected(self, path: bytes, verb: str) -> None:
        if protection := self._schedule.status(path).protection:
            raise self._refusal(path, verb, f"it is {protection} (see lsattr)")

    def _refusal(self, path: bytes, verb: str, cause: str, code: int = errno.EPERM) -> TxfsError:
        return TxfsError(code, f"{self._tree.show(path)} cannot be {verb}: {cause}")
