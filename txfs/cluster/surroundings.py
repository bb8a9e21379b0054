"""All that a host uses of the world. `net` has the real parts, and a simulation brings its own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

from txfs.store.disk import Disk
from txfs.store.writer import RunBlocking

Transfer = Literal["simple", "medium", "fast", "superfast"]


class Unreachable(Exception):
    """etcd has not answered in time. The request may still take effect."""


class Member(NamedTuple):
    host: int
    address: str
    name: str
    """For people: the machine's name."""


class Roll(NamedTuple):
    members: tuple[Member, ...]
    """Oldest first. The first is the coordinator."""
    unwanted: frozenset[int]
    """Members that an older member cannot reach, and has asked to resign."""


class Roster(Protocol):
    """One store's keys in etcd. Each call is linearizable, or raises `Unreachable`.

    Hosts and epochs get their numbers from one counter, so none is ever used twice.
    """

    async def identity(self) -> str:
        """Of the etcd cluster."""

    async def enrol(self, address: str, name: str, seconds: float, above: int) -> tuple[int, float]:
        """Adds a member under a new lease. Returns its number and the lease's real length.

        Its number, and all later ones, are greater than `above`.
        """

    async def renew(self, host: int) -> bool:
        """False if its lease has run out, or it is no longer a member for any other reason."""

    async def resign(self, host: int) -> None: ...

    async def roll(self) -> Roll: ...

    async def next_roll(self, known: Roll) -> Roll:
        """Waits until the roll differs from `known`. It may also return sooner."""

    async def next_epoch(self) -> tuple[int, Roll]:
        """A new number, and the roll at the very moment at which it was drawn."""

    async def ask_to_resign(self, host: int) -> None: ...


class Transport(Protocol):
    """Frames between hosts that know the store's key. Any may be lost, late or repeated."""

    address: str

    def send(self, address: str, frame: bytes) -> None:
        """Neither waits nor fails."""

    async def run(self, deliver: Callable[[bytes], None]) -> None: ...


class Process(Protocol):
    """Tells whether another host's process can still write to the disk."""

    identity: bytes
    name: str

    def is_gone(self, identity: bytes) -> bool:
        """True only if that is certain."""


@dataclass(frozen=True)
class Surroundings:
    disk: Disk
    """Every read sees what any host has synced, and a write that has returned is not cached."""
    roster: Roster
    transport: Transport
    process: Process
    uptime: Callable[[], float]
    """Seconds on a clock that never stands still, even while the machine sleeps."""
    run_blocking: RunBlocking | None = None


@dataclass(frozen=True)
class ClusterOptions:
    lease: float = 10.0
    transfer: Transfer = "fast"
