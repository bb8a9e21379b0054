"""Starts the command of `txfs run`, passes signals on to it, and waits for its end."""

from __future__ import annotations

import contextlib
import errno
import os
import signal
import sys
import time

from txfs.cli.binding import adopt_orphans, signal_on_parent_death
from txfs.cli.terminal import complain
from txfs.errors import describe
from txfs.text import show

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

_STOPPING = {signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM}
_AWAITED = _STOPPING | {signal.SIGUSR1, signal.SIGUSR2, signal.SIGCHLD}
_SI_KERNEL = 0x80
_GRACE_SECONDS = 2.0  # between SIGTERM and SIGKILL, once the time is up


class Outcome:
    status = 0  # as a shell reports it
    interrupted = False  # someone asked us to stop, so the command must not run again
    timed_out = False


def execute(
    command: list[str], environment: dict[str, str], enter: Callable[[], None], limit: float | None
) -> Outcome:
    """Run `command` in a child that first calls `enter`, for at most `limit` seconds."""
    # With the signals blocked from before the fork, none is lost and no handler is needed.
    previous_handler = signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    previous_mask = signal.pthread_sigmask(signal.SIG_BLOCK, _AWAITED)
    try:
        if limit is not None:
            adopt_orphans()
        parent = os.getpid()
        pid = os.fork()
        if pid != 0:
            return _wait(pid, limit)
        status = 1
        try:
            _restore_signals(previous_mask)
            enter()
            # Without us the transaction is gone, and all that is left are outside effects.
            signal_on_parent_death(signal.SIGTERM)
            if os.getppid() == parent:
                status = _become(command, environment)
        except OSError as error:
            # Our parent learns of a conflict from the daemon, and reports it or retries.
            if error.errno != errno.EDEADLK:
                complain(describe(error))
        finally:
            sys.stderr.flush()
            os._exit(status)
    finally:
        signal.signal(signal.SIGCHLD, previous_handler)
        signal.pthread_sigmask(signal.SIG_SETMASK, previous_mask)


def inherited_environment() -> dict[str, str]:
    """The environment that we were started with."""
    environment = dict(os.environ)
    if "LC_CTYPE" in environment:
        # Python sets this for itself in the C locale, which would change how the command behaves.
        with open("/proc/self/environ", "rb") as file:
            original = (os.fsdecode(entry).partition("=") for entry in file.read().split(b"\0"))
        del environment["LC_CTYPE"]
        environment |= {key: value for key, _, value in original if key == "LC_CTYPE"}
    return environment


def _restore_signals(mask: set[int | signal.Signals]) -> None:
    for number in signal.SIGPIPE, signal.SIGXFSZ:  # Python ignores these, and exec keeps that
        signal.signal(number, signal.SIG_DFL)
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _become(command: list[str], environment: dict[str, str]) -> int:
    """Execute `command`, or return the status that a shell gives when it cannot."""
    try:
        os.execvpe(command[0], command, environment)
    except OSError as error:
        if error.errno == errno.EDEADLK:
            raise
        if error.errno == errno.ENOENT:
            complain(f"{show(command[0])}: command not found; for shell syntax, use sh -c '...'")
            return 127
        remedy = {errno.EACCES: "; is it executable?", errno.ENOEXEC: "; does it start with #!?"}
        complain(f"{show(command[0])}: {error.strerror}{remedy.get(error.errno or 0, '')}")
        return 126


def _signal_descendants(number: int, *known: int) -> None:
    """What the command started would otherwise run on, and keep its caller's pipes open."""
    family = [os.getpid(), *known]
    for member in family:
        with contextlib.suppress(OSError):
            for thread in os.listdir(f"/proc/{member}/task"):
                with open(f"/proc/{member}/task/{thread}/children", "rb") as children:
                    family += {*map(int, children.read().split())} - {*known}
    for member in family[1:]:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.kill(member, number)


def _wait(pid: int, limit: float | None) -> Outcome:
    outcome = Outcome()
    deadline = None if limit is None else time.monotonic() + limit
    while True:
        if deadline is None:
            received: signal.struct_siginfo | None = signal.sigwaitinfo(_AWAITED)
        else:
            received = signal.sigtimedwait(_AWAITED, max(0.0, deadline - time.monotonic()))
        if received is None:
            _signal_descendants(signal.SIGKILL if outcome.timed_out else signal.SIGTERM, pid)
            outcome.timed_out = True
            deadline = time.monotonic() + _GRACE_SECONDS
        elif received.si_signo == signal.SIGCHLD:
            ended, wait_status = os.waitpid(pid, os.WNOHANG)
            if ended:
                if outcome.timed_out:
                    _signal_descendants(signal.SIGKILL)
                code = os.waitstatus_to_exitcode(wait_status)
                outcome.status = code if code >= 0 else 128 - code
                return outcome
        else:
            number = received.si_signo
            outcome.interrupted |= (
                number in _STOPPING and signal.getsignal(number) != signal.SIG_IGN
            )
            # The terminal sends its keys' signals to the whole group, so the child has those.
            if received.si_code != _SI_KERNEL or number == signal.SIGHUP:
                os.kill(pid, number)
