"""One instant of a branch, beside its ancestor and the mount."""

import contextlib
from collections.abc import AsyncIterator
from hashlib import blake2b

from txfs.changes.ancestor import Ancestor
from txfs.changes.changeset import ChangeSet
from txfs.changes.pacing import Pace
from txfs.changes.rights import Rights
from txfs.changes.sides import Look, Side
from txfs.changes.threeway import Subject, ThreeWay
from txfs.fs.access import Caller
from txfs.fs.volume import Volume
from txfs.store.compare import differences
from txfs.store.layout import encode
from txfs.txn.versions import Fixed, Reader


class Comparison:
    """It is made, and used, within `compared`."""

    def __init__(self, volume: Volume, caller: Caller, mount: Side, ancestor: Ancestor) -> None:
        assert volume.branch
        self.branch, self.source = volume.branch, Fixed(volume.store.tree)
        self.owner = caller if caller.uid == self.branch.uid else Caller.of_user(self.branch.uid)
        self.ancestor, self.mount, self.pace = ancestor, mount, mount.pace
        self.rights = Rights(mount, self.owner)
        known = {file: record.in_branch for file, record in ancestor.records.items()}
        self.changes = ChangeSet(ancestor.reader, self.source, known, caller, self.pace)
        self.three = ThreeWay(ancestor, self.changes, mount, self.rights)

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


@contextlib.asynccontextmanager
async def compared(
    volume: Volume, caller: Caller, mount: Reader | Look
) -> AsyncIterator[Comparison]:
    """All the trees stay readable within this, even if the branch is deleted."""
    assert volume.branch
    keeping, side = volume.store.space.keeping, Side(mount, Pace())
    with contextlib.ExitStack() as stack:
        if isinstance(mount, Fixed):
            stack.enter_context(keeping(mount.tree().number))
        stack.enter_context(keeping(volume.branch.base.number))
        ancestor = Ancestor(volume.branch.base, volume.branch.identity, side.pace)
        await ancestor.load(side)
        both = Comparison(volume, caller, side, ancestor)
        stack.enter_context(keeping(both.source.tree().number))
        changed = differences(ancestor.reader.tree(), both.source.tree())
        await both.changes.read(key for key, _, _ in changed)
        yield both
    changes, three = both.changes, both.three
    await side.pace.dispose_of(ancestor, changes, changes.twins, three, three.twins)
