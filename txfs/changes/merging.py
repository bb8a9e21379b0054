"""Merges a branch into the mount, as the work of one ordinary transaction."""

import contextlib
import errno
import stat
from collections.abc import AsyncIterator, Callable
from functools import partial
from hashlib import blake2b
from typing import NamedTuple

from txfs.changes.ancestor import Ancestor, Record
from txfs.changes.branchdiff import BranchDiff
from txfs.changes.changeset import ChangeSet, Part
from txfs.changes.fingerprints import Fingerprint
from txfs.changes.listing import write_changes
from txfs.changes.outcome import Model, Outcome
from txfs.changes.pacing import Pace
from txfs.changes.packed import Text
from txfs.changes.restoring import is_program
from txfs.changes.rewriting import Rewriter
from txfs.changes.rights import Rights
from txfs.changes.selection import EVERYTHING, Selection
from txfs.changes.sides import Look, Side
from txfs.changes.threeway import Conflict, Preference, Subject, ThreeWay
from txfs.errors import TxfsError
from txfs.fs.access import MAY_WRITE, Caller
from txfs.fs.bypath import Perform
from txfs.fs.inodes import Inode
from txfs.fs.volume import Volume
from txfs.store.compare import differences
from txfs.store.layout import encode
from txfs.text import show
from txfs.txn.versions import Fixed, Reader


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


class Comparison:
    """One instant of a branch, against its ancestor and the mount."""

    def __init__(self, branch: Volume, caller: Caller, mount: Reader | Look) -> None:
        assert branch.branch
        self.branch, self.pace = branch.branch, Pace()
        self.owner = caller if caller.uid == self.branch.uid else Caller.of_user(self.branch.uid)
        self.ancestor = Ancestor(self.branch.base, self.branch.identity, self.pace)
        self.mount = Side(mount, self.pace)
        self.rights = Rights(self.mount, self.owner)
        self._store, self._caller = branch.store, caller

    @contextlib.asynccontextmanager
    async def made(self) -> AsyncIterator[None]:
        """Within this, both trees stay readable."""
        self.source = Fixed(self._store.tree)
        ancestor, space = self.ancestor, self._store.space
        with space.keeping(self.source.tree().number), space.keeping(ancestor.base.tree().number):
            await ancestor.load(self.mount)
            known = {file: record.in_branch for file, record in ancestor.records.items()}
            self.changes = ChangeSet(ancestor.reader, self.source, known, self._caller, self.pace)
            changed = differences(ancestor.reader.tree(), self.source.tree())
            await self.changes.read(key for key, _, _ in changed)
            self.three = ThreeWay(ancestor, self.changes, self.mount, self.rights)
            yield

    async def token(self) -> str:
        """Changes with every change in the branch, and not with housekeeping."""
        total = 0
        for file in self.changes.numbers:
            if inode := await self.changes.new.find(file):
                facts = self.branch.identity, file, inode.ctime, inode.mtime, inode.size
                total ^= int.from_bytes(blake2b(encode(facts), digest_size=12).digest())
        return f"{total:024x}"

    async def path(self, subject: Subject) -> bytes:
        if isinstance(subject, int):
            return await self.changes.path_of(subject)
        return await self.changes.path(subject)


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
    both = Comparison(branch, caller, mount)
    with branch.store.space.keeping(mount.tree().number):
        async with both.made():
            await both.three.take(await both.changes.choose(EVERYTHING))
            diff = BranchDiff(both.ancestor, both.source, mount, both.changes, both.three, caller)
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
    both = Comparison(branch, caller, perform)
    # The lock comes first, or this could undo a merge of a later instant.
    await perform(both.ancestor.lock)
    async with both.made():
        if expect is not None and expect != await both.token():
            raise TxfsError(
                errno.EDEADLK,
                f"the branch {show(both.branch.name)} has changed since it was shown; "
                "nothing was merged: look at it again",
            )
        part = await both.changes.choose(selection)
        rest = await both.changes.rest(part)
        left = len(rest.names) + sum([await both.three.is_edited(file) for file in rest.files])
        await _Merge(perform, both, part, is_open).run(prefer)
        return Merged(left, both.source.tree().number)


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

    async def run(self, prefer: Preference | None) -> None:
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
        await outcome.complete()
        await both.rights.require(outcome, self._written)
        await outcome.apply(self._perform, both.branch.created_ns, both.owner.uid)
        await self._save_ancestor(outcome)

    async def _named(self, conflicts: list[Conflict]) -> list[tuple[bytes, str]]:
        named: dict[bytes, str] = {}
        for subject, why, below in conflicts:
            named.setdefault(await self._both.path(subject) + (below and b"/" + below), why)
            await self._pace.step()
        return sorted(named.items())

    # Files

    async def _model(self, file: int) -> Model:
        """Only a directory can be needed that the branch no longer has."""
        number = await self._changes.number_in_new(file)
        return Model(self._both.source, number) if number else Model(self._ancestor.reader, file)

    async def _choose_models(self, outcome: Outcome, placed: set[int]) -> None:
        three = self._three
        arriving = {self._changes.names[name].now for name in three.names}
        for file in (arriving | placed | three.files) - {0}:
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
        arriving = {self._changes.names[name].now for name in three.names} & self._changes.added
        times = []
        for file in three.files | arriving:
            inode = (await self._model(file)).inode
            times += [inode.mtime] if stat.S_ISREG(inode.mode) and inode.mtime >= since else []
            await self._pace.step()
        first = min(times, default=None)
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
        arriving = {changes.names[name].now for name in self._part.names} - {0}
        for file in arriving | three.edited:
            twin = await three.twins.of(file)
            if file in three.edited or file in changes.added:
                model = await self._model(file)
                record = await _record(model.inode, await three.in_branch(file), model.file, twin)
            elif twin != three.twins.last_known(file):
                record = await self._present_record(file)
            else:
                continue
            ancestor.put_file(file, record)
            self._recorded.add(file)
        for name in self._part.names:
            ancestor.put_name(name, changes.names[name].now)
            await self._pace.step()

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
