"""One life of a host: from its enrolment until it leaves or is out of the cluster."""

import errno
import itertools
import logging
from contextlib import suppress

import trio

from txfs.cluster.membership.coordinator import Coordinator
from txfs.cluster.membership.grants import Grants
from txfs.cluster.membership.lease import Lease
from txfs.cluster.messages import Resume, Stop, Stopped
from txfs.cluster.net.links import Links
from txfs.cluster.parts import Parts
from txfs.cluster.surroundings import Member, Roll
from txfs.errors import TxfsError
from txfs.store.layout import PAGE
from txfs.store.root import Root
from txfs.store.shared.files import Header, HostFile
from txfs.store.stalls.attempts import attempt
from txfs.store.steps import in_turns

log = logging.getLogger(__name__)

_TICK = 0.1
_TICKS_PER_NEWS = 3
_SILENCE_IN_LEASES = 1.5
"""By then etcd has expelled a host that is dead, so one that is still listed is cut off."""
DISK_PATIENCE = 120.0
"""Seconds. Longer than the grace period of an NFS server that has restarted."""
_LOOKS_AT_DISK = 12


class Life:
    def __init__(self, parts: Parts, links: Links, file: HostFile, header: Header) -> None:
        self._parts = parts
        self._post = parts.post
        self._standing = parts.standing
        self._links = links
        self.file = file
        self.lease = Lease(parts.world, parts.standing, file.host, self._note_roll)
        grants = Grants(parts.post, file, header, parts.writer.run_blocking, parts.table.note_block)
        self._coordinator = Coordinator(parts, self.lease, grants)
        self.has_run = False
        self.leaders = {file.host}
        """Until it has run, only these can have listed it in a root."""
        self._addresses: dict[int, str] = {}
        self._stopped_for = 0
        self._resume: tuple[int, Root] | None = None
        self._post.on(Stop, self._take_stop)
        self._post.on(Resume, self._take_resume)

    def start(self, nursery: trio.Nursery) -> None:
        """For a host that has its file. The nursery ends with the life."""
        self._post.begin_life(self.file.host, nursery)
        self._parts.store.write_to(self.file)
        self._links.reset(self.file.host)
        tasks = self._coordinator.run, self._follow_epochs, self._tick, self.lease.watch
        for task in (*tasks, self._watch_disk, self._parts.writer.run_for_a_life):
            nursery.start_soon(self._post.guarded, task)

    # Peers

    def _note_roll(self, roll: Roll) -> None:
        self._note_members(roll.members, roll.members[-1].host)

    def _note_members(self, members: tuple[Member, ...], as_of: int) -> None:
        """A list says nothing of the hosts that have joined after it was made."""
        later = {host: address for host, address in self._addresses.items() if host > as_of}
        self._addresses = later | {member.host: member.address for member in members}
        self._links.set_peers(self._addresses)

    async def _tick(self) -> None:
        parts = self._parts
        for count in itertools.count():
            await trio.sleep(_TICK)
            if parts.store.failure:
                raise parts.store.failure
            if (
                parts.writer.callers
                and self._standing.has_given_up
                and not self._standing.is_leased
            ):
                # A force cannot be left half done, and would keep them waiting as long as etcd.
                self._standing.oust("it cannot reach etcd")
            if self._standing.running:
                for part in (parts.tokens, parts.table, parts.horizons, parts.supply):
                    part.tick()
                if count % _TICKS_PER_NEWS == 0:
                    parts.transfers.tell_news()
                    parts.store.budget.look_at_disk()
            await self._settle_silences()

    async def _settle_silences(self) -> None:
        """etcd sees both, but they cannot reach each other. The younger one leaves."""
        standing, roll = self._standing, self.lease.roll
        patience = _SILENCE_IN_LEASES * standing.lease
        if standing.leased_for < patience:
            return
        listed = {member.host for member in roll.members} - roll.unwanted
        for host in sorted(listed.intersection(self._links.silent_for(patience))):
            if host < self.file.host:
                standing.oust(f"it cannot reach host {host} at {self._addresses.get(host)}")
            else:
                await self._parts.ask_to_resign(host)

    async def _watch_disk(self) -> None:
        """A host that is cut off from the disk alone keeps its lease, and all would wait for it."""
        while True:
            await trio.sleep(DISK_PATIENCE / _LOOKS_AT_DISK)
            with trio.move_on_after(DISK_PATIENCE) as waiting, suppress(OSError):
                await attempt(self._parts.world.disk.read, self.file.name, 0, PAGE)
            if waiting.cancelled_caught and len(self.lease.roll.members) > 1:
                self._standing.oust(f"the disk has not answered it for {DISK_PATIENCE:g} s")

    # Epochs

    def _take_stop(self, _: int, stop: Stop) -> None:
        self._note_members(stop.members, self._standing.epoch)
        self.leaders.add(self._post.coordinator)
        self._parts.table.clear()
        self._parts.deadlocks.clear()

    def _take_resume(self, _: int, resume: Resume) -> None:
        self._resume, self._standing.suspects = (self._standing.epoch, resume.root), resume.suspects
        self._standing.regrouped()

    async def _follow_epochs(self) -> None:
        standing = self._standing
        while True:
            await standing.until_regrouping(
                lambda: standing.epoch > self._stopped_for or self._resume is not None
            )
            resume, self._resume = self._resume, None
            if standing.epoch > self._stopped_for:
                await self._stop()
            elif resume and resume[0] == standing.epoch:
                await self._go_on(*resume)

    async def come_to_rest(self) -> None:
        """Afterwards all commits of this host are durable, and it has no turn to make more."""
        parts = self._parts
        async with parts.follower.applying, parts.writer.at_rest():
            await parts.writer.drain()
            await parts.writer.force_if_tight()
            parts.writer.has_turn = False

    async def _stop(self) -> None:
        parts, post, epoch = self._parts, self._post, self._standing.epoch
        await self.come_to_rest()
        await parts.presence.recall_all()
        await in_turns(parts.store.space.catch_up())
        if self._standing.epoch == epoch:
            self._stopped_for = epoch
            for part in (parts.follower, parts.horizons, parts.supply):
                part.end_epoch()
            for holdings in parts.tokens.shed(keep_used=True):
                post.send(post.coordinator, holdings)
            post.send(post.coordinator, Stopped(list(parts.store.space.pool.mine)))

    async def _go_on(self, epoch: int, root: Root) -> None:
        parts, post, store = self._parts, self._post, self._parts.store
        async with parts.follower.applying:
            await parts.follower.adopt(root)
        if store.root.rank != root.rank:
            raise TxfsError(errno.EIO, "the disk has lost commits that this host had synced")
        if self._standing.epoch != epoch:
            return
        self.has_run = True
        store.safe.start_epoch(root)
        parts.transfers.start_epoch()
        post.resume()
        parts.supply.restock()
        post.spawn(parts.follower.acknowledge, root.rank, post.others)
        for volume in parts.volume.trees():
            volume.orphans.start_epoch(take_over=post.host == post.coordinator)
        hosts = ", ".join(f"{member.host} ({member.name})" for member in post.members)
        log.info("epoch %d begins at commit %d, with the hosts %s", epoch, root.number, hosts)
