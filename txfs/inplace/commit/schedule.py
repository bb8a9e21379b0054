"""Turns a plan into rounds of steps.

The steps are first put in an order that works for any plan: open up read-only directories, change
the files that stay, take names away from the deepest up, give names from the top down, and give
directories their attributes. A new round then begins wherever a step depends on an earlier one.
"""

import errno
import os
import stat
from collections.abc import Iterable

from txfs.inplace.commit import attributes, layers, sectors
from txfs.inplace.commit.host import Status
from txfs.inplace.commit.names import Names
from txfs.inplace.commit.pending import WORK
from txfs.inplace.commit.plan import Contents, File
from txfs.inplace.commit.record import (
    Attributes,
    Change,
    Expected,
    Link,
    Move,
    Rmdir,
    Slot,
    Step,
    Swap,
    paths_of,
)
from txfs.inplace.commit.tree import Tree, depth, join, lineage, parent_of, split

_READ_WRITE = stat.S_IRUSR | stat.S_IWUSR


class Schedule:
    """For a plan that has no conflict. Making it changes nothing."""

    def __init__(self, tree: Tree, files: list[File], present: dict[bytes, Status]) -> None:
        """`present` has the status of some paths, and gets that of others."""
        self.files = files
        self.names = Names(files)
        self.slots: dict[bytes, Slot] = {}
        self.staged: dict[bytes, File] = {}
        """The new files, under each of their paths in the work directory, from the top down."""
        self.unborn: list[tuple[bytes, Change]] = []
        """The steps whose identity is that of a staged directory, once that exists."""
        self.rewritten: list[tuple[Change, Contents]] = []
        self.changed: list[File] = []
        """The old files that stay, and get new bytes or attributes."""
        self.data_size = 0
        self.room_for_copies = layers.room_for_copies(tree, files)
        self.entered: set[bytes] = set()
        """The old directories that we must be allowed to write."""

        self._tree = tree
        self._status = present
        self._expected: dict[File, Expected] = {}
        self._changes: list[Step] = []
        self._departures: list[tuple[int, Step]] = []
        self._arrivals: dict[bytes, bytes] = {}
        self._places: dict[bytes, bytes] = {}
        self._unsettled: set[bytes] = set()

        old = [file for file in files if file.seen is not None]
        for file in old:
            self._change(file)
        for file in old:
            if file.added:
                self._move(file)
        self._stage()
        arrivals = self._arrive()
        departures = [step for _, step in sorted(self._departures, key=lambda pair: -pair[0])]
        opening, closing = self._settle_directories(old)
        self.rounds = _rounds([*opening, *self._changes, *departures, *arrivals, *closing])

    def status(self, path: bytes) -> Status:
        if path not in self._status:
            if (found := self._tree.status(path)) is None:
                raise OSError(errno.ENOENT, os.strerror(errno.ENOENT), self._tree.absolute(path))
            self._status[path] = found
        return self._status[path]

    def _slot(self, path: bytes) -> bytes:
        slot = b"%s/%d" % (WORK, len(self.slots))
        self.slots[slot] = Slot(path)
        return slot

    def _change(self, file: File) -> None:
        now, is_directory = self.status(file.origin), file.kind == stat.S_IFDIR
        stays = now.links + len(file.added) > len(file.removed)
        changes = (
            not is_directory and stays and (file.contents or attributes.of(file) != Attributes())
        )
        watched = not is_directory and not changes
        self._expected[file] = Expected(now.identity, now.mtime_ns if watched else None)
        if not changes:
            return
        wanted = attributes.of(file)
        self.changed.append(file)
        step = Change(file.origin, Expected(now.identity, now.mtime_ns), wanted)
        # The step may have to open it up, and a write or a new owner drops the set-ID bits.
        at_risk = now.mode & (_READ_WRITE | stat.S_ISUID | stat.S_ISGID) != _READ_WRITE
        if wanted.mode is None and at_risk and (now.is_mine or os.geteuid() == 0):
            wanted.mode = stat.S_IMODE(now.mode)
        if file.contents:
            step.rewrite, self.data_size = sectors.lay_out(file.contents, now.size, self.data_size)
            step.slot = self._slot(file.origin)
            self.rewritten.append((step, file.contents))
        self._changes.append(step)

    def _move(self, file: File) -> None:
        """Pairs the names that an old file gains with those that it loses, or else links it."""
        identity = Expected(self._expected[file].identity)
        for source, target in zip(file.removed, file.added, strict=False):
            former = self.names.entry_before(target)
            if former is not None and self._can_go_straight(file, source, former):
                self._depart(file, source, Move(source, former, identity))
            else:
                slot = self._arrivals[target] = self._slot(target)
                self._depart(file, source, Move(source, slot, identity))
        for target in file.added[len(file.removed) :]:
            slot = self._arrivals[target] = self._slot(target)
            self._changes.append(Link(file.origin, slot, identity))

    def _can_go_straight(self, file: File, source: bytes, target: bytes) -> bool:
        if target in self.names.removed:
            return False
        if file.kind != stat.S_IFDIR or parent_of(source) == parent_of(target):
            return True
        return not any(above in self.names.removed for above in lineage(target))

    def _depart(self, file: File, source: bytes, step: Move | Rmdir) -> None:
        """Directories go last and from the deepest up, so every path before is still good."""
        is_directory = file.kind == stat.S_IFDIR
        self._departures.append((depth(source) if is_directory else 1 << 62, step))
        self.entered.add(parent_of(source))
        if isinstance(step, Move):
            if parent_of(step.target) != WORK:
                self.entered.add(parent_of(step.target))
            if is_directory and parent_of(source) != parent_of(step.target):
                self.entered.add(source)  # its ".." changes

    def _stage(self) -> None:
        """What is new in a new directory is made there, so a new tree appears all at once."""
        for path in sorted(self.names.added):
            file, (parent, name) = self.names.added[path], split(path)
            if file.seen is not None:
                continue
            if parent in self._places:
                place = join(self._places[parent], name)
            else:
                place = self._arrivals[path] = self._slot(path)
            self.staged[place] = file
            if file.kind == stat.S_IFDIR:
                self._places[path] = place

    def _arrive(self) -> list[Step]:
        lost = {path: file for file in self.files for path in file.removed[len(file.added) :]}
        steps: list[Step] = []
        for target in sorted(self._arrivals, key=depth):
            slot, former = self._arrivals[target], self.names.entry_before(target)
            self._unsettled |= {target, parent_of(target)}
            if former is not None:
                self.entered.add(parent_of(former))
            if former is not None and former in lost and lost[former].kind != stat.S_IFDIR:
                replaced = self._expected[lost.pop(former)]
                self.slots[slot].doomed.append(replaced)
                steps.append(Swap(slot, target, replaced))
            else:
                steps.append(Move(slot, target))
        self._remove(lost)
        return steps

    def _remove(self, lost: dict[bytes, File]) -> None:
        """A removed tree leaves all at once, and is taken apart in its slot."""
        slots: dict[bytes, bytes] = {}
        for path in sorted(lost):  # A directory comes before all that is in it.
            file, expected = lost[path], self._expected[lost[path]]
            if slot := slots.get(parent_of(path)):
                slots[path] = slot
            elif file.kind == stat.S_IFDIR and not self._can_leave_whole(path):
                self._depart(file, path, Rmdir(path, expected))
                continue
            else:
                slots[path] = self._slot(path)
                self._depart(file, path, Move(path, slots[path], expected))
            self.slots[slots[path]].doomed.append(expected)

    def _can_leave_whole(self, directory: bytes) -> bool:
        may_open_up = self.status(directory).is_mine or self._is_open(directory)
        return may_open_up and layers.can_be_moved(self._tree, directory)

    def _is_open(self, directory: bytes) -> bool:
        return self._tree.allows(directory, os.W_OK | os.X_OK)

    def _settle_directories(self, old: list[File]) -> tuple[list[Step], list[Change]]:
        """The steps that come before all others, and those that come after them."""
        wanted: dict[bytes, Attributes] = {}
        for file in old:
            stays = file.kind == stat.S_IFDIR and not self.names.is_doomed(file.origin)
            if stays and attributes.of(file) != Attributes():
                self.changed.append(file)
                final = wanted[file.origin] = attributes.of(file)
                theirs = self.status(file.origin).mtime_ns
                if file.seen and final.mtime_ns is not None and theirs != file.seen.mtime_ns:
                    final.mtime_ns = max(final.mtime_ns, theirs)  # Others changed names there.
        opening: list[Step] = []
        for path in sorted(self.entered | wanted.keys(), key=depth):
            now = self.status(path)
            if not now.is_mine or now.mode & stat.S_IRWXU == stat.S_IRWXU:
                continue
            mode, final = stat.S_IMODE(now.mode), wanted.setdefault(path, Attributes())
            final.mode = mode if final.mode is None else final.mode
            if path in self.entered and not self._is_open(path):
                opening.append(
                    Change(path, Expected(now.identity), Attributes(mode | stat.S_IRWXU))
                )
        closing = [
            Change(after, Expected(self.status(path).identity), final)
            for path, final in wanted.items()
            if (after := self.names.after(path)) is not None
        ]
        for path, place in self._places.items():
            file = self.staged[place]
            last = Attributes(file.mode, atime_ns=file.atime_ns, mtime_ns=file.mtime_ns)
            if path in self._unsettled or _shuts(last):
                closing.append(Change(path, Expected((0, 0)), last))
                self.unborn.append((place, closing[-1]))
        return opening, sorted(closing, key=lambda step: -depth(step.path))

    def locked_files(self) -> list[tuple[bytes, bool]]:
        """The files that a program may have locked, each with whether it is written in place."""
        written = {step.path for step, _ in self.rewritten}
        return [
            (file.origin, file.origin in written)
            for file in self.files
            if file.seen and file.kind == stat.S_IFREG and (file.contents or file.removed)
        ]


def _shuts(wanted: Attributes) -> bool:
    return wanted.mode is not None and wanted.mode & stat.S_IRWXU != stat.S_IRWXU


def _rounds(steps: Iterable[Step]) -> list[list[Step]]:
    rounds: list[list[Step]] = [[]]
    used: set[bytes] = set()
    altered: set[bytes] = set()
    for step in steps:
        uses = {above for path in paths_of(step) for above in lineage(path)}
        alters = _altered_by(step)
        if not altered.isdisjoint(uses) or not used.isdisjoint(alters):
            rounds.append([])
            used, altered = set(), set()
        rounds[-1].append(step)
        used |= uses
        altered.update(alters)
    return rounds


def _altered_by(step: Step) -> tuple[bytes, ...]:
    """The paths that, after the step, lead elsewhere or may no longer be passed."""
    if isinstance(step, Change):
        return (step.path,) if _shuts(step.attributes) else ()
    return (step.target,) if isinstance(step, Link) else paths_of(step)
