"""One enrolment in etcd: keeping its lease, and knowing who else is there.

A host trusts its lease for less than half of its length after each renewal. etcd can end a lease
early, so whoever recovers a host waits that long itself after the host has gone from the roll.
"""

import logging
from collections.abc import Callable

import trio

from txfs.cluster.standing import Standing
from txfs.cluster.surroundings import Roll, Surroundings, Unreachable

log = logging.getLogger(__name__)

_TRUSTED = 0.42
_DRIFT = 1.05
"""No host's clock is slower than another's by more than this factor."""
_RENEWALS = 10
RETRIES_PER_LEASE = 20


def doubt(lease: float) -> float:
    """For how many seconds a host that has gone from the roll may still believe in its lease."""
    return lease * _TRUSTED * _DRIFT


class Lease:
    def __init__(
        self, world: Surroundings, standing: Standing, host: int, on_roll: Callable[[Roll], None]
    ) -> None:
        self._roster = world.roster
        self._uptime = world.uptime
        self._standing = standing
        self._host = host
        self._on_roll = on_roll
        self.roll = Roll((), frozenset())

    async def keep(self) -> None:
        standing, is_cut_off = self._standing, False
        while True:
            asked = self._uptime()
            try:
                if is_cut_off:  # A host that is heard but hears nothing must not stay a member.
                    await self._roster.roll()
                if not await self._roster.renew(self._host):
                    return standing.oust("its lease in etcd has run out")
            except Unreachable as error:
                if not is_cut_off and not standing.is_leased:
                    log.warning("calls wait or fail until etcd answers again: %s", error)
                    is_cut_off = True
                await trio.sleep(standing.lease / RETRIES_PER_LEASE)
                continue
            if standing.ousted:
                return
            standing.note_leased(asked + standing.lease * _TRUSTED)
            if is_cut_off:
                log.warning("etcd answers again")
                is_cut_off = False
            await trio.sleep(max(0, asked + standing.lease / _RENEWALS - self._uptime()))

    async def watch(self) -> None:
        while True:
            known = self.roll
            try:
                roll = await self._roster.next_roll(known)
            except Unreachable:
                await trio.sleep(self._standing.lease / RETRIES_PER_LEASE)
                continue
            if self.roll is known:  # Else a new epoch has brought one that may be newer.
                self.note(roll)

    def note(self, roll: Roll) -> None:
        self.roll = roll
        if all(member.host != self._host for member in roll.members):
            self._standing.oust("its lease in etcd has run out")
        elif self._host in roll.unwanted:
            self._standing.oust(
                "an older host cannot reach it, or shares another copy of the store"
            )
        else:
            self._on_roll(roll)
        self._standing.regrouped()
