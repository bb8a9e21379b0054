"""Opens the real surroundings of a host."""

import contextlib
import errno
import socket
import time
from collections.abc import AsyncIterator

import trio

from txfs.cluster.net.addresses import Address, local_host_towards
from txfs.cluster.net.etcd import Etcd
from txfs.cluster.net.key import store_key
from txfs.cluster.net.process import ThisProcess
from txfs.cluster.net.roster import EtcdRoster
from txfs.cluster.net.settings import HostSettings
from txfs.cluster.net.shareddisk import SharedDisk
from txfs.cluster.net.tcp import TcpTransport
from txfs.cluster.surroundings import Roll, Surroundings, Unreachable
from txfs.errors import TxfsError
from txfs.store.disk import Disk
from txfs.store.stalls.promptdisk import PromptDisk
from txfs.text import harmless

_FIRST_CONTACT = 4.0
"""Seconds. Long enough for etcd to elect a leader."""
_BACKLOG = 128


def uptime() -> float:
    return time.clock_gettime(time.CLOCK_BOOTTIME)


@contextlib.asynccontextmanager
async def open_surroundings(
    settings: HostSettings, store: str, store_id: bytes, disk: Disk | None = None
) -> AsyncIterator[Surroundings]:
    """etcd has answered by the time that this yields. A `disk` that is given is left open."""
    with contextlib.ExitStack() as closing:
        if disk is None:
            disk = closing.enter_context(contextlib.closing(PromptDisk(SharedDisk(store))))
        etcd = Etcd(settings.etcd, patience=min(settings.options.lease / 2, 5))
        closing.callback(etcd.close)
        roster, process = EtcdRoster(etcd, store_id), ThisProcess()
        roll = await _first_roll(roster)
        listener, address = await trio.to_thread.run_sync(_listen, settings)
        closing.enter_context(listener)
        _check_reachable(address, process.name, roll)
        key = await trio.to_thread.run_sync(store_key, store)
        yield Surroundings(disk, roster, TcpTransport(listener, address, key), process, uptime)


async def _first_roll(roster: EtcdRoster) -> Roll:
    deadline = trio.current_time() + _FIRST_CONTACT
    while True:
        try:
            return await roster.roll()
        except Unreachable as error:
            if trio.current_time() > deadline:
                raise TxfsError(
                    errno.EHOSTUNREACH,
                    f"cannot reach etcd ({harmless(str(error))}); a shared store is mounted "
                    "only while most members of etcd are running",
                ) from None
            await trio.sleep(0.2)


def _listen(settings: HostSettings) -> tuple[socket.socket, Address]:
    """Returns the socket, and the address by which other hosts reach it."""

    def towards_etcd(family: int = socket.AF_UNSPEC) -> str:
        if host := local_host_towards((one.address for one in settings.etcd.endpoints), family):
            return host
        raise OSError(errno.ENETUNREACH, "etcd is not reached from such an address")

    host, port = settings.listen
    try:
        bound = Address(host or towards_etcd(), port).resolved()
        shown = towards_etcd(bound.family) if bound.is_wildcard else bound.host
        listener = socket.create_server(bound, family=bound.family, backlog=_BACKLOG)
    except OSError as error:
        reason = (error.strerror or str(error)).partition(" (while")[0]
        raise TxfsError(
            errno.EADDRNOTAVAIL,
            f"cannot listen for other hosts on {settings.listen}: {reason}; "
            "name an address of this machine and a free port with listen=ADDRESS:PORT",
        ) from None
    return listener, Address(shown, listener.getsockname()[1])


def _check_reachable(address: Address, name: str, roll: Roll) -> None:
    """With etcd on each machine at 127.0.0.1, that is also where hosts listen by default."""
    for member in roll.members:
        if member.name != name and (
            address.is_loopback or Address.parse(member.address).is_loopback
        ):
            raise TxfsError(
                errno.EADDRNOTAVAIL,
                f"this host listens on {address} and {harmless(member.name)} on {member.address}, "
                "but another machine cannot reach a loopback address; mount with listen=ADDRESS",
            )
