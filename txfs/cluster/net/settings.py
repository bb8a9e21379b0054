"""The mount options of a host. They can be read without the libraries of `txfs[cluster]`."""

import errno
import importlib.util
import os
from dataclasses import dataclass
from typing import NamedTuple, cast, get_args

from txfs import durations
from txfs.cluster.net.addresses import Address
from txfs.cluster.surroundings import ClusterOptions, Transfer
from txfs.errors import TxfsError
from txfs.text import show

_ETCD_PORT = 2379
_SHORTEST_LEASE, _LONGEST_LEASE = 2, 3600
_FILES = "etcd_ca", "etcd_cert", "etcd_key"


class Endpoint(NamedTuple):
    scheme: str
    address: Address

    def __str__(self) -> str:
        return f"{self.scheme}://{self.address}"


@dataclass(frozen=True)
class EtcdSettings:
    endpoints: tuple[Endpoint, ...]
    ca: str | None = None
    cert: str | None = None
    key: str | None = None


@dataclass(frozen=True)
class HostSettings:
    options: ClusterOptions
    etcd: EtcdSettings
    listen: Address


def parse_settings(given: list[tuple[str, str]]) -> HostSettings:
    """From the names and values of the options that concern a cluster, in their order."""
    values = dict(given)
    endpoints = tuple(dict.fromkeys(_endpoint(value) for name, value in given if name == "etcd"))
    if not endpoints:
        raise _needs(given[0][0], "etcd=URL, which shares the store with other hosts")
    if "etcd_key" in values and "etcd_cert" not in values:
        raise _needs("etcd_key", "etcd_cert")
    for name in _FILES:
        if values.get(name) == "":
            raise _bad(name, "", "the path of a file")
        if name in values and any(endpoint.scheme == "http" for endpoint in endpoints):
            raise _needs(name, "https:// in every etcd=URL")
    files = [os.path.abspath(values[name]) if name in values else None for name in _FILES]
    options = ClusterOptions(_lease(values.get("lease")), _transfer(values.get("transfer")))
    return HostSettings(options, EtcdSettings(endpoints, *files), _listen(values.get("listen")))


def check_usable(settings: HostSettings) -> None:
    """Refuses what cannot work on this machine, before anything is changed."""
    for library in "etcd3gw", "cryptography":
        if not importlib.util.find_spec(library):
            raise TxfsError(
                errno.ENOENT,
                f"the mount option etcd needs {library}, which is missing; "
                "install it with \"pip install 'txfs[cluster]'\"",
            )
    etcd = settings.etcd
    for name, path in zip(_FILES, (etcd.ca, etcd.cert, etcd.key), strict=True):
        try:
            if path:
                open(path, "rb").close()
        except OSError as error:
            message = f"cannot read {show(path or '')}, which {name} names: {error.strerror}"
            raise TxfsError(error.errno or errno.EIO, message) from None


def _bad(name: str, value: str, wanted: str) -> TxfsError:
    return TxfsError(errno.EINVAL, f"the mount option {name} takes {wanted}, not {show(value)}")


def _needs(name: str, other: str) -> TxfsError:
    return TxfsError(errno.EINVAL, f"the mount option {name} needs {other}")


def _endpoint(url: str) -> Endpoint:
    scheme, _, rest = url.partition("://")
    try:
        host, port = Address.parse(rest.removesuffix("/"))
    except ValueError:
        host, port = "", 0
    if not host or scheme.lower() not in ("http", "https"):
        raise _bad("etcd", url, f"a URL such as http://10.0.0.1:{_ETCD_PORT}")
    return Endpoint(scheme.lower(), Address(host, port or _ETCD_PORT))


def _listen(value: str | None) -> Address:
    try:
        if value is not None and value.isdigit():
            raise ValueError("a port without its colon")
        return Address.parse(value or "")
    except ValueError:
        raise _bad("listen", value or "", "ADDRESS:PORT, ADDRESS or :PORT") from None


def _lease(value: str | None) -> float:
    seconds = ClusterOptions.lease if value is None else durations.seconds(value.lower())
    if seconds is None or not _SHORTEST_LEASE <= seconds <= _LONGEST_LEASE:
        wanted = f"a duration from {_SHORTEST_LEASE}s to {_LONGEST_LEASE // 3600}h"
        raise _bad("lease", value or "", wanted)
    return seconds


def _transfer(value: str | None) -> Transfer:
    if value is None:
        return ClusterOptions.transfer
    *others, last = schemes = get_args(Transfer)
    if value.lower() not in schemes:
        raise _bad("transfer", value, f"{', '.join(others)} or {last}")
    return cast(Transfer, value.lower())
