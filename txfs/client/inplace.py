"""Transactions on an ordinary directory. Each client starts a daemon of its own for them."""

from __future__ import annotations

import errno
import json
import os
import stat
import sys
from _socket import SHUT_WR, socketpair  # `socket` takes ten times as long to import

from txfs.client.location import Location, locate
from txfs.client.protocol import DAEMON_GONE, Control
from txfs.client.scope import Scope
from txfs.errors import ConflictError, TxfsError
from txfs.mountinfo import MountTable
from txfs.text import show

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from typing import Self, TypeAlias

    Launch: TypeAlias = Callable[[str, int], None]
    """Starts the daemon for a directory, detached, and gives it one end of a socket."""

_SAVED = "/"  # in the place of a branch's name
_START = (
    "import gc, json, sys; gc.disable(); sys.path[:], *arguments = json.loads(sys.argv[1]); "
    "from txfs.cli.ordinary.serving import serve_directory; serve_directory(*arguments)"
)


def ordinary(path: str) -> str | None:
    """The real path of a directory, or None if it is in a txfs mount."""
    real = os.path.realpath(path)
    holder = MountTable().holder(real)
    if holder and holder.is_txfs:
        return None
    try:
        if stat.S_ISDIR(os.stat(real).st_mode):
            return real
        code = errno.ENOTDIR
    except OSError as error:
        code = error.errno or errno.EIO
    raise TxfsError(code, f"{show(path)}: {os.strerror(code)}; name a directory that exists")


def unfit_options(words: Sequence[str]) -> str | None:
    """Why one of these options of `begin` cannot work on an ordinary directory, if one cannot."""
    reasons = {
        "--read-only": "others write the directory without asking, so it has no one instant",
        "--within": "it is for --read-only",
        "--granularity": "reads take no locks there",
        "--durability": "every commit there is synced",
        "--keep": "it has no branches",
    }
    for option, value in zip(words, [*words[1:], ""], strict=False):
        if option in reasons and (option, value) != ("--durability", "full"):
            return f"{option} cannot work on an ordinary directory: {reasons[option]}"
    return None


def launch_anew(directory: str, channel: int) -> None:
    """A `Launch` for a program that may have threads, and so must not go on after a fork."""
    import subprocess

    arguments = json.dumps([[*map(os.path.abspath, sys.path)], directory, channel, os.getpid()])
    command = [sys.executable, "-P", "-c", _START, arguments]
    subprocess.run(command, stdin=subprocess.DEVNULL, pass_fds=[channel], check=False)


class _Daemon:
    def __init__(self, directory: str, launch: Launch) -> None:
        self.users = 0
        self._owner = os.getpid()
        self._channel, theirs = socketpair()
        self._channel.setblocking(True)
        try:
            theirs.setblocking(True)
            launch(directory, theirs.fileno())
        finally:
            theirs.close()

    def greeting(self) -> str:
        """Waits until it serves. Returns its mount point."""
        line = b""
        while not line.endswith(b"\n") and (more := self._channel.recv(4096)):
            line += more
        said = json.loads(line or '{"errno": 5, "error": "the daemon ended before it mounted"}')
        if "error" in said:
            raise TxfsError(said["errno"], said["error"])
        return str(said["point"])

    def stop(self) -> None:
        """Returns when nothing is left of it. In a forked child, this only lets go."""
        try:
            if os.getpid() == self._owner:
                self._channel.shutdown(SHUT_WR)
                while self._channel.recv(4096):
                    pass
        finally:
            self._channel.close()


class DirectoryControl(Control):
    """The `ctl` of a new daemon, which stops when this and its duplicates are closed."""

    def __init__(self, directory: str, launch: Launch) -> None:
        self.descriptor = -1
        self._daemon = _Daemon(directory, launch)
        try:
            point = self._daemon.greeting()
            self.location = Location(locate(point).mount, "/", home=directory)
            super().__init__(point)
        except BaseException:
            self._daemon.stop()
            raise
        self._daemon.users += 1

    def send(self, *words: str | bytes) -> None:
        try:
            super().send(*words)
        except TxfsError as error:
            if error.errno not in DAEMON_GONE:
                raise
            home = show(self.location.place)
            if words[0] == "commit":
                fate = f"run 'txfs recover {home}' to find all of the changes or none"
            else:
                fate = "nothing was committed"
            raise TxfsError(error.errno, f"the daemon for {home} has stopped; {fate}") from None

    def duplicate(self) -> Self:
        twin = super().duplicate()
        self._daemon.users += 1
        return twin

    def close(self) -> None:
        if self.descriptor >= 0:
            super().close()
            self._daemon.users -= 1
            if not self._daemon.users:
                self._daemon.stop()


class DirectoryScope(Scope):
    """What a branch would keep on a mount is saved in a directory, whose path is then `kept`."""

    def insure(self) -> bool:
        self.keep(_SAVED)
        return False  # It is no branch, that the user could name or add to.

    def commit(self, selection: Sequence[str] = ()) -> None:
        """A conflict ends the transaction. After a refusal it stays open, and is saved on abort."""
        try:
            super().commit(selection)
        except TxfsError as error:
            if self.is_alive():
                is_conflict = isinstance(error, ConflictError)
                self.keep(None if is_conflict and self.will_be_retried else _SAVED)
                if is_conflict:
                    self.give_up(error)
            raise

    def give_up(self, error: TxfsError) -> None:
        try:
            if self.is_alive():
                self.abort()
        except TxfsError as loss:
            error.strerror = f"{error}; {loss}"
        error.kept = self.kept

    def delete_kept(self, control: Control) -> None:
        """Nothing is saved of an attempt that commits, or that is followed by another."""
