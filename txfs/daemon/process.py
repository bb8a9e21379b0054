"""Runs the daemon as a process: in the foreground, or detached once it serves."""

import contextlib
import errno
import json
import logging
import os
import signal
import socket
import subprocess
import threading
from collections.abc import Callable
from typing import NoReturn, TypeAlias

from txfs.errors import TxfsError, describe

# Serves until the store is closed. It calls its argument once the mount answers.
Daemon: TypeAlias = Callable[[Callable[[], None]], None]

_READY = b"\0"

log = logging.getLogger(__name__)


def run_in_foreground(daemon: Daemon, point: str) -> None:
    def announce() -> None:
        # From another process: a daemon that is killed while one of its own threads waits for it
        # can never exit.
        subprocess.run(
            ["cat", _status_file(point)],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            check=False,
        )
        _notify_systemd()

    _serve(daemon, threading.Thread(target=announce, daemon=True).start)


def run_in_background(daemon: Daemon, point: str, log_descriptor: int) -> None:
    """Return once the daemon serves, or raise what it said before it gave up."""
    reader, writer = os.pipe()
    if (middle := os.fork()) == 0:
        _detach(daemon, writer, log_descriptor)
    os.close(writer)
    with contextlib.suppress(ChildProcessError):  # if our caller has SIGCHLD ignored
        os.waitpid(middle, 0)
    with open(reader, "rb") as pipe:
        said = pipe.read()
    if _READY not in said:
        # The daemon's own message comes last, after the details that libfuse gave.
        reason = "; ".join(filter(None, reversed(os.fsdecode(said).split("\n"))))
        raise TxfsError(errno.EIO, reason or "the daemon ended before it mounted; see its log")
    # The first lookup of `.txfs` needs the root directory's lock, which a waiting create holds.
    # From now on the kernel has the entry, so that commit and abort never queue behind one.
    with open(_status_file(point), "rb") as status:
        status.read()


def run_for_client(daemon: Callable[[], None], channel: int) -> NoReturn:
    """Detach, but keep the client's standard error. A failure is sent through `channel`."""
    try:
        os.setsid()  # A signal to the client's group must leave us to clear up.
        if os.fork() == 0:
            nothing = os.open(os.devnull, os.O_RDWR)
            os.dup2(nothing, 0)
            os.dup2(nothing, 1)
            os.closerange(3, channel)
            os.closerange(channel + 1, os.sysconf("SC_OPEN_MAX"))
            os.set_inheritable(channel, False)
            signal.signal(signal.SIGCHLD, signal.SIG_DFL)
            signal.pthread_sigmask(signal.SIG_SETMASK, [])
            os.chdir("/")
            daemon()
            os.close(channel)  # The client need not wait while our memory is freed.
    except OSError as error:
        failure = {"errno": error.errno or errno.EIO, "error": describe(error)}
        os.write(channel, json.dumps(failure).encode() + b"\n")
    except Exception:
        log.exception("the daemon failed")
    finally:
        os._exit(0)


def _detach(daemon: Daemon, pipe: int, log_descriptor: int) -> NoReturn:
    def ready() -> None:
        with contextlib.suppress(BrokenPipeError):  # the caller was interrupted
            os.write(2, _READY)
        os.dup2(log_descriptor, 2)

    status = 1
    try:
        os.setsid()
        if os.fork() != 0:  # only a session's leader can acquire a terminal
            os._exit(0)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(log_descriptor, 1)
        os.dup2(pipe, 2)  # libfuse and fusermount3 explain their failures only on stderr
        # Whoever reads a pipe that we inherited would wait for as long as we run.
        os.closerange(3, log_descriptor)
        os.closerange(log_descriptor + 1, os.sysconf("SC_OPEN_MAX"))
        _serve(daemon, ready)
        status = 0
    except OSError as error:
        log.error("%s", describe(error))
        if not os.path.sameopenfile(2, log_descriptor):
            os.write(2, os.fsencode(describe(error)))
    except Exception:
        log.exception("the daemon failed")
    finally:
        os._exit(status)


def _serve(daemon: Daemon, on_ready: Callable[[], None]) -> None:
    serving = False

    def ready() -> None:
        nonlocal serving
        serving = True
        on_ready()

    def stop(number: int, frame: object) -> None:
        # While it serves, the daemon handles signals itself. Afterwards it is closing the store,
        # which is all that a signal could ask for.
        if not serving:
            raise SystemExit(128 + number)

    for number in signal.SIGTERM, signal.SIGINT, signal.SIGHUP:
        signal.signal(number, stop)
    os.chdir("/")
    daemon(ready)


def _status_file(point: str) -> str:
    return os.path.join(point, ".txfs", "status")


def _notify_systemd() -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.sendto(b"READY=1", "\0" + address[1:] if address[0] == "@" else address)
        except OSError as error:
            log.warning("cannot tell systemd that the mount is ready: %s", error)
