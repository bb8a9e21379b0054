"""Gives the herald its orders, and says how to answer the calls that it then makes.

For each order the mount looks, to the herald alone, as it did before the change: a new name is
still missing, and a removed one is still there. *Ghosts* stand in for files that are gone, and for
files that the herald must not hold open. They are stored nowhere, and the kernel caches nothing
about them, so no other process can meet one.
"""

import contextlib
import errno
import itertools
import json
import os
import stat
import subprocess
import sys
from collections.abc import AsyncIterator, Callable, Mapping
from typing import Any

import trio

from txfs.errors import TxfsError
from txfs.fs.inodes import Inode
from txfs.views.inotify.news import Name, Named
from txfs.views.nodes import FIRST_GHOST, GHOSTS
from txfs.views.view import PlainView, View

_SCRIPT = os.path.join(os.path.dirname(__file__), "herald.py")


class Charade:
    def __init__(self) -> None:
        self.pid = -1
        """Whatever this process asks for must change nothing."""
        self._process: trio.Process | None = None
        self._password = os.urandom(16).hex()
        self._ghosts = itertools.count()
        self._names: Mapping[Name, Named | None] = {}
        self._pretended: set[Name] = set()
        self._view: View | None = None
        self._cast: dict[int, int] = {}
        self._is_safe: Callable[[], bool] = lambda: True
        self.appearing: Named | None = None
        """What the herald's `mkdir`, `mknod` or `create` makes."""

    @contextlib.asynccontextmanager
    async def running(self, root: str, device: bytes, shared: bool) -> AsyncIterator[None]:
        process = self._process = await trio.lowlevel.open_process(
            [sys.executable, "-I", "-S", _SCRIPT],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd="/",
            start_new_session=True,
        )
        self.pid = process.pid
        try:
            await self._send([root, device.decode(), self._password, shared])
            yield
        finally:
            process.kill()
            # Its last call may still arrive. Its pid cannot pass to another until it is waited for.
            await process.wait()
            self.pid = -1

    async def _send(self, order: list[Any]) -> None:
        assert self._process and self._process.stdin
        await self._process.stdin.send_all(json.dumps(order).encode() + b"\n")

    async def _ask(self, order: list[Any]) -> Any:
        assert self._process and self._process.stdout
        await self._send(order)
        line = bytearray()
        while not line.endswith(b"\n"):
            if not (more := await self._process.stdout.receive_some()):
                raise trio.BrokenResourceError("the herald has ended")
            line += more
        return json.loads(line)

    async def watched(self) -> set[int] | None:
        """The files that anyone watches, or None if any may be."""
        found = await self._ask([])
        return None if found is None else set(found)

    def ghost(self, type: int) -> Named:
        return Named(FIRST_GHOST + next(self._ghosts) % GHOSTS, type)

    async def play(
        self,
        view: PlainView,
        verb: str,
        paths: list[list[bytes]],
        names: Mapping[Name, Named | None],
        appearing: Named | None = None,
        is_safe: Callable[[], bool] = lambda: True,
    ) -> bool:
        """Has the herald make one call, while `names` are as given. Returns whether it worked.

        Pretending makes the kernel drop a name's real entry, so `is_safe` is asked just before.
        """
        self._view = view
        paths = [[*view.way, *path] for path in paths]
        self._names, self.appearing, self._is_safe = names, appearing, is_safe
        self._cast = dict(filter(None, [*names.values(), appearing]))
        try:
            return not await self._ask(
                [verb, *([step.decode("latin-1") for step in path] for path in paths)]
            )
        finally:
            self._view, self._names, self.appearing, self._cast = None, {}, None, {}
            self._pretended.clear()

    # The answers

    def pretends(self, view: View, directory: int, name: bytes) -> bool:
        """Decides how a lookup is answered."""
        if view is self._view and (directory, name) in self._names and self._is_safe():
            self._pretended.add((directory, name))
            return True
        self._pretended.discard((directory, name))
        return name == self._password.encode()

    def require_pretended(self, *names: Name) -> None:
        """The kernel looks up no name that it has cached, and would change the real entry.

        After ESTALE it starts the call again, and asks about every name.
        """
        if not self._pretended.issuperset(names):
            raise TxfsError(errno.ESTALE)

    def lookup(self, directory: int, name: bytes) -> Named | None:
        if name == self._password.encode():
            return self.ghost(stat.S_IFREG)
        return self._names[directory, name]

    def is_cast(self, view: View, file: int) -> bool:
        return view is self._view and file in self._cast

    def ghost_inode(self, file: int) -> Inode:
        return Inode(self._cast.get(file, stat.S_IFREG) | 0o700, os.geteuid(), os.getegid(), 1)
