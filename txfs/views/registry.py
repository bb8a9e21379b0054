"""The views of a mount: making them, keeping their caches current, and clearing them away."""

import errno
import itertools
import os
from collections import Counter
from collections.abc import Awaitable, Callable, Collection, Hashable, Iterable, Iterator
from contextlib import contextmanager, suppress
from subprocess import DEVNULL

import trio

from txfs.changes.pacing import Pace
from txfs.errors import TxfsError
from txfs.fs import inodes, keys
from txfs.fs.paths import Paths
from txfs.fs.volume import Volume
from txfs.store.compare import differences
from txfs.store.layout import key_file
from txfs.store.root import Snapshot
from txfs.txn.changes import Changes
from txfs.txn.transaction import State, Transaction
from txfs.txn.versions import Fixed, Reader
from txfs.views.mountpoints import MountPoints
from txfs.views.nodes import FILE_BITS, FILE_MASK, SNAPSHOTS, TRANSACTIONS, Purpose, ViewNumbers
from txfs.views.notify import Kernel, Notifier
from txfs.views.usage import count_down
from txfs.views.view import PassingView, PlainView, SnapshotView, TransactionView, View

_RETIRE_PATIENCE = 1.0
_FORGET_DELAY = 0.05
_AT_ONCE = 4096
_FOLLOW_PATIENCE = 2.0
_MOST_FOLLOWED = 256
_WRITE_BACK_POLL = 0.001


class Views:
    def __init__(self, volume: Volume, nursery: trio.Nursery, kernel: Kernel) -> None:
        self._volume = volume
        self._nursery = nursery
        self.notifier = Notifier(kernel)
        self.plain = PlainView(volume)
        self.path, self.device = "", b""
        self.mount_points = MountPoints(volume)
        self._by_number: dict[int, View] = {0: self.plain}
        self._by_subject: dict[Hashable, PassingView] = {}
        self._retired: list[tuple[PassingView, list[tuple[int, bytes]]]] = []
        self._numbers = ViewNumbers()
        self._write_backs: Counter[int] = Counter()
        self.on_end: Callable[[Transaction], None] = lambda _: None
        """Told when a transaction is doomed, aborted, or committed and visible to all."""
        volume.manager.on_doom = self._doomed

    def attach(self, path: str, device: bytes) -> None:
        """The filesystem has been mounted."""
        self.path, self.device = path, device
        self.mount_points.attach(device)

    def start_soon(self, task: Callable[..., Awaitable[object]], *arguments: object) -> None:
        self._nursery.start_soon(task, *arguments)

    def locate(self, node: int) -> tuple[View, int]:
        view = self._by_number.get(node >> FILE_BITS)
        if view is None or view.ended:
            raise TxfsError(errno.ESTALE)
        return view, node & FILE_MASK

    def transaction_of(self, node: int) -> Transaction | None:
        view = self._by_number.get(node >> FILE_BITS)
        return view.tx if view else None

    def forget(self, node: int, count: int) -> None:
        if view := self._by_number.get(node >> FILE_BITS):
            view.forget(node & FILE_MASK, count)
            self._drop_if_done(view)

    def _drop_if_done(self, view: View) -> None:
        if view.ended and not view.held and self._by_number.get(view.number) is view:
            del self._by_number[view.number]

    def is_open(self, file: int) -> bool:
        """Whether a program could see the file change: it has it open outside a read-only view."""
        return self.plain.usage.is_open(file) or any(
            view.tx and not view.tx.kept and view.usage.is_open(file)
            for view in self._by_subject.values()
        )

    def moves_directories(self, tx: Transaction) -> bool:
        """Whether it may have moved a directory that the kernel knows outside."""
        view = self._by_subject.get(tx)
        known = filter(self.plain.held.__contains__, view.moved if view else ())
        return any(_is_directory(self._volume.latest, file) for file in known)

    def kernel_inodes(self) -> int:
        return sum(len(view.held) for view in self._by_number.values())

    def of(self, subject: Transaction | Snapshot) -> PassingView:
        """A view is made when it is first looked up."""
        if subject not in self._by_subject:
            view: PassingView
            if isinstance(subject, Transaction):
                purpose = Purpose.READING if subject.options.read_only else Purpose.WRITING
                number = self._numbers.take(purpose, self._by_number)
                view = TransactionView(number, self._volume, subject)
            else:
                reader = Fixed(self._volume.store.snapshot_tree(subject))
                number = self._numbers.take(Purpose.SNAPSHOT, self._by_number)
                view = SnapshotView(number, reader)
            self._by_number[number] = self._by_subject[subject] = view
        return self._by_subject[subject]

    # Pages

    @contextmanager
    def writing_back(self, node: int) -> Iterator[None]:
        self._write_backs[node] += 1
        try:
            yield
        finally:
            count_down(self._write_backs, [node])

    async def drop_pages(self, view: View, files: Collection[int]) -> None:
        """What has been stored in them through mappings is written back first."""
        await self.notifier.pages(list(files), view.base)
        if self.notifier.kernel.awaits_write_backs:
            return
        if nodes := [view.base | file for file in view.usage.mappable & files]:
            # A page that was stored to again meanwhile is sent when its first write-back is done.
            for _ in range(2):
                await self.notifier.kernel.drained()
                while any(node in self._write_backs for node in nodes):
                    await trio.sleep(_WRITE_BACK_POLL)

    def write_back(self, view: View, files: Collection[int]) -> trio.Event:
        """Starts `drop_pages`, for a request that has to heed signals while it waits for that."""
        done = trio.Event()

        async def drop() -> None:
            await self.drop_pages(view, files)
            done.set()

        self._nursery.start_soon(drop)
        return done

    def flush(self, tx: Transaction) -> trio.Event | None:
        """Starts to write back the view's mapped pages, if it can have any."""
        view = self._by_subject.get(tx)
        if not view or not view.usage.mappable:
            return None
        return self.write_back(view, list(view.usage.mappable))

    # Changes that the kernel has not seen, and endings

    def _doomed(self, tx: Transaction) -> None:
        """Calls must fail from now on, even those that the kernel could answer itself."""
        self.on_end(tx)
        if view := self._by_subject.get(tx):
            files = list(view.held)
            # Before the answer that tells of the doom, unless there are too many.
            self.notifier.attributes_now(view.base | file for file in files[-_AT_ONCE:])
            self._nursery.start_soon(self.notifier.attributes, files[:-_AT_ONCE], view.base)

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
        await self.drop_pages(view, used)
        await self.notifier.lengthen(await _new_ends(view, tx, before, used))
        await self.notifier.entries([entry for entry in entries if entry[0] != locked])
        if locked and (later := [entry for entry in entries if entry[0] == locked]):
            gate = view.close_gate(locked & FILE_MASK)
            self.notifier.attributes_now([locked])
            self._nursery.start_soon(self._drop_entries_behind_gate, view, later, gate)
        if not locked:
            await self.follow(view, tx.unlocked(), moved)

    async def follow(self, view: View, reader: Reader, moved: Iterable[int]) -> None:
        """Shows the kernel where directories have gone whose old entries it has dropped.

        A process that is inside one would otherwise get the old path from `getcwd`. The kernel
        moves its entry when anyone looks the new path up, which must not be the daemon itself.
        """
        root, paths = os.fsencode(self.path), Paths(reader)
        if view.tx:
            if os.geteuid() not in (0, view.tx.locker.uid):
                return
            root += b"/.txfs/tx/" + view.tx.name
        found = []
        for directory in itertools.islice(filter(view.held.__contains__, moved), _MOST_FOLLOWED):
            with suppress(TxfsError):
                found += [root + b"/" + path for path in paths.of(directory)]
        if not found:
            return
        done = trio.Event()

        async def look() -> None:
            with suppress(OSError):
                await trio.run_process(
                    ["stat", "--", *found], check=False, cwd="/", stdout=DEVNULL, stderr=DEVNULL
                )
            done.set()

        self._nursery.start_soon(look)
        # A waiting operation can hold a directory on the way.
        with trio.move_on_after(_FOLLOW_PATIENCE):
            await done.wait()

    async def _drop_entries_behind_gate(
        self, view: View, entries: list[tuple[int, bytes]], gate: trio.Event
    ) -> None:
        await self.notifier.entries(entries)
        view.open_gate(entries[0][0] & FILE_MASK, gate)

    async def retire(self, subject: Transaction | Snapshot, unlinked: bool = False) -> None:
        """Ends a view. From the return on, any use of it gives ESTALE.

        `unlinked` means that the kernel is removing the view's entry itself, and holds its lock.
        """
        if isinstance(subject, Transaction):
            self.on_end(subject)
        view = self._by_subject.pop(subject, None)
        if not view:
            return
        view.end()
        self._numbers.end(view.number)
        directory = TRANSACTIONS if isinstance(subject, Transaction) else SNAPSHOTS
        await self.notifier.attributes(list(view.held), view.base)
        root = [] if unlinked else [(directory, subject.name)]
        if root and not (isinstance(subject, Transaction) and subject.anonymous):
            # A namesake must not lose its new entry to this. But an rmdir that is stuck in the
            # kernel can hold the directory, and a commit must not wait for that.
            gone = trio.Event()
            self._nursery.start_soon(self._drop_root, root, gone)
            with trio.move_on_after(_RETIRE_PATIENCE):
                await gone.wait()
            root = []
        if not self._retired:
            self._nursery.start_soon(self._evict)
        self._retired.append((view, root))

    async def _drop_root(self, root: list[tuple[int, bytes]], gone: trio.Event) -> None:
        await self.notifier.entries(root)
        gone.set()

    async def _evict(self) -> None:
        """The kernel would keep the entries of ended views until memory runs short."""
        await trio.sleep(_FORGET_DELAY)
        retired, self._retired = self._retired, []
        open_now = self._volume.manager.transactions
        await self.notifier.entries(
            [entry for _, root in retired for entry in root if entry[1] not in open_now]
        )
        # That spared whatever was in use.
        await trio.sleep(_FORGET_DELAY)
        await self.notifier.entries(itertools.chain(*(view.entries() for view, _ in retired)))
        for view, _ in retired:
            self._drop_if_done(view)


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
