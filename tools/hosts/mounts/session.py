"""A client on one of several real mounts, whose daemon may die and be started again."""

import contextlib
import errno
import itertools
import os
import random
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import trio

from tools.history.doubts import Claim
from tools.history.model import Op, Scene
from tools.history.syscalls import MountSession
from tools.history.workload import Style
from tools.hosts.client import HOSTS, OUTAGES, HostClient

_THINKING = 0.02


class Stage(NamedTuple):
    """Where one round takes place."""

    points: list[Path]
    seed: int
    scene: Scene
    receipts: list[int]
    curtain: Path
    """The round is over once this file exists."""

    @property
    def top(self) -> str:
        return f"round-{self.seed}"


@contextlib.contextmanager
def _root(point: Path) -> Iterator[Path]:
    """A path that fails once this daemon is gone, and never leads beneath the mount."""
    descriptor = os.open(point, os.O_PATH)
    try:
        if os.fstat(descriptor).st_dev == point.parent.stat().st_dev:
            raise OSError(errno.ENOTCONN, "it is not mounted")
        yield Path(f"/proc/self/fd/{descriptor}")
    finally:
        os.close(descriptor)


class SharingSession(MountSession):
    def __init__(self, stage: Stage, number: int) -> None:
        self.host = number % HOSTS
        self.name = ""
        self._stage = stage
        self._scene = stage.scene
        self._receipts = stage.receipts[number], f"receipts-{number}"
        self._names = (f"r{stage.seed}-c{number}-{serial}" for serial in itertools.count())
        self._connection: contextlib.ExitStack | None = None
        self._name = None
        self._handles = {}

    def _connect(self) -> None:
        if not self._connection:
            with contextlib.ExitStack() as closing:
                root = closing.enter_context(_root(self._stage.points[self.host]))
                super().__init__(root / self._stage.top, self._scene)
                closing.callback(super().close)
                self._connection = closing.pop_all()

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection:
            with contextlib.suppress(OSError):
                connection.close()

    def _handle(self, file: int) -> int:
        if file == self._receipts[0] and file not in self._handles:
            self._handles[file] = os.open(self._here.parent / self._receipts[1], os.O_PATH)
        return super()._handle(file)

    async def begin(self, style: Style, name: str = "") -> None:
        self._connect()
        self.name = next(self._names)
        await super().begin(style, self.name)

    async def perform(self, op: Op) -> Any:
        self._connect()
        return await super().perform(op)

    def also_in_next_call(self, op: Op) -> bool:
        return False

    def let_go(self) -> None:
        self._close_handles()
        self._name = None

    async def end(self) -> None:
        """If the abort fails, the transaction ends with the control file that it is attached to."""
        try:
            if self._connection:
                await super().end()
        except OSError:
            self.close()

    async def resolve(self, host: int, name: str, commit: bool) -> bool:
        with _root(self._stage.points[host]) as root, open(root / ".txfs/ctl", "r+b", 0) as control:
            try:
                control.write(f"{'commit' if commit else 'abort'} {name}".encode())
            except FileNotFoundError:
                control.write(b"sync")
                return False
        return True

    async def back_off(self) -> None:
        self.close()
        await trio.sleep(0.3)


def commit_once(point: Path) -> bool:
    """A durable change of a byte that all hosts change."""
    try:
        with _root(point) as root, open(root / "probe", "wb", 0) as file:
            file.write(b"x")
            os.fsync(file.fileno())
    except OSError as error:
        if error.errno not in OUTAGES and error.errno != errno.EBUSY:
            raise
        return False
    return True


def run_client(stage: Stage, number: int, surveying: bool) -> tuple[list[Claim], Counter[str]]:
    async def work() -> None:
        while not stage.curtain.exists():
            await trio.sleep(random.uniform(0, _THINKING))
            await client.take_turn()
        await client.finish()

    os.umask(0o022)
    with contextlib.closing(SharingSession(stage, number)) as session:
        client = HostClient(session, stage.scene, stage.seed, number, stage.receipts[number])
        trio.run(client.survey if surveying else work)
    return client.claims, client.counts
