"""A *realm* is one writable tree, the mount's own or a branch, with all that serves it."""

import errno
from collections.abc import Iterator
from functools import partial

from txfs.control.lifecycle import Lifecycle
from txfs.control.replies import Status, Upkeep, may_see
from txfs.errors import TxfsError
from txfs.fs import keys
from txfs.fs.access import Caller
from txfs.fs.volume import Volume
from txfs.store.branches import Branch
from txfs.text import show
from txfs.views.data import OpenFiles
from txfs.views.family import Family
from txfs.views.guard import Guard
from txfs.views.inotify.announcer import Announcer
from txfs.views.nodes import BRANCHES, FIRST_CTL, FIRST_GHOST
from txfs.views.opening import Handle
from txfs.views.recall import Recall
from txfs.views.registry import Registry
from txfs.views.view import View


class Realm:
    family_type = Family
    recall_type = Recall
    guard_type = Guard
    status_type = Status
    files_type = OpenFiles
    lifecycle_type = Lifecycle
    spans_views = True
    """Whether programs' locks must hold across views, which the kernel's own table cannot do."""

    def __init__(self, realms: "Realms", volume: Volume, way: tuple[bytes, ...]) -> None:
        self.volume = volume
        self.views = self.family_type(volume, realms.registry, way)
        self.recall = self.recall_type(
            volume, self.views, partial(realms.announcer.add, self.views)
        )
        self.guard = self.guard_type(volume, self.views, self.recall)
        self.files = self.files_type(volume, self.views, self.recall, self.guard)
        self.lifecycle = self.lifecycle_type(volume, self.views, self.recall, self.guard)
        self.status = self.status_type(
            volume, self.views, self.guard.arbiter, realms.store_path, realms.upkeep
        )

    @property
    def branch(self) -> Branch:
        assert self.volume.branch
        return self.volume.branch

    def check_command(self, name: str) -> None:
        """Raises if this kind of tree cannot carry out a control command."""

    async def gather_news(self) -> None:
        """Hands the announcer all that other hosts have committed so far."""

    async def work_elsewhere(self) -> str | None:
        """As `Realms.work_in`, for other hosts. This one has all of their commits afterwards."""
        return None


class Realms:
    def __init__(
        self,
        volume: Volume,
        registry: Registry,
        store_path: str,
        shared: bool,
        kind: type[Realm] = Realm,
    ) -> None:
        """A `shared` mount lets other users in."""
        self.registry = registry
        self.store_path = store_path
        self.shared = shared
        self.upkeep = Upkeep()
        volume.writer.is_alone = lambda: not registry.notifier.kernel.has_request()
        self.announcer = Announcer(registry, shared)
        self.handles: dict[int, Handle] = {}
        """All open files and directories, by the kernel's numbers for them."""
        self.mount = kind(self, volume, ())
        self._by_plain_view: dict[View, Realm] = {self.mount.views.plain: self.mount}
        """Deleted branches stay here for as long as the kernel can ask about them."""
        self._branches: dict[Volume, Realm] = {}

    def __iter__(self) -> Iterator[Realm]:
        return iter([self.mount, *self._branches.values()])

    def of(self, view: View) -> Realm:
        try:
            return self._by_plain_view[view.plain]
        except KeyError:
            raise TxfsError(errno.ESTALE) from None

    # Branches

    def branch(self, caller: Caller, name: bytes) -> Realm:
        """Its realm is made on first use."""
        volume = self.mount.volume.branch_named(name)
        assert volume.branch
        if not may_see(caller.uid, volume.branch.uid):
            raise TxfsError(errno.EACCES, f"the branch {show(name)} belongs to another user")
        if volume not in self._branches:
            realm = type(self.mount)(self, volume, (keys.RESERVED_NAME, b"branches", name))
            self._branches[volume] = self._by_plain_view[realm.views.plain] = realm
        return self._branches[volume]

    async def require_idle(self, realm: Realm, asker: Caller) -> None:
        """Before a branch is deleted. `run --branch` holds the branch's `ctl` open for this."""
        elsewhere = await realm.work_elsewhere()
        if realm.branch.closed:
            raise realm.branch.gone()
        if work := self.work_in(realm, asker) or elsewhere:
            raise TxfsError(errno.EBUSY, work)

    def work_in(self, realm: Realm, asker: Caller | None) -> str | None:
        """Says what is in the way of deleting a branch, if anything."""
        name = show(realm.branch.name)
        for tx in realm.volume.manager.transactions.values():
            if not tx.doomed:
                return (
                    f"the transaction {show(tx.name)} is open in the branch {name}; "
                    "commit or abort it first"
                )
        for one in self.handles.values():
            is_work = one.mode.writes or FIRST_CTL <= one.file < FIRST_GHOST
            # The handle on which the command itself came is in nobody's way.
            if is_work and one.view is realm.views.plain and one.opener is not asker:
                who = f"process {one.opener.pid}" if one.opener.pid else "a program"
                return (
                    f"{who} is still at work in the branch {name}; "
                    "wait for its end, or stop it, before the branch is deleted"
                )
        return None

    def branches_of(self, caller: Caller) -> list[Branch]:
        every = (volume.branch for volume in self.mount.volume.branches.values())
        return [branch for branch in every if branch and may_see(caller.uid, branch.uid)]

    async def delete_branch(
        self, realm: Realm, asker: Caller, unlinked: bool = False, merged: int | None = None
    ) -> None:
        """`unlinked` means that the kernel is removing the branch's entry itself.

        With `merged`, it stays if it has had a commit since that one.
        """
        await self.require_idle(realm, asker)
        if merged not in (None, realm.branch.number):
            raise TxfsError(errno.EBUSY, "it has changed meanwhile; merge it again")
        try:
            with realm.branch.closing():  # So that no namesake can be meant by then.
                await realm.volume.delete_branch(realm.branch.name)
        finally:
            if realm.branch.deleted:
                await self.end_branch(realm.volume, unlinked)

    def of_volume(self, volume: Volume) -> Realm | None:
        """None for a branch that has not been used."""
        return self._branches.get(volume) if volume.branch else self.mount

    async def end_branch(self, volume: Volume, unlinked: bool = False) -> None:
        if realm := self._branches.pop(volume, None):
            entry = self.mount.views.plain.base | BRANCHES, realm.branch.name
            await realm.views.end(None if unlinked else entry)
            known = self.registry.known_trees()
            for view in [view for view in self._by_plain_view if view not in known]:
                del self._by_plain_view[view]

    # Stopping

    async def wind_down(self) -> None:
        """While requests are still served: dooms all transactions, and saves mapped pages."""
        for realm in self:
            manager, plain = realm.volume.manager, realm.views.plain
            for tx in list(manager.transactions.values()):
                manager.doom(tx, TxfsError(errno.ESHUTDOWN, "the mount is shutting down"))
            await self.registry.drop_pages(plain, list(plain.usage.mappable))

    def detach(self) -> None:
        """The kernel has gone."""
        for realm in self:
            realm.volume.manager.on_doom = lambda _: None
            realm.views.plain.forget_all()
