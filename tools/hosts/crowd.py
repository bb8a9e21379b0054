"""All who work in one simulated round, the pace at which they do, and the verdict on their work."""

import errno
import random
from collections import Counter
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import trio

from tools.history.doubts import Receipt, settle
from tools.history.engine import read, write
from tools.history.model import Op, Scene
from tools.history.search import Failure, check
from tools.hosts.client import HOSTS, OUTAGES, HostClient, receipts_in
from tools.hosts.cluster import Cluster
from tools.hosts.errands import Errands, commit
from tools.hosts.session import TOP, SimulatedSession
from txfs.fs import keys
from txfs.fs.volume import Volume
from txfs.txn.versions import Reader

_CLIENTS = 2 * HOSTS
_LONGEST_HOLDING_BACK = 0.4
_ERRANDS_PER_TURN = 0.07
_LONGEST_RECOVERY = 15
"""In leases, once every fault is over."""


class Files(NamedTuple):
    scene: Scene
    receipts: list[int]
    bulk: list[int]
    probe: int


async def make_files(volume: Volume) -> Files:
    async def make(name: str, directory: int = keys.ROOT, kind: str = "create") -> int:
        return int(await volume.manager.perform_plain(partial(write, Op(kind, directory, (name,)))))

    top = await make(TOP, kind="mkdir")
    return Files(
        Scene(top, *[await make(name, top) for name in ("data", "counter", "log")]),
        [await make(f"receipts-{number}") for number in range(_CLIENTS)],
        [await make(f"bulk-{number}") for number in range(HOSTS)],
        await make("probe"),
    )


class Crowd:
    """Faults last for seconds and turns for milliseconds, so most turns are taken in bursts."""

    def __init__(self, cluster: Cluster, files: Files, seed: int) -> None:
        scene = files.scene
        self._cluster = cluster
        self.files = files
        self._draw = random.Random(f"{seed}/crowd")
        self._clients = [
            HostClient(SimulatedSession(cluster, scene, at % HOSTS, at), scene, seed, at, file)
            for at, file in enumerate(files.receipts)
        ]
        self.errands = [Errands(cluster, scene, seed, *each) for each in enumerate(files.bulk)]
        self.is_scripted = False
        """If so, no errand is run unasked, and no turn is taken between the bursts."""
        self._allowed = 0
        self._favourite: int | None = None
        """The host that does most of a burst, so that its tokens and caches grow warm."""
        self._burst = trio.Event()
        self._errands_due = trio.lowlevel.ParkingLot()
        self._is_over = False

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            for number, client in enumerate(self._clients):
                nursery.start_soon(self._work, number % HOSTS, client)
            for errands in self.errands:
                nursery.start_soon(self._run_errands, errands)

    async def _work(self, host: int, client: HostClient) -> None:
        while not self._is_over:
            if self._allowed and self._favourite not in (None, host):
                await trio.sleep(self._draw.uniform(0, _LONGEST_HOLDING_BACK))
            if self._allowed:
                self._allowed -= 1
            else:
                with trio.move_on_after(self._draw.uniform(0, 2 * self._cluster.lease)) as idle:
                    await self._burst.wait()
                if self.is_scripted or not idle.cancelled_caught:
                    continue
            if self._draw.random() < _ERRANDS_PER_TURN and not self.is_scripted:
                self._errands_due.unpark()
            await client.take_turn()
        await client.finish()

    async def _run_errands(self, errands: Errands) -> None:
        while not self._is_over:
            await self._errands_due.park()
            if not self._is_over:
                await errands.take_turn()

    def allow(self, turns: int) -> None:
        self._allowed = turns
        self._favourite = self._draw.choice([None, *range(HOSTS)])
        self._burst.set()
        self._burst = trio.Event()

    async def take_turns(self, turns: int) -> None:
        self.allow(turns)
        with trio.move_on_after(2 * self._cluster.lease):
            while self._allowed:
                await trio.sleep(0.02)

    def stop(self) -> None:
        self._is_over = True
        self._errands_due.unpark_all()
        self.allow(0)

    async def commit_on(self, machines: Iterable[int]) -> float:
        """Commits to one byte on each of them, and returns the seconds until the last has."""
        cluster, began, late = self._cluster, trio.current_time(), dict[int, str]()
        op = Op("write", self.files.probe, (0, b"x"))

        async def probe(machine: int) -> None:
            while True:
                try:
                    await cluster.call_on(machine, lambda host: commit(host.volume, op))
                    del late[machine]
                    return
                except OSError as error:
                    if error.errno not in OUTAGES and error.errno != errno.EDEADLK:
                        raise
                    late[machine] = str(error)
                    await trio.sleep(cluster.lease / 40)

        with trio.move_on_after(_LONGEST_RECOVERY * cluster.lease):
            async with trio.open_nursery() as nursery:
                for machine in machines:
                    late[machine] = "no answer"
                    nursery.start_soon(probe, machine)
        if late:
            raise Failure(f"these hosts do not commit again: {late}")
        return trio.current_time() - began

    async def survey(self) -> None:
        for client in self._clients[:HOSTS]:
            await client.survey()

    def judge(self, reader: Reader) -> Counter[str]:
        """`reader` has the store as it is in the end."""
        receipts: set[Receipt] = set()
        for number, file in enumerate(self.files.receipts):
            receipts |= receipts_in(number, read(Op("read", file, (0, 1 << 20)), reader))
        for errands in self.errands:
            errands.verify(reader)
        workers: list[HostClient | Errands] = [*self._clients, *self.errands]
        counts = sum((worker.counts for worker in workers), Counter[str]())
        claims = [claim for worker in workers for claim in worker.claims]
        check(self.files.scene, settle(claims, self._cluster.losses, receipts, counts))
        return counts
