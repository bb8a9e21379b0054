"""Shortens the start of a daemon that lives for one command, which is mostly imports.

trio and pyfuse3 load libraries for TLS, host names and package metadata, which it never uses, and
most runs need none of our code for diffs, merges and backups. A mount's daemon defers nothing: it
must not load parts of a newer version of txfs months after it started.
"""

import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

_SELDOM_USED = (
    *("ssl", "hmac", "idna", "importlib.metadata"),
    *(f"txfs.changes.{name}" for name in ("diff", "listing", "merging", "restoring", "reverting")),
    *("txfs.backup.dumping", "txfs.store.compaction.compactor"),
)


class _Deferred(ModuleType):
    """Imports the real module when it is first used. `LazyLoader` does so at each `import`."""

    def __getattr__(self, name: str) -> object:
        if sys.modules.get(self.__name__) is self:
            del sys.modules[self.__name__]
        return getattr(importlib.import_module(self.__name__), name)


def _no_version(name: str) -> str:
    raise LookupError(name)


@contextmanager
def seldom_used_modules() -> Iterator[None]:
    """What the block imports of them is loaded on use. `pyfuse3.__version__` becomes "unknown"."""
    stand_ins = {name: _Deferred(name) for name in _SELDOM_USED}
    vars(stand_ins["importlib.metadata"]).update(
        __path__=[], version=_no_version, PackageNotFoundError=LookupError
    )
    for name, module in stand_ins.items():
        sys.modules.setdefault(name, module)
    try:
        yield
    finally:
        for name, module in stand_ins.items():
            if sys.modules.get(name) is module:
                del sys.modules[name]
