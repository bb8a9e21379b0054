"""The kernel's table of this process's mounts."""

import os

FILESYSTEM_TYPE = "fuse.txfs"


class Mount:
    """One line of /proc/self/mountinfo."""

    __slots__ = ("device", "id", "is_txfs", "options", "parent", "point", "root")

    def __init__(self, line: bytes) -> None:
        fields = line.split(b" ")
        self.id = int(fields[0])
        self.parent = int(fields[1])
        self.device = fields[2]
        # The directory of the filesystem that shows at the mount point. The kernel marks it once
        # its name has left the cache, which for a view says nothing about its transaction.
        self.root = _unescape(fields[3]).removesuffix("//deleted")
        self.point = _unescape(fields[4])
        self.options = fields[5]  # this mount's own, such as b"ro,nosuid"
        self.is_txfs = os.fsdecode(fields[fields.index(b"-", 6) + 1]) == FILESYSTEM_TYPE


class MountTable:
    """The mounts at one instant."""

    def __init__(self) -> None:
        with open("/proc/self/mountinfo", "rb") as file:
            self._mounts = [Mount(line) for line in file.read().split(b"\n") if line]

    def holder(self, path: str) -> Mount | None:
        """The mount that a walk to `path`, absolute and free of symbolic links, ends in."""
        on_the_way = [mount for mount in self._mounts if below(mount.point, path) is not None]
        ids = {mount.id for mount in on_the_way}
        choices = [m for m in on_the_way if m.parent not in ids or m.parent == m.id]
        holder = None
        while choices:
            # The walk crosses the first mount it meets, which hides its deeper siblings.
            holder = min(choices, key=lambda mount: len(mount.point))
            choices = [m for m in on_the_way if m.parent == holder.id and m is not holder]
        return holder

    def device_of(self, descriptor: int) -> bytes:
        """The `device` of the mount that an open file is on, or b"0:0" if that is not listed."""
        wanted = mount_id(descriptor)
        return next((mount.device for mount in self._mounts if mount.id == wanted), b"0:0")

    def aliases(self, mount: Mount) -> list[Mount]:
        """Every visible mount of the same filesystem as `mount`."""
        same = (other for other in self._mounts if other.device == mount.device)
        return [other for other in same if self.holder(other.point) is other]

    def children(self, mount: Mount) -> list[Mount]:
        """The mounts on files and directories of `mount`, but for those that another one hides."""
        every = [other for other in self._mounts if other.parent == mount.id and other is not mount]
        return [m for m in every if not any(below(other.point, m.point) for other in every)]


def mount_id(descriptor: int) -> int:
    """The mount that an open file is on. Unlike fstat, this never calls on the filesystem."""
    return int(proc_field(f"/proc/thread-self/fdinfo/{descriptor}", b"mnt_id"))


def proc_field(path: str, key: bytes) -> bytes:
    """The value of a `key: value` line near the start of a file in /proc."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        return os.read(descriptor, 512).partition(b"\n" + key + b":")[2].partition(b"\n")[0]
    finally:
        os.close(descriptor)


def below(directory: str, path: str) -> str | None:
    """`path` relative to `directory`: empty if they are equal, and None if it lies outside."""
    if path == directory:
        return ""
    prefix = directory.rstrip("/") + "/"
    return path[len(prefix) :] if path.startswith(prefix) else None


def _unescape(field: bytes) -> str:
    if b"\\" in field:
        import re  # It takes as long as the rest of a command's start.

        field = re.sub(rb"\\([0-3][0-7]{2})", lambda match: bytes([int(match[1], 8)]), field)
    return os.fsdecode(field)
