"""Makes a commit atomic to plain readers, whose kernel caches are warm.

Dropping the caches after the install would let a reader see one file new and then another old. So:

1. Everything that the commit changes is *recalled*: it is served with zero time-outs, and the
   attributes and entries that the kernel has are dropped. Each later call now reaches the daemon.
2. The commit is installed.
3. The cached pages are dropped, while the commit is being synced.
4. Requests about the recalled files are answered once both are done. Then caching resumes.

Step 1 needs the kernel's lock on each directory that loses a name. Whoever holds one must not be
waiting for this transaction.
"""

import contextlib
import itertools
import stat
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Iterator
from weakref import WeakKeyDictionary

import trio

from txfs.errors import TxfsError
from txfs.fs import inodes, keys
from txfs.fs.inodes import Delta
from txfs.fs.volume import Volume
from txfs.store.btree import Tree
from txfs.txn.locker import Locker, Request
from txfs.txn.operations import internal_error
from txfs.txn.transaction import Transaction
from txfs.views.bounce import Bounces
from txfs.views.family import Family
from txfs.views.fileindex import FileIndex
from txfs.views.inotify.news import ATTRIBUTES, MODIFIED, Name, Named, News
from txfs.views.pagedrop import PageDrop
from txfs.views.usage import count_down
from txfs.views.view import PlainView, View

_INSTANTIATION_TRIES = 100
_SLICE = 128
_STALL = 0.5
_SETTLE_PATIENCE = 0.25


class _Effects:
    """What a commit does to the files that exist outside it."""

    def __init__(self) -> None:
        self.rewritten: set[int] = set()
        """Files whose contents may change."""
        self.shortened: set[int] = set()
        """Those of them that may become shorter."""
        self.access: list[int] = []
        """Files whose permissions may."""
        self.entries: list[Name] = []
        """Names that the kernel may have, and that will no longer be right."""
        self.directories: list[int] = []
        """The directories among the files of those names."""
        self.news = News()

    def note(self, file: int, delta: Delta) -> None:
        if delta.mtime is not None:
            self.rewritten.add(file)
        access = delta.access or delta.acl is not None or delta.default_acl is not None
        if access:
            self.access.append(file)
        how = ATTRIBUTES if access or delta.mtime is None or delta.atime is not None else 0
        if delta.links != 0:
            self.news.file_changed(file, how | (0 if delta.mtime is None else MODIFIED))


def _may_shorten(tree: Tree, file: int, delta: Delta) -> bool:
    if delta.size is None:
        return delta.added is not None
    inode = inodes.stored(tree, file)
    return inode is not None and (delta.size < inode.size or delta.added is not None)


class Recall:
    def __init__(self, volume: Volume, views: Family, announce: Callable[[News], None]) -> None:
        self._announce = announce
        self._volume = volume
        self._views = views
        self._notifier = views.notifier
        self._view: PlainView = views.plain
        self.bounced = Bounces(volume, views)
        self._unsynced: FileIndex[int] = FileIndex()
        """The numbers of the commits that are installed, but not yet durable."""
        self.senders: WeakKeyDictionary[Request, int] = WeakKeyDictionary()
        """The threads behind the plain operations that wait."""
        self._wanted: Counter[int] = Counter()
        """Directories whose kernel lock a commit needs."""
        self._last_progress: dict[Locker, list[float]] = {}
        """For each commit that is dropping entries: when it last dropped one."""
        self._hidden: FileIndex[PageDrop] = FileIndex()
        """The drops of the commits that changed a file."""
        self.dropping: FileIndex[PageDrop] = FileIndex()
        """The same for files whose own pages are being dropped."""
        self._drops: list[PageDrop] = []
        self.shrunk: dict[int, trio.Event] = {}
        """The overlong files that are being read. The kernel must be told nothing about them."""

    async def commit(self, tx: Transaction, installed: Callable[[], Awaitable[None]]) -> None:
        """Commits a frozen transaction. `installed` runs while the sync is under way."""
        view, store = self._view, self._volume.store
        files = tx.touched - tx.created
        try:
            with view.uncached(files), contextlib.ExitStack() as until_synced:
                await self.settle(files)
                effects = await self._withdraw(tx, files)
                await self._volume.writer.wait_ready()
                while await self.settle(files) and not self._volume.writer.ready:
                    await self._volume.writer.wait_ready()
                before, newest = store.tree, store.number
                with store.space.keeping(before.number):
                    number = await self._volume.manager.install(tx)
                    if number > store.durable:
                        until_synced.enter_context(self._unsynced.holding(files, number))
                    view.usage.overlong.update(view.held.keys() & effects.shortened)
                    await self._drop_pages(files, effects.rewritten, before, newest)
                # A later answer renews the attributes, but not an ACL that was read in between.
                if effects.access or tx.bumped:
                    await self.drop_attributes([*effects.access, *tx.bumped])
                await installed()
                await self._volume.writer.sync(number)
            await self._volume.manager.publish(tx)
        except Exception as error:
            failure = error if isinstance(error, TxfsError) else internal_error(error)
            self._volume.manager.thaw(tx, failure)
            raise failure from None
        if effects.directories:
            await self._views.registry.follow(view, self._volume.latest, effects.directories)
        self._announce(effects.news)

    async def settle(self, files: set[int]) -> bool:
        """Lets the kernel learn what earlier commits did. Returns False if it takes too long.

        A short answer to a read is how it learns that a file has shrunk. It ignores that if it is
        told anything else about the file meanwhile, and gives the reader zeros up to the old end.
        """
        while self._drops or self.shrunk:
            dropping = (drop.done for drop in self._drops if not drop.files.isdisjoint(files))
            shrunk = (self.shrunk[file] for file in self.shrunk.keys() & files)
            if (event := next(itertools.chain(dropping, shrunk), None)) is None:
                break
            with trio.move_on_after(_SETTLE_PATIENCE):
                await event.wait()
            if not event.is_set():
                return False
        return True

    def expect_read(self, file: int, was_opened: bool = False) -> None:
        """An overlong file is open for reading, so `settle` waits until its end has been read."""
        self.stop_expecting(file)  # Whoever waits looks again, and finds the new event.
        self.shrunk[file] = event = trio.Event()
        self._views.registry.start_soon(self._expect_in_vain, file, event, was_opened)

    def stop_expecting(self, file: int) -> None:
        if file in self.shrunk:
            self.shrunk.pop(file).set()

    def end_was_read(self, file: int) -> None:
        if file not in self.dropping:  # Else the kernel ignores it, or has been given old bytes.
            self._view.usage.overlong.discard(file)
            self.stop_expecting(file)

    async def _expect_in_vain(self, file: int, event: trio.Event, was_opened: bool) -> None:
        with trio.move_on_after(_SETTLE_PATIENCE):
            await event.wait()
        if self.shrunk.get(file) is event:
            self._view.usage.note_idle(file)
            if was_opened:  # That has asked for its length, and nothing has disturbed it since.
                self._view.usage.overlong.discard(file)
            self.stop_expecting(file)

    async def _withdraw(self, tx: Transaction, files: set[int]) -> "_Effects":
        """Step 1."""
        view, effects = self._view, _Effects()
        for count, file in enumerate(files, 1):
            if delta := inodes.peek_delta(tx, file):
                effects.note(file, delta)
                if _may_shorten(self._volume.store.tree, file, delta):
                    effects.shortened.add(file)
                if delta.mtime is not None and file in view.held:
                    await self._note_names(tx, file, effects)
            if count % _SLICE == 0:
                await trio.lowlevel.checkpoint()
        await self.drop_attributes(files)
        if effects.entries:
            await self._drop_entries(tx.locker, effects.entries)
        return effects

    async def _note_names(self, tx: Transaction, directory: int, effects: "_Effects") -> None:
        """The plain view caches no missing names, so only names that exist now can be stale."""
        changed = tx.changes().tree.scan(*keys.kind_range(directory, keys.ENTRY))
        for count, (key, new) in enumerate(changed, 1):
            name, old = (directory, keys.entry_name(key)), self._volume.store.tree.get(key)
            if (old or b"") != new:
                was = Named(*keys.entry_target(old)) if old else None
                effects.news.name_changed(name, was)
                if was and was.file in self._view.held:
                    effects.entries.append(name)
                    effects.directories += [was.file] * stat.S_ISDIR(was.type)
            if count % _SLICE == 0:
                await trio.lowlevel.checkpoint()

    async def drop_attributes(self, wanted: Iterable[int]) -> None:
        files = list(filter(self._view.held.__contains__, wanted))
        # If the kernel lacks an inode that it was given, then either its FORGET is on the way, or
        # it is about to make the inode from a reply with a long time-out.
        for _ in range(_INSTANTIATION_TRIES if files else 0):
            files = await self._notifier.attributes(files, self._view.base)
            if files:
                await trio.sleep(0.001)
            if not (files := [file for file in files if file in self._view.held]):
                return

    async def _drop_entries(self, locker: Locker, entries: list[tuple[int, bytes]]) -> None:
        clock = trio.lowlevel.current_clock()
        progress = self._last_progress[locker] = [clock.current_time()]

        def timed() -> Iterator[tuple[int, bytes]]:
            for directory, name in entries:
                progress[0] = clock.current_time()
                yield self._view.base | directory, name

        directories = {directory for directory, _ in entries}
        self._wanted.update(directories)
        self._wake_plain_waiters()
        try:
            await self._notifier.entries(timed())
        finally:
            count_down(self._wanted, directories)
            del self._last_progress[locker]

    def is_in_the_way(self, request: Request, held: tuple[int, ...]) -> bool:
        """Whether a plain operation that waits, with the kernel's locks on `held`, stops a commit.

        It can also do so through a third process, such as one that has locked a directory to unlink
        the file. Only the commit's standstill shows that.
        """
        stalled = trio.current_time() - _STALL
        return any(file in self._wanted for file in held) or any(
            self._last_progress[blocker][0] < stalled
            for blocker in request.blockers
            if blocker in self._last_progress
        )

    async def _drop_pages(
        self, files: set[int], rewritten: set[int], before: Tree, newest: int
    ) -> None:
        """Step 3. `newest` is the last commit, to any tree, before the install began."""
        usage, store = self._view.usage, self._volume.store
        usage.note_changed(self._view.held.keys() & rewritten)
        if not (paged := usage.with_pages(rewritten)):
            return
        with contextlib.ExitStack() as until_dropped:
            drop = self._begin_drop(until_dropped, files, paged, before)
            if store.tree.number > newest + 1:
                drop.move_on(paged)
            await self._finish_drop(until_dropped, drop)

    def _begin_drop(
        self, until_dropped: contextlib.ExitStack, files: set[int], paged: set[int], before: Tree
    ) -> PageDrop:
        store = self._volume.store
        drop = PageDrop(self._views, paged, before, store.tree, self._volume.latest)
        for earlier in self._drops:
            for one in earlier, drop:
                one.move_on(earlier.files & paged)
        self._drops.append(drop)
        until_dropped.enter_context(store.space.keeping(store.tree.number))
        until_dropped.callback(self._drops.remove, drop)
        until_dropped.enter_context(self._hidden.holding(files, drop))
        until_dropped.enter_context(self.dropping.holding(paged, drop))
        return drop

    async def _finish_drop(self, until_dropped: contextlib.ExitStack, drop: PageDrop) -> None:
        with until_dropped:
            self._wake_plain_waiters()
            await drop.run()
            usage = self._view.usage
            for file in usage.being_read(drop.files):
                if drop.growth(file) < 0:
                    usage.overlong.add(file)
                if file in usage.overlong:
                    self.expect_read(file)

    def growth_of(self, file: int) -> list[int]:
        """By how much commits have just changed the length of a file that the kernel caches."""
        return [change for drop in self.dropping.get(file) if (change := drop.growth(file))]

    def _wake_plain_waiters(self) -> None:
        for request in self._volume.manager.locks.queue:
            if not request.locker.name:
                request.wake()

    @property
    def has_unsynced(self) -> bool:
        return bool(self._unsynced)

    async def shown(self, view: View, file: int) -> bool:
        """Holds back an answer that shows a commit too early. Returns whether it may be cached."""
        cacheable = view.may_cache(file)
        if not cacheable and view is self._view:
            await self.await_commit(file)
        return cacheable

    async def await_commit(self, file: int, dropped: bool = True) -> None:
        """Step 4. If the sync fails, the commit's fate is unknown, and reading goes on."""
        number = max(self._unsynced.get(file), default=0)
        self._view.usage.note_reading(file)
        for drop in self._hidden.get(file) if dropped else ():
            await drop.wait()
        if number:
            with contextlib.suppress(TxfsError):
                await self._volume.writer.sync(number)
