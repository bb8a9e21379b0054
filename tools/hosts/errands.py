"""The work beside the scene: bulk writes, forces, snapshots and branches, read on other hosts."""

import contextlib
import errno
import random
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator
from functools import partial
from typing import Any, cast

from tools.history.doubts import Claim
from tools.history.engine import read, write
from tools.history.model import PAGE, Op, Record, Scene
from tools.history.search import Failure
from tools.history.workload import Client, Session
from tools.hosts.client import HOSTS, OUTAGES
from tools.hosts.cluster import Cluster
from txfs.cluster.host import Host
from txfs.fs.volume import Volume
from txfs.txn.transaction import State
from txfs.txn.versions import Fixed, Reader

_EVERYTHING = 0, 1 << 22
_SIZES = 100, 3 * PAGE, 20 * PAGE, 80 * PAGE


async def commit(volume: Volume, *ops: Op) -> None:
    manager = volume.manager
    tx = manager.begin()
    try:
        await manager.start(tx)
        for op in ops:
            await manager.perform(tx, partial(write, op))
        await manager.commit(tx)
    finally:
        if tx.state is State.ACTIVE or tx.doomed:
            with contextlib.suppress(OSError):
                await manager.abort(tx)


@contextlib.contextmanager
def may_fail() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in OUTAGES and error.errno != errno.EDEADLK:
            raise


class _Version:
    """A snapshot or a branch, and what the errands' file may hold in it."""

    def __init__(self, name: bytes, is_branch: bool, possible: list[bytes]) -> None:
        self.name = name
        self.is_branch = is_branch
        self.possible = possible
        self.made = 0, 0

    def exists(self, volume: Volume) -> bool:
        snapshots = (snapshot.name for snapshot in volume.store.snapshots)
        return self.name in (volume.branches if self.is_branch else snapshots)

    async def read(self, op: Op, host: Host) -> Any:
        volume = host.volume

        def in_snapshot(_: Reader) -> Any:
            return read(op, Fixed(volume.store.snapshot_tree(volume.store.snapshot(self.name))))

        if not await volume.read(lambda _: self.exists(volume)):
            raise Failure(f"host {host.number} lacks {self.name!r}")
        if self.is_branch:
            return await volume.branch_named(self.name).read(partial(read, op))
        return await volume.read(in_snapshot)


class _Looking:
    """As much of a session as a walk needs."""

    def __init__(self, perform: Callable[[Op], Awaitable[Any]]) -> None:
        self.perform = perform


class Errands:
    """Those of one host. They have a file of their own, and at most one snapshot or branch."""

    def __init__(self, cluster: Cluster, scene: Scene, seed: int, host: int, file: int) -> None:
        self.claims: list[Claim] = []
        self.counts: Counter[str] = Counter()
        self._cluster = cluster
        self._scene = scene
        self._draw = random.Random(f"{seed}/errands/{host}")
        self._host = host
        self._file = file
        self._possible = [b""]
        self._version: _Version | None = None

    async def take_turn(self) -> None:
        draw = self._draw
        versions = [self.look_at_version, self.delete_version, self.write_to_branch]
        choices = versions if self._version else [self.make_version]
        with may_fail():
            await self.read()
            await draw.choice([self.write, self.write, self.force, *choices, *choices])()

    def _anywhere(self, work: Callable[[Host], Awaitable[Any]]) -> Awaitable[Any]:
        return self._cluster.call_on(self._draw.randrange(HOSTS), work)

    async def _rewrite(
        self, possible: list[bytes], tree: Callable[[Host], Volume], size: int = 0
    ) -> None:
        data = self._draw.randbytes(size or self._draw.choice(_SIZES))
        ops = Op("resize", self._file, (0,)), Op("write", self._file, (0, data))

        async def rewrite(host: Host) -> None:
            await host.volume.catch_up()
            await commit(tree(host), *ops)

        possible.append(data)
        await self._cluster.call_on(self._host, rewrite)
        del possible[:-1]
        self.counts["bulk writes"] += 1

    async def write(self, size: int = 0) -> None:
        await self._rewrite(self._possible, lambda host: host.volume, size)

    async def read(self, machine: int | None = None) -> None:
        machine = self._draw.randrange(HOSTS) if machine is None else machine
        await self._cluster.call_on(machine, lambda host: host.volume.read(self.verify))

    def verify(self, reader: Reader) -> None:
        if read(Op("read", self._file, _EVERYTHING), reader) not in self._possible:
            raise Failure(f"the last bulk write of host {self._host} is not what is read")

    async def force(self) -> None:
        await self._cluster.call_on(self._host, lambda host: host.volume.writer.force())

    async def make_version(self) -> None:
        clock, is_branch = self._cluster.clock, self._draw.random() < 0.5
        version = _Version(b"v%d" % (began := next(clock)), is_branch, list(self._possible))

        async def make(host: Host) -> None:
            if is_branch:
                await host.volume.create_branch(version.name, 0)
            else:
                await host.volume.create_snapshot(version.name)

        await self._cluster.call_on(self._host, make)
        version.made, self._version = (began, next(clock)), version
        self.counts["branches" if is_branch else "snapshots"] += 1

    async def look_at_version(self) -> None:
        """It shows the scene as of one instant within the call that made it."""
        if not (version := self._version):
            return

        def look(op: Op) -> Awaitable[Any]:
            return self._anywhere(partial(version.read, op))

        if await look(Op("read", self._file, _EVERYTHING)) not in version.possible:
            raise Failure(f"{version.name!r} does not hold its last bulk write")
        record = Record("instant", version.made[0], ended=version.made[1])
        walker = Client(cast(Session, _Looking(look)), self._scene, 0, 0)
        await walker.walk(record.steps, self._scene.top, True)
        self.claims.append(Claim(record, None))

    async def write_to_branch(self) -> None:
        version = self._version
        if version and version.is_branch:
            await self._rewrite(
                version.possible, lambda host: host.volume.branch_named(version.name)
            )

    async def delete_version(self) -> None:
        version, self._version = self._version, None
        assert version

        async def delete(host: Host) -> None:
            volume = host.volume
            await volume.catch_up()
            await (volume.delete_branch if version.is_branch else volume.delete_snapshot)(
                version.name
            )

        await self._anywhere(delete)
        if await self._anywhere(
            lambda host: host.volume.read(lambda _: version.exists(host.volume))
        ):
            raise Failure(f"{version.name!r} has outlived its deletion")
