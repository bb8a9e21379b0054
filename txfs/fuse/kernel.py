"""What the daemon tells the kernel unasked, and what this version of the kernel does."""

import os
import re

import pyfuse3

from txfs.fuse import _companion
from txfs.fuse.pump import Pump
from txfs.fuse.readahead import KernelReadAhead


class Notifications:
    """`views.notify.Kernel`, through pyfuse3."""

    def __init__(self, pump: Pump) -> None:
        version = tuple(map(int, re.findall("[0-9]+", os.uname().release)[:2]))
        self.drops_after_direct_write = version >= (6, 6)
        self.awaits_write_backs = version >= (6, 16)
        self._pump = pump
        self._read_ahead = KernelReadAhead()

    def maps_direct_handles(self) -> bool:
        return _companion.can_map_direct_handles()

    def take_over_read_ahead(self, device: bytes) -> None:
        self._read_ahead.attach(device)

    def read_far_ahead(self, far: bool) -> None:
        self._read_ahead.set_far(far)

    def has_request(self) -> bool:
        return self._pump.has_request()

    async def drained(self) -> None:
        await self._pump.drained()

    def drop_attributes(self, base: int, files: list[int]) -> list[int]:
        return _companion.drop_attributes(base, files)

    def drop_pages(self, node: int) -> None:
        pyfuse3.invalidate_inode(node)

    def drop_entry(self, directory: int, name: bytes) -> None:
        pyfuse3.invalidate_entry(directory, name)

    def store(self, node: int, offset: int, data: bytes) -> None:
        pyfuse3.notify_store(node, offset, data)
