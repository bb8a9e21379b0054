"""Serves an ordinary directory to one client, at a mount point of its own, and leaves nothing.

The client holds the other end of a socket. It is told the mount point there, or why there is none.
The daemon stops when the client hangs up or dies. If the daemon dies, a janitor clears up.
"""

import contextlib
import errno
import json
import logging
import os
import re
import signal
import threading
from collections.abc import Iterator

import trio

from txfs.daemon import interpreter, serving
from txfs.errors import TxfsError
from txfs.fuse import connection
from txfs.fuse._companion import origin
from txfs.inplace.commit.host import require_supported
from txfs.inplace.view.realm import HostRealm
from txfs.inplace.view.scratch import open_scratch_store
from txfs.inplace.view.volume import HostVolume
from txfs.mountinfo import below
from txfs.text import show
from txfs.views import processes

_POINT = re.compile(r".*/txfs-run-([0-9]+)-[0-9a-f]{8}/view", re.DOTALL)
# Its command line does not say "txfs", so it outlasts a kill of every process that does.
_JANITOR = 'read -r line; fusermount3 -u -q -z -- "$POINT"; rmdir -- "$POINT" "${POINT%/*}"'


def serve(directory: str, channel: int, client: int, commits: bool) -> None:
    """`directory` is absolute and has no symbolic links. `client` is a process id. `commits` says
    whether it means to commit, which not every filesystem allows."""
    if commits:
        require_supported(directory)
    logging.basicConfig(format="txfs: %(message)s")
    interpreter.tune_for_one_client()
    _sweep()
    store = open_scratch_store()
    # Commands that root starts may well become other users. Nobody else can reach the mount point.
    flags = frozenset(["allow_other"] if os.geteuid() == 0 else [])
    with _mount_point(directory, channel) as point:

        def ready() -> None:
            threading.Thread(target=_attend, args=(channel, point), daemon=True).start()

        async def run() -> None:
            volume = HostVolume(store, directory, client, lambda: origin().pid)
            await serving.serve_volume(volume, directory, point, flags, ready, HostRealm)
            volume.store.tree.close()  # The client returns before our exit, and may then unmount.

        trio.run(run)


def _attend(channel: int, point: str) -> None:
    with contextlib.suppress(OSError):
        os.write(channel, json.dumps({"point": point}).encode() + b"\n")
        os.read(channel, 1)
        # The mount is taken away at once, but the kernel frees its caches when the last reference
        # goes. This one goes at our exit, with our own memory, so the client need not wait.
        os.open(point, os.O_PATH)
    os.kill(os.getpid(), signal.SIGTERM)


@contextlib.contextmanager
def _mount_point(directory: str, channel: int) -> Iterator[str]:
    holder = f"{_place_outside(directory)}/txfs-run-{os.getpid()}-{os.urandom(4).hex()}"
    point, (listening, _) = f"{holder}/view", os.pipe()
    # It has the channel too, so the client does not return before it is done.
    streams = [(os.POSIX_SPAWN_DUP2, listening, 0), (os.POSIX_SPAWN_DUP2, channel, 1)]
    janitor = os.posix_spawn(
        "/bin/sh",
        ["sh", "-c", f"exec 2>/dev/null; {_JANITOR}"],
        {"PATH": os.environ.get("PATH", os.defpath), "POINT": point},
        file_actions=streams,
        setsid=True,
    )
    os.mkdir(holder, 0o700)
    os.mkdir(point)
    yield point
    with contextlib.suppress(OSError):  # Then the janitor has a try.
        _remove(point)
        os.kill(janitor, signal.SIGKILL)
        os.waitpid(janitor, 0)


def _place_outside(directory: str) -> str:
    """Inside, the mount point would be a change of the directory, and a part of its own view."""
    named = map(os.environ.get, ("TMPDIR", "XDG_RUNTIME_DIR"))
    for place in map(os.path.realpath, filter(None, [*named, "/tmp", "/var/tmp", "/dev/shm"])):
        is_usable = os.path.isdir(place) and os.access(place, os.W_OK | os.X_OK)
        if is_usable and below(directory, place) is None:
            return place
    raise TxfsError(
        errno.EINVAL,
        f"every place for temporary files is inside {show(directory)}; "
        "choose a directory further down, or name a place outside it in TMPDIR",
    )


def _remove(point: str) -> None:
    os.rmdir(point)
    os.rmdir(os.path.dirname(point))


def _sweep() -> None:
    """Clears up after runs that were killed together with their janitors, as in a cgroup."""
    for mount in processes.mounts("self"):
        match = _POINT.fullmatch(mount.point) if mount.is_txfs else None
        if match and not os.path.exists(f"/proc/{match[1]}") and _is_dead(mount.point):
            connection.unmount(mount.point)
            with contextlib.suppress(OSError):  # Another run has done so.
                _remove(mount.point)


def _is_dead(point: str) -> bool:
    try:
        os.statvfs(point)
    except OSError as error:
        return error.errno == errno.ENOTCONN
    return False
