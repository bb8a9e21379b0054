"""Stores of format 1, as the first release leaves them at any moment."""

import contextlib
from collections.abc import Iterator
from typing import Any
from unittest import mock

import msgspec

from txfs.store import recovery, root
from txfs.store.durability import commits, force
from txfs.store.layout import encode


@contextlib.contextmanager
def writing_format_1() -> Iterator[None]:
    """Roots, catalogs and segments end after the fields that format 1 has."""
    with contextlib.ExitStack() as stack:
        for module in (recovery, root):
            stack.enter_context(mock.patch.object(module, "FORMAT_VERSION", 1))
        for module, fields in ((root, 9), (force, 3), (commits, 4)):

            def shortened(value: Any, fields: int = fields) -> bytes:
                parts = value if isinstance(value, tuple) else msgspec.structs.astuple(value)
                return encode(parts[:fields])

            stack.enter_context(mock.patch.object(module, "encode", shortened))
        yield
