"""Keeps two hosts from working under their own copies of a mutex in a mapped file.

A lock is refused if its file is known to be mapped on another host. But the kernel tells of a
mapping only by writing back a store, so two hosts can lock a file before either is known to map it.
The host that came later is then a *guest* of the file, and must not store into it:

1. A guest's stores into the file are never written. At the first, it loses its locks on the file,
   and their programs are fenced off, as if the host had been out of the cluster.
2. Before such a program or a child of it changes anything, in any tree, the file's pages are
   written back. So a program that has taken its own copy of a mutex is stopped before it has done
   anything under it.
3. A host stays a guest until it has seen that its rivals, or its own locks, are gone, and after
   that has found no stores.
"""

import errno
import logging
from collections.abc import Callable, Iterable

import trio

from txfs.cluster.mount.caches import SharedFamily
from txfs.errors import TxfsError
from txfs.text import show
from txfs.views import processes
from txfs.views.advisory import AdvisoryLock
from txfs.views.nodes import EPOCH_MASK

log = logging.getLogger(__name__)

_PATIENCE = 10.0
"""A truncation, for one, holds back the write-backs of its file until it is answered."""
_CAUSE = (
    "another host had locked it first, and two hosts cannot share a mapping; "
    "use it on one host at a time"
)


class Guests:
    def __init__(
        self,
        views: SharedFamily,
        locks_on: Callable[[int], list[AdvisoryLock]],
        has_rival: Callable[[int], bool],
    ) -> None:
        """`locks_on` gives those of this host's programs outside any transaction. A rival is
        another host that has the file locked, and open so that it could map it."""
        self._registry, self._plain = views.registry, views.plain
        self._locks_on = locks_on
        self._has_rival = has_rival
        self._first: set[int] = set()
        """The files that this host has had locked and mappable for longer than any other."""
        self.programs_of: Callable[[AdvisoryLock], Iterable[int]] = lambda lock: ()
        self.forfeit: Callable[[int, str], None] = lambda file, why: None
        self.files = self._plain.guest_of
        self.everywhere: set[Guests] = set()
        """Those of all trees that have any `files`. The trees share this set."""
        self._plain.has_guests = lambda: bool(self.everywhere)
        self._plain.vet, self._plain.evict = self._vet, self._evict
        self._plain.note_mappable = self._note_mappable

    def could_map(self, file: int) -> bool:
        return file in self._plain.usage.mappable and bool(self._locks_on(file))

    # Becoming a guest, and ceasing to be one

    def note_locks(self, file: int) -> None:
        """A lock is granted only while all of the other hosts' are known."""
        if not self.could_map(file):
            self._first.discard(file)
            self.review_soon(file)
        elif file not in self._first:
            if self._has_rival(file):
                self._enter(file)
            elif file not in self.files:
                self._first.add(file)

    def _note_mappable(self, file: int) -> None:
        """It has just become so. If it is locked already, nothing is known of rivals yet."""
        self._first.discard(file)
        if self.could_map(file):
            self._enter(file)

    def _enter(self, file: int) -> None:
        self.files[file] = object()
        self.everywhere.add(self)

    def _leave(self, file: int) -> None:
        del self.files[file]
        if not self.files:
            self.everywhere.remove(self)

    def review_soon(self, file: int) -> None:
        if mark := self._mark_if_alone(file):
            self._registry.start_soon(self._release, file, mark)

    async def review(self, file: int) -> None:
        """Both are to be called straight after a survey of the file."""
        if mark := self._mark_if_alone(file):
            await self._release(file, mark)

    def _mark_if_alone(self, file: int) -> object:
        if file in self.files and not (self.could_map(file) and self._has_rival(file)):
            return self.files[file]
        return None

    async def _release(self, file: int, mark: object) -> None:
        """Rule 3."""
        with trio.move_on_after(_PATIENCE):
            await self._registry.drop_pages(self._plain, [file])
            if self.files.get(file) is mark:
                self._leave(file)
                if self.could_map(file):
                    self._first.add(file)

    # What a guest may do

    async def _vet(self, thread: int, written: int | None) -> None:
        """Rule 2. The kernel may have a page locked of the node that is being `written`."""
        lineage = processes.lineage(thread) if thread else {0}
        every = [(guests, file) for guests in self.everywhere for file in guests.files]
        locked = [(one, file) for one, file in every if lineage & one._programs(file)]
        with trio.move_on_after(_PATIENCE):
            if locked and any(guests._plain.base | file == written for guests, file in every):
                # A drop would wait for that page, or for a write that waits for it.
                return await self._evict_mapped(lineage, locked)
            for guests, file in locked:
                await self._registry.drop_pages(guests._plain, [file])
            return
        raise TxfsError(errno.EBUSY, "this program may have mapped a file that another host uses")

    async def _evict_mapped(self, lineage: set[int], locked: list[tuple["Guests", int]]) -> None:
        """A thread asks /proc, which waits while a process unmaps a file. That needs the daemon."""

        def look() -> set[int]:
            device = self._registry.device
            return {node for one in lineage for node in processes.mapped_writable(one, device)}

        nodes = await trio.to_thread.run_sync(look, abandon_on_cancel=True)
        for guests, file in locked:
            base = guests._plain.base & ~EPOCH_MASK  # As in the inode numbers that programs see.
            if base | file in nodes and file in guests.files:
                guests._evict(file)

    def _programs(self, file: int) -> set[int]:
        return {one for lock in self._locks_on(file) for one in self.programs_of(lock)}

    def _evict(self, file: int) -> None:
        """Rule 1."""
        self._leave(file)
        why = f"a program here has mapped {show(self._plain.path_of(file))}, but {_CAUSE}"
        log.warning("%s. That program gets EIO until it closes the file", why)
        self.forfeit(file, why)
        self._registry.write_back(self._plain, [file])  # Its mapping gives SIGBUS from now on.
