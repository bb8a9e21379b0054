"""Passes the P lock, and with it the commits that the next owner lacks.

The coordinator only knows who asked last, and sends each request on to that host. So a transfer
takes three messages, however many hosts are waiting.
"""

from txfs.cluster.messages import Advanced, Fetch, Forced, PassTree, Shipment, WantLatest, WantTree
from txfs.cluster.post import Post
from txfs.cluster.replica.follower import Follower
from txfs.cluster.replica.horizon import Horizons
from txfs.cluster.replica.writer import SharedWriter
from txfs.cluster.surroundings import Transfer
from txfs.store.durability.force import Force
from txfs.store.root import Root
from txfs.store.shared.files import HostFile
from txfs.store.space.ledger import Retired

_MOST_SHIPPED_PAGES = 8 << 20


class Transfers:
    def __init__(
        self,
        post: Post,
        writer: SharedWriter,
        follower: Follower,
        horizons: Horizons,
        scheme: Transfer,
    ) -> None:
        self._post = post
        self._standing = post.standing
        self._writer = writer
        self._store = writer.store
        self._follower = follower
        self._horizons = horizons
        self._scheme = scheme
        self._last_asker = 0
        """At the coordinator."""
        self._asked = False
        self._turns = 0
        self._heir = 0
        """The host that learns of the force under way from its shipment."""
        self._pages: list[tuple[int, bytes]] = []
        self._last_forced = 0, 0
        self._has_news = False
        writer.ask_for_turn, writer.on_force = self._ask, self._forced
        writer.all_adopted = self._all_adopted
        post.on(WantTree, self._queue)
        post.on(WantLatest, lambda _, wanted: post.send(self._last_asker, wanted.fetch))
        post.on(PassTree, lambda _, order: post.spawn(self._pass_on, order))
        post.on(Fetch, lambda _, fetch: post.spawn(self._answer, fetch, self._turns))
        post.on(Shipment, lambda host, shipment: post.spawn(self._take, host, shipment))

    def start_epoch(self) -> None:
        self._last_asker, self._asked, self._heir = self._post.coordinator, False, 0
        self._writer.has_turn = self._post.host == self._post.coordinator

    def note_commit(self) -> None:
        self._has_news = True

    def tell_news(self) -> None:
        if self._has_news:
            self._has_news = False
            self._post.tell_others(Advanced(self._store.number))

    # Getting the turn

    def _ask(self) -> None:
        if self._standing.running and not self._asked:
            self._asked = True
            self._post.send(
                self._post.coordinator, WantTree(self._store.root.rank, self._store.number)
            )

    def _queue(self, host: int, wanted: WantTree) -> None:
        self._post.send(self._last_asker, PassTree(host, wanted.rank, wanted.commit))
        self._last_asker = host

    async def _take(self, sender: int, shipment: Shipment) -> None:
        if shipment.root_on_disk:
            shipment.root = await self._read_root_of(sender)
        await self._follower.take(shipment)
        if not shipment.fetch:  # Also if the epoch is ending: what it brought may need a force.
            self._writer.has_turn, self._asked = True, False
            self._turns += 1
            self._standing.changed()
            if shipment.root and (shipment.root_on_disk or shipment.pages):
                await self._follower.acknowledge(shipment.root.rank, [sender])

    async def _read_root_of(self, host: int) -> Root | None:
        file, found = HostFile(self._store.disk, host), list[Root | None]()
        await self._writer.run_blocking(lambda: found.append(file.root()))
        return found[0]

    async def _has_had_turn(self, turns: int) -> None:
        await self._standing.for_ever_until(lambda: self._writer.has_turn or self._turns > turns)

    async def _answer(self, fetch: Fetch, turns: int) -> None:
        if fetch.latest and self._asked:
            await self._has_had_turn(turns)
        await self._follower.answer(fetch)

    # Passing it on

    async def _pass_on(self, order: PassTree) -> None:
        writer, store = self._writer, self._store
        await self._standing.for_ever_until(lambda: writer.has_turn)
        await writer.let_waiters_run()
        async with writer.at_rest():
            forces = self._scheme in ("simple", "medium") and store.number > store.root.number
            if forces:
                self._heir = order.host
                forces = await writer.force_if_possible()
            else:
                await writer.force_if_tight()
            while not self._is_ready_to_ship():
                await self._standing.pause()
            writer.has_turn, self._heir = False, 0
            shipment = self._follower.shipment(order.rank, order.commit, store.number)
        if forces and self._scheme == "simple":
            shipment.root, shipment.root_on_disk = None, True
        elif forces:
            shipment.pages, self._pages = self._pages, []
        self._post.counters["transfers"] += 1
        self._post.send(order.host, shipment)

    def _is_ready_to_ship(self) -> bool:
        """Without the turn, this host can force no more. So what it has must fit in its safe."""
        store, writer = self._store, self._writer
        needed = store.number
        if self._scheme == "superfast" and store.commits.fits_in_safe:
            needed = store.commits.last_incomplete
        return self._follower.shows(needed) and writer.is_idle

    # Forces

    def _forced(self, force: Force, freed: list[Retired]) -> None:
        store, root = self._store, force.root
        for place in filter(None, (root.catalog, *store.space.bitmap.places.values())):
            for run in place.runs:
                store.space.pool.mine.discard(*run)
        self._horizons.free_later(freed)
        self._last_forced = root.rank
        for host in self._post.others:
            if host != self._heir:
                self._post.send(host, Forced(root))
        if self._heir and self._scheme == "medium":
            self._pages = _first_pages(force)

    async def _all_adopted(self) -> None:
        standing, rank, epoch = self._standing, self._last_forced, self._standing.epoch
        await standing.until(
            lambda: (
                standing.epoch != epoch
                or not standing.running
                or self._horizons.have_all_adopted(rank)
            )
        )


def _first_pages(force: Force) -> list[tuple[int, bytes]]:
    """The upper nodes and the catalog are written last, and are what the next owner reads first."""
    pages, room = [], _MOST_SHIPPED_PAGES
    for start, data in reversed(force.writes):
        pages.append((start, bytes(data)))
        if (room := room - len(data)) <= 0:
            break
    return pages
