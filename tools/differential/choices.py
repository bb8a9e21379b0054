"""Chooses calls at random. It looks only at the host's side, so a seed always gives the same."""

import os
from random import Random

from tools.differential.calls import EXCHANGE, NOREPLACE, Side
from tools.differential.trees import LONG_AGO
from tools.history.model import KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE
from tools.history.rights import ACCESS, DEFAULT, random_acl

Call = tuple[str, tuple[object, ...]]

_LONGEST_NAME = "n" * 255
_NAMES = ("a", "b", "c", "d e", "-\n\udcff", _LONGEST_NAME)
_XATTRS = ("user.a", "user.b", "trusted.c")
_ACLS = (ACCESS, DEFAULT)
_ALLOCATIONS = (0, KEEP_SIZE, ZERO_RANGE, ZERO_RANGE | KEEP_SIZE, *[PUNCH_HOLE | KEEP_SIZE] * 3)
_SLOTS = 6
_PAGE = 4096
_WEIGHTS = {
    **{"mkdir": 5, "mkfifo": 1, "symlink": 2, "link": 3, "unlink": 5, "rmdir": 3, "rename": 8},
    **{"listdir": 2, "stat": 3, "chmod": 2, "chown": 2, "utime": 3, "truncate": 3},
    **{"setxattr": 6, "getxattr": 2, "removexattr": 3},
    **{"fallocate": 8, "copy": 6, "read_sparsely": 5},
    **{"open": 14, "close": 1, "fstat": 3, "pread": 10, "pwrite": 20, "ftruncate": 5, "fsync": 1},
    **{"mmap": 6, "munmap": 1, "msync": 1, "load": 5, "store": 10},
}


def abridged(text: str) -> str:
    return text.replace(_LONGEST_NAME, "n*255")


class Chooser:
    def __init__(self, random: Random, host: Side, least_mode: int = 0o700) -> None:
        self._least_mode = least_mode
        self._random = random
        self._host = host
        self._flags: dict[int, int] = {}

    def call(self, may_map: bool) -> Call:
        while True:
            [name] = self._random.choices(list(_WEIGHTS), list(_WEIGHTS.values()))
            arguments = self._on_path(name) or self._on_file(name) or self._on_mapping(name)
            if arguments and (may_map or name != "mmap"):
                return name, arguments

    def path(self, existing: float = 0.9) -> str:
        """Mostly one that exists, or else any name in a directory that does."""
        pick, parts = self._random.choice, list[str]()
        while len(parts) < 3 and (here := self._host.root.joinpath(*parts)).is_dir():
            names = sorted(os.listdir(here))
            if not names or (parts and self._random.random() < 0.3):
                break
            parts.append(pick(names))
        if not parts or self._random.random() > existing:
            parts = [*parts[: pick((-1, -1, 3))], pick(_NAMES)]
        return "/".join(parts)

    def data(self) -> bytes:
        length = self._length()
        kind = self._random.random()
        if kind < 0.1:
            return bytes(length)
        data = self._random.randbytes(length)
        return data[: length // 2].ljust(length, b"\0") if kind < 0.2 else data

    def _length(self) -> int:
        most = self._random.choice((8, 8, 200, 1500, _PAGE, 3 * _PAGE, 40 * _PAGE, 80 * _PAGE))
        return self._random.choice((most, self._random.randint(1, most)))

    def _offset(self, size: int) -> int:
        anywhere = self._random.randint(0, size)
        edge = max(0, anywhere // _PAGE * _PAGE + self._random.choice((-1, 0, 0, 1)))
        beyond = min(size + self._length(), 1 << 20)
        return self._random.choice((0, anywhere, anywhere, edge, edge, size, beyond))

    def _on_path(self, name: str) -> tuple[object, ...] | None:
        pick, random = self._random.choice, self._random
        match name:
            case "mkdir":
                return self.path(0.1), pick((0o755, 0o700, 0o1777))
            case "mkfifo":
                return (self.path(0.1),)
            case "symlink":
                # Never absolute and never upwards, so that no call can leave the tree.
                return self.path(0.1), "/".join(random.choices(_NAMES, k=pick((1, 1, 2))))
            case "link":
                return self.path(), self.path(0.1)
            case "unlink" | "rmdir" | "listdir":
                return (self.path(),)
            case "rename":
                return self.path(), self.path(0.5), pick((0, 0, NOREPLACE, EXCHANGE))
            case "stat":
                return self.path(0.6), pick((True, False))
            case "chmod":
                return self.path(), random.randrange(0o10000) | self._least_mode
            case "chown" if os.geteuid() == 0:
                return self.path(), pick((-1, 0, 7)), pick((-1, 0, 8))
            case "utime":
                return self.path(), random.randrange(-LONG_AGO, LONG_AGO)
            case "truncate":
                return self.path(), self._offset(self._length())
            case "setxattr":
                value = random.randbytes(pick((0, 5, 300)))
                flags = pick((0, 0, os.XATTR_CREATE, os.XATTR_REPLACE))
                if random.random() < 0.5:
                    return self.path(), pick(_ACLS), random_acl(random, [7, 9], [8]), flags
                return self.path(), pick(_XATTRS), value, flags
            case "getxattr" | "removexattr":
                return self.path(), pick(_XATTRS + _ACLS)
            case "open":
                slot = random.randrange(_SLOTS)
                flags = pick((os.O_RDWR, os.O_RDWR, os.O_RDWR, os.O_WRONLY, os.O_RDONLY))
                flags |= pick((0, os.O_CREAT, os.O_CREAT, os.O_CREAT, os.O_CREAT | os.O_EXCL))
                self._flags[slot] = flags | pick((0, 0, 0, 0, os.O_TRUNC, os.O_APPEND))
                return slot, self.path(0.6), self._flags[slot]
        return None

    def _on_file(self, name: str) -> tuple[object, ...] | None:
        if not self._host.files:
            return None
        slot = self._random.choice(sorted(self._host.files))
        size = os.fstat(self._host.files[slot]).st_size
        match name:
            case "close" | "fstat" | "fsync":
                return (slot,)
            case "pread":
                return slot, self._offset(size), self._length()
            case "pwrite":
                return slot, self._offset(size), self.data()
            case "ftruncate":
                return slot, self._offset(size)
            case "read_sparsely" if self._flags[slot] & os.O_ACCMODE != os.O_WRONLY:
                return slot, self._offset(size)
            case "fallocate":
                return slot, self._offset(size), self._length(), self._random.choice(_ALLOCATIONS)
            case "copy":
                target = self._random.choice(sorted(self._host.files))
                to = self._offset(os.fstat(self._host.files[target]).st_size)
                return slot, self._offset(size), self._length(), target, to
            case "mmap" if not self._flags[slot] & os.O_APPEND:
                return slot, self._writes(slot)
        return None

    def _on_mapping(self, name: str) -> tuple[object, ...] | None:
        if not self._host.maps:
            return None
        slot = self._random.choice(sorted(self._host.maps))
        size = len(self._host.maps[slot])
        match name:
            case "munmap" | "msync":
                return (slot,)
            case "load":
                return slot, self._offset(size), self._length()
            case "store" if self._writes(slot):
                return slot, self._offset(size), self.data()
        return None

    def _writes(self, slot: int) -> bool:
        return self._flags[slot] & os.O_ACCMODE != os.O_RDONLY
