"""Makes the tree, or one path in it, what it was in a snapshot, within one transaction.

Each file of the snapshot is made from a present one if possible: from itself, wherever it has been
moved to, or from the newer file that has its name. Only the pages that differ are then written.
A copy is made instead if that would change the file under someone's hands:

- it has names outside the restored path, which keep the present file;
- it is open or mapped, and its contents or its owner differ;
- it is a program, which someone could start before the commit, and its contents differ.

A first pass gives every name of the snapshot its file. Only a second pass removes the other names,
so that the first can still find files under them.
"""

import errno
import secrets
import stat
from collections.abc import Callable
from functools import partial

from txfs.changes.pacing import Name, Pace, entries_after, names_after
from txfs.changes.rewriting import Rewriter
from txfs.errors import TxfsError
from txfs.fs import contents, directories, inodes, keys, namespace, paths
from txfs.fs.access import SYSTEM
from txfs.fs.bypath import Perform
from txfs.fs.directories import Entry
from txfs.fs.inodes import Inode
from txfs.store.btree import Tree
from txfs.text import show
from txfs.txn.atoms import EVERYTHING, LINKS, READ
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Fixed

_PROGRAM_MARKS = (b"\x7fELF", b"#!")


class Restorer:
    """Here `old` is the number of a file in the snapshot, and `file` of one in the transaction."""

    def __init__(self, perform: Perform, snapshot: Tree, is_open: Callable[[int], bool]) -> None:
        self._perform = perform
        self._source = Fixed(snapshot)
        self._is_open = is_open
        self._pace = Pace()
        self._tops: list[Name] = []
        """The restored path, then the name under which its present file is set aside, if it is."""
        self._directories: list[tuple[int, int]] = []
        self._restored: dict[int, int] = {}
        """For files with several names: the one that stands for each file of the snapshot."""
        self._considered: set[int] = set()
        """Newer files with several names. Each can stand for only one of the snapshot."""

    async def restore(self, path: bytes) -> None:
        top = paths.resolve(self._source, SYSTEM, path, follow=False)
        if top.file is None:
            raise TxfsError(
                errno.ENOENT,
                f"the snapshot does not hold {show(path)}; .txfs/snapshots shows what each holds",
            )
        if top.file == keys.ROOT:
            self._directories.append((keys.ROOT, keys.ROOT))
        else:
            self._tops.append((await self._parent(top.directory), top.name))
            await self._restore_name(top.file, self._tops[0])
        for old, directory in self._directories:  # The list grows meanwhile.
            await self._perform(partial(_lock_whole, directory))
            for entry in directories.entries(self._source, old):
                await self._restore_name(entry.file, (directory, entry.name))
        for old, directory in self._directories:
            await self._remove_newer_names(old, directory)
            await self._rewriter(old, directory).rewrite()
        for name in self._tops[1:]:
            if aside := await self._perform(partial(_lookup, name)):
                await self._remove(name[0], aside)

    def _rewriter(self, old: int, file: int) -> Rewriter:
        return Rewriter(self._perform, self._pace, self._source, old, file)

    async def _parent(self, old: int) -> int:
        """The directory that is now where `old` was. Missing ones on the way are made again."""
        chain, directory = [], keys.ROOT
        while old != keys.ROOT:
            above, name = next(directories.names_of(self._source, old))
            chain.append((name, old))
            old = above
        for name, old in reversed(chain):
            entry = await self._perform(partial(_lookup, (directory, name)))
            if entry and not stat.S_ISDIR(entry.type):
                path = show(next(paths.Paths(self._source).of(old)))
                raise TxfsError(
                    errno.ENOTDIR, f"{path} is no longer a directory; move it away, or restore it"
                )
            directory = entry.file if entry else await self._create(old, (directory, name))
            if not entry:
                await self._rewriter(old, directory).rewrite()
            await self._pace.step()
        return directory

    # The first pass

    async def _restore_name(self, old: int, name: Name) -> None:
        await self._pace.step()
        inode = inodes.peek(self._source, old)
        entry = await self._perform(partial(_lookup, name))
        if inode.is_directory:
            file = entry.file if entry and stat.S_ISDIR(entry.type) else None
        else:
            file = self._restored.get(old) or await self._reuse(old, inode, entry)
        if entry and entry.file != file:
            await self._vacate(name, entry)
        if file is None:
            file = await self._create(old, name)
            if not inode.is_directory:
                await self._rewriter(old, file).rewrite()
        elif not entry or entry.file != file:
            await self._perform(lambda tx: namespace.link(tx, SYSTEM, file, *name))
        if inode.is_directory:
            self._directories.append((old, file))
        elif inode.links > 1:
            self._restored[old] = file

    async def _reuse(self, old: int, inode: Inode, entry: Entry | None) -> int | None:
        """Makes a present file what `old` was, if one can be used. `entry` has its name now."""
        if await self._make_from(old, old, inode, entry):
            return old
        if entry and not self._was_named(entry.file) and entry.file not in self._considered:
            return entry.file if await self._make_from(entry.file, old, inode, entry) else None
        return None

    async def _make_from(self, file: int, old: int, inode: Inode, entry: Entry | None) -> bool:
        now = await self._perform(partial(_lock_whole, file))
        rewriter = self._rewriter(old, file)
        if not now or not now.links or not await rewriter.is_same_kind():
            return False
        in_place = entry is not None and entry.file == file
        if now.links > 1 and file != old:
            self._considered.add(file)
        if (now.links > 1 or not in_place) and await self._has_names_outside(file):
            untouched = in_place and file == old and not await rewriter.attributes_differ()
            return untouched and not await rewriter.contents_differ()
        if not in_place and now.links + inode.links > inodes.MAX_LINKS:
            return False  # Until the second pass it would have both sets of names.
        if self._is_open(file) and now.uid != inode.uid:
            return False  # The present owner's handle would be a way into another user's file.
        if await rewriter.contents_differ() and (
            self._is_open(file) or await self._perform(partial(is_program, file))
        ):
            return False
        await rewriter.rewrite()
        return True

    def _was_named(self, file: int) -> bool:
        inode = inodes.find(self._source, file)
        return bool(inode and inode.links)

    async def _has_names_outside(self, file: int) -> bool:
        if not self._tops:
            return False
        last = None
        while names := await self._perform(partial(names_after, file=file, last=last)):
            for last in names:
                if not await self._is_inside(last):
                    return True
        return False

    async def _is_inside(self, name: Name) -> bool:
        while name not in self._tops:
            if name[0] == keys.ROOT:
                return False
            name = await self._perform(partial(_name_of, name[0]))
            await self._pace.step()
        return True

    async def _vacate(self, name: Name, entry: Entry) -> None:
        """What may be needed under another name is only set aside, until the second pass."""
        if not stat.S_ISDIR(entry.type) and not self._was_named(entry.file):
            await self._remove(name[0], entry)
            return
        aside = name[0], b".txfs-replaced-" + secrets.token_hex(16).encode()
        await self._perform(lambda tx: namespace.rename(tx, SYSTEM, name, aside))
        if name in self._tops:
            self._tops.append(aside)

    async def _create(self, old: int, name: Name) -> int:
        inode = inodes.peek(self._source, old)
        target = directories.link_target(self._source, old) if stat.S_ISLNK(inode.mode) else b""
        file, _ = await self._perform(
            lambda tx: namespace.create(tx, SYSTEM, *name, inode.mode, inode.rdev, target)
        )
        return file

    # The second pass

    async def _remove_newer_names(self, old: int, directory: int) -> None:
        last = None
        while entries := await self._perform(
            partial(entries_after, directory=directory, last=last)
        ):
            for last in entries:
                if not directories.lookup(self._source, old, last.name):
                    await self._remove(directory, last)
                await self._pace.step()

    async def _remove(self, directory: int, entry: Entry) -> None:
        """With all that is below it. The stack notes how far each directory has been emptied."""
        stack: list[tuple[int, Entry, Entry | None]] = [(directory, entry, None)]
        while stack:
            parent, one, last = stack.pop()
            listing = partial(entries_after, directory=one.file, last=last)
            if stat.S_ISDIR(one.type) and (below := await self._perform(listing)):
                stack.append((parent, one, below[-1]))
                stack += [(one.file, child, None) for child in below]
            else:
                await self._perform(partial(_unlink, parent, one))
            await self._pace.step()


def _lock_whole(file: int, tx: Transaction) -> Inode | None:
    """One lock in the place of many, since a restore takes it on every file that it looks at."""
    tx.lock(file, EVERYTHING, READ)
    return inodes.find(tx, file)


def _lookup(name: Name, tx: Transaction) -> Entry | None:
    return directories.lookup(tx, *name)


def _name_of(directory: int, tx: Transaction) -> Name:
    tx.lock(directory, LINKS, READ)
    return next(directories.names_of(tx, directory))


def _unlink(directory: int, entry: Entry, tx: Transaction) -> None:
    namespace.remove(tx, SYSTEM, directory, entry.name, stat.S_ISDIR(entry.type))


def is_program(file: int, tx: Transaction) -> bool:
    try:
        is_regular = stat.S_ISREG(inodes.peek(tx, file).mode)
        return is_regular and contents.read(tx, file, 0, 4).startswith(_PROGRAM_MARKS)
    except TxfsError as error:
        if error.errno != errno.EIO:
            raise
        return False  # Nobody can start what cannot be read.
