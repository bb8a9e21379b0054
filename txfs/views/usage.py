"""How the kernel uses the files of one view: which are open, and of which it may have pages."""

import os
from collections.abc import Iterable, KeysView

from txfs.store.difference import patch
from txfs.store.layout import PAGE, pages_for


def count_down(counts: dict[int, int], files: Iterable[int]) -> None:
    for file in files:
        _count(counts, file, -1)


def _count(counts: dict[int, int], file: int, step: int) -> None:
    if count := counts.get(file, 0) + step:
        counts[file] = count
    else:
        counts.pop(file, None)


class Mode:
    """How the kernel reaches a file through one handle."""

    __slots__ = ("direct", "mappable", "reads_pages", "synchronous", "writes")

    def __init__(self, flags: int, direct: bool, maps_direct: bool) -> None:
        access = flags & os.O_ACCMODE
        self.direct = direct
        """Reads and writes bypass the page cache."""
        self.reads_pages = not direct and access != os.O_WRONLY
        self.mappable = access == os.O_RDWR and (maps_direct or not direct)
        """Pages can be changed through a mapping."""
        self.writes = access != os.O_RDONLY
        self.synchronous = bool(flags & os.O_DSYNC)


class PendingWrite:
    """A `write` that is not done yet. Its pages can be dropped and read meanwhile."""

    def __init__(self, offset: int, data: bytes, is_cached: bool) -> None:
        self._offset = offset
        self._data = data
        self._is_cached = is_cached
        """The kernel has put the bytes into its pages already, and will not do that again."""
        self.was_overtaken = False

    def overtake(self, offset: int, size: int, pages: bytes) -> bytes:
        """Returns what the kernel is to get for a read that has found these pages."""
        low = max(offset, self._offset)
        high = min(offset + size, self._offset + len(self._data))
        if low < high:
            self.was_overtaken = True
            if self._is_cached:
                own = self._data[low - self._offset : high - self._offset]
                return patch(pages, [(low - offset, own)])
        return pages


class Usage:
    def __init__(self) -> None:
        self._open: dict[int, int] = {}
        self._reading: dict[int, int] = {}
        self._mappable: dict[int, int] = {}
        self._mapped: set[int] = set()
        self._paged: set[int] = set()
        self._blank: set[int] = set()
        """New files of which the kernel has not had a single page."""
        self._fetched: set[int] = set()
        """Files of which it has got pages since they were last dropped for a direct write."""
        self._idle: set[int] = set()
        self._changed_unseen: set[int] = set()
        self.overlong: set[int] = set()
        """Files that a commit has shortened, and that the kernel may still take for longer."""
        self._bypassed: dict[int, dict[int, bytes]] = {}
        self.writes: dict[int, dict[int, PendingWrite]] = {}
        """By file and request. Those with `O_DIRECT` can come several at a time."""

    def open(self, file: int, flags: int, direct: bool, maps_direct: bool) -> Mode:
        """`direct` asks for requests that name just the bytes that the program wants."""
        access = flags & os.O_ACCMODE
        # Past the page cache, a write saves a round trip and holds no page locked while it waits.
        # An append can then also go to another place than the kernel expects.
        only_writes = access == os.O_WRONLY and file not in self._mappable
        appends = bool(flags & os.O_APPEND) and access != os.O_RDONLY
        mode = Mode(flags, only_writes or appends or direct, maps_direct)
        _count(self._open, file, 1)
        if not only_writes:
            self._paged.add(file)
        if mode.reads_pages:
            _count(self._reading, file, 1)
        if mode.mappable:
            _count(self._mappable, file, 1)
        return mode

    def close(self, file: int, mode: Mode) -> None:
        _count(self._open, file, -1)
        if mode.reads_pages:
            _count(self._reading, file, -1)
        if mode.mappable:
            _count(self._mappable, file, -1)
            if file not in self._mappable:
                self._mapped.discard(file)
                self._bypassed.pop(file, None)

    def forget(self, file: int) -> None:
        self._paged.discard(file)
        self._blank.discard(file)
        self._fetched.discard(file)
        self._idle.discard(file)
        self._changed_unseen.discard(file)
        self.overlong.discard(file)

    @property
    def mappable(self) -> KeysView[int]:
        """The files whose pages may hold stores that the daemon has not seen."""
        return self._mappable.keys()

    def note_blank(self, file: int) -> None:
        self._blank.add(file)

    def may_be_mapped(self, file: int) -> bool:
        """Whether a mapping that can be stored into may have any of its pages."""
        return file in self._mappable and not (file in self._blank and self.knows_end(file))

    def note_mapped(self, file: int) -> None:
        """The kernel tells of a mapping only by writing back what was stored through it."""
        if file in self._mappable:
            self._mapped.add(file)

    def seems_mapped(self, file: int) -> bool:
        """Stricter than `may_be_mapped`: a file that is only written directly does not."""
        return file in self._mappable and (file in self._mapped or file in self._fetched)

    def note_dropping(self, file: int) -> None:
        self._fetched.discard(file)

    def is_mapped(self, file: int) -> bool:
        return file in self._mapped

    def is_open(self, file: int) -> bool:
        return file in self._open

    def open_files(self) -> KeysView[int]:
        return self._open.keys()

    def may_have_pages(self, file: int) -> bool:
        return file in self._paged

    def with_pages(self, files: set[int]) -> set[int]:
        return files & self._paged

    # Readers

    def has_reader(self, file: int) -> bool:
        return file in self._reading

    def being_read(self, files: set[int]) -> set[int]:
        return (self._reading.keys() & files) - self._idle

    def note_reading(self, file: int) -> None:
        self._idle.discard(file)

    def note_idle(self, file: int) -> None:
        """The file is open, but a read that was expected did not come."""
        self._idle.add(file)

    # Changes that the page cache has not seen

    def note_changed(self, files: Iterable[int]) -> None:
        self._changed_unseen.update(files)

    def knows_end(self, file: int) -> bool:
        """Whether every change of the file's length has gone through the kernel."""
        return file not in self._changed_unseen

    def begin_write(self, file: int, request: int, write: PendingWrite) -> None:
        self.writes.setdefault(file, {})[request] = write

    def end_write(self, file: int, request: int) -> None:
        if (writes := self.writes.get(file)) and writes.pop(request, None) and not writes:
            del self.writes[file]

    def note_bypassed(self, file: int, old_pages: dict[int, bytes]) -> None:
        """A direct write has changed these pages. A mapping may have the old ones a moment longer.

        The kernel sends one such write at a time, and drops the pages after each.
        """
        self._bypassed[file] = old_pages

    def bypassed(self, file: int) -> dict[int, bytes]:
        """By number, the pages that the kernel can have only as they were before such a write."""
        return self._bypassed.get(file, {})

    def all_bypassed(self) -> dict[int, dict[int, bytes]]:
        return self._bypassed

    def note_written_back(self, file: int, offset: int, pages: bytes) -> None:
        """A page that a direct write has bypassed still lacks that write."""
        self._fetched.add(file)
        self._blank.discard(file)
        if bypassed := self._bypassed.get(file):
            for at in range(0, len(pages), PAGE):
                if (offset + at) // PAGE in bypassed:
                    bypassed[(offset + at) // PAGE] = pages[at : at + PAGE]

    def note_paged_in(self, file: int, offset: int, length: int) -> None:
        """The kernel has these pages as the daemon does."""
        self._fetched.add(file)
        self._blank.discard(file)
        if pages := self._bypassed.get(file):
            for page in range(offset // PAGE, pages_for(offset + length)):
                pages.pop(page, None)
