"""Mount options. This module is read before anything is created, and does not need FUSE."""

import errno
import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from txfs import durations
from txfs.errors import TxfsError
from txfs.store.layout import PAGE, pages_for
from txfs.store.mirror.host import Mirroring
from txfs.store.safe import MIN_SAFE_SIZE
from txfs.store.store import StoreOptions
from txfs.text import show
from txfs.txn.waiting import WaitLimits

if TYPE_CHECKING:
    from txfs.cluster.net.settings import HostSettings

_SIZE = re.compile(r"([0-9]{1,15}(?:\.[0-9]+)?) ?(?:([kmgt])i?)?b?")
_VALUED = (
    "concurrency",
    "safe_records",
    "cache_size",
    "safe_size",
    "max_size",
    "lock_wait",
    "read_wait",
    "plain_wait",
)
_OF_A_MIRROR = "degraded", "nomirror"
_OF_A_HOST = "etcd", "listen", "lease", "transfer", "etcd_ca", "etcd_cert", "etcd_key"
_OPPOSITES = {"ro": "rw", "dev": "nodev", "suid": "nosuid", "noexec": "exec"}
# These mean something to mount(8) or systemd alone, or describe what txfs does anyway.
_IGNORED = {"", "defaults", "auto", "noauto", "nofail", "user", "users", "nouser", "_netdev"}
_IGNORED |= {"noatime", "relatime", "nodiratime", "async", "default_permissions"}


@dataclass(frozen=True)
class MountOptions:
    store: StoreOptions
    waits: WaitLimits
    versions: bool
    flags: frozenset[str]
    """What the kernel is told: any of allow_other, dev, suid and noexec."""
    mirroring: Mirroring
    host: "HostSettings | None" = None
    """Only with `etcd=`."""


def parse_options(text: str) -> MountOptions:
    of_a_host, others = [], {}
    for option in text.split(","):
        name, _, value = (part.strip() for part in option.partition("="))
        if name.lower() in _OF_A_HOST:
            of_a_host.append((name.lower(), value))
        else:
            others[name.lower()] = value.lower()
    if not of_a_host:
        return _parse_common(text)

    from txfs.cluster.net.settings import parse_settings

    host = parse_settings(of_a_host)
    for name in "mirror", "degraded", "nomirror", "max_size":
        if name in others:
            raise _not_with_etcd(name, "it needs one daemon that sees every write")
    if others.get("concurrency") == "versions":
        raise _not_with_etcd("concurrency=versions", "hosts always use concurrency=locking")
    common = _parse_common(text)
    if common.store.read_only:
        raise _not_with_etcd("ro", "every host must be able to recover the others")
    return replace(common, versions=False, host=host)


def _not_with_etcd(name: str, reason: str) -> TxfsError:
    return TxfsError(errno.EINVAL, f"the mount option {name} cannot go with etcd: {reason}")


def _parse_common(text: str) -> MountOptions:
    values: dict[str, str] = {}
    flags: set[str] = set()
    for option in text.split(","):
        name, equals, value = (part.strip() for part in option.lower().partition("="))
        if name == "mirror":
            values[name] = option.partition("=")[2]
        elif name in _VALUED:
            values[name] = value
        elif not equals and name in _OF_A_MIRROR:
            values[name] = ""
        elif not equals and (name in _OPPOSITES or name == "allow_other"):
            flags.add(name)
        elif not equals and name in _OPPOSITES.values():
            flags -= {flag for flag, opposite in _OPPOSITES.items() if opposite == name}
        elif name not in {*_IGNORED, *_OF_A_HOST} and not name.startswith("x-"):
            known = ", ".join([*_VALUED, "mirror", *_OF_A_MIRROR, "ro", "allow_other", *_OF_A_HOST])
            raise TxfsError(errno.EINVAL, f"unknown mount option {show(option)}; there are {known}")
    store = StoreOptions(
        _size(values, "cache_size", 1 << 20, 1 << 40) or StoreOptions.cache_size,
        _size(values, "safe_size", MIN_SAFE_SIZE, 1 << 30),
        _choice(values, "safe_records", "diffs", "pages") == "pages",
        "ro" in flags,
        _size(values, "max_size", 2 << 20, 1 << 52),
    )
    waits = {
        name: _seconds(name, value) for name, value in values.items() if name.endswith("_wait")
    }
    versions = _choice(values, "concurrency", "versions", "locking") == "versions"
    mirroring = _mirroring(values, store.read_only)
    return MountOptions(store, WaitLimits(**waits), versions, frozenset(flags - {"ro"}), mirroring)


def _mirroring(values: dict[str, str], read_only: bool) -> Mirroring:
    if values.get("mirror") == "":
        raise _bad("mirror", "", "a directory")
    if "nomirror" in values and (read_only or "mirror" in values):
        other = "ro" if read_only else "mirror"
        raise TxfsError(errno.EINVAL, f"the mount option nomirror cannot go with {other}")
    return Mirroring(values.get("mirror"), "degraded" in values, "nomirror" in values)


def _bad(name: str, value: str, wanted: str) -> TxfsError:
    return TxfsError(errno.EINVAL, f"the mount option {name} takes {wanted}, not {show(value)}")


def _choice(values: dict[str, str], name: str, default: str, other: str) -> str:
    value = values.get(name, default)
    if value not in (default, other):
        raise _bad(name, value, f"{default} or {other}")
    return value


def _size(values: dict[str, str], name: str, least: int, most: int) -> int | None:
    if name not in values:
        return None
    match = _SIZE.fullmatch(values[name])
    size = int(float(match[1]) * 1024 ** " kmgt".index(match[2] or " ")) if match else 0
    if not least <= size <= most:
        raise _bad(name, values[name], f"a size from {least >> 10}K to {most >> 30}G, such as 64M")
    return pages_for(size) * PAGE


def _seconds(name: str, value: str) -> float:
    seconds = durations.seconds(value)
    if seconds is None:
        raise _bad(name, value, f"a duration, {durations.FORMS}")
    return seconds
