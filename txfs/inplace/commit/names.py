"""Relates the paths before a plan to those after it."""

import errno
import os
import stat

import msgspec

from txfs.errors import TxfsError
from txfs.inplace.commit.pending import WORK
from txfs.inplace.commit.plan import File, Plan
from txfs.inplace.commit.tree import is_plain, join, lineage, split
from txfs.text import show


class Names:
    def __init__(self, files: list[File]) -> None:
        self.removed = {path: file for file in files for path in file.removed}
        self.added = {path: file for file in files for path in file.added}
        self._last: tuple[bytes, bytes | None] = b"", b""

    def before(self, directory: bytes) -> bytes | None:
        """Where the directory that has this path after was before. `None` if it is new."""
        for above in lineage(directory):
            if file := self.added.get(above):
                return None if file.seen is None else file.origin + directory[len(above) :]
        return directory

    def entry_before(self, path: bytes) -> bytes | None:
        """The path before of the same name in the same directory. `None` if that is new."""
        parent, name = split(path)
        if parent != self._last[0]:
            self._last = parent, self.before(parent)
        former = self._last[1]
        return None if former is None else join(former, name)

    def after(self, directory: bytes) -> bytes | None:
        """Where the directory that had this path before is after. `None` if it is removed."""
        for above in lineage(directory):
            if file := self.removed.get(above):
                return file.added[0] + directory[len(above) :] if file.added else None
        return directory

    def is_doomed(self, directory: bytes) -> bool:
        file = self.removed.get(directory)
        return file is not None and not file.added


def paths_before(file: File) -> list[bytes]:
    if file.seen is None:
        return []
    return file.removed if file.origin in file.removed else [file.origin, *file.removed]


def in_order(files: list[File]) -> list[File]:
    """Neighbours come together, so each pass over them opens a directory about once."""
    return sorted(files, key=lambda file: file.origin if file.seen else b"".join(file.added[:1]))


def validate(plan: Plan) -> None:
    for file in plan.files:
        for path in (*paths_before(file), *file.added):
            if not is_plain(path) or (WORK in path and WORK in path.split(b"/")):
                raise TxfsError(
                    errno.EINVAL,
                    f"{show(os.path.join(os.fsencode(plan.directory), path))} cannot be committed: "
                    f"a name must have 1 to 255 bytes, and {show(WORK)} is txfs's own",
                )


def common_directory(plan: Plan) -> bytes:
    """The deepest directory that stays where it is and has all that the plan changes."""
    places = [split(path)[0] for file in plan.files for path in (*file.removed, *file.added)]
    for file in plan.files:
        if file.seen is not None:
            places.append(file.origin if file.kind == stat.S_IFDIR else split(file.origin)[0])
    return os.path.commonpath(list(set(places)))


def rebased(plan: Plan, home: str) -> list[File]:
    """The plan's files, with paths from `home`, which lies above all of them."""
    if home == plan.directory:
        return plan.files
    old, cut = os.fsencode(plan.directory).rstrip(b"/"), len(os.fsencode(home).rstrip(b"/")) + 1

    def moved(path: bytes) -> bytes:
        return (old + b"/" + path)[cut:].rstrip(b"/")

    return [
        msgspec.structs.replace(
            file,
            origin=moved(file.origin),
            removed=[moved(path) for path in file.removed],
            added=[moved(path) for path in file.added],
        )
        for file in plan.files
    ]
