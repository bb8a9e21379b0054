"""Leads the change from one epoch to the next. The oldest member does, for every kind of change.

1. All members stop, make their commits durable, and report the tokens and pages that they have.
2. Whoever else has a file in the store and may be alive is given time to doubt its lease.
3. The newest root and all safes are merged, and forced as the new epoch's first root.
4. Pages that nobody has reported are used again, unless such a host could still write to them.

So joining, leaving, the death of a host or of the coordinator, and the recovery of all hosts from a
power cut are one and the same procedure.
"""

import logging

import trio
from msgspec.structs import replace

from txfs.cluster.membership import census
from txfs.cluster.membership.census import Entry
from txfs.cluster.membership.grants import Grants
from txfs.cluster.membership.lease import RETRIES_PER_LEASE, Lease, doubt
from txfs.cluster.messages import Renew, Resume, Stop, Stopped
from txfs.cluster.parts import Parts
from txfs.cluster.surroundings import Roll, Unreachable
from txfs.fs.volume import commit_root
from txfs.store.durability.replay import segments_after
from txfs.store.layout import PAGE_FILE, ROOT_SLOTS, pages_for
from txfs.store.records import Segment
from txfs.store.root import Root, upgraded
from txfs.store.runs import Run, RunSet
from txfs.store.safe import Safe
from txfs.store.shared.merging import newest_root
from txfs.store.space.ledger import Retired
from txfs.store.steps import Steps, in_turns

log = logging.getLogger(__name__)

_LEAST_PATIENCE = 120.0
"""For a member to finish the commit or the force that it is in the middle of."""


class Coordinator:
    def __init__(self, parts: Parts, lease: Lease, grants: Grants) -> None:
        self._parts = parts
        self._post = parts.post
        self._standing = parts.standing
        self._store = parts.store
        self._lease = lease
        self._grants = grants
        self._reports: dict[int, Stopped] = {}
        self._leading = 0
        self._served: set[int] = set()
        self._is_renewal_due = False
        self._missed_since: dict[int, float] = {}
        self._suspects: list[int] = []
        self._post.on(Stopped, self._take_report)
        self._post.on(Renew, self._take_renew)

    def _take_report(self, host: int, report: Stopped) -> None:
        """One for a superseded epoch can come before this host has got its own `Stop`."""
        if self._standing.epoch == self._leading:
            self._reports[host] = report

    def _take_renew(self, host: int, renew: Renew) -> None:
        self._is_renewal_due = True
        self._standing.regrouped()

    def _hosts(self) -> list[int]:
        return [member.host for member in self._lease.roll.members]

    def _has_work(self) -> bool:
        hosts = self._hosts()
        is_oldest = bool(hosts) and hosts[0] == self._post.host
        return is_oldest and (set(hosts) != self._served or self._is_renewal_due)

    async def run(self) -> None:
        standing = self._standing
        while True:
            with trio.move_on_after(standing.lease):
                await standing.until_regrouping(self._has_work)
            if not self._has_work():
                await self._look_for_suspects_gone()
                continue
            try:
                epoch, roll = await self._parts.world.roster.next_epoch()
            except Unreachable:
                await trio.sleep(standing.lease / RETRIES_PER_LEASE)
                continue
            self._lease.note(roll)
            if self._hosts()[:1] == [self._post.host]:
                await self._lead(epoch, roll)

    async def _look_for_suspects_gone(self) -> None:
        if self._suspects:
            entries = await self._census()
            self._is_renewal_due |= all(
                host not in entries or entries[host].is_gone for host in self._suspects
            )

    async def _census(self) -> dict[int, Entry]:
        parts = self._parts
        return await parts.blocking(census.take_census, parts.world.disk, parts.world.process)

    async def _lead(self, epoch: int, roll: Roll) -> None:
        post, hosts = self._post, {member.host for member in roll.members}
        self._leading, self._served, self._is_renewal_due = epoch, set(), False
        self._reports.clear()
        for member in roll.members:
            post.send_in(epoch, member.host, Stop(roll.members))
        entries = await self._census()
        await self._outwait(epoch, hosts, entries)
        if not await self._all_have_stopped(epoch, hosts):
            return
        entries = await self._census()  # With all that the others have handed out by now.
        if elsewhere := sorted(hosts - entries.keys()):  # They have mounted a copy of the store.
            for host in elsewhere:
                await self._parts.ask_to_resign(host)
            return
        await self._recover(epoch, hosts, entries)
        for host in sorted(hosts):
            post.send(host, Resume(self._store.root, tuple(self._suspects)))
        self._served = hosts
        for host, entry in entries.items():
            if host < epoch and host not in hosts and entry.is_gone:
                await self._parts.blocking(entry.file.remove)

    async def _outwait(self, epoch: int, hosts: set[int], entries: dict[int, Entry]) -> None:
        """Step 2. Hosts that have joined since the epoch was drawn do nothing before the next."""
        uptime = self._parts.world.uptime
        now, deadlines = uptime(), [0.0]
        for host, entry in entries.items():
            if host < epoch and host not in hosts and entry.header and not entry.is_gone:
                since = self._missed_since.setdefault(host, now)
                deadlines.append(since + doubt(entry.header.lease))
        while (left := max(deadlines) - uptime()) > 0:
            await trio.sleep(max(left, 0.001))

    async def _all_have_stopped(self, epoch: int, hosts: set[int]) -> bool:
        def is_decided() -> bool:
            is_complete = self._standing.epoch == epoch and hosts <= self._reports.keys()
            return is_complete or not hosts <= set(self._hosts())

        while not is_decided():
            with trio.move_on_after(max(_LEAST_PATIENCE, self._standing.lease)):
                await self._standing.for_ever_until(is_decided)
            for host in () if is_decided() else sorted(hosts - self._reports.keys()):
                await self._parts.ask_to_resign(host)
        return hosts <= set(self._hosts())

    async def _recover(self, epoch: int, hosts: set[int], entries: dict[int, Entry]) -> None:
        """Steps 3 and 4."""
        parts, store, disk = self._parts, self._store, self._parts.world.disk
        await self._standing.confirm()
        await parts.blocking(census.mark_shared, disk)
        root, segments = await parts.blocking(self._read_state)
        async with parts.follower.applying:
            await parts.follower.adopt(root)
            for segment in segments:
                await parts.follower.apply(segment)
        pages, files = await parts.blocking(census.ends, disk, entries, self._post.host)
        self._suspects = [
            host for host, entry in entries.items() if host not in hosts and not entry.is_gone
        ]
        if not self._suspects:  # Else each new coordinator would make the page file much longer.
            held = [sum(run) for report in self._reports.values() for run in report.pages]
            pages = max([pages_for(await parts.blocking(disk.size, PAGE_FILE)), *held])
        await self._grants.start_at(pages, max(files, store.next_file))
        pool = store.space.pool
        if (missing := store.budget.margin() + parts.supply.stock - pool.holes.pages) > 0:
            pool.add_grant(await self._grants.take_pages(missing))
        if not store.number:
            commit_root(store)
        store.roots.root = replace(
            upgraded(store.root), hosts=tuple(sorted(hosts)), last_epoch=epoch
        )
        parts.writer.has_turn = True
        await parts.writer.force_here()
        if not self._suspects:
            await self._take_unclaimed()

    def _read_state(self) -> tuple[Root, list[Segment]]:
        root = newest_root(disk := self._parts.world.disk)
        lone_safe = Safe(disk, root.store_id, root.salt, root.safe_size, root.safe_tail)
        return root, list(segments_after(disk, root, lone_safe))

    async def _take_unclaimed(self) -> None:
        store, end = self._store, self._grants.next_page
        await in_turns(store.space.catch_up())
        unclaimed = RunSet([(ROOT_SLOTS, end - ROOT_SLOTS)])

        def subtract(runs: list[Run]) -> Steps[None]:
            for count, run in enumerate(runs):
                unclaimed.discard(*run)
                yield from [None] * (count % 256 == 0)

        claimed = [*store.space.bitmap.runs(), *store.space.pool.mine, *self._grants.returned]
        for place in filter(None, (store.root.catalog, *store.space.bitmap.places.values())):
            claimed += place.runs
        for host, report in self._reports.items():
            claimed += report.pages if host != self._post.host else []
        await in_turns(subtract(claimed))
        if unclaimed.pages:
            store.space.pool.note_unknown(unclaimed, end)
            self._parts.horizons.free_later([Retired(*run, 0, 1) for run in unclaimed])
