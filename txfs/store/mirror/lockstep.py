"""Opens two sides that are in step: they differ only by what a crash has cut, and by damage.

Together they are like one disk on which each unsynced write has had two chances. So recovery gets
the newest root of each slot and every batch that either side has. It then forces what it has
replayed to both, which is why no batch has to be copied.
"""

import logging
import os

from txfs.errors import DamageError
from txfs.store.disk import Disk
from txfs.store.layout import PAGE, PAGE_FILE, ROOT_SLOTS, SAFE_FILE
from txfs.store.mirror import verdict
from txfs.store.mirror.disk import MirroredDisk
from txfs.store.mirror.record import MOST_STEPS, Record
from txfs.store.mirror.side import Side
from txfs.store.root import Root, pack_root
from txfs.store.safe import Safe, batches_in, owner_of

log = logging.getLogger(__name__)

_WRITE_BYTES = 1 << 20


def continued(history: list[bytes]) -> list[bytes]:
    return [*history, os.urandom(8)][-MOST_STEPS:]


class Lockstep:
    def __init__(self, first: Side, second: Side) -> None:
        """Reads both. Raises if they turn out not to be in step."""
        self._sides = first, second
        self._roots = self._merge_roots()
        self._root = max(self._roots, key=lambda root: root.generation)
        self._damage: dict[Side, list[str]] = {first: [], second: []}
        self.wants_scrub = False
        """A side that lacks a batch may be an old copy, and lack the pages that it names too."""
        self._safes: dict[Side, bytes] = {}
        for side in self._sides:
            self._safes[side], unreadable = side.read_all(SAFE_FILE)
            self._note(side, "unreadable parts of the safe", unreadable)
            self._note(side, "the safe's header", owner_of(self._safes[side][:PAGE]) is None)
            self._note(side, "both roots", not side.roots)
            self._note(side, "its record of the other side", not side.record)
        self.merged = {
            PAGE_FILE: b"".join(map(pack_root, self._roots)),
            SAFE_FILE: self._merge_safes(),
        }
        for side, parts in self._damage.items():
            if parts:
                self.wants_scrub = True
                message = "%s has damage to %s; a scrub of the mount finds what else it has"
                log.warning(message, side.label, ", ".join(parts))

    def _note(self, side: Side, part: str, is_damaged: bool) -> None:
        self._damage[side] += [part] * is_damaged

    def _merge_roots(self) -> list[Root]:
        found = [(n, root) for side in self._sides for n, root in enumerate(side.roots) if root]
        if not found:
            raise DamageError("all four roots of its two sides fail their checksums")
        found.sort(key=lambda entry: entry[1].generation)
        if len({root.generation for _, root in found}) < len({root for _, root in found}):
            raise verdict.diverged(*self._sides)
        return [dict(found).get(slot, found[-1][1]) for slot in range(ROOT_SLOTS)]

    def _merge_safes(self) -> bytes:
        size, tail = self._root.safe_size, self._root.safe_tail
        circles = {side: safe[PAGE:][:size] for side, safe in self._safes.items()}
        circle = max(circles.values(), key=len)
        header = max(
            (safe[:PAGE] for safe in self._safes.values()), key=lambda h: bool(owner_of(h))
        )
        if len(circle) < size or len(set(circles.values())) == 1:
            return header + circle
        circles = {side: one.ljust(size, b"\0") for side, one in circles.items()}
        found = {side: batches_in(one, self._root.salt) for side, one in circles.items()}
        self._compare(found)
        merged = bytearray(circle)
        live = [
            (position, pages, circles[side])
            for side, batches in found.items()
            for position, pages in batches.items()
            if tail <= position < tail + size
        ]
        # Of a torn batch, recovery needs the first page. Whole ones go on top.
        for position, pages, source in sorted(live, key=lambda entry: bool(entry[1])):
            at = position % size
            pages = pages or source[at : at + PAGE]
            before_the_end = pages[: size - at]
            merged[at : at + len(before_the_end)] = before_the_end
            merged[: len(pages) - len(before_the_end)] = pages[len(before_the_end) :]
        return header + merged

    def _compare(self, found: dict[Side, dict[int, bytes]]) -> None:
        """A crash explains only that a side lacks the last batch."""
        for side, other in self._sides, self._sides[::-1]:
            own = {at: pages for at, pages in found[side].items() if pages}
            head = self._root.safe_tail
            while found[other].get(head):
                if own.get(head, found[other][head]) != found[other][head]:
                    raise verdict.diverged(*self._sides)
                head += len(found[other][head])
            self.wants_scrub |= head in own
            if max(own, default=0) > head:
                if not side.record:
                    raise verdict.seems_newer(side, other)
                self._note(other, "the safe", True)

    def settle(self, mirror: MirroredDisk) -> None:
        """Gives both sides the same lengths, roots and history, and a whole header and record."""
        lengths = {name: mirror.size(name) for name in (PAGE_FILE, SAFE_FILE)}
        by_disk: dict[Disk, Side] = {side.disk: side for side in self._sides}
        self._write_records(mirror, by_disk)
        mirror.on_each(lambda disk: self._settle_files(by_disk[disk], lengths))
        mirror.on_each(lambda disk: self._settle_roots(by_disk[disk]))

    def _write_records(self, mirror: MirroredDisk, by_disk: dict[Disk, Side]) -> None:
        """Two steps, each on both sides, so that no crash leaves them more than one step apart."""
        known = [side.record for side in self._sides if side.record]
        history = known[-1 if (verdict.steps_ahead(known[0], known[-1]) or 0) < 0 else 0].history

        def write(disk: Disk) -> None:
            side = by_disk[disk]
            other = self._sides[side is self._sides[0]]
            if not side.record or side.record.history != history:
                side.records.write(Record(self._root.store_id, os.fsencode(other.path), history))

        mirror.on_each(write)
        for _ in range(2):
            if len(mirror.current()) == 2:
                history = continued(history)
                mirror.on_each(write)

    def _settle_files(self, side: Side, lengths: dict[str, int]) -> None:
        disk, root = side.disk, self._root
        if disk.size(PAGE_FILE) < lengths[PAGE_FILE]:
            disk.resize(PAGE_FILE, lengths[PAGE_FILE])
        for at in range(disk.size(SAFE_FILE) // PAGE * PAGE, lengths[SAFE_FILE], _WRITE_BYTES):
            disk.write(SAFE_FILE, at, bytes(min(_WRITE_BYTES, lengths[SAFE_FILE] - at)))
        safe = Safe(disk, root.store_id, root.salt, root.safe_size, root.safe_tail)
        safe.fill_holes()
        if owner_of(self._safes[side][:PAGE]) is None:
            safe.write_identity()
        disk.sync(SAFE_FILE)
        disk.sync(PAGE_FILE)  # After a kill, a root may be in the host's cache alone.

    def _settle_roots(self, side: Side) -> None:
        """A damaged slot goes first, since the side must keep a whole one at every moment."""
        found = side.roots or [None] * ROOT_SLOTS
        for slot in sorted(range(ROOT_SLOTS), key=lambda slot: found[slot] is not None):
            if found[slot] != self._roots[slot]:
                side.disk.write(PAGE_FILE, slot * PAGE, pack_root(self._roots[slot]))
                side.disk.sync(PAGE_FILE)
