"""Lets a run that has lost a conflict win the next one.

A retry takes the *turn* for the paths that it lost, before its command starts. Every commit takes
those of the paths that it changes. So retries queue, and nobody overtakes the one whose turn it is.
This is only a courtesy among runs: no guarantee rests on it, and each wait has a bound.

A turn is the name of an abstract socket. It needs no file, and ends with its process.
"""

import errno
import heapq
import os
import random
import socket
from collections.abc import Callable, Iterable
from hashlib import blake2b

import trio

_PATIENCE = 10.0
_LONGEST_PAUSE = 0.01
_MOST_HELD = 64


class Turns:
    def __init__(self, directory: str) -> None:
        self._directory = os.fsencode(directory)
        self._held: dict[bytes, socket.socket] = {}

    async def take(self, paths: Iterable[bytes], check: Callable[[], None]) -> None:
        """`check` raises if the caller no longer wants to wait."""
        with trio.move_on_after(_PATIENCE):
            for path in heapq.nsmallest(_MOST_HELD - len(self._held), set(paths) - set(self._held)):
                while self._is_anothers(path):
                    check()
                    await trio.sleep(random.uniform(0, _LONGEST_PAUSE))

    def _is_anothers(self, path: bytes) -> bool:
        """Takes it if it is free."""
        digest = blake2b(os.path.join(self._directory, path), digest_size=16).hexdigest()
        turn = socket.socket(socket.AF_UNIX)
        try:
            turn.bind(f"\0txfs-turn-{digest}")
        except OSError as error:
            turn.close()
            return error.errno == errno.EADDRINUSE
        self._held[path] = turn
        return False

    def give_up(self) -> None:
        while self._held:
            self._held.popitem()[1].close()
