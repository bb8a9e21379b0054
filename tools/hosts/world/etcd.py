"""etcd as a `Roster` sees it: leases, slow and lost answers, and times without a leader.

As in the real one, a lease that has run out can no longer be renewed, but its member stays on the
roll until the leader's next sweep; and a new leader starts every lease afresh.
"""

import random
from collections.abc import Callable
from typing import TypeVar

import trio

from tools.hosts.world.network import ETCD, Network
from tools.hosts.world.processes import Process, here
from txfs.cluster.surroundings import Member, Roll, Unreachable

T = TypeVar("T")

_SHORTEST_LEASE = 2.0
_SWEEP = 0.5
_ELECTION = 1.0
_LATENCY = 0.0006
_PATIENCE = 0.5
_LONGEST_WATCH = 5.0


class Etcd:
    def __init__(self, draw: random.Random, network: Network, nursery: trio.Nursery) -> None:
        self.draw = draw
        self.network = network
        self.has_leader = True
        self.unanswered = 0.0
        """The share of the requests that are lost, take effect late, or lose their answer."""
        self.changed = trio.Event()
        self.on_enrol: Callable[[str], None] = lambda address: None
        self._nursery = nursery
        self._counter = 0
        self._members: dict[int, Member] = {}
        self._leases: dict[int, tuple[float, float]] = {}
        """The length of each, and its end."""
        self._unwanted: set[int] = set()
        nursery.start_soon(self._sweep)

    async def _sweep(self) -> None:
        await trio.sleep(self.draw.uniform(0, _SWEEP))
        while True:
            for host, (_, end) in list(self._leases.items()):
                if self.has_leader and end <= trio.current_time():
                    self.resign(host)
            await trio.sleep(_SWEEP)

    def elect(self) -> None:
        self.has_leader = True
        for host, (length, _) in self._leases.items():
            self._leases[host] = length, trio.current_time() + length + _ELECTION
        self._announce()

    def _announce(self) -> None:
        self.changed.set()
        self.changed = trio.Event()

    def later(self, request: Callable[[], object]) -> None:
        async def arrive() -> None:
            here.set(None)
            await trio.sleep(self.draw.uniform(0, 4 * _PATIENCE))
            if self.has_leader:
                request()

        self._nursery.start_soon(arrive)

    def enrol(self, address: str, name: str, seconds: float, above: int) -> tuple[int, float]:
        self._counter = host = max(self._counter, above) + 1
        seconds = max(seconds, _SHORTEST_LEASE)
        self._members[host] = Member(host, address, name)
        self._leases[host] = seconds, trio.current_time() + seconds
        self.on_enrol(address)
        self._announce()
        return host, seconds

    def renew(self, host: int) -> bool:
        length, end = self._leases.get(host, (0, 0))
        if end <= trio.current_time():
            return False
        self._leases[host] = length, trio.current_time() + length
        return True

    def resign(self, host: int) -> None:
        if self._members.pop(host, None):
            del self._leases[host]
            self._unwanted.discard(host)
            self._announce()

    def roll(self) -> Roll:
        return Roll(tuple(self._members.values()), frozenset(self._unwanted))

    def next_epoch(self) -> tuple[int, Roll]:
        self._counter += 1
        return self._counter, self.roll()

    def ask_to_resign(self, host: int) -> None:
        if host in self._members:
            self._unwanted.add(host)
            self._announce()


class EtcdClient:
    def __init__(self, etcd: Etcd, process: Process) -> None:
        self._etcd = etcd
        self._process = process

    def _reaches(self, source: str, target: str) -> bool:
        etcd = self._etcd
        return self._process.alive and etcd.has_leader and (source, target) not in etcd.network.cuts

    async def _ask(self, what: str, request: Callable[[], T]) -> T:
        etcd, process, draw = self._etcd, self._process, self._etcd.draw
        process.step(f"ask etcd for {what}")
        await trio.sleep(_LATENCY * draw.expovariate(1))
        mishap = draw.random() < etcd.unanswered and draw.choice(["lost", "late", "no answer"])
        if self._reaches(process.name, ETCD) and mishap != "lost":
            if mishap == "late":
                etcd.later(request)
            else:
                answer = request()
                if self._reaches(ETCD, process.name) and not mishap:
                    process.step(f"hear etcd on {what}")
                    await trio.sleep(_LATENCY * draw.expovariate(1))
                    return answer
        await trio.sleep(_PATIENCE)
        raise Unreachable("the simulated etcd has not answered")

    async def identity(self) -> str:
        return await self._ask("its identity", lambda: "simulated")

    async def enrol(self, address: str, name: str, seconds: float, above: int) -> tuple[int, float]:
        return await self._ask("a lease", lambda: self._etcd.enrol(address, name, seconds, above))

    async def renew(self, host: int) -> bool:
        return await self._ask("a renewal", lambda: self._etcd.renew(host))

    async def resign(self, host: int) -> None:
        await self._ask("a resignation", lambda: self._etcd.resign(host))

    async def roll(self) -> Roll:
        return await self._ask("the roll", self._etcd.roll)

    async def next_roll(self, known: Roll) -> Roll:
        if self._etcd.roll() == known:
            with trio.move_on_after(_LONGEST_WATCH):
                await self._etcd.changed.wait()
        return await self.roll()

    async def next_epoch(self) -> tuple[int, Roll]:
        return await self._ask("an epoch", self._etcd.next_epoch)

    async def ask_to_resign(self, host: int) -> None:
        await self._ask("another's resignation", lambda: self._etcd.ask_to_resign(host))
