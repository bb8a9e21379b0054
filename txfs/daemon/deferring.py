"""Shortens the start of a daemon that lives for one command, which is mostly imports.

Its libraries load code for networks, TLS, schemas and package metadata, which it never uses, and
most runs need none of our code for diffs, merges, mirrors and backups. A mount's daemon defers
nothing: it must not load parts of a newer version of txfs months after it started.
"""

import ctypes
import importlib
import os
import sys
import typing
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import ModuleType

_SELDOM_USED = (
    *("ssl", "hmac", "idna", "ipaddress", "importlib.metadata", "ctypes.util"),
    *("hashlib", "locale", "pickle", "platform", "tokenize", "typing_extensions"),
    *("attr.validators", "attrs.validators"),
    *("msgspec.inspect", "msgspec.toml", "msgspec.yaml"),
    *(f"txfs.changes.{name}" for name in ("diff", "listing", "merging", "restoring", "reverting")),
    *(f"txfs.backup.{name}" for name in ("dumpformat", "dumping", "opening", "scrubbing")),
    *("txfs.store.compaction.compactor", "txfs.store.mirror.host", "txfs.store.mirror.keeper"),
)
_PASSING_ON = "trio", "msgspec.json"
# Those import names from these, only to pass them on.
_PASSED_ON = (
    "msgspec._json_schema",
    *(f"trio._{name}" for name in ("channel", "dtls", "file_io", "path", "ssl")),
    *(f"trio._highlevel_{name}" for name in ("serve_listeners", "socket", "ssl_helpers")),
    *(f"trio._highlevel_open_{name}" for name in ("tcp_listeners", "tcp_stream", "unix_stream")),
)


class _Deferred(ModuleType):
    """Imports the real module when it is first used. `LazyLoader` does so at each `import`."""

    def __getattr__(self, name: str) -> object:
        return getattr(self._load(), name)

    def _load(self) -> ModuleType:
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]
        return importlib.import_module(self.__name__)


class _DeferredCalls(_Deferred):
    """Each name that is only passed on is a function, which loads the real thing and calls it.

    Any other module gets the real thing at once: another version of the library may need a class.
    """

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        if sys._getframe(1).f_globals.get("__name__") not in _PASSING_ON:
            return super().__getattr__(name)

        def call(*arguments: object, **options: object) -> object:
            return getattr(self._load(), name)(*arguments, **options)

        return call


def _no_version(name: str) -> str:
    raise LookupError(name)


def _instance_of(kind: type) -> Callable[[object, object, object], None]:
    def validate(instance: object, attribute: object, value: object) -> None:
        if not isinstance(value, kind):
            raise TypeError(f"{value!r} is no {kind!r}")

    return validate


def _lent() -> dict[str, dict[str, object]]:
    """All that the imports use of some modules, from where it costs less."""
    lent: dict[str, dict[str, object]] = {
        "importlib.metadata": {"version": _no_version, "PackageNotFoundError": LookupError},
        "attr.validators": {"instance_of": _instance_of},
        "ctypes.util": {"find_library": lambda name: None},
        "typing_extensions": {
            name: getattr(typing, name) for name in ("get_type_hints", "NotRequired", "Required")
        },
    }
    if sys.implementation.name == "cpython":
        lent["platform"] = {
            "python_implementation": lambda: "CPython",
            "system": lambda: os.uname().sysname,
            "machine": lambda: os.uname().machine,
        }
    for module, origin, name in (
        ("hashlib", "_blake2", "blake2b"),
        ("pickle", "_pickle", "PicklingError"),
    ):
        with suppress(ImportError, AttributeError):
            lent[module] = {name: getattr(importlib.import_module(origin), name)}
    return lent


@contextmanager
def seldom_used_modules() -> Iterator[None]:
    """What the block imports of them is loaded on use.

    `pyfuse3.__version__` becomes "unknown". trio does not run `ldconfig` to find a library, and so
    gives its threads no names.
    """
    stand_ins: dict[str, ModuleType] = {name: _Deferred(name) for name in _SELDOM_USED}
    stand_ins |= {name: _DeferredCalls(name) for name in _PASSED_ON}
    for name, values in _lent().items():
        vars(stand_ins[name]).update(values, __path__=[])  # `from` asks for that first.
    vars(ctypes).setdefault("util", stand_ins["ctypes.util"])
    for name, module in stand_ins.items():
        sys.modules.setdefault(name, module)
    try:
        yield
    finally:
        if vars(ctypes)["util"] is stand_ins["ctypes.util"]:
            del vars(ctypes)["util"]
        for name, module in stand_ins.items():
            if sys.modules.get(name) is module:
                del sys.modules[name]
