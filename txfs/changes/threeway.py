"""Compares a branch's changes with the mount's, finds the conflicts, and plans the outcome.

Files have their numbers in the ancestor. A *target* is a number in the `Outcome`: the file's twin
on the mount, or else its own number negated. docs/internals/merging.md has the rules.
"""

from typing import Literal, NamedTuple

from txfs.changes.ancestor import Ancestor
from txfs.changes.changeset import ChangeSet, Part
from txfs.changes.fingerprints import Fingerprint
from txfs.changes.outcome import Outcome
from txfs.changes.pacing import Name
from txfs.changes.rights import Rights
from txfs.changes.sides import NOTHING, Side, Twins
from txfs.errors import DamageError
from txfs.fs import keys
from txfs.fs.access import MAY_READ
from txfs.text import show

Preference = Literal["branch", "mount"]
Subject = Name | int
"""A name that the branch has changed, or a file whose contents or attributes it has."""

_SET_ASIDE = (
    "the {} moved the directory {} away and put another in its place, and the {} changed {}"
)
_SWEEPS = "; preferring the branch removes all that the mount has put in that directory"


class Conflict(NamedTuple):
    subject: Subject
    why: str
    below: bytes = b""
    """The name in the subject, a directory, that is in the way."""


class ThreeWay:
    def __init__(self, ancestor: Ancestor, changes: ChangeSet, mount: Side, rights: Rights) -> None:
        self._ancestor, self._changes, self._mount, self._rights = ancestor, changes, mount, rights
        known = {file: record.on_mount for file, record in ancestor.records.items()}
        self.twins = Twins(ancestor.side, mount, known)
        self.names: set[Name] = set()
        """The changes of names that are to be made."""
        self.files: set[int] = set()
        """The same for contents and attributes. A new file is here only if it has a twin."""
        self.edited: set[int] = set()
        """The chosen files that differ from the ancestor in more than their times."""
        self.unreachable: list[Subject] = []
        self._abandoned: set[int] = set()
        """Files whose twins are left alone, and which are made anew."""
        self._backups: dict[int, Name | None] = {keys.ROOT: None}
        """For a directory: the name, at or above it, that the mount has set aside."""
        self._changed_below: dict[int, bool] = {}
        self._in_branch: dict[int, Fingerprint] = {}
        self._on_mount: dict[int, Fingerprint] = {}

    async def take(self, part: Part) -> None:
        """Finds the twins of all that the part concerns, and leaves out what the mount has too."""
        changes, new = self._changes, set[int]()
        for name in part.names:
            await self.twins.of(changes.names[name].was)
            await self._mount.pace.step()
        for name in part.names:
            await self._match_new(changes.names[name].now, part, new)
        for name in part.names:
            if await self._rights.may_enter(await self.target(name[0])):
                self.names.add(name)
            else:
                self.unreachable.append(name)
            await self._mount.pace.step()
        for file in part.files:
            if await self.is_edited(file):
                self.edited.add(file)
        for file in (*self.edited, *new):
            twin = await self.twins.of(file)
            if twin and not await self._rights.may_reach(twin):
                self.unreachable.append(file)
            elif await self.differs_on_mount(file) if twin else file in self.edited:
                self.files.add(file)
            await self._mount.pace.step()

    async def _match_new(self, file: int, part: Part, matched: set[int]) -> None:
        """A new file is the mount's new file under the same name. Directories come first."""
        changes, chain = self._changes, []
        while file in changes.added and file not in matched:
            matched.add(file)
            chain.append((file, name := min(part.names.intersection(changes.gained[file]))))
            file = name[0]
        for file, name in reversed(chain):
            mode = (await changes.new.inode(file)).mode
            await self.twins.match_by_name(file, mode, await self.spot(name))
        await self._mount.pace.step()

    async def target(self, file: int) -> int:
        if file == NOTHING or file in self._abandoned:
            return -file
        return await self.twins.of(file) or -file

    async def spot(self, name: Name) -> Name:
        """The same name on the mount."""
        return await self.target(name[0]), name[1]

    # Contents and attributes

    async def in_branch(self, file: int) -> Fingerprint:
        if file not in self._in_branch:
            number, base = await self._changes.number_in_new(file), self._ancestor.base
            self._in_branch[file] = Fingerprint(self._changes.new, number, base, file)
        return self._in_branch[file]

    async def _on_the_mount(self, file: int) -> Fingerprint:
        if file not in self._on_mount:
            twin, base = await self.twins.of(file), self._ancestor.base
            self._on_mount[file] = Fingerprint(self._mount, twin, base, file)
        return self._on_mount[file]

    async def is_edited(self, file: int) -> bool:
        try:
            return await (await self.in_branch(file)).differs_from(self._ancestor.fingerprint(file))
        except DamageError:
            return True  # So it can still be listed, and left out.

    async def is_edited_on_mount(self, file: int) -> bool:
        """What was merged is the user's choice, so here too it must not confirm a guess."""
        if file in self._ancestor.records and not await self._may_read(file):
            return True
        return await (await self._on_the_mount(file)).differs_from(self._ancestor.fingerprint(file))

    async def differs_on_mount(self, file: int) -> bool:
        """A file that the user may not read always does, or a merge could confirm a guess."""
        if not await self._may_read(file):
            return True
        return await (await self._on_the_mount(file)).differs_from(await self.in_branch(file))

    async def _may_read(self, file: int) -> bool:
        return await self._rights.may(await self.twins.of(file), MAY_READ)

    # Conflicts

    async def is_on_mount(self, name: Name) -> bool:
        """Whether the mount has made the same change to this name."""
        present = await self._mount.lookup(await self.spot(name))
        return present == await self.target(self._changes.names[name].now)

    async def conflicts(self) -> list[Conflict]:
        found = []
        for file in self.files:
            if why := await self._conflict_of_file(file):
                found.append(Conflict(file, why))
            await self._mount.pace.step()
        for name in self.names:
            if why := await self._conflict_of_name(name):
                found.append(Conflict(name, why))
            found += await self._newcomers(name)
            await self._mount.pace.step()
        outcome, named = await self._bind_names(), {conflict.subject for conflict in found}
        for file in self.files.difference(named, [keys.ROOT]):
            if not await outcome.final_names(await self.target(file)):
                why = "the branch changed it, and the mount removed the link that the branch kept"
                found.append(Conflict(file, why))
        for name in self.names:
            file = self._changes.names[name].now
            may_loop = name not in named and self._changes.is_moved(file)
            if may_loop and await outcome.dead_end(twin := await self.target(file)) == twin:
                why = "with the moves on the mount, this one would put a directory inside itself"
                found.append(Conflict(name, why))
            await self._mount.pace.step()
        return found

    async def _conflict_of_file(self, file: int) -> str | None:
        if await self.target(file) < 0:
            return "the branch changed it, and the mount removed it"
        if file in self._changes.added:
            return "both sides made it, and they differ"
        if await self.is_edited_on_mount(file):
            return "both sides changed it"
        if await self._is_set_aside(file):
            return "the branch changed it, and the mount put another file in its place"
        if await self._changes.is_directory(file):
            return await self._conflict_with_backup(file)
        for directory, _ in await self._ancestor.side.names(file):
            if why := await self._conflict_with_backup(directory):
                return why
        return None

    async def _conflict_with_backup(self, directory: int) -> str | None:
        """After `mv d d.bak; cp -a d.bak d` on the mount, a change in d must not go to d.bak."""
        trail = []
        while directory not in self._backups and directory not in self._changes.added:
            [name] = await self._ancestor.side.names(directory)
            present, twin = (
                await self._mount.lookup(await self.spot(name)),
                await self.target(directory),
            )
            is_moved = twin > 0 and twin != present and name not in self._changes.names
            if is_moved and await self._mount.is_directory(present):
                self._backups[directory] = name
            else:
                trail.append(directory)
                directory = name[0]
        self._backups.update(dict.fromkeys(trail, found := self._backups.get(directory)))
        if not found:
            return None
        return _SET_ASIDE.format("mount", show(await self._changes.path(found)), "branch", "this")

    async def _is_changed_below(self, top: int) -> bool:
        """Whether the mount has changed a directory, or anything in it at any depth."""
        if top not in self._changed_below:
            pending, is_changed = [top], False
            while pending and not is_changed:
                file = pending.pop()
                is_changed = await self.is_edited_on_mount(file)
                if not is_changed and await self._changes.is_directory(file):
                    below = await self._common_entries(file)
                    is_changed = below is None
                    pending += below or ()
            self._changed_below[top] = is_changed
        return self._changed_below[top]

    async def _common_entries(self, directory: int) -> list[int] | None:
        """The files in it, or None if the mount has changed its names."""
        files, twin = [], await self.target(directory)
        async for entries in self._ancestor.side.entries(directory):
            for entry in entries:
                if await self._mount.lookup((twin, entry.name)) != await self.target(entry.file):
                    return None
                files.append(entry.file)
        count = sum([len(some) async for some in self._mount.entries(twin)])
        return files if count == len(files) else None

    async def _is_set_aside(self, file: int) -> bool:
        """As by an editor that keeps a backup. The branch's edit must not end up in that."""
        if await self._changes.is_directory(file):
            return False
        for name in await self._ancestor.side.names(file):
            present = await self._mount.lookup(await self.spot(name))
            if name not in self.names and present not in (NOTHING, await self.target(file)):
                return True
        return False

    async def _strange_names(self, file: int) -> list[Name]:
        """The names that only the mount has given it."""
        familiar = [*await self._ancestor.side.names(file), *self._changes.gained.get(file, ())]
        spots = {await self.spot(name) for name in familiar}
        return [one for one in await self._mount.names(await self.target(file)) if one not in spots]

    async def _conflict_of_name(self, name: Name) -> str | None:
        changes, (was, now) = self._changes, self._changes.names[name]
        spot, old, new = await self.spot(name), await self.target(was), await self.target(now)
        present = await self._mount.lookup(spot)
        did = "moved" if was in changes.gained else "replaced" if now else "removed"
        is_made = name[0] in changes.added and changes.gained[name[0]][0] in self.names
        if now and spot[0] < 0 and not is_made:
            return "the branch put it in a directory that the mount removed"
        if new < 0 and now not in changes.added:
            return "the branch gave it this name, and the mount removed it"
        if old > 0 and present != old and await self._strange_names(was):
            where = " elsewhere" * (was in changes.gained)
            return f"the branch {did} it, and the mount moved it{where}"
        if present not in (old, new):
            if not present:
                return "the branch put another file here, and the mount removed the old one"
            if await self._mount.is_directory(present):
                return "the mount put another file here, a directory" + _SWEEPS
            return (
                "the mount put another file here"
                if now
                else (f"the branch {did} it, and the mount put another file in its place")
            )
        if was and present == old:
            follows = was in changes.gained and (not now or await changes.is_directory(was))
            if not follows and await self.is_edited_on_mount(was):
                return f"the branch {'replaced' if now else did} it, and the mount changed it"
            is_swapped = follows and now and await changes.is_directory(now)
            if is_swapped and await self._is_changed_below(was):
                return _SET_ASIDE.format("branch", show(name[1]), "mount", "something in it")
        return None if present == new else await self._conflict_with_backup(name[0])

    async def _newcomers(self, name: Name) -> list[Conflict]:
        """What keeps a directory that the branch has removed from getting empty."""
        was, found = self._changes.names[name].was, list[Conflict]()
        if was not in self._changes.removed or not await self._changes.is_directory(was):
            return []
        if (twin := await self.target(was)) > 0:
            async for entries in self._mount.entries(twin):
                new = [entry.name for entry in entries if (was, entry.name) not in self.names]
                why = "the mount put {} in a directory that the branch removed" + _SWEEPS
                if new and not await self._rights.may(twin, MAY_READ):
                    return [Conflict(name, why.format("something"))]
                found += [Conflict(name, why.format(show(one)), one) for one in new]
        return found

    # Outcomes

    async def _bind_names(self) -> Outcome:
        outcome = Outcome(self._mount)
        for name in self.names:
            spot, file = await self.spot(name), await self.target(self._changes.names[name].now)
            if file or spot[0] > 0:
                await outcome.bind(spot, file)
            await self._mount.pace.step()
        return outcome

    async def yield_to_mount(self) -> None:
        """Gives up each change that conflicts, and then each that needed it."""
        while found := await self.conflicts():
            pending, undone = [conflict.subject for conflict in found], set[int]()
            while pending:
                if isinstance(subject := pending.pop(), int):
                    self.files.discard(subject)
                elif subject in self.names:
                    self.names.remove(subject)
                    for file in filter(
                        self._changes.is_moved, {*self._changes.names[subject]} - undone
                    ):
                        undone.add(file)
                        pending += self._changes.lost[file] + self._changes.gained[file]
                await self._mount.pace.step()

    async def plan(self) -> Outcome:
        """The names after the merge. Where there is a conflict, they are the branch's."""
        for file in self.files - self._changes.added:
            if await self.target(file) > 0 and await self._is_set_aside(file):
                self._abandoned.add(file)
        outcome = await self._bind_names()
        for name in self.names:
            was = self._changes.names[name].was
            if await self._mount.lookup(await self.spot(name)) != await self.target(was):
                for strange in await self._strange_names(was):
                    if strange not in outcome.names:
                        await outcome.bind(strange, NOTHING)
            await self._mount.pace.step()
        return outcome

    async def bring_back(self, outcome: Outcome) -> set[int]:
        """Gives all that the branch needs a way to the root. Returns the files that it has placed.

        They go where the ancestor has them, which by now includes the merge. That is a tree, so the
        process ends.
        """
        placed, count = set[int](), -1
        needed = set(self.files)
        for name in self.names:
            needed.update(name[:1] if self._changes.names[name].now else ())
            await self._mount.pace.step()
        while count < len(placed):
            count, pending = len(placed), [*needed, *placed]
            while pending:
                file = pending.pop()
                target = await self.target(file)
                is_remade = target < 0 and file not in self._changes.added and file not in placed
                if is_remade or not await outcome.survives(target):
                    for name in await self._ancestor.side.names(file):
                        await outcome.bind(await self.spot(name), target)
                        pending.append(name[0])
                    placed.add(file)
                await self._mount.pace.step()
        return placed
