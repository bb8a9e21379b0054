"""Addresses of hosts as text: `10.0.0.1:7000` or `[fd00::1]:7000`."""

import contextlib
import ipaddress
import re
import socket
from collections.abc import Iterable
from typing import NamedTuple

_ADDRESS = re.compile(r"(?:\[([0-9A-Za-z:.%_-]+)\]|([0-9A-Za-z._-]*))(?::([0-9]{1,5}))?")


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @classmethod
    def parse(cls, text: str) -> "Address":
        """Either part may be missing, and is then empty or 0."""
        match = _ADDRESS.fullmatch(text)
        if not match or int(match[3] or 0) > 65535:
            raise ValueError(f"not an address: {text!r}")
        address = cls(match[1] or match[2], int(match[3] or 0))
        address.host.encode("idna")  # As the resolver will. It refuses empty and long labels.
        return address

    @property
    def family(self) -> socket.AddressFamily:
        return socket.AF_INET6 if ":" in self.host else socket.AF_INET

    @property
    def is_loopback(self) -> bool:
        return ipaddress.ip_address(self.host).is_loopback

    @property
    def is_wildcard(self) -> bool:
        return ipaddress.ip_address(self.host).is_unspecified

    def resolved(self, family: int = socket.AF_UNSPEC) -> "Address":
        """With a number for its host. This may ask a name server."""
        found = socket.getaddrinfo(self.host, self.port, family, socket.SOCK_STREAM)
        return Address(str(min(found, key=lambda entry: entry[0])[4][0]), self.port)


def local_host_towards(targets: Iterable[Address], family: int = socket.AF_UNSPEC) -> str | None:
    """This machine's address on the way to one of them, a loopback address only if need be."""
    loopback = None
    for target in targets:
        with contextlib.suppress(OSError):
            target = target.resolved(family)
            with socket.socket(target.family, socket.SOCK_DGRAM) as probe:
                probe.connect(target)  # It only looks up the route, and sends nothing.
                local = Address(*probe.getsockname()[:2])
            if not local.is_loopback:
                return local.host
            loopback = loopback or local.host
    return loopback
