"""Merges a branch into the mount, as the work of one ordinary transaction."""

import errno
import stat
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from txfs.changes.ancestor import Record, lock_records
from txfs.changes.branchdiff import BranchDiff
from txfs.changes.changeset import Part
from txfs.changes.comparison import Comparison, compared
from txfs.changes.fingerprints import Fingerprint
from txfs.changes.listing import write_changes
from txfs.changes.outcome import Model, Outcome
from txfs.changes.pacing import Name
from txfs.changes.packed import Text
from txfs.changes.restoring import is_program
from txfs.changes.rewriting import Rewriter
from txfs.changes.selection import EVERYTHING, Selection
from txfs.changes.sides import NOTHING, Side
from txfs.changes.sparing import Sparing
from txfs.changes.threeway import Conflict, Preference
from txfs.errors import DamageError, TxfsError
from txfs.fs.access import MAY_WRITE, Caller
from txfs.fs.bypath import Perform
from txfs.fs.inodes import Inode
from txfs.fs.paths import Paths
from txfs.fs.volume import Volume
from txfs.text import show
from txfs.txn.versions import Fixed


class Merged(NamedTuple):
    left: int
    """How many changes the selection has left in the branch."""
    number: int
    """The branch's last commit that the merge has seen."""


class MergeConflicts(TxfsError):
    """Unlike after a conflict between transactions, it is no use trying again."""

    def __init__(self, branch: bytes, conflicts: list[tuple[bytes, str]]) -> None:
        path, why = conflicts[0]
        more = f", and {len(conflicts) - 1} more" if conflicts[1:] else ""
        super().__init__(
            errno.EDEADLK,
            f"the branch {show(branch)} conflicts with the mount at {show(path)} ({why}){more}; "
            "nothing was merged: choose a side with --prefer, or leave paths out with --exclude",
        )
        self.conflicts = conflicts


async def write_branch_diff(
    text: Text,
    branch: Volume,
    caller: Caller,
    selection: Selection = EVERYTHING,
    patch: bool = False,
    stat: bool = False,
) -> str:
    """Writes what a merge would bring. Returns the token that `merge` can `expect`."""
    mount = Fixed(branch.mount.store.tree)
    async with compared(branch, caller, mount) as both:
        spared = await Sparing(both, selection).changes_to_leave()
        await both.three.take(await both.changes.choose(EVERYTHING, without=spared))
        diff = BranchDiff(both, mount, caller, spared)
        await write_changes(text, diff, (), patch, selection, stat)
        return await both.token()


async def merge(
    perform: Perform,
    branch: Volume,
    caller: Caller,
    is_open: Callable[[int], bool],
    selection: Selection = EVERYTHING,
    prefer: Preference | None = None,
    expect: str | None = None,
) -> Merged:
    """Every refusal comes before the first change."""
    assert branch.branch
    # The lock comes first, or this could undo a merge of a later instant.
    await perform(partial(lock_records, branch.branch.identity))
    async with compared(branch, caller, perform) as both:
        if expect is not None and expect != await both.token():
            raise TxfsError(
                errno.EDEADLK,
                f"the branch {show(both.branch.name)} has changed since it was shown; "
                "nothing was merged: look at it again",
            )
        if prefer == "branch":
            both.three.twins.pass_over_backups(both.changes.names)
        sparing = Sparing(both, selection)
        part = await both.changes.choose(selection, without=await sparing.changes_to_leave())
        rest = await both.changes.rest(part)
        left = len(rest.names) + sum([await both.three.is_edited(file) for file in rest.files])
        if selection.names_some and left and not any(part):
            await _require_known(both, selection)
        await _Merge(perform, both, part, is_open).run(prefer, sparing)
        return Merged(left, both.source.tree().number)


async def _require_known(both: Comparison, selection: Selection) -> None:
    """A selection that chooses nothing is a mistake, unless its paths were merged before."""
    ancestor = both.ancestor
    trees = [(Paths(tree), Side(tree, both.pace)) for tree in (ancestor.base, ancestor.reader)]
    for name in ancestor.names:
        for paths, side in trees:
            path, is_directory = paths.join(*name), await side.is_directory(await side.lookup(name))
            if path and await selection.chooses([path], is_directory):
                return
            await both.pace.step()
    for file in ancestor.records:
        if await both.changes.is_file_chosen(selection, file):
            return
        await both.pace.step()
    raise TxfsError(
        errno.ENOENT,
        f"--only matches none of the changes in the branch {show(both.branch.name)}, so nothing "
        "was merged; `txfs branch diff` lists them, and patterns start at the mount's root",
    )


async def record_as_merged(
    perform: Perform, branch: Volume, caller: Caller, selection: Selection
) -> None:
    """For a transaction that commits only a selection, while the branch keeps all of its changes.

    Call it once the rest has been taken back. The branch is already open to programs, so this
    records nothing unless the transaction and the branch still agree on all that is selected.
    """
    assert branch.branch
    await perform(partial(lock_records, branch.branch.identity))
    async with compared(branch, caller, await perform(lambda tx: tx.unlocked())) as both:
        try:
            part = await both.changes.choose(selection)
        except TxfsError as error:
            if error.errno != errno.EINVAL:
                raise
            return  # A later move in the branch crosses the selection.
        await _Merge(perform, both, part, lambda _: False).record_if_made()


class _Merge:
    def __init__(
        self, perform: Perform, both: Comparison, part: Part, is_open: Callable[[int], bool]
    ) -> None:
        self._perform, self._both, self._part, self._is_open = perform, both, part, is_open
        self._ancestor, self._changes, self._three = both.ancestor, both.changes, both.three
        self._pace = both.pace
        self._recorded: set[int] = set()
        self._written: set[int] = set()
        """The mount's files whose contents change in place."""

    async def record_if_made(self) -> None:
        three = self._three
        await three.take(self._part)
        is_made = all([await three.is_on_mount(name) for name in self._part.names])
        if is_made and not three.files and not three.unreachable:
            await self._advance_ancestor()
            await self._save_ancestor(Outcome(self._both.mount))

    async def run(self, prefer: Preference | None, sparing: Sparing) -> None:
        both, three = self._both, self._three
        await three.take(self._part)
        for subject in three.unreachable:
            raise both.rights.refusal(await both.path(subject), "reach it on the mount")
        if prefer == "mount":
            await three.yield_to_mount()
        elif not prefer and (conflicts := await three.conflicts()):
            raise MergeConflicts(both.branch.name, await self._named(conflicts))
        outcome = await three.plan()
        await self._carry_times(outcome)
        await self._advance_ancestor()
        placed = await three.bring_back(outcome)
        await self._choose_models(outcome, placed)
        await sparing.require_none_excluded(await outcome.complete())
        await both.rights.require(outcome, self._written)
        await outcome.apply(self._perform, both.branch.created_ns, both.owner.uid)
        await self._save_ancestor(outcome)
        await self._pace.dispose_of(outcome)

    async def _named(self, conflicts: list[Conflict]) -> list[tuple[bytes, str]]:
        named: dict[bytes, str] = {}
        for subject, why, below in conflicts:
            named.setdefault(await self._both.path(subject) + (below and b"/" + below), why)
            await self._pace.step()
        return sorted(named.items())

    # Files

    async def _with_arrivals(self, names: set[Name], *files: set[int]) -> list[int]:
        """These files, and those that get these names. In the order in which they were made."""
        found = set[int]().union(*files)
        for name in names:
            found.add(self._changes.names[name].now)
            await self._pace.step()
        return sorted(found - {NOTHING})

    async def _model(self, file: int) -> Model:
        """Only a directory can be needed that the branch no longer has."""
        number = await self._changes.number_in_new(file)
        return Model(self._both.source, number) if number else Model(self._ancestor.reader, file)

    async def _choose_models(self, outcome: Outcome, placed: set[int]) -> None:
        three = self._three
        for file in await self._with_arrivals(three.names, placed, three.files):
            if (target := await three.target(file)) < 0 or file in three.files:
                outcome.copy(await self._model(file), target)
            await self._pace.step()
        for file in three.files:
            if (target := await three.target(file)) > 0:
                await self._choose_way(outcome, file, target)

    async def _choose_way(self, outcome: Outcome, file: int, target: int) -> None:
        """A file is rewritten in place, unless the branch has replaced it or it is in use."""
        model = outcome.models[target]
        if model.inode.is_directory:
            return
        names = await outcome.final_names(target)
        if file in self._changes.added or model.file != self._changes.twins.last_known(file):
            # Links that only the mount has made keep the old file, as they would by hand.
            known = {await self._three.spot(one) for one in await self._ancestor.side.names(file)}
            await outcome.replace(target, -file, [one for one in names if one in known] or names)
            return
        rewriter = Rewriter(self._perform, self._pace, model.source, model.file, target)
        if not await rewriter.contents_differ():
            if not await rewriter.is_same_kind():
                await outcome.replace(target, -file, names)
            return
        could_run, is_open = await self._perform(partial(is_program, target)), self._is_open(target)
        if (could_run or is_open) and await self._both.rights.may_replace(model, names, outcome):
            await outcome.replace(target, -file, names)
        elif could_run and is_open:
            raise TxfsError(
                errno.ETXTBSY,
                f"{show(await self._both.path(file))} is a program that is in use on the mount, "
                "and the branch's owner may not replace it; merge once it has ended",
            )
        else:
            self._written.add(target)

    async def _carry_times(self, outcome: Outcome) -> None:
        """What the branch has rebuilt with the same result must not look older than its sources."""
        three, since = self._three, self._both.branch.created_ns
        first = None
        for file in await self._with_arrivals(three.names, three.files):
            inode = (await self._model(file)).inode
            if stat.S_ISREG(inode.mode) and inode.mtime >= since:
                first = min(first or inode.mtime, inode.mtime)
            await self._pace.step()
        for file in self._part.files - three.files if first else ():
            model = await self._model(file)
            inode, twin = model.inode, await three.target(file)
            is_later = first and first <= inode.mtime <= inode.ctime
            if is_later and stat.S_ISREG(inode.mode) and twin > 0:
                rights = self._both.rights
                allowed = await rights.may_reach(twin) and await rights.may(twin, MAY_WRITE)
                if allowed and not await three.differs_on_mount(file):
                    outcome.redate(model, twin)
            await self._pace.step()

    # The new base

    async def _advance_ancestor(self) -> None:
        """All that was chosen counts as merged, also where the mount was preferred."""
        changes, three, ancestor = self._changes, self._three, self._ancestor
        for name in self._part.names:
            await three.target(name[0])  # A twin can be found only by the old names.
            await self._pace.step()
        for file in await self._with_arrivals(self._part.names, three.edited):
            await self._pace.step()
            twin = await three.twins.of(file)
            if file in three.edited or file in changes.added:
                record = await self._new_record(file, twin)
            elif twin != three.twins.last_known(file):
                record = await self._present_record(file)
            else:
                continue
            ancestor.put_file(file, record)
            self._recorded.add(file)
        for name in self._part.names:
            ancestor.put_name(name, changes.names[name].now)
            await self._pace.step()

    async def _new_record(self, file: int, twin: int) -> Record:
        model = await self._model(file)
        try:
            return await _record(model.inode, await self._three.in_branch(file), model.file, twin)
        except DamageError as error:
            raise DamageError(
                f"{show(await self._both.path(file))} is damaged in the branch: {error}; leave it "
                "out with --exclude, and unmount the store to run `txfs check`"
            ) from None

    async def _present_record(self, file: int) -> Record:
        inode, number = await self._ancestor.side.inode(file), self._changes.twins.last_known(file)
        twin = await self._three.twins.of(file)
        return await _record(inode, self._ancestor.fingerprint(file), number, twin)

    async def _save_ancestor(self, outcome: Outcome) -> None:
        ancestor, perform = self._ancestor, self._perform
        for file in self._recorded | {-file for file in outcome.made}:
            record = ancestor.records.get(file) or await self._present_record(file)
            record.on_mount = outcome.made.get(-file, record.on_mount)
            await perform(partial(ancestor.save_file, file, record))
            await self._pace.step()
        for name in self._part.names:
            was, now = self._changes.names[name]
            await perform(partial(ancestor.save_name, name, now))
            if was in ancestor.records and not await ancestor.side.find(was):
                await perform(partial(ancestor.save_file, was, None))
            await self._pace.step()


async def _record(inode: Inode, state: Fingerprint, in_branch: int, on_mount: int) -> Record:
    return Record(inode, await state.outline(), await state.contents(), in_branch, on_mount)
