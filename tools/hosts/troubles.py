"""The faults of a simulated round. Each begins, lasts for a while, and is put right."""

import logging
import math
import random
from collections.abc import Awaitable, Callable
from functools import partial

import trio

from tools.history.search import Failure
from tools.hosts.client import HOSTS
from tools.hosts.cluster import Cluster
from tools.hosts.crowd import Crowd
from tools.hosts.world.network import ETCD, Weather
from tools.hosts.world.processes import Process

log = logging.getLogger(__name__)

MACHINES = range(HOSTS)
_BURST = 50
# The steps among which a fault picks its moment, and about how many a burst has.
_MOMENTS = {
    "": 300,
    "write": 20,
    "sync": 15,
    "write pages": 10,
    "read": 10,
    "look": 100,
    "send": 40,
}


class Trap:
    """Acts at a process's step with this index, among those whose names start like `kind`."""

    def __init__(self, process: Process, kind: str, index: int, act: Callable[[], None]) -> None:
        self.sprung = trio.Event()
        self.step = ""
        self._process = process
        self._kind = kind
        self._left = index
        self._act = act
        process.on_step = self._count

    def _count(self, step: str) -> None:
        if step.startswith(self._kind):
            self._left -= 1
            if self._left < 0:
                self.spring(step)

    def spring(self, step: str) -> None:
        log.info("host %s is caught at: %s", self._process.name, step)
        self.step = step
        self.remove()
        self._act()
        self.sprung.set()

    def remove(self) -> None:
        if self._process.on_step == self._count:
            self._process.on_step = None


class Troubles:
    def __init__(self, cluster: Cluster, crowd: Crowd, draw: random.Random) -> None:
        self._cluster = cluster
        self._crowd = crowd
        self._draw = draw
        self._alone = True
        self._all: list[Callable[[], Awaitable[None]]] = [
            *[self.kill, self.kill, self.kill_all, self.pause, self.pause, self.pause],
            *[self.leave, self.partition, self.partition, self.stop_etcd, self.spoil_network],
            self.revoke_lease,
        ]

    async def make_some(self) -> None:
        """One fault, or several that overlap. Afterwards all hosts work again."""
        cluster, draw = self._cluster, self._draw
        count = draw.choice([1, 1, 1, 2, 3])
        self._alone, cluster.calm_since = count == 1, math.inf

        async def make(delay: float) -> None:
            await trio.sleep(delay)
            trouble = draw.choice(self._all)
            log.info("%s begins", trouble.__name__)
            await trouble()
            log.info("%s ends", trouble.__name__)

        async with trio.open_nursery() as nursery:
            for index in range(count):
                nursery.start_soon(make, index and draw.uniform(0, 1.5 * cluster.lease))
        await self.recover()

    async def recover(self, turns: int = _BURST) -> None:
        cluster = self._cluster
        for machine in MACHINES:
            cluster.start(machine)
        self._crowd.allow(turns)
        cluster.note_time("longest recovery", await self._crowd.commit_on(MACHINES))
        # Requests to etcd are still on their way, and abandoned transactions hold their locks.
        cluster.calm_since = trio.current_time() + 3 * cluster.lease
        await self._crowd.take_turns(turns)

    def _victim(self) -> int:
        return self._draw.choice([self._cluster.coordinator, *MACHINES])

    def _count(self, what: str) -> None:
        self._cluster.counts[what] += 1

    async def _at_some_step(self, machine: int, act: Callable[[], None]) -> None:
        kind, steps = self._draw.choice(list(_MOMENTS.items()))
        process = self._cluster.daemons[machine].process
        trap = Trap(process, kind, self._draw.randrange(steps), act)
        if self._alone or self._draw.random() < 0.5:
            self._crowd.allow(_BURST)
        with trio.move_on_after(self._cluster.lease / 2):
            return await trap.sprung.wait()
        trap.spring("rest")

    async def _last(self, *leases: float) -> None:
        """Up to one of so many leases. The others are kept busy towards the end."""
        seconds = self._draw.choice(leases) * self._draw.uniform(0.6, 1) * self._cluster.lease
        await trio.sleep(seconds * 0.9)
        self._crowd.allow(_BURST)
        await trio.sleep(seconds * 0.1)

    async def kill(self) -> None:
        cluster, draw, machine = self._cluster, self._draw, self._victim()
        self._count("kills of the coordinator" if machine == cluster.coordinator else "kills")
        how = {"with_machine": draw.random() < 0.6, "provably": draw.random() < 0.6}
        await self._at_some_step(machine, partial(cluster.kill, machine, **how))
        if self._alone and draw.random() < 0.7:
            seconds = await self._crowd.commit_on(set(MACHINES) - {machine})
            if not cluster.settings.weather.lost:
                cluster.note_time("longest stop after a death", seconds)
                if seconds > 2 * cluster.lease:
                    raise Failure(f"after a death, the others have stood still for {seconds:.1f} s")
            await self._crowd.take_turns(_BURST)
        else:
            await self._last(0, 1, 2)
        cluster.start(machine)

    async def kill_all(self) -> None:
        cluster, draw = self._cluster, self._draw
        self._count("kills of all")
        await self._at_some_step(self._victim(), self.cut_power)
        await self._last(0, 2)
        for machine in draw.sample(MACHINES, HOSTS):
            cluster.start(machine)
            await self._last(0, 0, 1)

    def cut_power(self) -> None:
        cluster, draw = self._cluster, self._draw
        for machine in MACHINES:
            cluster.kill(machine, with_machine=False, provably=draw.random() < 0.7)
        if draw.random() < 0.8:
            cluster.server.cut_power()
        cluster.check_offline()

    async def pause(self) -> None:
        process = self._cluster.daemons[machine := self._victim()].process
        self._count("pauses")
        await self._at_some_step(machine, process.pause)
        await self._last(0.5, 1.3, 3, 3, 5)
        process.resume()

    async def leave(self) -> None:
        cluster, machine = self._cluster, self._victim()
        self._count("leaves")
        await self._at_some_step(machine, lambda: None)
        await cluster.leave(machine, cleanly=self._alone)
        await self._last(0, 0.2, 1)
        self._crowd.allow(_BURST)
        cluster.start(machine)

    async def partition(self) -> None:
        network, draw, machine = self._cluster.network, self._draw, self._victim()
        self._count("partitions")
        victim, *others = (str((machine + offset) % HOSTS) for offset in MACHINES)
        beyond = draw.choice([[*others, ETCD], others, [ETCD], others[:1], others[1:]])
        out, back = {(victim, other) for other in beyond}, {(other, victim) for other in beyond}
        cuts = draw.choice([out | back, out | back, out, back])
        log.info("cuts: %s", sorted(cuts))
        await self._at_some_step(machine, partial(network.cuts.update, cuts))
        await self._last(0.5, 1.3, 3, 5, 14)
        network.cuts -= cuts

    async def stop_etcd(self) -> None:
        etcd, for_long = self._cluster.etcd, self._draw.random() < 0.5
        self._count("losses of etcd's quorum" if for_long else "losses of etcd's leader")
        await self._at_some_step(self._victim(), partial(setattr, etcd, "has_leader", False))
        await (self._last(2, 4, 14) if for_long else self._last(0.5, 1))
        etcd.elect()

    async def revoke_lease(self) -> None:
        """etcd can end a lease early. For a while, the host does not get to hear of it."""
        cluster, machine = self._cluster, self._victim()
        self._count("leases ended early")
        others = [str(other) for other in MACHINES if other != machine]
        cuts = {(ETCD, str(machine)), *((other, str(machine)) for other in others)}

        def revoke() -> None:
            cluster.network.cuts |= cuts
            for member in cluster.etcd.roll().members:
                if member.address == str(machine):
                    cluster.etcd.resign(member.host)

        await self._at_some_step(machine, revoke)
        for _ in range(6):
            self._crowd.allow(_BURST // 4)
            await trio.sleep(cluster.lease / 10)
        cluster.network.cuts -= cuts

    async def spoil_network(self) -> None:
        cluster = self._cluster
        self._count("spells of heavy loss")
        cluster.network.weather = Weather(0.002, 0.3, 0.2, 0.1, 2 * cluster.lease)
        cluster.etcd.unanswered = 0.4
        self._crowd.allow(_BURST)
        await self._last(1, 3)
        cluster.network.weather, cluster.etcd.unanswered = cluster.settings.weather, 0
