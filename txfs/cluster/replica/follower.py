"""Applies what other hosts have committed and forced, and ships the same to those who lack it."""

from collections.abc import Callable, Iterable
from contextlib import suppress

import msgspec
import trio

from txfs.cluster.messages import Fetch, Forced, Rank, Shipment, WantLatest
from txfs.cluster.post import Post
from txfs.cluster.presence import Presence
from txfs.cluster.replica.horizon import Horizons
from txfs.cluster.replica.writer import SharedWriter
from txfs.errors import TxfsError
from txfs.store.durability.replay import commit_again
from txfs.store.layout import decode
from txfs.store.records import Segment
from txfs.store.root import Root
from txfs.store.stalls.promptdisk import PromptDisk
from txfs.store.steps import Steps, in_turns

_SEGMENT = msgspec.msgpack.Decoder(Segment)


class Follower:
    def __init__(self, post: Post, writer: SharedWriter, horizons: Horizons) -> None:
        self._post = post
        self._standing = post.standing
        self._writer = writer
        self._store = writer.store
        self._horizons = horizons
        self.presence = Presence()
        self.watch: Callable[[Steps[None]], Steps[None]] = lambda change: change
        """Around each change of the store. Its last step also brings the volumes up to date."""
        self.applying = trio.StrictFIFOLock()
        self._fetching = 0
        """The commit that the fetches under way are sure to bring."""
        self._answered: dict[int, bool] = {}
        post.on(Forced, lambda host, forced: post.spawn(self._take_root, host, forced.root))

    @property
    def number(self) -> int:
        return self._store.number

    def shows(self, commit: int) -> bool:
        if self._store.durable < commit:
            self._writer.urge(commit)
        return self._store.durable >= commit

    def end_epoch(self) -> None:
        self._fetching = 0

    # Asking

    def _request(self, latest: bool = False) -> Fetch:
        store = self._store
        return Fetch(
            self._post.host, self._post.new_number(), store.root.rank, store.number, latest
        )

    def fetch(self, commit: int, source: int) -> None:
        """Starts to catch up with a commit that `source` has."""
        if commit > max(self._store.number, self._fetching):
            self._fetching = commit
            self._post.send(source, self._request())

    async def reach(self, commit: int, source: int) -> None:
        self.fetch(commit, source)
        await self._standing.for_ever_until(lambda: self._store.number >= commit)

    async def catch_up(self) -> None:
        """Returns once this host has every commit that any host had made at the call."""
        standing = self._standing
        while True:
            if not standing.in_touch:
                await standing.until(lambda: standing.in_touch)
            if self._writer.has_turn or await self._ask_for_latest():
                return

    async def _ask_for_latest(self) -> bool:
        standing, request, epoch = self._standing, self._request(latest=True), self._standing.epoch
        self._answered[request.number] = False
        try:
            self._post.send(self._post.coordinator, WantLatest(request))
            await standing.until(lambda: self._answered[request.number] or standing.epoch != epoch)
            return standing.epoch == epoch and standing.in_touch
        finally:
            del self._answered[request.number]

    # Shipping

    def shipment(self, rank: Rank, commit: int, last: int) -> Shipment:
        """For a host that has this root and this commit. No force may be under way."""
        store = self._store
        root = store.root if store.root.rank > rank else None
        return Shipment(root, store.commits.segments(commit, last), store.durable)

    async def answer(self, fetch: Fetch) -> None:
        """Commits made during a force build on its root, so they cannot go without it."""
        store, number = self._store, self._store.number
        await self._standing.for_ever_until(lambda: self.shows(number))
        await self._standing.for_ever_until(lambda: not store.roots.under_way)
        shipment = self.shipment(fetch.rank, fetch.commit, store.durable)
        shipment.fetch = fetch.number
        self._post.send(fetch.host, shipment)

    # Receiving

    async def take(self, shipment: Shipment) -> None:
        async with self.applying:
            with trio.CancelScope(shield=True):
                if shipment.root:
                    await self.adopt(shipment.root, shipment.pages)
                for encoded in shipment.segments:
                    segment = decode(_SEGMENT, encoded, "a segment from another host")
                    await self.apply(segment, encoded, segment.number <= shipment.durable)
                self._store.commits.reached(min(shipment.durable, self._store.number))
        if shipment.fetch in self._answered:
            self._answered[shipment.fetch] = True
        self._writer.followed()

    async def _take_root(self, host: int, root: Root) -> None:
        await self.take(Shipment(root, [], root.number))
        await self.acknowledge(root.rank, [host])

    async def acknowledge(self, rank: Rank, hosts: list[int]) -> None:
        await self.presence.settled()
        self._horizons.acknowledge(rank, hosts)
        with suppress(TxfsError):  # Any host may have to commit what is prepared, or to force.
            self._store.budget.restore_margin()

    async def adopt(self, root: Root, pages: Iterable[tuple[int, bytes]] = ()) -> None:
        if self._store.lacks(root):
            self._store.pages.unstage()
            self._store.pages.stage((start, memoryview(data)) for start, data in pages)
            await self._change(self._store.adopt(root))

    async def apply(self, segment: Segment, encoded: bytes = b"", durable: bool = True) -> None:
        store = self._store

        def again() -> Steps[None]:
            yield from commit_again(store, segment)
            store.commits.follow(segment.number, encoded, durable)

        if segment.number > store.number:
            await self._change(again())

    async def _change(self, steps: Steps[None]) -> None:
        if isinstance(self._store.disk, PromptDisk):
            self._store.disk.forget_reads()
        await in_turns(self.watch(steps))
