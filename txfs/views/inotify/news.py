"""What commits have changed, until the watchers of the mount have been told."""

from typing import NamedTuple

MODIFIED = 1
ATTRIBUTES = 2
MOST_CHANGES = 65536

Name = tuple[int, bytes]
"""A directory, and a name in it."""


class Named(NamedTuple):
    file: int
    type: int


class News:
    """Later changes merge with earlier ones, and beyond `MOST_CHANGES` all details are dropped."""

    def __init__(self) -> None:
        self.names: dict[Name, Named | None] = {}
        """What each changed name stood for before."""
        self.files: dict[int, int] = {}
        self.new_directories: list[int] = []
        """Announced already. A recursive watcher is watching them by now, and wants their names."""
        self.overflowed = False

    def __bool__(self) -> bool:
        return bool(self.names or self.files or self.new_directories or self.overflowed)

    def name_changed(self, name: Name, before: Named | None) -> None:
        if self._has_room():
            self.names.setdefault(name, before)

    def file_changed(self, file: int, how: int) -> None:
        if self._has_room():
            self.files[file] = self.files.get(file, 0) | how

    def directory_appeared(self, directory: int) -> None:
        self.new_directories.append(directory)

    def add(self, later: "News") -> None:
        self.overflowed |= later.overflowed
        self.new_directories += later.new_directories
        for name, before in later.names.items():
            self.name_changed(name, before)
        for file, how in later.files.items():
            self.file_changed(file, how)

    def _has_room(self) -> bool:
        if self.overflowed or len(self.names) + len(self.files) >= MOST_CHANGES:
            self.names, self.files, self.overflowed = {}, {}, True
        return not self.overflowed
