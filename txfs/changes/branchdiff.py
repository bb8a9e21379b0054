"""What a merge would bring, in the form of any other diff, with its conflicts marked."""

from collections.abc import AsyncIterator, Iterable

from txfs.changes.changeset import Part
from txfs.changes.comparison import Comparison
from txfs.changes.diff import Change, Diff, type_name
from txfs.changes.pacing import Name
from txfs.changes.patching import Version
from txfs.changes.threeway import Subject
from txfs.fs import keys
from txfs.fs.access import Caller
from txfs.fs.paths import Paths
from txfs.txn.versions import Fixed


class BranchDiff(Diff):
    """The old side is the ancestor. The text of a file that was merged before is the mount's."""

    def __init__(self, both: Comparison, mount: Fixed, caller: Caller, spared: Part) -> None:
        super().__init__(both.ancestor.reader, both.source, caller)
        self._ancestor, self._changes, self._three = both.ancestor, both.changes, both.three
        self._mount, self._spared = mount, spared
        self._on_mount = Paths(mount, caller)
        self._conflicts: dict[Subject, str] = {}

    async def _found(self, changed_keys: Iterable[bytes]) -> AsyncIterator[list[Change]]:
        changes, three = self._changes, self._three
        for subject in three.unreachable:
            self._conflicts[subject] = "the branch's owner may not reach it on the mount"
        for subject, why, _ in await three.conflicts():
            self._conflicts.setdefault(subject, why)
            await self._pace.step()
        for files in (changes.touched, changes.added, changes.removed):
            for file in files:
                yield await self._of(file)
                await self._pace.step()

    async def _pending(self, names: list[Name]) -> list[Name]:
        conflicts, three = self._conflicts, self._three
        names = [one for one in names if one not in self._spared.names]
        return sorted(
            [one for one in names if one in conflicts or not await three.is_on_mount(one)]
        )

    async def _of(self, file: int) -> list[Change]:
        changes, conflicts = self._changes, self._conflicts
        lost = await self._pending(changes.lost.get(file, []))
        gained = await self._pending(changes.gained.get(file, []))
        is_edited = file in self._three.files or file in conflicts
        if file in changes.added and is_edited:
            gained = sorted(changes.gained[file])
        if not (lost or gained or is_edited):
            return []
        number = await changes.number_in_new(file)
        kind = type_name(await (changes.new.inode(number) if number else changes.old.inode(file)))
        await self._locate_old_text(file)
        gone = {name: Version(path, file) for name in lost if (path := changes.old_path(name))}
        come = {
            one: Version(path, number) for one in gained if (path := await changes.new_path(one))
        }
        found, origins = [], {}
        for old, new in list(zip(gone, come, strict=False)):
            origins[new] = gone.pop(old)
            found.append(Change("R", come[new].path, kind, origins[new], come.pop(new)))
            found[-1].conflict = conflicts.get(new) or conflicts.get(old)
        for name, version in gone.items():
            moved = await changes.new_path(name) not in (None, version.path)
            found.append(Change("D", version.path, kind, version, None, moved))
            found[-1].conflict = conflicts.get(name)
        for name, version in come.items():
            found.append(Change("A", version.path, kind, None, version))
            found[-1].conflict = conflicts.get(name) or conflicts.get(file)
        if is_edited and file not in changes.added:
            pairs = [(b".", b".")] if file == keys.ROOT else []
            for name in await changes.known_names(file):
                origin = origins[name].path if name in origins else changes.old_path(name)
                if name not in come and (path := await changes.new_path(name)):
                    pairs.append((origin or path, path))
            for origin, path in pairs:
                found.append(Change("M", path, kind, Version(origin, file), Version(path, number)))
                found[-1].conflict = conflicts.get(file)
        return found

    async def _locate_old_text(self, file: int) -> None:
        record = self._ancestor.records.get(file)
        if record and not record.inode.is_directory:
            twin = await self._three.twins.of(file)
            is_reachable = twin and next(self._on_mount.of(twin), None)
            self._patcher.take_old_text(file, (self._mount, twin) if is_reachable else None)

    def _old_number(self, directory: int, name: bytes, file: int) -> int | None:
        original = self._changes.twins.original
        return super()._old_number(original(directory), name, original(file))
