"""Takes back some of the changes of a transaction or of a branch."""

import errno
from collections.abc import Awaitable, Callable, Sequence
from functools import partial

from txfs.changes.changeset import ChangeSet, Part
from txfs.changes.comparison import Comparison, compared
from txfs.changes.fingerprints import Fingerprint
from txfs.changes.outcome import Model, Outcome
from txfs.changes.pacing import Name, Pace
from txfs.changes.restoring import is_program
from txfs.changes.rewriting import Rewriter
from txfs.changes.selection import Selection
from txfs.changes.sides import NOTHING, Side
from txfs.errors import ConflictError, TxfsError
from txfs.fs import namespace, paths, undoing
from txfs.fs.access import MAY_SEARCH, MAY_WRITE, Caller
from txfs.fs.bypath import Perform
from txfs.fs.volume import Volume
from txfs.store.btree import Tree
from txfs.store.compare import differences
from txfs.text import show
from txfs.txn.changes import Changes
from txfs.txn.transaction import Transaction
from txfs.txn.versions import Fixed, Reader


def _require_known(path: bytes, caller: Caller, *trees: Reader) -> None:
    for reader in trees:
        try:
            if paths.resolve(reader, caller, path.rstrip(b"/"), follow=False).file:
                return
        except TxfsError as error:
            if error.errno != errno.ENOTDIR:
                raise TxfsError(error.errno, f"{show(path)}: {error}") from None
    raise TxfsError(
        errno.ENOENT, f"{show(path)} does not exist, nor did it before; a diff shows what changed"
    )


# In a transaction


async def revert(perform: Perform, caller: Caller, wanted: Sequence[bytes]) -> None:
    """With all that is below these paths. The transaction keeps its locks."""
    selection, undo = Selection(paths=wanted), _Undo(perform, await perform(_writable), caller)
    for path in wanted:
        _require_known(path, caller, undo.old, undo.new)
        await undo.pace.step()
    changes = await undo.read()
    await undo.take_back(await changes.choose(selection, backwards=True))


async def unselected(
    perform: Perform, caller: Caller, selection: Selection
) -> Callable[[], Awaitable[None]] | None:
    """Returns what takes back all that is not selected, if there is anything. That cannot refuse.

    A commit then leaves no trace on what was taken back.
    """
    tx = await perform(lambda tx: tx)
    if selection.is_everything or not tx.touched:
        return None
    undo = _Undo(perform, await perform(_writable), caller)
    changes = await undo.read()
    part = await changes.choose(selection)
    if selection.names_some and not any(part) and (changes.names or changes.touched):
        raise TxfsError(
            errno.ENOENT,
            "--only matches none of the changes, so nothing was committed; "
            "`txfs diff` lists them, and patterns start at the mount's root",
        )
    rest = await changes.rest(part)
    for directory in rest.files & {name[0] for name in part.names}:
        is_itself = await changes.number_in_new(directory) == directory
        if is_itself and undoing.has_changed_only_entries(tx, directory):
            rest.files.remove(directory)
        await undo.pace.step()
    return partial(undo.take_back, rest) if any(rest) else None


def _writable(tx: Transaction) -> Transaction:
    tx.check_writable()
    return tx


class _Undo:
    """It edits the transaction's private copies, so files come back as themselves."""

    def __init__(self, perform: Perform, tx: Transaction, caller: Caller) -> None:
        self._perform, self._tx, self.pace = perform, tx, Pace()
        self._nothing = Changes(Tree(tx.store.nodes))
        self.old, self.new = tx.unlocked(lambda: self._nothing), tx.unlocked()
        self._changes = ChangeSet(self.old, self.new, {}, caller, self.pace)
        self._steps, self._caller = tx.workspace.steps, caller

    async def read(self) -> ChangeSet:
        with self._tx.workspace.frozen() as now:
            changed = differences(self._nothing.tree, now.tree)
            await self._changes.read(key for key, _, _ in changed)
        return self._changes

    async def _step(self, operation: Callable[[Transaction], object]) -> None:
        def alone(tx: Transaction) -> None:
            if tx.workspace.steps != self._steps:
                raise TxfsError(
                    errno.EBUSY,
                    f"a program is changing files in the transaction {show(tx.name)}; "
                    "try again once it has ended",
                )
            operation(tx)
            self._steps = tx.workspace.steps

        await self._perform(alone)
        await self.pace.step()

    async def take_back(self, part: Part) -> None:
        changes = self._changes
        await self._spare_closed_directories(part)

        async def number(file: int) -> int:
            """Of a file that was replaced, either the old or the new one remains."""
            is_old = file in part.files or file in changes.removed
            return file if is_old or not file else await changes.number_in_new(file)

        final: dict[Name, int] = {}
        for directory, last in changes.entries:
            name = changes.twins.original(directory), last
            if name in changes.names:
                file = changes.names[name].was if name in part.names else changes.names[name].now
            else:
                file = await changes.old.lookup(name)
            final.setdefault((directory, last), NOTHING)
            if file:
                final[await number(name[0]), last] = await number(file)
            await self.pace.step()
        moving = [name for name, file in final.items() if file != await changes.new.lookup(name)]
        for name in moving:
            await self._step(partial(_rebind, name, NOTHING))
        for name in moving:
            await self._step(partial(_rebind, name, final[name]))
        for name in final:
            await self._step(partial(undoing.forget_name, directory=name[0], name=name[1]))
        for file in changes.numbers:
            is_reverted = file in part.files or file in changes.removed
            await self._step(partial(undoing.tidy, file=file, as_committed=is_reverted))

    async def _spare_closed_directories(self, part: Part) -> None:
        """A replaced directory does not come back for names that the user could not put in it."""
        changes = self._changes
        for name, (_, now) in changes.names.items():
            directory = name[0]
            if now and name not in part.names and directory in part.files:
                old = await changes.old.inode(directory)
                is_open = old.uid == self._caller.uid or self._caller.may(
                    old, MAY_WRITE | MAY_SEARCH
                )
                if not is_open and await changes.number_in_new(directory) != directory:
                    part.files.remove(directory)
            await self.pace.step()


def _rebind(name: Name, file: int, tx: Transaction) -> None:
    namespace.rebind(tx, *name, file)


# In a branch


async def revert_in_branch(
    perform: Perform,
    branch: Volume,
    caller: Caller,
    is_open: Callable[[int], bool],
    wanted: Sequence[bytes],
) -> None:
    """Makes these paths what they were in the base, or when they were last merged."""
    selection, mount = Selection(paths=wanted), Fixed(branch.mount.store.tree)
    async with compared(branch, caller, mount) as both:
        for path in wanted:
            _require_known(path, caller, both.ancestor.reader, both.source)
            await both.pace.step()
        part = await both.changes.choose(selection, backwards=True)
        outcome = await _BranchUndo(perform, both, mount, is_open).plan(part)
        await outcome.apply(perform, None, caller.uid)


class _BranchUndo:
    def __init__(
        self, perform: Perform, both: Comparison, mount: Fixed, is_open: Callable[[int], bool]
    ) -> None:
        self._perform, self._both, self._mount, self._is_open = perform, both, mount, is_open
        self._changes = both.changes
        self._outcome = Outcome(Side(perform, both.pace))

    async def _target(self, file: int) -> int:
        number = await self._changes.number_in_new(file) if file else NOTHING
        if number:
            await self._require_as_read(number)
        return number or -file

    async def _require_as_read(self, number: int) -> None:
        """The comparison took no locks. From here on the transaction holds them."""
        sides = self._changes.new, self._outcome.tree
        if len({tuple(await side.names(number)) for side in sides}) > 1:
            raise _overtaken()

    async def plan(self, part: Part) -> Outcome:
        changes, outcome = self._changes, self._outcome
        for name in part.names:
            was, now = changes.names[name]
            spot, target = (await self._target(name[0]), name[1]), await self._target(was)
            if await outcome.tree.lookup(spot) != await self._target(now):
                raise _overtaken()
            await outcome.bind(spot, target)
            if target < 0 and target not in outcome.models:
                outcome.copy(await self._model(was), target)
        for file in part.files:
            if await self._both.three.is_edited(file):
                await self._rewrite(file, await self._target(file))
        for (directory, _), file in outcome.names.items():
            if file and await outcome.dead_end(directory) is not None:
                raise _overtaken()
        if await outcome.complete():
            raise _overtaken()
        return outcome

    async def _rewrite(self, file: int, target: int) -> None:
        model, outcome = await self._model(file), self._outcome
        outcome.copy(model, target)
        rewriter = Rewriter(self._perform, self._both.pace, model.source, model.file, target)
        is_in_use = self._is_open(target) or await self._perform(partial(is_program, target))
        if not await rewriter.is_same_kind() or (is_in_use and await rewriter.contents_differ()):
            await outcome.replace(target, -file, await outcome.final_names(target))

    async def _model(self, file: int) -> Model:
        ancestor, both = self._both.ancestor, self._both
        if file not in ancestor.records:
            return Model(ancestor.base, file)
        for source, number in (
            (self._mount, await both.three.twins.of(file)),
            (ancestor.base, file),
        ):
            side = Side(source, both.pace)
            found = Fingerprint(side, number, ancestor.base, file)
            if await side.find(number) and not await found.differs_from(ancestor.fingerprint(file)):
                return Model(source, number)
        if ancestor.records[file].inode.is_directory:
            return Model(ancestor.reader, file)
        name = (await ancestor.side.names(file))[0]
        raise TxfsError(
            errno.ENOENT,
            f"{show(self._changes.old_path(name) or name[1])} was merged and has changed on the "
            "mount since, so the version to go back to is gone; copy the mount's file instead",
        )


def _overtaken() -> ConflictError:
    return ConflictError("programs keep changing these paths in the branch; revert once they end")
