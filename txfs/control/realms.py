"""A *realm* is one writable tree, the mount's own or a branch, with all that serves it."""

import contextlib
import errno
from collections.abc import Iterator
from functools import partial

from txfs.control.lifecycle import Lifecycle
from txfs.control.replies import Status
from txfs.errors import TxfsError
from txfs.fs.volume import Volume
from txfs.views.data import OpenFiles
from txfs.views.family import Family
from txfs.views.guard import Guard
from txfs.views.inotify.announcer import Announcer
from txfs.views.recall import Recall
from txfs.views.registry import Registry
from txfs.views.view import View


class Realm:
    def __init__(self, realms: "Realms", volume: Volume, way: tuple[bytes, ...]) -> None:
        self.volume = volume
        self.views = Family(volume, realms.registry, way)
        self.recall = Recall(volume, self.views, partial(realms.announcer.add, self.views))
        self.guard = Guard(volume, self.views, self.recall)
        self.files = OpenFiles(volume, self.views, self.recall, self.guard)
        self.lifecycle = Lifecycle(volume, self.views, self.recall, self.guard)
        self.status = Status(volume, self.views, self.guard.arbiter, realms.store_path)


class Realms:
    def __init__(self, volume: Volume, registry: Registry, store_path: str, shared: bool) -> None:
        """A `shared` mount lets other users in."""
        self.registry = registry
        self.store_path = store_path
        self.shared = shared
        self.announcer = Announcer(registry, shared)
        self.mount = Realm(self, volume, ())
        self._by_plain_view: dict[View, Realm] = {self.mount.views.plain: self.mount}

    def __iter__(self) -> Iterator[Realm]:
        return (realm for view, realm in list(self._by_plain_view.items()) if not view.ended)

    def of(self, view: View) -> Realm:
        return self._by_plain_view[view.plain]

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

    async def reclaim(self) -> None:
        for realm in self:
            with contextlib.suppress(TxfsError):  # The next mount finds whatever is left.
                await realm.volume.reclaim()
