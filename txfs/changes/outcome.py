"""What a merge or a revert is about to do to a tree, and doing it.

Names are set directly, in any order, so that swaps and chains of moves need no temporary names.
Whoever fills an `Outcome` sees to it that the result is a tree.
"""

import stat
from functools import partial
from typing import NamedTuple

from txfs.changes.pacing import Name
from txfs.changes.rewriting import Rewriter
from txfs.changes.sides import NOTHING, Side
from txfs.fs import directories, inodes, keys, namespace
from txfs.fs.bypath import Perform
from txfs.fs.inodes import Inode
from txfs.txn.atoms import EVERYTHING, WRITE
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Fixed


class Model(NamedTuple):
    """A file of another tree, to be copied."""

    source: Fixed
    file: int

    @property
    def inode(self) -> Inode:
        return inodes.peek(self.source, self.file)


class Outcome:
    """Files that are yet to be made have negative numbers."""

    def __init__(self, tree: Side) -> None:
        self.tree = tree
        self.names: dict[Name, int] = {}
        self.models: dict[int, Model] = {}
        """For the files to make, and for those to rewrite in place."""
        self.redated: dict[int, Model] = {}
        """Files that get only the modification time of their model."""
        self.made: dict[int, int] = {}
        """After `apply`: the real number for each negative one."""
        self._arrivals: dict[int, set[Name]] = {}
        self._rooted = {keys.ROOT}

    # Planning

    async def bind(self, name: Name, file: int) -> None:
        """A directory thereby loses the name that it has now."""
        if await self.tree.is_directory(file):
            self.names.setdefault((await self.tree.names(file))[0], NOTHING)
        self._arrivals.get(self.names.get(name, NOTHING), set()).discard(name)
        self.names[name] = file
        if file:
            self._arrivals.setdefault(file, set()).add(name)
        self._rooted = {keys.ROOT}

    def copy(self, model: Model, file: int) -> None:
        self.models[file] = model

    def redate(self, model: Model, file: int) -> None:
        self.redated[file] = model

    async def replace(self, file: int, substitute: int, names: list[Name]) -> None:
        """A new file takes these names, and the model, of one that was to be rewritten."""
        self.models[substitute] = self.models.pop(file)
        for name in names:
            await self.bind(name, substitute)

    async def final_names(self, file: int) -> list[Name]:
        staying = [name for name in await self.tree.names(file) if name not in self.names]
        return staying + sorted(self._arrivals.get(file, ()))

    async def dead_end(self, directory: int) -> int | None:
        """Where the way up stops, at a directory without a name or in a loop. None at the root."""
        trail = set()
        while directory not in self._rooted:
            names = await self.final_names(directory)
            if directory in trail or not names:
                return directory
            trail.add(directory)
            directory = names[0][0]
            await self.tree.pace.step()
        self._rooted |= trail
        return None

    async def survives(self, file: int) -> bool:
        ends = [await self.dead_end(name[0]) for name in await self.final_names(file)]
        return file == keys.ROOT or None in ends

    async def complete(self) -> list[Name]:
        """Empties the directories that are removed, and returns the names that this takes.

        It also forgets the names that stay as they are.
        """
        pending, unchanged, swept = list(self.names), [], []
        while pending:
            file = await self.tree.lookup(name := pending.pop())
            if file == self.names[name]:
                unchanged.append(name)
            elif await self.tree.is_directory(file) and not self._arrivals.get(file):
                async for entries in self.tree.entries(file):
                    below = {(file, entry.name) for entry in entries}
                    pending += (more := [one for one in below if one not in self.names])
                    self.names.update(dict.fromkeys(more, NOTHING))
                    swept += more
            await self.tree.pace.step()
        for name in unchanged:
            self._arrivals.get(self.names.pop(name), set()).discard(name)
            await self.tree.pace.step()
        return swept

    # Carrying it out

    async def apply(self, perform: Perform, recent_from: int | None, uid: int) -> None:
        """Modification times from `recent_from` on move to the commit. With None, all do."""
        pace, left = self.tree.pace, []
        for file, model in self.models.items():
            if file < 0:
                self.made[file] = await perform(partial(_create, model))
            await pace.step()
        for name in self.names:
            left.append(await perform(partial(self._set, name, NOTHING)))
            await pace.step()
        for name, file in self.names.items():
            if file:
                await perform(partial(self._set, name, file))
            await pace.step()
        for file in filter(None, left):
            await perform(partial(_lock_if_deleted, file))
            await pace.step()
        for file, model in self.models.items():
            number = self.made.get(file, file)
            rewriter = Rewriter(perform, pace, model.source, model.file, number)
            is_modified = file < 0 or await rewriter.contents_differ()
            await rewriter.rewrite(with_times=False)
            if is_modified:
                await perform(partial(_date, number, model.inode, recent_from, uid))
            await pace.step()
        for file, model in self.redated.items():
            await perform(partial(_date, file, model.inode, None, uid))
            await pace.step()

    def _set(self, name: Name, file: int, tx: Transaction) -> int:
        directory = self.made.get(name[0], name[0])
        return namespace.rebind(tx, directory, name[1], self.made.get(file, file))


def _create(model: Model, tx: Transaction) -> int:
    inode = model.inode
    is_link = stat.S_ISLNK(inode.mode)
    target = directories.link_target(model.source, model.file) if is_link else b""
    return namespace.create_like(tx, inode, target)


def _lock_if_deleted(file: int, tx: Transaction) -> None:
    """That keeps its old version for the transactions that come before this one."""
    if not inodes.peek(tx, file).links:
        tx.lock(file, EVERYTHING, WRITE)


def _date(file: int, model: Inode, recent_from: int | None, uid: int, tx: Transaction) -> None:
    """As if the transaction had made the change at that time (see `times`).

    Only a file's owner can give it a time other than the present.
    """
    was_set = recent_from is not None and not recent_from <= model.mtime <= model.ctime
    delta = inodes.edit(tx, file)
    delta.mtime, delta.mtime_was_set = model.mtime, True
    delta.mtime_is_recent = not (was_set and uid in (0, model.uid))
    inodes.save(tx, file, delta)
