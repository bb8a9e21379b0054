"""What a disk and the host's cache hold at one instant, and what a power cut can leave of it."""

import random
from typing import NamedTuple

from txfs.store.layout import PAGE

SECTOR = 512
ZEROS = bytes(PAGE)
Pages = dict[int, bytes]
# The chances that an unsynced page is written, and that it is torn if so.
_CUTS = (0.1, 0.0), (0.5, 0.0), (0.9, 0.0), (1.0, 0.0), (0.5, 0.5), (1.0, 0.1), (1.0, 1.0)


class Write(NamedTuple):
    page: int
    data: bytes


class Resize(NamedTuple):
    pages: int


class Hole(NamedTuple):
    """Punches these pages, or allocates them again."""

    pages: range
    punched: bool


Change = Write | Resize | Hole


class Contents:
    """A file, in whole pages."""

    def __init__(self) -> None:
        self.pages: Pages = {}
        self.length = 0
        self.holes: frozenset[int] = frozenset()

    def copy(self) -> "Contents":
        copy = Contents()
        copy.pages, copy.length, copy.holes = self.pages.copy(), self.length, self.holes
        return copy

    def apply(self, change: Change) -> None:
        if isinstance(change, Write):
            self.pages[change.page] = change.data
            if change.page > self.length or change.page in self.holes:
                self.holes = self.holes.union(range(self.length, change.page)) - {change.page}
            self.length = max(self.length, change.page + 1)
        elif isinstance(change, Resize):
            if change.pages < self.length:
                self.pages = {at: data for at, data in self.pages.items() if at < change.pages}
                self.holes = frozenset(page for page in self.holes if page < change.pages)
            self.length = change.pages
        elif change.punched:
            self.holes = self.holes.union(page for page in change.pages if page < self.length)
            for page in change.pages:
                self.pages.pop(page, None)
        else:
            self.holes = self.holes.difference(change.pages)


class File(NamedTuple):
    """None of its parts is ever changed in place."""

    durable: Contents
    unsynced: tuple[Change, ...] = ()
    dropped: tuple[Write, ...] = ()
    """Lost by a failed sync. The cache still shows them, and no later sync writes them."""

    def cached(self) -> Contents:
        contents = self.durable.copy()
        for change in (*self.dropped, *self.unsynced):
            contents.apply(change)
        return contents

    def synced(self) -> "File":
        durable, dropped = self.durable.copy(), self.dropped
        for change in self.unsynced:
            durable.apply(change)
            if dropped and isinstance(change, Write):
                dropped = tuple(old for old in dropped if old.page != change.page)
            elif dropped and isinstance(change, Hole):
                dropped = tuple(old for old in dropped if old.page not in durable.holes)
            elif dropped:
                dropped = tuple(old for old in dropped if old.page < durable.length)
        return File(durable, (), dropped)

    def cut(self, rng: random.Random) -> "File":
        durable, changes = self.durable.copy(), list(self.unsynced)
        survival, tearing = rng.choice(_CUTS)
        rng.shuffle(changes)
        for change in changes:
            if rng.random() >= survival:
                continue
            if isinstance(change, Write) and rng.random() < tearing:
                old = durable.pages.get(change.page, ZEROS)
                change = Write(change.page, torn(old, change.data, rng))
            durable.apply(change)
        return File(durable)


def torn(old: bytes, new: bytes, rng: random.Random) -> bytes:
    """Each sector is the old one, the new one, or noise."""
    noise = rng.randbytes(PAGE)
    sources = rng.choice(((old, new), (old, new, noise), (noise,)))
    return b"".join(rng.choice(sources)[at : at + SECTOR] for at in range(0, PAGE, SECTOR))


class Link(NamedTuple):
    """A create, or a rename from `old`. Without a name, it is a removal."""

    name: str
    file: int
    old: str | None = None


def linked(names: dict[str, int], links: tuple[Link, ...]) -> dict[str, int]:
    names = names.copy()
    for name, file, old in links:
        names.pop(old or name, None)
        if name:
            names[name] = file
    return names


class Image(NamedTuple):
    """A disk made from an image as it is continues after a kill."""

    files: tuple[File, ...] = ()
    names: tuple[tuple[str, int], ...] = ()
    unsynced: tuple[Link, ...] = ()

    @property
    def settled(self) -> bool:
        """A power cut has only one outcome."""
        return not self.unsynced and not any(file.unsynced for file in self.files)

    def cut(self, rng: random.Random) -> "Image":
        links = tuple(link for link in self.unsynced if rng.random() < 0.5)
        names = tuple(linked(dict(self.names), links).items())
        return Image(tuple(file.cut(rng) for file in self.files), names)

    def page(self, name: str, page: int) -> bytes:
        return self.files[dict(self.names)[name]].durable.pages.get(page, ZEROS)

    def flipped(self, name: str, offset: int, bit: int = 0) -> "Image":
        """With one durable bit changed."""
        index, (page, at) = dict(self.names)[name], divmod(offset, PAGE)
        data = bytearray(self.page(name, page))
        data[at] ^= 1 << bit
        durable = self.files[index].durable.copy()
        durable.apply(Write(page, bytes(data)))
        files = *self.files[:index], File(durable), *self.files[index + 1 :]
        return self._replace(files=files)
