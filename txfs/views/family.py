"""The views of one writable tree: its plain view, and those of its transactions and snapshots."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial

import trio

from txfs.changes.pacing import Pace
from txfs.fs import inodes, keys
from txfs.fs.volume import Volume
from txfs.store.compare import differences
from txfs.store.layout import key_file
from txfs.store.root import Snapshot
from txfs.txn.changes import Changes
from txfs.txn.transaction import State, Transaction
from txfs.txn.versions import Fixed, Reader
from txfs.views.mountpoints import MountPoints
from txfs.views.nodes import FILE_MASK, SNAPSHOTS, TRANSACTIONS, Purpose
from txfs.views.registry import Registry
from txfs.views.view import PassingView, PlainView, SnapshotView, TransactionView, View

_AT_ONCE = 4096


class Family:
    plain_type = PlainView

    def __init__(self, volume: Volume, registry: Registry, way: tuple[bytes, ...]) -> None:
        """`way` leads from the mount's root to this tree's. It is empty for the mount's own."""
        self._volume = volume
        self.registry = registry
        self.notifier = registry.notifier
        purpose = Purpose.BRANCH if way else Purpose.MOUNT
        self.plain = registry.add(purpose, lambda number: self.plain_type(number, volume, way))
        self.mount_points = MountPoints(volume, registry.mounts, way)
        self._by_subject: dict[Transaction | Snapshot, PassingView] = {}
        self.on_end: Callable[[Transaction], None] = lambda _: None
        """Told when a transaction is doomed, aborted, or committed and visible to all."""
        volume.manager.on_doom = self._doomed

    def is_open(self, file: int) -> bool:
        """Whether a program could see the file change: it has it open outside a read-only view."""
        return self.plain.usage.is_open(file) or any(
            view.tx and not view.tx.kept and view.usage.is_open(file)
            for view in self._by_subject.values()
        )

    def moves_directories(self, tx: Transaction) -> bool:
        """Whether it may have moved a directory that the kernel knows outside."""
        if not (view := self._by_subject.get(tx)) or not view.moved:
            return False
        known = filter(self.plain.held.__contains__, view.moved)
        return any(_is_directory(self._volume.latest, file) for file in known)

    def of(self, subject: Transaction | Snapshot) -> PassingView:
        """A view is made when it is first looked up."""
        if subject not in self._by_subject:
            make: Callable[[int], PassingView]
            if isinstance(subject, Transaction):
                purpose = Purpose.READING if subject.options.read_only else Purpose.WRITING
                make = partial(TransactionView, self.plain, self._volume, subject)
            else:
                reader = Fixed(self._volume.store.snapshot_tree(subject))
                purpose, make = Purpose.SNAPSHOT, partial(SnapshotView, self.plain, reader)
            self._by_subject[subject] = self.registry.add(purpose, make)
        return self._by_subject[subject]

    def paused(self, tx: Transaction) -> AbstractContextManager[None]:
        view = self.of(tx)
        assert isinstance(view, TransactionView)
        return view.paused()

    async def resumed(self, tx: Transaction) -> None:
        if isinstance(view := self._by_subject.get(tx), TransactionView):
            await view.resumed()

    def last_program_start(self, tx: Transaction) -> int:
        view = self._by_subject.get(tx)
        return view.last_program_start if view else 0

    def flush(self, tx: Transaction | None) -> trio.Event | None:
        """Starts to write back the mapped pages of its view, or else of the plain one, if any."""
        view = self._by_subject.get(tx) if tx else self.plain
        if not view or not view.usage.mappable:
            return None
        return self.registry.write_back(view, list(view.usage.mappable))

    # Changes that the kernel has not seen, and endings

    def _doomed(self, tx: Transaction) -> None:
        """Calls must fail from now on, even those that the kernel could answer itself."""
        self.on_end(tx)
        if view := self._by_subject.get(tx):
            files = list(view.held)
            # Before the answer that tells of the doom, unless there are too many.
            self.notifier.attributes_now(view.base | file for file in files[-_AT_ONCE:])
            self.registry.start_soon(self.notifier.attributes, files[:-_AT_ONCE], view.base)

    async def refresh(self, tx: Transaction, before: Changes, locked: int | None) -> None:
        """Drops what the kernel knew of the changes that a command has made since `before`.

        `locked` is a node whose lock the kernel holds until the command is answered.
        """
        view = self._by_subject.get(tx)
        if not view:
            return
        files, entries, moved, pace = set(), [], set(), Pace()
        with tx.workspace.frozen() as after:
            for key, _, _ in differences(before.tree, after.tree):
                if (file := key_file(key)) in view.held:
                    files.add(file)
                    if keys.kind_of(key) == keys.ENTRY:
                        entries.append((view.base | file, keys.entry_name(key)))
                    elif keys.kind_of(key) == keys.BACKLINK and _is_directory(tx.unlocked(), file):
                        moved.add(file)
                await pace.step()
        view.usage.note_changed(files)
        await self.notifier.attributes(list(files), view.base)
        used = view.usage.with_pages(files)
        await self.registry.drop_pages(view, used)
        await self.notifier.lengthen(await _new_ends(view, tx, before, used))
        await self.notifier.entries([entry for entry in entries if entry[0] != locked])
        if locked and (later := [entry for entry in entries if entry[0] == locked]):
            gate = view.close_gate(locked & FILE_MASK)
            self.notifier.attributes_now([locked])
            self.registry.start_soon(self._drop_entries_behind_gate, view, later, gate)
        if not locked:
            await self.registry.follow(view, tx.unlocked(), moved)

    async def _drop_entries_behind_gate(
        self, view: View, entries: list[tuple[int, bytes]], gate: trio.Event
    ) -> None:
        await self.notifier.entries(entries)
        view.open_gate(entries[0][0] & FILE_MASK, gate)

    async def retire(self, subject: Transaction | Snapshot, unlinked: bool = False) -> None:
        """`unlinked` means that the kernel is removing the view's entry itself."""
        if isinstance(subject, Transaction):
            self.on_end(subject)
        if view := self._by_subject.pop(subject, None):
            directory = self.plain.base | (TRANSACTIONS if view.tx else SNAPSHOTS)
            entry = None if unlinked else (directory, subject.name)
            await self.registry.retire(view, entry, not (view.tx and view.tx.anonymous))

    async def end(self, entry: tuple[int, bytes] | None) -> None:
        """The branch has been deleted. `entry` is that of its root, as for `Registry.retire`."""
        await self.registry.retire(self.plain, entry, reusable=True)
        for subject in list(self._by_subject):
            await self.retire(subject, unlinked=True)


def _is_directory(reader: Reader, file: int) -> bool:
    inode = inodes.find(reader, file)
    return bool(inode and inode.is_directory)


async def _new_ends(
    view: View, tx: Transaction, before: Changes, files: set[int]
) -> dict[int, tuple[int, bytes]]:
    """A mapping asks for no attributes. It would get SIGBUS beyond the length that it knew."""
    old, new, ends, pace = tx.unlocked(lambda: before), tx.unlocked(), {}, Pace()
    for file in files:
        await pace.step()
        if tx.state is not State.ACTIVE:
            break
        was, now = inodes.find(old, file), inodes.find(new, file)
        if was and now and now.size > was.size:
            ends[view.base | file] = now.size, new.read(file, now.size - 1, 1)
    return ends
